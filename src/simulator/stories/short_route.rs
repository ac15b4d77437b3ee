//! Three nodes with every role: one round trip, also at a distance and beside a node that is unwell.

use std::cell::RefCell;
use std::rc::Rc;

use bpaxos_wire::message::Kind;

use super::*;
use crate::protocol::Event;
use crate::simulator::network::Packet;

const TIMEOUTS: [Event; 5] = [
    Event::DependenciesWidened,
    Event::AcceptsWidened,
    Event::QueriesWidened,
    Event::SettleAsked,
    Event::RepeatAnswered,
];

fn timed_write(world: &mut World, session: usize, key: u8) -> Micros {
    world.time(|world| world.submit(session, write(key), 0, MINUTE))
}

#[test]
fn a_write_and_a_read_take_one_round_trip_at_any_distance_and_nothing_times_out() {
    for distance_us in [0, 10 * MS, 75 * MS] {
        let mut world = coupled(distance_us);
        let before = TIMEOUTS.map(|event| world.count(event));
        for session in (0..3).cycle().take(12) {
            // Two hops between the nodes, two to the client, and a sync, which may have to wait for another.
            let hops_us = 2 * distance_us + 400;
            assert!(
                timed_write(&mut world, session, session as u8) <= hops_us + 450,
                "{distance_us}"
            );
            for keys in [1 << session, 1 << session | 1 << 5] {
                assert!(world.time(|world| world.peek(session, [keys, 0], MINUTE)) <= hops_us + 50);
            }
        }
        assert_eq!(TIMEOUTS.map(|event| world.count(event)), before);
    }
}

#[test]
fn a_payload_crosses_two_links_once_each() {
    let (mut world, crossings) = (coupled(0), Rc::new(RefCell::new(Vec::new())));
    let seen = Rc::clone(&crossings);
    world.trap = Box::new(move |packet| {
        if packet.frame.len() > 3000 && packet.from != packet.to {
            seen.borrow_mut().push((packet.from, packet.to, packet.kind));
        }
        false
    });
    world.time(|world| world.submit(0, write(0), 3000, MINUTE));
    world.run_for(2000 * MS);
    assert_eq!(
        *crossings.borrow(),
        [(3, 0, Kind::Requests), (0, 1, Kind::Offer), (1, 2, Kind::Chosen)]
    );
}

/// The slowest write of each session, after `rounds` in which the nodes can adapt.
fn settle(world: &mut World, rounds: usize) -> [Micros; 3] {
    let mut slowest = [0; 3];
    for round in 0..rounds + 5 {
        for (session, slowest) in slowest.iter_mut().enumerate() {
            let took_us = timed_write(world, session, session as u8);
            *slowest = if round < rounds { 0 } else { took_us.max(*slowest) };
        }
        world.run_for(20 * MS);
    }
    slowest
}

#[test]
fn a_slow_disk_is_left_out_whichever_it_is_and_is_used_again_once_it_is_well() {
    for node in 0..3 {
        let mut world = coupled(0);
        world.hosts[node].ailment.sync_us = 15 * MS;
        assert!(settle(&mut world, 15).iter().all(|&us| us < MS), "node {node}");
        world.hosts[node].ailment.sync_us = 0;
        settle(&mut world, 450);
        let learned = world.count(Event::VertexLearned);
        assert!(settle(&mut world, 0).iter().all(|&us| us <= 650), "node {node}");
        assert!(
            world.count(Event::AcceptorProbed) > 0 && world.count(Event::VertexLearned) > learned
        );
    }
}

#[test]
fn two_near_nodes_keep_to_each_other_beside_a_far_one() {
    for far in 0..3 {
        let mut world = coupled(5 * MS);
        world.hosts[far].ailment.link_us = 40 * MS;
        let slowest = settle(&mut world, 10);
        assert!(
            (0..3).all(|node| node == far || slowest[node] < 11 * MS),
            "node {far}: {slowest:?}"
        );
    }
}

#[test]
fn a_replica_that_hears_late_does_not_unseat_a_proposer_that_works() {
    let mut world = coupled(0);
    // Proposer 1 has column 0. Node 2 learns of its vertices only from the vectors of column 1.
    world.trap = Box::new(|packet| {
        let is_news = matches!(packet.kind, Kind::Chosen | Kind::Heartbeat | Kind::Gossip);
        packet.to == 2 && packet.from != 2 && is_news
    });
    let taken = world.count(Event::ColumnTaken);
    for _ in 0..100 {
        assert!(
            [0, 1].map(|session| timed_write(&mut world, session, 0)).iter().all(|&us| us < MS)
        );
        world.run_for(2 * MS);
    }
    assert!(world.count(Event::ColumnFoundHeld) > 0);
    assert_eq!(world.count(Event::ColumnTaken), taken);
}

