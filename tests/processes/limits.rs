//! The limits on a node's memory, log and descriptors.

use std::fs;
use std::net::TcpStream;

use bpaxos::kv::{Command, Reply};

use crate::support::*;

fn try_set(client: &mut bpaxos::Client, key: u32, bytes: usize) -> bool {
    let command = Command::Set(&key.to_le_bytes(), &vec![1; bytes]).to_bytes().unwrap();
    match Reply::decode(&client.call(&command, PATIENCE).unwrap()) {
        Some(Reply::Done) => true,
        Some(Reply::OutOfMemory) => false,
        other => panic!("{other:?}"),
    }
}

#[test]
fn at_max_memory_growth_fails_until_deletes_make_room_and_then_the_disk_shrinks() {
    let mut cluster = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3]);
    cluster.edit("faults = 1", "faults = 1\nmax_memory = \"16MiB\"");
    cluster.start_all();
    let mut client = cluster.client();
    let stored = (0..2000).take_while(|&key| try_set(&mut client, key, 100_000)).count() as u32;
    assert!((150..2000).contains(&stored), "{stored}");
    assert_fails(&cluster.run("kv", &["set", "k", "v"]), 1, &["not executed", "OOM"]);
    assert_eq!(cluster.await_agreement()["is_out_of_memory"], true);

    cluster.kill_all();
    cluster.start_all();
    assert!(!try_set(&mut client, stored, 8));
    assert_eq!(get(&mut client, &0u32.to_le_bytes()).unwrap().len(), 100_000);
    for key in 0..stored {
        let reply = client.call(&Command::Delete(&key.to_le_bytes()).to_bytes().unwrap(), PATIENCE);
        assert_eq!(Reply::decode(&reply.unwrap()), Some(Reply::Done));
    }
    eventually("it may grow again", || try_set(&mut client, 0, 8));
    eventually("the checkpoints have shrunk", || {
        let files = fs::read_dir(cluster.data(0)).unwrap().flatten();
        let checkpoints =
            files.filter(|file| file.file_name().to_string_lossy().contains("checkpoint"));
        checkpoints.filter_map(|file| Some(file.metadata().ok()?.len())).sum::<u64>() < 5 << 20
    });
}

#[test]
fn a_log_that_cannot_be_collected_stays_on_disk_and_a_replica_catches_up_from_there() {
    let voter = "dependency acceptor";
    let roles = [voter, voter, voter, "leader proposer replica", "leader proposer replica"];
    let mut cluster = TestCluster::plan("auto", "disk", 1, &roles).started();
    cluster.kill(4);
    cluster.fill(4, 1 << 20, 100);
    // Each vote is with two of the three, so the fullest holds at least two thirds.
    let status = cluster.status();
    let log_bytes =
        |&node: &usize| status["nodes"][node]["details"]["shards"][0]["log_bytes"].as_u64();
    let fullest = (0..3).max_by_key(log_bytes).unwrap();
    assert!(log_bytes(&fullest) > Some(260 << 20), "{status}");
    let peak_kib = cluster.process_figure(fullest, "VmHWM");
    assert!(peak_kib < 220 << 10, "{peak_kib}");
    cluster.start(4);
    let status = cluster.await_agreement();
    assert!((0..3).any(|node| events(&status, node, "vote_pages_read") > 0));
}

#[test]
fn idle_clients_cannot_take_the_descriptors_that_a_node_needs() {
    let mut cluster = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3]);
    let (redis, metrics) = (cluster.add_ports("redis"), cluster.add_ports("metrics"));
    cluster.nodes[0].wrapper =
        ["sh", "-c", "ulimit -n 128 && exec \"$@\"", "sh"].map(String::from).to_vec();
    cluster.start_all();
    let mut client = cluster.client();
    set(&mut client, b"k", b"v");
    let ports = [redis[0].1, metrics[0].1, cluster.nodes[0].address.parse().unwrap()];
    let crowd = || -> Vec<TcpStream> {
        (0..300).map(|turn| TcpStream::connect(ports[turn % 3]).unwrap()).collect()
    };
    let (_clients, _idle): (Vec<_>, _) = ((0..30).map(|_| cluster.client()).collect(), crowd());
    let descriptors = format!("/proc/{}/fd", cluster.id(0));
    eventually("the surplus is closed", || fs::read_dir(&descriptors).unwrap().count() < 115);

    cluster.kill(1);
    let _more = crowd();
    cluster.start(1);
    cluster.kill(2);
    (0..60).for_each(|key| set(&mut client, &[key % 4], &vec![key; 1 << 20]));
    eventually("it is healthy", || http_get(metrics[0].1, "/health").starts_with("HTTP/1.1 200"));
}
