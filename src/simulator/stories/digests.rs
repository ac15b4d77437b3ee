//! Replicas whose states differ.

use bpaxos_wire::message::Kind;

use super::*;
use crate::protocol::Event;
use crate::simulator::machine::TRACE;
use crate::storage::Folder;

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

/// The documented remedy, for a replica that is known to be wrong.
fn wipe(world: &mut World, replica: usize) {
    world.crash(REPLICA[replica], false);
    world.hosts[REPLICA[replica]].disk.remove("checkpoint").unwrap();
    world.restart(REPLICA[replica]);
}

#[test]
fn a_dispute_ends_when_the_wrong_replica_loses_its_checkpoint() {
    let mut world = cluster(2, |_| {});
    world.barrier();
    world.run_for(2000 * MS);
    TRACE.with_borrow_mut(|trace| trace.faulty = Some(REPLICA[1]));
    let x = world.submit(0, write(0), 0, MINUTE);
    world.finish(x).unwrap();
    world.barrier();
    world.run_for(20 * MS);
    assert_eq!(world.standing(0), Standing::Disputed);

    TRACE.with_borrow_mut(|trace| trace.faulty = None);
    wipe(&mut world, 1);
    assert_eq!(world.call(0, read(0)), Ok(x));
    world.barrier();
    world.run_for(2000 * MS);
    assert_eq!([0, 1].map(|replica| world.standing(replica)), [Standing::Sound; 2]);
    assert_eq!(world.count(Event::CheckpointInstalled), 1);
}

#[test]
fn a_corrupt_replica_and_its_copy_do_not_outvote_the_good_one() {
    let [corrupt, good, copy] = [0, 1, 2];
    let mut world = cluster(3, |_| {});
    world.crash(REPLICA[copy], false);
    world.trap = Box::new(move |packet| {
        packet.kind == Kind::Gossip && [packet.from, packet.to].contains(&REPLICA[good])
    });
    TRACE.with_borrow_mut(|trace| trace.faulty = Some(REPLICA[corrupt]));
    let x = world.submit(0, write(0), 0, MINUTE);
    world.finish(x).unwrap();
    world.barrier();
    world.run_for(4000 * MS);
    TRACE.with_borrow_mut(|trace| trace.faulty = None);
    world.restart(REPLICA[copy]);
    world.run_until("it has a copy", |world| world.count(Event::CheckpointInstalled) == 1);

    // Neither a restart nor further execution makes the copy a witness of its own.
    world.crash(REPLICA[copy], true);
    world.restart(REPLICA[copy]);
    world.call(0, write(1)).unwrap();
    world.barrier();
    world.run_for(20 * MS);
    world.spring_trap();
    world.run_for(2000 * MS);
    assert_eq!([0, 1, 2].map(|replica| world.standing(replica)), [Standing::Disputed; 3]);

    wipe(&mut world, corrupt);
    assert_eq!(world.call(0, read(0)), Ok(x));
    assert_eq!([good, copy].map(|one| world.standing(one)), [Standing::Sound, Standing::Disputed]);
    wipe(&mut world, copy);
    world.barrier();
    world.run_for(2000 * MS);
    let is_well = |&node: &usize| {
        let status = world.hosts[node].replica_status().unwrap();
        status.standing == Standing::Sound && !status.is_copy && !status.needs_copy
    };
    assert!(REPLICA.iter().all(is_well));
}