#[test]
fn a_leader_leaves_a_proposer_whose_dependency_node_never_answers() {
    let mut world = coupled(0);
    world.trap = Box::new(|packet| packet.kind == Kind::Consulted && packet.to == 1);
    let (start, id) = (world.now, world.submit(0, write(0), 0, MINUTE));
    // These depend on it, so its stream is ended again and again before it can time out.
    while world.users.result(id).is_none() {
        timed_write(&mut world, 2, 0);
        assert!(world.now - start < 500 * MS);
    }
}

#[test]
fn under_one_hot_key_a_killed_node_pauses_the_others_for_20_ms_and_a_silent_one_for_80() {
    for (is_silent, limit_us) in [(false, 20 * MS), (true, 80 * MS)] {
        for (victim, after_us) in (0..3).flat_map(|node| [150, 250, 350, 550].map(|us| (node, us)))
        {
            let mut world = coupled(0);
            settle(&mut world, 0);
            let (start, ids) =
                (world.now, [0, 1, 2].map(|session| world.submit(session, write(0), 0, MINUTE)));
            world.run_for(after_us);
            world.crash(victim, is_silent);
            for session in (0..3).filter(|&session| session != victim) {
                world.time(|_| ids[session]);
                timed_write(&mut world, session, 0);
            }
            assert!(
                world.now - start < limit_us,
                "node {victim} after {after_us}: {}",
                world.now - start
            );
        }
    }
}

#[test]
fn votes_of_two_ballots_do_not_add_up_when_the_proposer_restarts_within_a_stream() {
    let config = Config::for_tests(1, &vec![Role::ALL.to_vec(); 3], true);
    let mut world = World::new(config, &[bpaxos_wire::level::NEWEST; 3], 1, 0);
    world.run_for(100 * MS);
    world.confine(0);
    world.trap = Box::new(|packet| matches!(packet.kind, Kind::Offer | Kind::Relay));
    let ping = world.order(0, bpaxos_wire::request::operation::PING, &[]);
    world.run_for(MS);
    // An offer can meet a promise from the cluster's start, and the leader then begins a new stream.
    let offer = loop {
        assert!(world.now < MINUTE, "every offer is renumbered");
        let is_offer = |packet: &&Packet| packet.kind == Kind::Offer;
        world.run_until("it offers", |world| world.held.iter().any(|packet| is_offer(&packet)));
        let offer = std::mem::take(&mut world.held).iter().find(is_offer).unwrap().clone();
        let renumbered = world.count(Event::BatchRenumbered);
        world.release(offer.clone());
        world.run_for(MS);
        if world.count(Event::BatchRenumbered) == renumbered {
            break offer;
        }
    };
    // Only node 1 has voted. Its next proposer does not hear of that, so the stream starts where it did.
    world.crash(1, true);
    world.trap =
        Box::new(|packet| packet.to == 1 && matches!(packet.kind, Kind::Prepare | Kind::Accept));
    world.restart(1);
    world.run_for(8 * MS);
    world.release(offer);
    world.run_for(5 * MS);
    assert!(world.users.journal.orders[ping].is_none());
    world.trap = Box::new(|_| false);
    world.run_until("it is answered", |world| world.users.journal.are_orders_done());
}

#[test]
fn one_very_late_pong_does_not_stretch_the_wait_for_a_session_that_failed_to_open() {
    let mut world = cluster(2, |_| {});
    world.trap = Box::new(|packet| packet.kind == Kind::Pong && packet.to == 10);
    [false, true].into_iter().for_each(|is_up| world.hint(10, LEADER[0], is_up));
    world.run_for(3000 * MS);
    world.spring_trap();
    world.run_for(MS);
    world.trap = Box::new(|packet| packet.kind == Kind::Requests);
    let session = world.users.open(0);
    let id = world.submit(session, write(0), 0, MINUTE);
    world.run_for(MS);
    world.trap = Box::new(|_| false);
    assert!(world.time(|_| id) < 500 * MS);
}

#[test]
fn on_five_nodes_a_payload_crosses_four_links_once_each() {
    let config = Config::for_tests(2, &vec![Role::ALL.to_vec(); 5], true);
    let mut world = World::new(config, &[bpaxos_wire::level::NEWEST; 5], 1, 0);
    let (session, receivers) = (world.users.open(0), Rc::new(RefCell::new(Vec::new())));
    world.call(session, read(5)).unwrap();
    world.run_for(2000 * MS);
    let seen = Rc::clone(&receivers);
    world.trap = Box::new(move |packet| {
        seen.borrow_mut()
            .extend((packet.frame.len() > 3000 && packet.from != packet.to).then_some(packet.to));
        false
    });
    world.time(|world| world.submit(session, write(0), 3000, MINUTE));
    world.run_for(2000 * MS);
    receivers.borrow_mut().sort_unstable();
    assert_eq!(*receivers.borrow(), [0, 1, 2, 3, 4]);
}
