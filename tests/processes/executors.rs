//! Nodes with executors, and with threads that poll.

use crate::bench::words;
use crate::support::*;

crate::on_both_back_ends!(nodes_with_different_executors_agree_through_a_restart);

fn nodes_with_different_executors_agree_through_a_restart(io: &str) {
    let mut cluster = TestCluster::plan(io, "disk", 1, &[ALL_ROLES; 3]);
    for (node, executors) in cluster.nodes.iter_mut().zip(["1", "2", "5"]) {
        node.flags.extend(["--executors", executors].map(String::from));
    }
    cluster.start_all();
    let load = "--warmup 0 --duration 2s --keys 10000 --workload ycsb-a --clients 3000 --sessions 8 --threads 2 --value-size 100";
    stdout(cluster.run("bench", &words(load)));
    cluster.kill(2);
    *cluster.nodes[2].flags.last_mut().unwrap() = "3".to_owned();
    cluster.start(2);
    cluster.await_agreement();
    stdout(cluster.run("bench", &words(load)));
    let status = cluster.await_agreement();
    let threads = |node: usize| status["nodes"][node]["details"]["threads"].as_array().unwrap();
    assert_eq!([0, 1, 2].map(|node| threads(node).len()), [1, 2, 3]);
    assert!(
        threads(2).iter().all(|thread| thread["executor_ns"].as_u64().unwrap() > 0),
        "{status}"
    );
}

#[test]
fn a_node_says_which_thread_runs_where_and_what_is_odd_about_that() {
    let core = core_affinity::get_core_ids().unwrap()[0].id;
    let mut cluster = TestCluster::plan("auto", "memory", 1, &[ALL_ROLES; 3]);
    let flags =
        format!("--poll --executors 2 --pin replica={core},executor.1={core},executor.2={core}");
    cluster.nodes[0].flags.extend(words(&flags).into_iter().map(String::from));
    cluster.start_all();
    let mut client = cluster.client();
    set(&mut client, b"key", b"value");
    let table = stdout(cluster.run("status", &["--timeout", "30s"]));
    let row = format!("{} {core}, polling replica.0+executor.0", cluster.nodes[0].name);
    assert!(table.lines().any(|line| words(line).join(" ") == row), "{table}");
    for line in [
        "a thread runs executor.1".to_owned(),
        format!("executor.2={core} has no effect"),
        format!("several threads poll on core {core}"),
    ] {
        eventually(&line, || cluster.log(0).contains(&line));
    }
    signal(cluster.id(0), rustix::process::Signal::TERM);
    assert_eq!(cluster.exit_code(0), Some(0));
}

#[tokio::test]
async fn calls_that_share_sessions_each_get_their_own_reply() {
    use bpaxos::kv::{Command, Reply};
    let cluster = TestCluster::coupled("auto", "memory");
    let client = bpaxos::AsyncClient::connect(&cluster.cluster(), PATIENCE).await.unwrap();
    let call = |number: u32| {
        let (client, key, timeout) = (client.clone(), number.to_le_bytes(), PATIENCE);
        let value = key.repeat(if number.is_multiple_of(500) { 20_000 } else { 1 });
        tokio::spawn(async move {
            client.call(Command::Set(&key, &value).to_bytes().unwrap(), timeout).await.unwrap();
            let reply = client.call(Command::Get(&key).to_bytes().unwrap(), timeout).await.unwrap();
            assert_eq!(Reply::decode(&reply), Some(Reply::Value(&value)));
        })
    };
    for task in Vec::from_iter((0..5000).map(call)) {
        task.await.unwrap();
    }
    let sessions =
        &cluster.await_agreement()["nodes"][0]["details"]["shards"][0]["replica"]["sessions"];
    assert!(sessions.as_u64().unwrap() < 1000, "{sessions}");
}
