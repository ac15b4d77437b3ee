//! Races and failures as short scripts, on a calm network.

use bpaxos_wire::ids::Role;
use bpaxos_wire::message::Kind;

use super::machine::TRACE;
use super::world::World;
use crate::ClientError;
use crate::protocol::replica::Standing;
use crate::protocol::{Config, Event, Micros};

const MS: Micros = 1000;
const MINUTE: Micros = 60_000 * MS;

// The nodes, as in the paper: each leader shares one with its proposer.
const LEADER: [usize; 2] = [0, 1];
const DEPENDENCY: [usize; 3] = [2, 3, 4];
const ACCEPTOR: [usize; 3] = [5, 6, 7];
const REPLICA: [usize; 3] = [8, 9, 10];

const fn write(key: u8) -> [u8; 2] {
    [0, 1 << key]
}

const fn read(key: u8) -> [u8; 2] {
    [1 << key, 0]
}

/// Two clients with one session each, which have run one command (ids 1 and 2) on key 5.
fn cluster(replicas: usize, adjust: impl FnOnce(&mut Config)) -> World {
    let mut nodes = vec![vec![Role::Leader, Role::Proposer]; 2];
    for (role, count) in [(Role::Dependency, 3), (Role::Acceptor, 3), (Role::Replica, replicas)] {
        nodes.extend(vec![vec![role]; count]);
    }
    let mut config = Config::for_tests(1, &nodes, true);
    adjust(&mut config);
    let mut world = World::new(config, nodes.len(), 2, 0);
    for client in 0..2 {
        let session = world.users.open(client);
        world.call(session, read(5)).unwrap();
    }
    world.run_for(20 * MS);
    world
}

impl World {
    /// Lets the client of `session` see only one leader.
    fn steer(&mut self, session: usize, leader: usize) {
        let client = self.hosts.len() + self.users.client_of(session);
        self.hint(client, LEADER[leader], true);
        self.hint(client, LEADER[1 - leader], false);
    }

    /// The writer that the command found at its key.
    fn finish(&mut self, id: u32) -> Result<u32, ClientError> {
        self.run_until("the command has ended", |world| world.users.result(id).is_some());
        self.users
            .result(id)
            .unwrap()
            .clone()
            .map(|reply| u32::from_le_bytes(reply[..4].try_into().unwrap()))
    }

    fn call(&mut self, session: usize, keys: [u8; 2]) -> Result<u32, ClientError> {
        let id = self.submit(session, keys, 0, MINUTE / 2);
        self.finish(id)
    }

    fn spring_trap(&mut self) {
        self.trap = Box::new(|_| false);
        std::mem::take(&mut self.held).into_iter().for_each(|packet| self.release(packet));
    }

    fn standing(&self, replica: usize) -> Standing {
        self.hosts[REPLICA[replica]].replica_status().unwrap().standing
    }
}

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

#[test]
fn a_full_log_stops_the_cluster_until_the_second_replica_is_back() {
    let mut world = cluster(2, |config| {
        (config.limits.checkpoint_log_bytes, config.limits.log_bytes, config.limits.page_bytes) =
            (500, 4000, 100);
    });
    world.crash(REPLICA[1], false);
    let stalls = |_| {
        let id = world.submit(0, write(0), 0, MINUTE);
        world.run_for(200 * MS);
        world.users.result(id).is_none().then_some(id)
    };
    let last = (0..200).find_map(stalls).unwrap();
    assert!(world.count(Event::VoteRefused) > 0);
    world.run_for(500 * MS);
    assert!(world.users.result(last).is_none());
    world.restart(REPLICA[1]);
    assert_eq!(world.finish(last), Ok(last - 1));
}

#[test]
fn an_outvoted_replica_stops_answering_and_is_mended_by_a_restart() {
    let mut world = cluster(3, |_| {});
    TRACE.with_borrow_mut(|trace| trace.faulty = Some(REPLICA[1]));
    world.call(0, write(0)).unwrap();
    world.barrier();
    world.run_for(20 * MS);
    assert_eq!(
        [0, 1, 2].map(|replica| world.standing(replica)),
        [Standing::Sound, Standing::Diverged, Standing::Sound]
    );

    world.trap = Box::new(|packet| packet.kind == Kind::Replies && packet.from == REPLICA[1]);
    (0..6).for_each(|_| assert!(world.call(0, write(0)).is_ok()));
    assert!(world.held.is_empty());

    TRACE.with_borrow_mut(|trace| trace.faulty = None);
    world.crash(REPLICA[1], false);
    world.restart(REPLICA[1]);
    let barrier = world.barrier();
    let newest = |world: &World, replica: usize| {
        world.hosts[REPLICA[replica]].replica_status().unwrap().digests.first().copied()
    };
    world.run_until("it agrees again", |world| {
        newest(world, 1).is_some_and(|(at, _)| at == barrier)
            && newest(world, 1) == newest(world, 0)
    });
    assert_eq!(world.standing(1), Standing::Sound);
}

#[test]
fn two_replicas_that_differ_both_stop_answering() {
    let mut world = cluster(2, |_| {});
    TRACE.with_borrow_mut(|trace| trace.faulty = Some(REPLICA[1]));
    world.call(0, write(0)).unwrap();
    world.barrier();
    world.run_for(20 * MS);
    assert_eq!([0, 1].map(|replica| world.standing(replica)), [Standing::Disputed; 2]);
    assert_eq!(world.call(0, read(0)), Err(ClientError::TimedOut));
}

#[test]
fn a_change_goes_on_when_only_the_clients_still_know_of_it() {
    let mut world = cluster(3, |_| {});
    // With every command in a checkpoint, no replica has a reason of its own to ask for a barrier.
    world.barrier();
    let mut next = crate::cluster::Charter::clone(&world.config.charter);
    next.nodes
        .iter_mut()
        .zip(&world.hosts)
        .for_each(|(node, host)| node.incarnation = host.incarnation);
    (next.epoch.number, next.epoch.founders) =
        (1, next.nodes.iter().map(|node| node.incarnation).collect());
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
