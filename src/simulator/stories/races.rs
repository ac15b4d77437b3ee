//! Races among the roles, and the paper's own examples.

use bpaxos_wire::message::Kind;

use super::*;
use crate::protocol::Event;
use crate::simulator::machine::TRACE;

/// The commands that a replica has run, after the two that `cluster` ran.
fn executed(replica: usize) -> Vec<u32> {
    TRACE.with_borrow(|trace| trace.orders[&REPLICA[replica]][2..].to_vec())
}

#[test]
fn paper_crashed_leader_leaves_a_vertex_that_becomes_a_noop() {
    let mut world = cluster(2, |_| {});
    world.steer(0, 0);
    world.steer(1, 1);
    // The dependency service hears of y, and then its leader dies.
    world.trap = Box::new(|packet| packet.kind == Kind::DependencyReply && packet.to == LEADER[1]);
    let y = world.submit(1, write(0), 0, MINUTE);
    world.run_for(MS);
    world.crash(LEADER[1], true);

    let x = world.submit(0, write(0), 0, MINUTE);
    world.run_for(50 * MS);
    assert_eq!(executed(0), [0; 0], "x is chosen, and waits for y's vertex");
    assert_eq!(world.finish(x), Ok(0));
    assert_eq!(world.count(Event::NoopProposed), 1);

    world.steer(1, 0);
    assert_eq!(world.finish(y), Ok(x));
}

#[test]
fn paper_client_table_trap_does_not_skip_the_earlier_command() {
    let mut world = cluster(2, |_| {});
    // Replica 1 hears of the client's second command first. The two do not conflict by key.
    world.steer(0, 0);
    world.trap = Box::new(|packet| packet.from == LEADER[0] && packet.to == REPLICA[1]);
    let x = world.submit(0, write(0), 0, MINUTE);
    world.finish(x).unwrap();
    assert_eq!(executed(1), [0; 0]);
    world.steer(0, 1);
    let y = world.submit(0, write(1), 0, MINUTE);
    world.run_for(5 * MS);
    assert_eq!((executed(0), executed(1)), (vec![x, y], vec![]));

    world.spring_trap();
    world.run_for(5 * MS);
    assert_eq!(executed(1), [x, y]);
}

#[test]
fn the_steady_state_takes_eight_message_delays_less_the_local_one() {
    let mut world = cluster(2, |_| {});
    world.weather.disk_us = 0;
    let id = world.submit(0, write(0), 0, MINUTE);
    world.run_for(699);
    assert!(world.users.result(id).is_none());
    world.run_for(1);
    assert!(world.users.result(id).is_some());
}

#[test]
fn a_dead_voter_costs_one_timeout_and_not_one_for_each_command() {
    for (node, event) in
        [(DEPENDENCY[1], Event::DependenciesWidened), (ACCEPTOR[1], Event::AcceptsWidened)]
    {
        let mut world = cluster(2, |_| {});
        world.steer(0, 0);
        world.crash(node, true);
        for _ in 0..50 {
            world.call(0, write(0)).unwrap();
            world.run_for(100 * MS);
        }
        assert_eq!((world.count(event), world.count(Event::SettleAsked)), (1, 0));
    }
}

#[test]
fn the_silent_death_of_any_node_pauses_clients_for_under_200_ms() {
    for node in 0..=REPLICA[1] {
        let mut world = cluster(2, |_| {});
        for round in 0..20 {
            let (start, ids) =
                (world.now, [0, 1].map(|session| world.submit(session, write(0), 0, MINUTE)));
            world.run_for(250);
            if round == 3 {
                world.crash(node, true);
            }
            assert!(ids.map(|id| world.finish(id)).iter().all(Result::is_ok));
            assert!(
                world.now - start < 200 * MS,
                "node {node}, round {round}: {} µs",
                world.now - start
            );
        }
    }
}

#[test]
fn a_new_proposer_finishes_a_value_that_may_be_chosen() {
    let mut world = cluster(2, |_| {});
    world.steer(0, 0);
    world.steer(1, 1);
    world.trap = Box::new(|packet| packet.kind == Kind::Accepted && packet.to == LEADER[0]);
    let x = world.submit(0, write(0), 0, MINUTE);
    world.run_for(2 * MS);
    world.crash(LEADER[0], true);

    assert_eq!(world.call(1, read(0)), Ok(x));
    assert_eq!((world.count(Event::ValueRecovered), world.count(Event::NoopProposed)), (1, 0));
}

#[test]
fn a_leader_keeps_resending_to_the_only_proposer_however_long_it_takes() {
    let mut world = cluster(2, |_| {});
    world.crash(LEADER[1], false);
    world.trap = Box::new(|packet| packet.kind == Kind::Propose);
    let x = world.submit(0, write(0), 0, MINUTE);
    world.run_for(5000 * MS);
    world.trap = Box::new(|_| false);
    let start = world.now;
    assert_eq!(world.finish(x), Ok(0));
    assert!(world.now - start < 1000 * MS);
}

