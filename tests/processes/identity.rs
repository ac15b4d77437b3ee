//! A node may vote only with the promises that it has made.

use std::fs;
use std::io::{Read, Write};

use bpaxos_wire::request::operation;

use crate::support::*;

#[test]
fn a_missing_wiped_or_reinitialised_directory_is_refused_until_the_original_is_back() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    set(&mut cluster.client(), b"k", b"v");
    cluster.kill_all();
    let (data, aside) = (cluster.data(0), cluster.data(0).with_extension("original"));
    fs::rename(&data, &aside).unwrap();
    cluster.assert_refused(0, &["not initialised", "bpaxos init", "Replace a node"]);
    fs::create_dir(&data).unwrap();
    cluster.assert_refused(0, &["not initialised"]);

    // Alone, it cannot know. It waits, and the first peer to come up remembers.
    cluster.init(0);
    cluster.start(0);
    eventually("it waits", || cluster.status()["nodes"][0]["state"] == "waiting");
    cluster.start(1);
    assert_eq!(cluster.exit_code(0), Some(1));
    cluster.assert_refused(
        0,
        &["refused by node \"n1\"", "another data directory", "Start it with the original"],
    );

    fs::remove_dir_all(&data).unwrap();
    fs::rename(&aside, &data).unwrap();
    cluster.start(0);
    assert_eq!(get(&mut cluster.client(), b"k").unwrap(), b"v");
}

#[test]
fn a_directory_of_another_node_or_cluster_or_in_use_is_refused() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    let data = cluster.data(0).to_str().unwrap().to_owned();
    let open_as =
        |cluster: &TestCluster, name| cluster.run("node", &["--name", name, "--data", &data]);
    assert_fails(&open_as(&cluster, "n0"), 1, &["in use by another process"]);
    cluster.kill_all();
    assert_fails(
        &cluster.run("init", &["--name", "n0", "--data", &data]),
        1,
        &["initialised already"],
    );
    let occupied = cluster.directory.path().to_str().unwrap();
    assert_fails(&cluster.run("init", &["--name", "n0", "--data", occupied]), 1, &["not empty"]);
    assert_fails(&open_as(&cluster, "n1"), 1, &["belongs to node \"n0\", not \"n1\""]);
    cluster.edit("\"n2\"", "\"n3\"");
    assert_fails(&open_as(&cluster, "n0"), 1, &["other nodes, roles or faults"]);
    cluster.edit("\"test\"", "\"other\"");
    assert_fails(&open_as(&cluster, "n0"), 1, &["belongs to cluster \"test\", not \"other\""]);
}

#[test]
fn a_directory_of_another_cluster_with_the_same_file_is_refused() {
    let (mut cluster, mut twin) =
        (TestCluster::coupled("auto", "disk"), TestCluster::coupled("auto", "disk"));
    twin.kill(0);
    cluster.kill_all();
    fs::remove_dir_all(cluster.data(0)).unwrap();
    fs::rename(twin.data(0), cluster.data(0)).unwrap();
    // Of two, neither can tell which is the stranger, but they do not work together.
    cluster.start(0);
    cluster.start(1);
    eventually("they have met", || cluster.log(0).contains("with different data"));
    assert_eq!(cluster.status()["can_commit"], false);
    cluster.start(2);
    assert_eq!(cluster.exit_code(0), Some(1));
    assert!(cluster.log(0).contains("refused by node"));
    cluster.await_agreement();
}

#[test]
fn a_replica_left_over_from_an_earlier_run_in_memory_is_kept_out() {
    let mut cluster =
        TestCluster::plan("auto", "memory", 1, &[ALL_ROLES, ALL_ROLES, ALL_ROLES, "replica"])
            .started();
    set(&mut cluster.client(), b"k", b"old");
    cluster.await_agreement();
    (0..3).for_each(|node| cluster.kill(node));
    (0..3).for_each(|node| cluster.start(node));
    eventually("they have met", || cluster.log(3).contains("with different data"));
    assert_eq!(get(&mut cluster.client(), b"k"), None);
    cluster.kill(3);
    cluster.start(3);
    cluster.await_agreement();
}

#[test]
fn a_directory_with_a_damaged_or_later_manifest_is_refused() {
    let mut cluster = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3]);
    let manifest = cluster.data(1).join("node.json");
    let text = fs::read_to_string(&manifest).unwrap();
    fs::write(&manifest, text.replace("false", "true")).unwrap();
    cluster.assert_refused(1, &["node.json is damaged"]);
    let later = text.replace("\"format\": 2", "\"format\": 99").replace("\"0.2.0\"", "\"7.1.0\"");
    fs::write(&manifest, later).unwrap();
    cluster.assert_refused(1, &["has format 99", "needs bpaxos \"7.1.0\" or later"]);
}

#[test]
fn a_voter_in_memory_is_refused_after_a_restart_even_by_a_peer_that_never_met_it() {
    let mut cluster = TestCluster::plan("auto", "memory", 1, &[ALL_ROLES; 3]);
    cluster.start(0);
    cluster.start(1);
    set(&mut cluster.client(), b"k", b"v");
    cluster.kill(0);
    cluster.assert_refused(0, &["forgotten its promises", "Stop every node"]);
    cluster.start(2);
    cluster.await_agreement();
    cluster.kill(1);
    cluster.assert_refused(0, &["refused by node \"n2\""]);

    cluster.kill_all();
    cluster.start_all();
    assert_eq!(get(&mut cluster.client(), b"k"), None);
}

#[test]
fn no_two_runs_of_a_cluster_in_memory_give_a_client_the_same_session_id() {
    let mut cluster = TestCluster::coupled("auto", "memory");
    let open = |cluster: &TestCluster| {
        let mut stream = raw::shake_hands(cluster, 0, &raw::client_hello(cluster, 0)).unwrap();
        stream.write_all(&raw::request_frame(0, 1, operation::OPEN, &[])).unwrap();
        // A frame's header, a reply's, and the id.
        let mut reply = [0; 8 + 21 + 8];
        stream.read_exact(&mut reply).map(|()| reply[29..].to_vec()).unwrap()
    };
    let first = open(&cluster);
    cluster.kill_all();
    cluster.start_all();
    assert_ne!(open(&cluster), first);
}
