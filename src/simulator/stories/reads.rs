//! Reads that skip the log.

use bpaxos_wire::message::Kind;

use super::*;
use crate::protocol::Event;

fn peek(world: &mut World, session: usize, keys: [u8; 2]) -> Result<u32, ClientError> {
    let id = world.peek(session, keys, MINUTE);
    world.finish(id)
}

#[test]
fn reads_start_no_vertex_and_need_no_session() {
    let mut world = coupled(0);
    let written = world.submit(0, write(0), 0, MINUTE);
    world.finish(written).unwrap();
    let (batches, fresh) = (world.count(Event::BatchStarted), world.users.open(2));
    for keys in [read(0), [0b11, 0], [0b11_1111, 0]] {
        assert_eq!(peek(&mut world, fresh, keys), Ok(written));
    }
    assert_eq!(world.count(Event::BatchStarted), batches);
}

#[test]
fn a_read_keeps_its_place_between_the_writes_of_its_session() {
    let mut world = coupled(0);
    let before = world.peek(0, read(0), MINUTE);
    let first = world.submit(0, write(0), 0, MINUTE);
    let between = world.peek(0, read(0), MINUTE);
    world.submit(0, write(0), 0, MINUTE);
    assert_eq!([before, between].map(|id| world.finish(id)), [Ok(0), Ok(first)]);
}

#[test]
fn a_read_that_would_write_goes_through_the_log() {
    let mut world = coupled(0);
    let id = world.peek(0, write(0), MINUTE);
    assert_eq!((world.finish(id), world.count(Event::ReadRefused)), (Ok(0), 1));
    assert_eq!(peek(&mut world, 2, read(0)), Ok(id));
}

#[test]
fn a_replica_that_lacks_an_acknowledged_write_waits_for_it_or_rides() {
    for (keys, event) in [(read(0), Event::ReadsWaited), ([0b11, 0], Event::ReadsRode)] {
        let mut world = coupled(0);
        world.trap = Box::new(|packet| packet.to == 2 && matches!(packet.kind, Kind::Chosen));
        let written = world.submit(0, write(0), 0, MINUTE);
        world.finish(written).unwrap();
        let id = world.peek(2, keys, MINUTE);
        world.run_for(10 * MS);
        assert!(world.users.result(id).is_none());
        world.spring_trap();
        assert_eq!((world.finish(id), world.count(event)), (Ok(written), 1));
    }
}

#[test]
fn a_read_of_two_keys_never_sees_a_later_write_without_an_earlier_one() {
    let mut world = cluster(2, |_| {});
    let other = world.users.open(0);
    world.call(other, read(5)).unwrap();
    let clients = world.hosts.len();
    world.hint(clients, REPLICA[1], false);
    world.hint(clients + 1, REPLICA[0], false);
    // The query finds no writers. Before its answers arrive, the replica runs the second write alone.
    world.trap = Box::new(|packet| {
        packet.to == REPLICA[1] && (packet.kind == Kind::Writers || packet.from == LEADER[0])
    });
    let id = world.peek(1, [0b11, 0], MINUTE);
    world.run_for(MS);
    for (session, side) in [(0, 0), (other, 1)] {
        world.steer(session, side);
        world.call(session, write(side as u8)).unwrap();
    }
    for packet in
        std::mem::take(&mut world.held).into_iter().filter(|packet| packet.kind == Kind::Writers)
    {
        world.release(packet);
    }
    world.finish(id).unwrap();
    assert_eq!(world.count(Event::ReadServed), 1);
    world.users.check();
}

#[test]
fn a_read_has_the_ids_settled_that_a_restarted_dependency_node_has_reserved() {
    let mut world = coupled(0);
    world.crash(2, false);
    world.restart(2);
    world.run_for(3000 * MS);
    world.confine(2);
    let batches = world.count(Event::BatchStarted);
    assert_eq!(peek(&mut world, 2, read(0)), Ok(0));
    assert!(world.count(Event::NoopProposed) > 0);
    assert_eq!(world.count(Event::BatchStarted), batches);
}
