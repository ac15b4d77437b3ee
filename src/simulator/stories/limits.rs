//! A log that fills, and a state that reaches its limit.

use bpaxos_wire::message::Kind;

use super::*;
use crate::protocol::Event;

const LOG_BYTES: usize = 8000;

fn with_small_log(replicas: usize) -> World {
    cluster(replicas, |config| {
        let limits = &mut config.limits;
        (limits.log_bytes, limits.segment_bytes, limits.page_bytes) = (LOG_BYTES, 400, 100);
        limits.cached_log_bytes = 0;
    })
}

fn log_bytes(world: &World, node: usize) -> usize {
    world.hosts[node].runtimes().map(|own| own.log_bytes(world.now)).sum()
}

/// Writes until a command is refused, and returns the last that was not.
fn fill(world: &mut World) -> u32 {
    assert!((0..500).any(|_| world.call(0, write(0)) == Err(ClientError::LogFull)));
    world.users.journal.calls.len() as u32 - 1
}

fn refuse_checkpoints(world: &World, replicas: &[usize], refuses: bool) {
    replicas.iter().for_each(|&node| world.hosts[node].disk.state().refuses_checkpoints = refuses);
}

#[test]
fn a_full_log_refuses_commands_takes_barriers_and_goes_on_by_itself() {
    let mut world = with_small_log(3);
    refuse_checkpoints(&world, &REPLICA[1..], true);
    let last = fill(&mut world);
    world.run_for(5000 * MS);
    assert_eq!(world.call(0, write(0)), Err(ClientError::LogFull));
    assert!(ACCEPTOR.iter().all(|&node| log_bytes(&world, node) < LOG_BYTES));
    world.barrier();

    refuse_checkpoints(&world, &REPLICA[1..], false);
    world.run_for(10_000 * MS);
    assert_eq!(world.call(0, read(0)), Ok(last));
}

#[test]
fn a_change_of_members_has_room_in_a_full_log() {
    let mut world = with_small_log(2);
    world.crash(REPLICA[1], false);
    let last = fill(&mut world);
    let mut next = crate::cluster::Charter::clone(&world.config.charter);
    next.nodes
        .iter_mut()
        .zip(&world.hosts)
        .for_each(|(node, host)| node.incarnation = host.incarnation);
    (next.epoch.number, next.epoch.founders) = (1, next.founders());
    next.nodes[ACCEPTOR[2]].roles.push(Role::Replica);
    world.order(0, bpaxos_wire::request::operation::END_EPOCH, &next.encode());
    world.run_until("the new replica has settled the epoch", |world| {
        world.hosts[ACCEPTOR[0]].epochs() == [1]
    });
    assert_eq!(world.call(0, read(0)), Ok(last));
}

#[test]
fn a_client_that_ignores_the_notice_cannot_fill_the_log_further() {
    let mut world = with_small_log(2);
    world.crash(REPLICA[1], false);
    world.trap = Box::new(|packet| packet.kind == Kind::Replies && LEADER.contains(&packet.from));
    for _ in 0..200 {
        world.submit(0, write(0), 0, MINUTE);
        world.run_for(2 * MS);
    }
    assert!(ACCEPTOR.iter().all(|&node| log_bytes(&world, node) < LOG_BYTES + 1000));
    let commands = |world: &World| world.hosts[REPLICA[0]].replica_status().unwrap().commands;
    let before = commands(&world);
    world.run_for(10_000 * MS);
    assert!(world.count(Event::CommandsRefused) > 0 && commands(&world) == before);

    // The replica that was away reads all that it has missed from the acceptors' files.
    world.restart(REPLICA[1]);
    world.run_until("all have run", |world| world.users.are_done());
    assert!(world.users.journal.calls.iter().all(|call| matches!(call.result, Some(Ok(_)))));
    assert!(world.count(Event::VotesRead) > 0 && world.count(Event::CheckpointInstalled) <= 1);
}

#[test]
fn a_damaged_segment_yields_no_page_of_votes_and_its_acceptor_is_repaired() {
    let mut world = with_small_log(2);
    world.crash(REPLICA[1], false);
    (0..20).for_each(|_| drop(world.call(0, write(0))));
    let host = &mut world.hosts[ACCEPTOR[0]];
    let name = "acceptor-0000000001.closed.log";
    let mut bytes = host.disk.get(name).unwrap();
    bytes[100] ^= 1;
    host.disk.put(name, bytes);
    host.is_tampered = true;
    world.restart(REPLICA[1]);
    world.run_until("the voter has been replaced", |world| world.epochs.len() == 2);
    assert!(world.seen.contains_key("damage found by a read"));
    world.call(0, write(0)).unwrap();
}

#[test]
fn one_acceptor_that_cannot_collect_stops_nothing() {
    let mut world = with_small_log(3);
    world.cuts.extend(REPLICA.map(|replica| (replica, ACCEPTOR[0])));
    (0..300).for_each(|_| assert!(world.call(0, write(0)).is_ok()));
    assert!((LOG_BYTES / 2..LOG_BYTES).contains(&log_bytes(&world, ACCEPTOR[0])));
}

#[test]
fn one_replica_that_cannot_save_brings_no_barriers_upon_the_others() {
    let mut world = cluster(3, |_| {});
    refuse_checkpoints(&world, &REPLICA[..1], true);
    let first = world.barrier();
    world.run_for(30_000 * MS);
    assert!(world.hosts[REPLICA[0]].replica_status().unwrap().is_checkpoint_failing);
    refuse_checkpoints(&world, &REPLICA[..1], false);
    world.run_for(9000 * MS);
    let status = world.hosts[REPLICA[0]].replica_status().unwrap();
    assert_eq!((status.is_checkpoint_failing, status.digests[0].0), (false, first));
    assert_eq!(world.barrier(), first + 1);
}

#[test]
fn a_new_stream_does_not_lift_the_throttle() {
    let mut world = cluster(2, |config| config.limits.unexecuted_bytes = 500);
    world.steer(0, 0);
    world.trap = Box::new(|packet| REPLICA.contains(&packet.to));
    (0..20).for_each(|_| _ = world.submit(0, write(0), 0, MINUTE));
    world.run_for(50 * MS);
    world.steer(1, 0);
    (0..5).for_each(|_| _ = world.submit(1, write(0), 0, MINUTE));
    world.run_for(MS);
    let started = world.count(Event::BatchStarted);
    world.hint(LEADER[0], LEADER[0], false);
    world.run_for(30 * MS);
    assert_eq!(
        (world.count(Event::ProposerChanged), world.count(Event::BatchStarted)),
        (1, started)
    );
    world.spring_trap();
    world.run_until("all have run", |world| world.users.are_done());
}

#[test]
fn the_alarm_of_a_replica_that_has_died_is_cleared() {
    let mut world = cluster(3, |config| config.limits.memory_bytes = 15);
    let is_raised =
        |world: &World| world.hosts[REPLICA[0]].replica_status().unwrap().is_out_of_memory;
    (2..15).for_each(|_| drop(world.call(0, write(0))));
    world.run_for(20_000 * MS);
    assert!(is_raised(&world));
    assert_eq!(world.count(Event::AlarmCleared), 0);
    world.crash(REPLICA[2], true);
    world.call(0, write(0)).unwrap();
    world.run_for(1000 * MS);
    assert!(is_raised(&world));
    world.run_for(6000 * MS);
    assert!(!is_raised(&world));
}
