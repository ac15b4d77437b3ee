//! Deadlines through wrong clocks and outages, on three nodes with every role.

use super::*;
use crate::protocol::Event;
use crate::simulator::machine::{START_US, TRACE};

const HOUR_US: i64 = 3_600_000_000;

/// Gives key 0 a deadline in 200 ms. Returns the command, and when it was submitted.
fn set_deadline(world: &mut World, session: usize) -> (u32, Micros) {
    world.users.life_ms = 200;
    let (since, id) = (world.now, world.submit(session, write(0), 0, MINUTE));
    world.users.life_ms = 0;
    world.finish(id).unwrap();
    (id, since)
}

fn expired_at(id: u32) -> Option<Micros> {
    TRACE.with_borrow(|trace| trace.expired_us.get(&id).map(|at| at - START_US))
}

#[test]
fn a_deadline_is_met_on_time_beside_a_wrong_clock_and_a_dead_node() {
    for (wrong, error_us, dead) in (0..3)
        .flat_map(|node| [HOUR_US, -HOUR_US].map(|us| (node, us)))
        .flat_map(|(node, us)| [None, Some(0), Some(1)].map(|dead| (node, us, dead)))
    {
        let world = &mut coupled(0);
        world.hosts[wrong].clock_error_us = error_us;
        world.run_for(1500 * MS);
        dead.into_iter().for_each(|node| world.crash(node, false));
        world.call(2, write(1)).unwrap();
        world.run_for(500 * MS);
        let (id, since) = set_deadline(world, 2);
        world.run_for(300 * MS);
        let late_us = expired_at(id).unwrap() - since - 200 * MS;
        assert!(
            late_us < 20 * MS,
            "{late_us} µs late; clock {wrong} is off by {error_us}, and {dead:?} is dead"
        );
    }
}

#[test]
fn after_an_outage_nothing_runs_ahead_of_a_deadline_that_has_passed() {
    for (is_restart, keys, is_peek) in [false, true].into_iter().flat_map(|is_restart| {
        [(is_restart, read(0), false), (is_restart, read(0), true), (is_restart, [3, 0], true)]
    }) {
        let world = &mut coupled(0);
        set_deadline(world, 0);
        world.run_for(20 * MS);
        // The replicas' own requests for a tick never arrive.
        world.trap = Box::new(|packet| packet.kind == bpaxos_wire::message::Kind::TickRequest);
        (0..3).filter(|_| is_restart).for_each(|node| world.crash(node, true));
        world.run_for(1000 * MS);
        (0..3).filter(|_| is_restart).for_each(|node| world.restart(node));
        let id =
            if is_peek { world.peek(1, keys, MINUTE) } else { world.submit(1, keys, 0, MINUTE) };
        world.finish(id).unwrap();
        assert!(
            !TRACE.with_borrow(|trace| trace.saw_deadline.contains(&id)),
            "deadlines: {keys:?} is read ahead of the tick"
        );
    }
}

#[test]
fn a_node_that_was_cut_off_does_not_trust_its_own_replica_about_deadlines() {
    for (keys, is_peek) in [(read(0), false), ([3, 0], true)] {
        let world = &mut coupled(0);
        world.cuts.extend([(0, 1), (1, 0), (0, 2), (2, 0)]);
        set_deadline(world, 1);
        world.trap = Box::new(|packet| packet.kind == bpaxos_wire::message::Kind::TickRequest);
        (1..3).for_each(|node| world.crash(node, true));
        world.run_for(10_000 * MS);
        world.cuts.clear();
        world.restart(1);
        let id =
            if is_peek { world.peek(0, keys, MINUTE) } else { world.submit(0, keys, 0, MINUTE) };
        world.finish(id).unwrap();
        assert!(
            !TRACE.with_borrow(|trace| trace.saw_deadline.contains(&id)),
            "deadlines: {keys:?} is read ahead of the tick"
        );
    }
}

#[test]
fn an_idle_cluster_orders_nothing_but_one_tick_for_its_deadline() {
    let world = &mut coupled(0);
    set_deadline(world, 0);
    let before = world.count(Event::BatchStarted);
    world.run_for(190 * MS);
    assert_eq!(world.count(Event::BatchStarted), before);
    world.run_for(5000 * MS);
    assert_eq!((world.count(Event::BatchStarted), world.count(Event::Woken)), (before + 1, 3));
}