#[test]
fn a_lost_reply_is_repeated_without_running_the_command_again() {
    let mut world = cluster(2, |_| {});
    world.trap = Box::new(|packet| packet.kind == Kind::Replies);
    let x = world.submit(0, write(0), 0, MINUTE);
    world.run_for(10 * MS);
    world.trap = Box::new(|_| false);
    assert_eq!(world.finish(x), Ok(0));
    assert_eq!((executed(0), executed(1)), (vec![x], vec![x]));
}

#[test]
fn errors_tell_not_executed_from_unknown_and_an_unknown_command_cannot_run_late() {
    let mut world = cluster(2, |_| {});
    world.trap = Box::new(|packet| packet.kind == Kind::Requests);
    let sent = world.submit(0, write(0), 0, 50 * MS);
    assert_eq!(world.finish(sent), Err(ClientError::TimedOut));

    let client = world.hosts.len();
    LEADER.into_iter().for_each(|leader| world.hint(client, leader, false));
    let unsent = world.submit(0, write(0), 0, 50 * MS);
    assert_eq!(world.finish(unsent), Err(ClientError::NotSent));

    world.trap = Box::new(|_| false);
    world.steer(0, 0);
    assert_eq!(world.call(0, read(0)), Ok(0));
    world.spring_trap();
    world.run_for(10 * MS);
    assert_eq!(world.call(1, read(0)), Ok(0));
}

#[test]
fn an_expired_session_gets_a_typed_error_and_then_a_new_session() {
    let mut world = cluster(2, |config| config.limits.sessions = 4);
    for _ in 0..4 {
        world.barrier();
        let session = world.users.open(1);
        world.call(session, read(1)).unwrap();
    }
    assert_eq!(world.call(0, write(0)), Err(ClientError::SessionExpired));
    assert_eq!(world.call(0, read(0)), Ok(0));
}

#[test]
fn a_replica_that_missed_the_collected_log_gets_a_checkpoint_even_if_its_source_restarts() {
    let mut world = cluster(3, |config| config.limits.page_bytes = 50);
    world.crash(REPLICA[2], false);
    (0..20).for_each(|_| drop(world.call(0, write(0))));
    world.barrier();
    world.run_for(4000 * MS);

    world.trap = Box::new(|packet| packet.kind == Kind::Chunk);
    world.restart(REPLICA[2]);
    world.run_until("the first piece is sent", |world| !world.held.is_empty());
    let first = world.held.remove(0);
    let source = first.from;
    world.release(first);
    world.call(0, write(0)).unwrap();
    world.barrier();
    world.run_for(5 * MS);
    world.crash(source, true);
    world.restart(source);
    world.held.clear();
    world.spring_trap();

    let executed = |world: &World, replica: usize| {
        world.hosts[REPLICA[replica]].replica_status().unwrap().executed
    };
    world.run_until("it has caught up", |world| {
        world.count(Event::CheckpointInstalled) == 1 && executed(world, 2) == executed(world, 0)
    });
    assert_eq!(world.count(Event::TransferRestarted), 1);
}

/// The same members in the second epoch.
fn next_charter(world: &World) -> crate::cluster::Charter {
    let mut next = crate::cluster::Charter::clone(&world.config.charter);
    next.nodes
        .iter_mut()
        .zip(&world.hosts)
        .for_each(|(node, host)| node.incarnation = host.incarnation);
    (next.epoch.number, next.epoch.founders) =
        (1, next.nodes.iter().map(|node| node.incarnation).collect());
    next
}

#[test]
fn a_change_goes_on_when_only_the_clients_still_know_of_it() {
    let mut world = cluster(3, |_| {});
    // With every command in a checkpoint, no replica has a reason of its own to ask for a barrier.
    world.barrier();
    let next = next_charter(&world);
    world.steer(0, 0);
    world.trap = Box::new(|packet| packet.from == LEADER[0] && REPLICA[1..].contains(&packet.to));
    world.cuts.extend((0..world.hosts.len()).map(|node| (REPLICA[0], node)));
    world.order(0, bpaxos_wire::request::operation::END_EPOCH, &next.encode());
    world.run_until("the clients have moved", |world| world.users.epochs == [1, 1]);
    world.crash(LEADER[0], true);
    world.crash(REPLICA[0], true);
    assert!(world.hosts.iter().all(|host| !host.epochs().contains(&1)));
    world.trap = Box::new(|_| false);
    assert_eq!(world.call(1, write(0)), Ok(0));
}

#[test]
fn the_old_log_stays_until_two_replicas_have_saved_the_new_epoch() {
    let mut world = cluster(3, |_| {});
    let written = world.submit(0, write(0), 0, MINUTE);
    world.finish(written).unwrap();
    REPLICA[1..].iter().for_each(|&node| world.hosts[node].disk.state().refuses_checkpoints = true);
    world.order(0, bpaxos_wire::request::operation::END_EPOCH, &next_charter(&world).encode());
    world.run_for(5000 * MS);
    REPLICA.into_iter().for_each(|node| world.crash(node, true));
    for node in REPLICA[1..].iter().copied() {
        world.hosts[node].disk.state().refuses_checkpoints = false;
        world.restart(node);
    }
    assert_eq!(world.call(1, read(0)), Ok(written));
}
