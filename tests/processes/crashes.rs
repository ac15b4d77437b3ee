//! Nodes killed and paused under a checked load.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::load::Load;
use crate::support::*;

crate::on_both_back_ends!(
    the_papers_layout_outlives_one_node_of_every_role,
    five_nodes_outlive_any_two,
    killing_every_node_at_once_loses_nothing,
    a_replica_far_behind_catches_up_under_load_though_it_is_killed_in_the_transfer,
);

fn the_papers_layout_outlives_one_node_of_every_role(io: &str) {
    let counts =
        [("leader", 2), ("proposer", 2), ("dependency", 3), ("acceptor", 3), ("replica", 2)];
    let roles: Vec<&str> = counts.iter().flat_map(|&(role, count)| vec![role; count]).collect();
    let mut cluster = TestCluster::plan(io, "memory", 1, &roles).started();
    let load = Load::start(&cluster, 8);
    // Leaders, proposers and replicas may come back without a disk.
    for node in [0, 1, 2, 3, 10, 11] {
        cluster.kill(node);
        load.await_progress();
        cluster.start(node);
        cluster.await_agreement();
    }
    for node in [0, 3, 5, 8, 10] {
        cluster.kill(node);
        load.await_progress();
    }
    load.finish(&cluster);
}

fn five_nodes_outlive_any_two(io: &str) {
    let mut cluster = TestCluster::plan(io, "disk", 2, &[ALL_ROLES; 5]).started();
    let load = Load::start(&cluster, 8);
    for pair in [[0, 1], [2, 4], [3, 0]] {
        pair.into_iter().for_each(|node| cluster.kill(node));
        load.await_progress();
        pair.into_iter().for_each(|node| cluster.start(node));
    }
    load.finish(&cluster);
}

fn killing_every_node_at_once_loses_nothing(io: &str) {
    let mut cluster = TestCluster::coupled(io, "disk");
    let load = Load::start(&cluster, 64 << 10);
    for _ in 0..6 {
        cluster.kill_all();
        (0..3).for_each(|node| cluster.start(node));
        load.await_progress();
    }
    load.finish(&cluster);
}

/// Kills `node` while `name` is in its directory. `provoke` brings the file about.
fn kill_while_file_exists(
    cluster: &mut TestCluster,
    node: usize,
    name: &str,
    mut provoke: impl FnMut(&mut TestCluster),
) {
    let path = cluster.data(node).join(name);
    eventually("the node is caught in the act", || {
        provoke(cluster);
        let start = Instant::now();
        while !path.exists() && start.elapsed() < Duration::from_secs(3) {
            std::thread::sleep(Duration::from_micros(200));
        }
        cluster.kill(node);
        path.exists()
    });
}

fn a_replica_far_behind_catches_up_under_load_though_it_is_killed_in_the_transfer(io: &str) {
    let mut cluster = TestCluster::coupled(io, "disk");
    cluster.kill(2);
    cluster.fill(12, 1 << 20, 4);
    eventually("the log is collected", || {
        let status = cluster.status();
        (0..2).all(|node| events(&status, node, "segments_dropped") > 0)
    });
    let load = Load::start(&cluster, 1024);
    kill_while_file_exists(&mut cluster, 2, "checkpoint.receiving", |cluster| {
        let _ = std::fs::remove_file(cluster.data(2).join("checkpoint"));
        cluster.start(2);
    });
    cluster.start(2);
    assert!(events(&cluster.await_agreement(), 2, "checkpoints_installed") > 0);
    cluster.kill(0);
    load.finish(&cluster);
    assert_eq!(get(&mut cluster.client(), b"filler 11").unwrap(), vec![11; 1 << 20]);
}

#[test]
fn a_crash_in_the_middle_of_a_checkpoint_leaves_the_last_good_one() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    cluster.fill(12, 1 << 20, 1);
    cluster.await_agreement();
    let load = Load::start(&cluster, 64 << 10);
    kill_while_file_exists(&mut cluster, 0, "checkpoint.saving", |cluster| {
        if !cluster.is_started(0) {
            cluster.start(0);
        }
    });
    cluster.start(0);
    load.finish(&cluster);
    assert!(!cluster.log(0).contains("damaged"));
}

#[test]
fn a_node_stopped_for_a_minute_costs_the_others_no_memory_and_catches_up() {
    let cluster = TestCluster::coupled("auto", "disk");
    let load = Load::start(&cluster, 16 << 10);
    signal(cluster.id(1), Signal::STOP);
    // The load writes more than the limit below, even on a slow machine.
    let (start, goal) = (Instant::now(), load.replies() + 40_000);
    while start.elapsed() < Duration::from_secs(60) || load.replies() < goal {
        load.await_progress();
    }
    for node in [0, 2] {
        let peak_kib = cluster.process_figure(node, "VmHWM");
        assert!(peak_kib < 256 << 10, "{peak_kib} KiB");
    }
    signal(cluster.id(1), Signal::CONT);
    eventually("it has a new checkpoint", || {
        events(&cluster.status(), 1, "checkpoints_installed") > 0
    });
    load.finish(&cluster);
}
