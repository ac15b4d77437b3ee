//! Voters whose disks cannot be trusted, and programs of two levels.

use bpaxos_wire::level::{FIRST, NEWEST};

use super::*;

const LOG: &str = "acceptor-0000000000.log";

/// Three nodes with every role, and one client.
fn coupled(programs: [u32; 3]) -> World {
    let config = Config::for_tests(1, &vec![Role::ALL.to_vec(); 3], true);
    let mut world = World::new(config, &programs, 1, 0);
    world.users.open(0);
    world.call(0, read(5)).unwrap();
    world
}

fn is_repairing(world: &World, node: usize) -> bool {
    world.hosts[node].process.as_ref().unwrap().decider.repair().is_some()
}

fn levels(world: &World) -> Vec<u32> {
    world.hosts.iter().filter_map(|host| Some(host.known()?.current.epoch.level)).collect()
}

/// Has only nodes 0 and 1 vote for a write, and returns it.
fn write_without_the_third(world: &mut World) -> u32 {
    world.crash(2, false);
    let id = world.submit(0, write(0), 0, MINUTE);
    world.finish(id).unwrap();
    id
}

#[test]
fn a_flipped_bit_in_the_last_vote_is_no_tear_after_a_kill_or_an_idle_power_cut() {
    for is_power_cut in [false, true] {
        let mut world = coupled([NEWEST; 3]);
        let new = write_without_the_third(&mut world);
        world.run_for(if is_power_cut { 150 * MS } else { 0 });
        (0..2).for_each(|node| world.crash(node, is_power_cut));
        let mut bytes = world.hosts[0].disk.get(LOG).unwrap();
        let in_value = bytes.windows(4).rposition(|magic| magic == b"BLK1").unwrap() - 8;
        bytes[in_value] ^= 1;
        world.hosts[0].disk.put(LOG, bytes);
        world.hosts[0].is_tampered = true;

        [0, 2].into_iter().for_each(|node| world.restart(node));
        let asked = world.submit(0, read(0), 0, MINUTE);
        world.run_for(5000 * MS);
        assert!(is_repairing(&world, 0) && world.users.result(asked).is_none());
        world.restart(1);
        assert_eq!(world.finish(asked), Ok(new));
        world.run_until("it has rejoined", |world| !is_repairing(world, 0));
        world.run_for(1000 * MS);
        world.crash(1, true);
        assert_eq!(world.call(0, read(0)), Ok(new));
    }
}

#[test]
fn a_power_cut_inside_a_write_never_looks_like_damage() {
    let mut world = coupled([NEWEST; 3]);
    for turn in 0..400 {
        world.hosts[0].disk.state().fuse = Some(2 + turn % 9);
        let start = world.now;
        while world.is_up(0) {
            assert!(world.now - start < MINUTE, "node 0 does not write to its disk");
            world.call(0, write(0)).unwrap();
        }
        world.crash(0, true);
        world.restart(0);
        assert!(!is_repairing(&world, 0));
        world.run_for(5 * MS);
    }
    assert!(world.seen["torn write"] > 20);
}

#[test]
fn a_log_with_a_bad_sector_is_repaired_too() {
    let mut world = coupled([NEWEST; 3]);
    world.crash(0, false);
    world.hosts[0].disk.make_unreadable(LOG);
    world.hosts[0].is_tampered = true;
    world.restart(0);
    assert!(is_repairing(&world, 0));
    world.run_until("it has rejoined", |world| !is_repairing(world, 0));
}

#[test]
fn a_voter_that_has_gone_back_in_time_never_votes_however_often_it_starts_alone() {
    let mut world = coupled([NEWEST; 3]);
    let copy = world.hosts[1].disk.copy();
    let new = write_without_the_third(&mut world);
    world.run_for(1100 * MS);
    (0..2).for_each(|node| world.crash(node, false));
    (world.hosts[1].disk, world.hosts[1].is_tampered) = (copy, true);
    for _ in 0..20 {
        world.restart(1);
        world.run_for(500 * MS);
        world.crash(1, false);
    }
    (0..2).for_each(|node| world.restart(node));
    world.run_until("it knows", |world| is_repairing(world, 1));
    world.run_for(100 * MS);

    world.crash(0, false);
    world.restart(2);
    let asked = world.submit(0, read(0), 0, MINUTE);
    world.run_for(5000 * MS);
    assert!(world.users.result(asked).is_none());
    world.restart(0);
    assert_eq!(world.finish(asked), Ok(new));
    world.run_until("it has rejoined", |world| !is_repairing(world, 1));
}

#[test]
fn the_level_rises_only_with_the_last_upgrade() {
    let mut world = coupled([FIRST; 3]);
    for node in 0..3 {
        world.run_for(3000 * MS);
        assert_eq!(levels(&world), [FIRST; 3]);
        world.crash(node, false);
        world.hosts[node].program = NEWEST;
        world.restart(node);
        world.call(0, write(0)).unwrap();
    }
    world.run_until("it has risen", |world| levels(world) == [NEWEST; 3]);
    world.call(0, write(0)).unwrap();
}

#[test]
fn a_node_that_a_newer_program_has_prepared_follows_the_level_of_the_others() {
    let mut world = coupled([FIRST, FIRST, NEWEST]);
    world.run_for(2000 * MS);
    assert_eq!(levels(&world), [FIRST; 3]);
    world.crash(0, true);
    world.call(0, write(0)).unwrap();
}

#[test]
fn a_repair_waits_for_enough_replicas_to_settle_its_epoch() {
    let (mut world, voter) = (cluster(2, |_| {}), ACCEPTOR[0]);
    world.crash(REPLICA[1], false);
    world.hosts[voter].is_tampered = true;
    world.tell(voter, |decider| decider.on_damage("a flipped bit".to_owned()));
    world.run_for(5000 * MS);
    assert!(is_repairing(&world, voter) && world.epochs.len() == 1);
    world.restart(REPLICA[1]);
    world.run_until("it has rejoined", |world| !is_repairing(world, voter));
}
