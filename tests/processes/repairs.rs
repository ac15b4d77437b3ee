//! Voters whose logs are damaged or have gone back in time, and that rejoin by themselves.

use std::fs;
use std::path::Path;
use std::time::Duration;

use bpaxos::kv::Command;

use crate::support::load::Load;
use crate::support::*;

crate::on_both_back_ends!(a_flipped_bit_in_the_last_vote_undoes_no_write);

const LOG: &str = "acceptor-0000000000.log";

fn copy_directory(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        // A running node may have just renamed it.
        let _ = fs::copy(file.path(), to.join(file.file_name()));
    }
}

fn put_back(cluster: &TestCluster, node: usize, copy: &Path) {
    fs::remove_dir_all(cluster.data(node)).unwrap();
    copy_directory(copy, &cluster.data(node));
}

#[track_caller]
fn await_repair(cluster: &TestCluster, node: usize, words: &str) {
    eventually("it says that it is repairing", || {
        let status = &cluster.status()["nodes"][node];
        status["state"] == "repairing" && status["problem"].as_str().unwrap().contains(words)
    });
}

#[track_caller]
fn assert_no_answer(cluster: &TestCluster) {
    let answer =
        cluster.client().call(&Command::Get(b"k").to_bytes().unwrap(), Duration::from_secs(2));
    assert!(answer.is_err(), "{answer:?}");
}

/// Once all agree, the value must outlive the loss of `other`, so the third node's vote is in use.
#[track_caller]
fn assert_rejoined(cluster: &mut TestCluster, other: usize, value: &[u8]) {
    assert_eq!(get(&mut cluster.client(), b"k").unwrap(), value);
    cluster.await_agreement();
    cluster.kill(other);
    assert_eq!(get(&mut cluster.client(), b"k").unwrap(), value);
}

fn a_flipped_bit_in_the_last_vote_undoes_no_write(io: &str) {
    let mut cluster = TestCluster::coupled(io, "disk");
    cluster.kill(2);
    let mut client = cluster.client();
    set(&mut client, b"k", b"the old value");
    set(&mut client, b"k", b"the new value");
    cluster.kill_all();
    let mut bytes = fs::read(cluster.data(0).join(LOG)).unwrap();
    let value = bytes.windows(13).rposition(|window| window == b"the new value").unwrap();
    bytes[value + 5] ^= 1;
    fs::write(cluster.data(0).join(LOG), bytes).unwrap();

    cluster.start(0);
    cluster.start(2);
    await_repair(&cluster, 0, "is damaged at offset");
    assert_no_answer(&cluster);
    cluster.start(1);
    assert_rejoined(&mut cluster, 1, b"the new value");
}

#[test]
fn a_directory_that_is_put_back_never_votes_even_if_its_witness_was_killed_too() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    set(&mut cluster.client(), b"k", b"old");
    let copy = cluster.data(1).with_extension("copy");
    copy_directory(&cluster.data(1), &copy);
    cluster.kill(2);
    let witness = || fs::read(cluster.data(0).join("witness")).unwrap();
    // The first change may be a late write of what it had seen before the copy.
    for _ in 0..2 {
        let before = witness();
        set(&mut cluster.client(), b"k", b"new");
        eventually("the witness has written it down", || witness() != before);
    }
    cluster.kill_all();
    put_back(&cluster, 1, &copy);

    cluster.start(0);
    cluster.start(1);
    await_repair(&cluster, 1, "gone back in time");
    eventually("it has recorded that", || {
        fs::read_to_string(cluster.data(1).join("node.json")).unwrap().contains("retired")
    });
    cluster.kill_all();
    cluster.start(1);
    cluster.start(2);
    assert_no_answer(&cluster);
    cluster.start(0);
    assert_rejoined(&mut cluster, 0, b"new");

    // The same copy again, now that its incarnation is no member any more.
    cluster.start(0);
    cluster.kill(1);
    put_back(&cluster, 1, &copy);
    cluster.start(1);
    eventually("it has joined once more", || cluster.status()["epoch"] == 2);
    assert_rejoined(&mut cluster, 2, b"new");
}

#[test]
fn damage_in_the_middle_of_a_log_or_a_lost_segment_is_named_and_repaired_under_load() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    let load = Load::start(&cluster, 8);
    cluster.kill(0);
    let mut bytes = fs::read(cluster.data(0).join(LOG)).unwrap();
    bytes[100] ^= 0x10;
    fs::write(cluster.data(0).join(LOG), bytes).unwrap();
    cluster.start(0);
    eventually("it has rejoined", || {
        cluster.log(0).contains("a member of the cluster's latest epoch")
    });
    let words = ["n0/acceptor-0000000000.log", "offset 56", "will not vote", "rejoins by itself"];
    assert!(words.iter().all(|word| cluster.log(0).contains(word)));
    eventually("the damaged log is gone", || !cluster.data(0).join(LOG).exists());

    cluster.await_agreement();
    cluster.kill(1);
    fs::remove_file(cluster.data(1).join("epoch-1.dependency-0000000000.log")).unwrap();
    cluster.start(1);
    eventually("it has rejoined", || cluster.status()["epoch"] == 2);
    assert!(cluster.log(1).contains("dependency-0000000000.log\" is missing"));
    load.finish(&cluster);
}

#[test]
fn an_acceptor_on_a_node_of_its_own_rejoins_through_the_others() {
    let others = "leader proposer dependency acceptor replica";
    let roles = ["acceptor", others, others, "dependency"];
    let mut cluster = TestCluster::plan("auto", "disk", 1, &roles).started();
    set(&mut cluster.client(), b"k", b"v");
    cluster.kill(0);
    fs::remove_file(cluster.data(0).join(LOG)).unwrap();
    cluster.start(0);
    assert_rejoined(&mut cluster, 1, b"v");
}
