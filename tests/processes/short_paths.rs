//! The short route, reads that skip the log, and the Redis port's threads. Nothing here depends on speed.

use std::fs;

use bpaxos::AsyncClient;
use bpaxos::kv::{Command, Reply};
use redis::Commands;
use serde_json::Value;

use crate::bench::points;
use crate::support::*;

crate::on_both_back_ends!(
    reads_reach_no_log_on_any_path,
    the_redis_port_runs_on_the_threads_that_are_pinned_for_it,
);

fn total(status: &Value, event: &str) -> u64 {
    (0..3).map(|node| events(status, node, event)).sum()
}

fn connect(address: std::net::SocketAddr) -> redis::Connection {
    dial_redis(&format!("redis://{address}"))
}

/// Its timeout is long, so that a slow machine causes no retries.
fn patient(io: &str) -> TestCluster {
    let cluster = TestCluster::plan(io, "disk", 1, &[ALL_ROLES; 3]);
    cluster.edit("faults = 1", "faults = 1\ntimeout_ms = 6000");
    cluster
}

fn reads_reach_no_log_on_any_path(io: &str) {
    let cluster = patient(io);
    let ports = cluster.add_ports("redis");
    let cluster = cluster.started();
    let mut client = cluster.client();
    (0..20).for_each(|_| set(&mut client, b"colour", b"red"));
    let commands = |status: &Value| {
        status["nodes"][0]["details"]["shards"][0]["replica"]["commands"].as_u64().unwrap()
    };
    let before = cluster.await_agreement();
    assert!(total(&before, "vertices_learned") > 0);

    let get = Command::Get(b"colour").to_bytes().unwrap();
    assert_eq!(Reply::decode(&client.read(&get, PATIENCE).unwrap()), Some(Reply::Value(b"red")));
    let reply = tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        AsyncClient::connect(&cluster.cluster(), PATIENCE).await.unwrap().read(get, PATIENCE).await
    });
    assert_eq!(Reply::decode(&reply.unwrap()), Some(Reply::Value(b"red")));
    assert_eq!(stdout(cluster.run("kv", &["get", "colour"])), "red\n");
    for (_, address) in &ports {
        let mut port = connect(*address);
        assert_eq!(port.get("colour"), Ok("red".to_owned()));
        assert_eq!(port.mget(&["colour", "none"]), Ok((Some("red".to_owned()), None::<String>)));
        assert_eq!(redis::cmd("SCAN").arg(0).query(&mut port), Ok((0, vec!["colour".to_owned()])));
    }
    let after = cluster.await_agreement();
    assert_eq!((total(&after, "reads"), commands(&after)), (12, commands(&before)));

    // A write that is passed off as a read is ordered like any other.
    client.read(&Command::Delete(b"colour").to_bytes().unwrap(), PATIENCE).unwrap();
    assert!(ports.iter().all(|(_, address)| connect(*address).exists("colour") == Ok(false)));
}

fn the_redis_port_runs_on_the_threads_that_are_pinned_for_it(io: &str) {
    let cores = core_affinity::get_core_ids().unwrap();
    let (first, last) = (cores[0].id, cores[cores.len() - 1].id);
    let mut cluster = TestCluster::plan(io, "disk", 1, &[ALL_ROLES; 3]);
    let ports = cluster.add_ports("redis");
    let pins = format!("redis.0={first},redis.1={last},replica={last}");
    cluster.nodes[0].flags.extend(["--pin".to_owned(), pins]);
    let cluster = cluster.started();

    let mut connections: Vec<_> = (0..6).map(|_| connect(ports[0].1)).collect();
    for turn in 0..60 {
        assert_eq!(connections[turn % 6].incr("count", 1), Ok(turn + 1));
        assert_eq!(connections[(turn + 1) % 6].get("count"), Ok(turn + 1));
    }
    let id =
        |port: &mut redis::Connection| redis::cmd("CLIENT").arg("ID").query::<u64>(port).unwrap();
    assert!(
        connections.iter_mut().map(id).collect::<Vec<_>>().is_sorted_by(|one, next| one < next)
    );

    // The second shares the replica's thread, and so does the first on a machine with one core.
    let threads = fs::read_dir(format!("/proc/{}/task", cluster.id(0))).unwrap().flatten();
    let texts = threads.filter_map(|thread| fs::read_to_string(thread.path().join("status")).ok());
    let own: Vec<String> = texts.filter(|text| text.starts_with("Name:\tredis\n")).collect();
    assert_eq!(own.len(), usize::from(first != last));
    assert!(own.iter().all(|text| text.contains(&format!("Cpus_allowed_list:\t{first}\n"))));
}

#[test]
fn the_redis_port_opens_no_socket_to_its_own_node() {
    let cluster = patient("auto");
    let ports = cluster.add_ports("redis");
    let mut cluster = cluster.started();
    assert_eq!(connect(ports[0].1).set("colour", "red"), Ok(()));
    [1, 2].into_iter().for_each(|node| cluster.kill(node));
    let port = cluster.nodes[0].address.rsplit_once(':').unwrap().1.parse::<u16>().unwrap();
    let is_established = |line: &str| {
        let fields: Vec<&str> = line.split_whitespace().collect();
        fields[2].ends_with(&format!(":{port:04X}")) && fields[3] == "01"
    };
    eventually("only the listener is left", || {
        !fs::read_to_string("/proc/net/tcp").unwrap().lines().any(is_established)
    });
}

#[test]
fn bench_orders_reads_unless_it_is_told_otherwise() {
    let accepts = |point: &Value| {
        let mut roles = point["roles"].as_array().unwrap().iter();
        roles.find(|role| role["role"] == "acceptor").unwrap()["messages_per_command"]
            .as_f64()
            .unwrap()
    };
    let load = "--workload ycsb-c --batch-size 1 --clients 20";
    let (default, quorum) = (&points(load)[0], &points(&format!("{load} --reads quorum"))[0]);
    assert!(default["reads"] == "ordered" && accepts(default) > 1.0);
    assert!(quorum["reads"] == "quorum" && accepts(quorum) < 0.1, "{quorum}");
    let mixed = points(
        "--workload ycsb-a --batch-size 100 --clients 20 --pipeline 4 --reads quorum --layout coupled",
    );
    assert_eq!(mixed[0]["reads"], "quorum");
    assert_eq!(
        points(&format!("{load} --reads quorum --protocol multipaxos"))[0]["reads"],
        "ordered"
    );
}
