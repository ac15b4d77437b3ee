//! Nodes with executors, and with threads that poll.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use crate::bench::words;
use crate::support::*;

/// Enough for a pipeline to be worth the executors.
const COUNTERS: usize = 96;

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

/// Adds `amount` to each counter of a `set` in turn, and replies with them. They are strings and hashes.
fn add_to_counters(set: &str, amount: u8, order: impl Iterator<Item = usize>) -> redis::Pipeline {
    let mut pipeline = redis::pipe();
    for number in order {
        let key = format!("{set} counter {number}");
        match (number % 2, amount) {
            (0, 0) => pipeline.get(key),
            (0, _) => pipeline.incr(key, amount),
            _ => pipeline.hincr(key, "field", amount),
        };
    }
    pipeline
}

/// One round of a client that writes, or reads and checks, both sets of counters.
fn use_counters(connection: &mut redis::Connection, writes: bool) -> redis::RedisResult<()> {
    let mut ask = |pipeline: &redis::Pipeline| pipeline.query::<Vec<Option<u64>>>(connection);
    let values = |found: Vec<Option<u64>>| Vec::from_iter(found.iter().map(|one| one.unwrap_or(0)));
    if writes {
        ask(&add_to_counters("pipelined", 1, 0..COUNTERS))?;
        return ask(add_to_counters("atomic", 1, 0..COUNTERS).atomic()).map(drop);
    }
    // No counter is ever ahead of an earlier one, whether they are read one by one or at one moment.
    let backwards = || add_to_counters("pipelined", 0, (0..COUNTERS).rev());
    let mget = |set: &str| {
        let keys = (0..COUNTERS).step_by(2).rev().map(|number| format!("{set} counter {number}"));
        redis::cmd("MGET").arg(Vec::from_iter(keys)).to_owned()
    };
    let (one_by_one, at_once) = (ask(&backwards())?, ask(backwards().atomic())?);
    for found in [one_by_one, at_once, mget("pipelined").query(connection)?].map(values) {
        assert!(found.is_sorted(), "a pipeline is out of order: {found:?}");
    }
    let found = values(mget("atomic").query(connection)?);
    assert!(found.iter().all(|value| *value == found[0]), "half a transaction: {found:?}");
    Ok(())
}

#[test]
fn no_reader_sees_half_a_transaction_or_a_pipeline_out_of_order_while_nodes_are_killed() {
    let mut cluster = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3]);
    let ports = cluster.add_ports("redis");
    for (node, executors) in cluster.nodes.iter_mut().zip(["1", "2", "5"]) {
        node.flags.extend(["--executors", executors].map(String::from));
    }
    cluster.start_all();
    let (is_over, rounds) = (AtomicBool::new(false), [(); 6].map(|()| AtomicUsize::new(0)));
    let run_client = |client: usize| {
        let (url, began) = (format!("redis://{}", ports[client / 2].1), std::time::Instant::now());
        while !is_over.load(SeqCst) && began.elapsed() < 4 * PATIENCE {
            std::thread::sleep(Duration::from_millis(10));
            let Ok(mut connection) = redis::Client::open(&*url).unwrap().get_connection() else {
                continue;
            };
            connection.set_read_timeout(Some(PATIENCE)).unwrap();
            while !is_over.load(SeqCst)
                && use_counters(&mut connection, client.is_multiple_of(2)).is_ok()
            {
                rounds[client].fetch_add(1, SeqCst);
            }
        }
    };
    std::thread::scope(|scope| {
        let clients = [0, 1, 2, 3, 4, 5].map(|client| scope.spawn(move || run_client(client)));
        let await_rounds = |dead: Option<usize>| {
            let goals = rounds.each_ref().map(|done| done.load(SeqCst) + 20);
            let is_done = |client: usize| {
                let has_failed = clients[client].is_finished();
                has_failed
                    || dead == Some(client / 2)
                    || rounds[client].load(SeqCst) >= goals[client]
            };
            eventually("the clients get on", || (0..6).all(is_done));
        };
        for (node, executors) in [(1, "4"), (2, "1"), (0, "3")] {
            await_rounds(None);
            cluster.kill(node);
            await_rounds(Some(node));
            *cluster.nodes[node].flags.last_mut().unwrap() = executors.to_owned();
            cluster.start(node);
        }
        await_rounds(None);
        is_over.store(true, SeqCst);
    });
    let status = cluster.await_agreement();
    let threads = status["nodes"][1]["details"]["threads"].as_array().unwrap();
    assert!(threads.iter().all(|thread| thread["executor_ns"].as_u64().unwrap() > 0), "{status}");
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
