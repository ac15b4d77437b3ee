//! Each figure of `bpaxos bench` says what it is. Nothing here depends on speed.

use std::collections::HashMap;

use bpaxos::kv::Store;
use bpaxos::{Footprint, Node, NodeOptions, RecordReader, Snapshot, StateMachine};
use serde_json::Value;

use crate::bench::{BRIEF, points, words};
use crate::support::*;

/// A store that goes wrong alike on all replicas, so that their digests agree. It answers but drops
/// every set of a key after the first, or else gives the value before the last to every other get.
#[derive(Default)]
struct Faulty<const LOSES_SETS: bool> {
    store: Store,
    /// For each key, the reply to a get before its last set, and whether that is due.
    before: HashMap<Vec<u8>, (Vec<u8>, bool)>,
}

impl<const LOSES_SETS: bool> StateMachine for Faulty<LOSES_SETS> {
    fn footprint(_: &[u8], footprint: &mut Footprint) {
        footprint.write_everything();
    }

    fn apply(&mut self, command: &[u8], reply: &mut Vec<u8>) {
        let (key, is_set) = (command[1..11].to_vec(), command[0] == 2);
        let mut current = Vec::new();
        self.store.apply(&[&[1], &key[..]].concat(), &mut current);
        if is_set && current.len() > 1 {
            if LOSES_SETS {
                return reply.push(0);
            }
            self.before.insert(key, (current, true));
        } else if let Some((old, is_due)) = self.before.get_mut(&key)
            && std::mem::replace(is_due, !*is_due)
        {
            return reply.extend(&*old);
        }
        self.store.apply(command, reply);
    }

    fn snapshot(&mut self) -> Snapshot {
        self.store.snapshot()
    }

    fn restore(records: &mut RecordReader<'_>) -> std::io::Result<Self> {
        Ok(Faulty { store: Store::restore(records)?, before: HashMap::new() })
    }
}

fn problems<M: StateMachine>(flags: &str) -> String {
    let plan = TestCluster::plan("auto", "memory", 1, &[ALL_ROLES; 3]);
    let start = |node: &TestNode| {
        Node::start::<M>(&plan.cluster(), &node.name, NodeOptions::default()).unwrap()
    };
    let _nodes: Vec<Node> = plan.nodes.iter().map(start).collect();
    plan.await_agreement();
    let output = plan.run("bench", &words(&format!("--json {BRIEF} --clients 20 {flags}")));
    let point: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(point["verified"], output.status.success());
    point["problems"].to_string()
}

#[test]
fn lost_sets_and_stale_gets_are_not_verified() {
    assert_eq!(problems::<Store>("--workload ycsb-a --threads 2"), "[]");
    let (lost, stale) = (
        problems::<Faulty<true>>("--workload set"),
        problems::<Faulty<false>>("--workload ycsb-a"),
    );
    assert!(lost.contains("keys have lost a set") && !lost.contains("digests"), "{lost}");
    assert!(stale.contains("gets returned a stale value") && !stale.contains("digests"), "{stale}");
}

#[test]
fn an_overload_is_counted_and_flagged() {
    let point = &points("--rate 900M --clients 100 --batch-size 100")[0];
    let (answered, unanswered) =
        (point["commands"].as_u64().unwrap(), point["unanswered"].as_u64().unwrap());
    assert!(
        point["overloaded"] == true
            && (900_000_000..=900_000_000 + answered).contains(&(answered + unanswered)),
        "{point}"
    );
    let closed = &points("--clients 7 --batch-size 100")[0];
    assert!(closed["overloaded"] == false && closed["unanswered"].as_u64().unwrap() <= 7);
}

#[test]
fn shared_sessions_form_runs_and_keep_the_batch_size() {
    let points =
        points("--workload set --clients 600 --sessions 4,600 --threads 2 --batch-size 50,250");
    let bytes = |point: &Value| {
        let role = &point["roles"][4];
        role["received_bytes_per_command"].as_f64().unwrap()
            / role["messages_per_command"].as_f64().unwrap()
            / point["mean_batch"].as_f64().unwrap()
    };
    assert_eq!(Vec::from_iter(points.iter().map(|point| &point["sessions"])), [4, 4, 600, 600]);
    assert!(bytes(&points[0]) < 0.7 * bytes(&points[2]), "{}", points[0]);
    assert!(
        points[0]["mean_batch"].as_f64().unwrap() <= 55.0
            && points[0]["all_keys_share"].as_f64().unwrap() < 0.5
    );
    assert!(points.iter().all(|point| point["connections"] == 8 && point["threads"] == 2));
}

#[test]
fn maps_of_pins_are_compared_and_each_thread_is_placed() {
    let core = core_affinity::get_core_ids().unwrap()[0].id;
    let flags = format!(
        "--protocol Unreplicated --io IO_URING --workload YCSB-A --value-size 1KB --clients 1 --batch-size 1 --pin none --pin replica={core},client={core},acceptor={core} --poll"
    );
    let flags = flags.replace("IO_URING", if has_uring() { "IO_URING" } else { "Epoll" });
    let output = bpaxos(&words(&format!("bench --json {BRIEF} {flags}")));
    let warnings = String::from_utf8_lossy(&output.stderr).into_owned();
    for warning in [
        format!("acceptor={core} has no effect"),
        format!("several threads poll on core {core}"),
        "--poll has no effect".to_owned(),
    ] {
        assert!(warnings.contains(&warning), "{warnings}");
    }
    let points: Vec<Value> =
        stdout(output).lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let placed = |core: &str| {
        format!(
            r#"[{{"node":"leader-00","roles":["leader.0","replica.0"],"core":{core}}},{{"node":"load","roles":["client.0"],"core":{core}}}]"#
        )
    };
    assert_eq!(
        [0, 1].map(|at| points[at]["placement"].to_string()),
        [placed("null"), placed(&core.to_string())]
    );
    assert!(points[0]["machine"] == points[1]["machine"] && points[1]["value_size"] == 1000);
    assert_eq!(points[0]["debug_build"], cfg!(debug_assertions));
}

#[test]
fn the_peak_comes_last_with_a_command_that_repeats_it() {
    let flags = "--peak --protocol unreplicated --clients 40 --pipeline 1 --sessions 2 --warmup 0 --duration 300ms --keys 10";
    let run = |line: &str| -> Vec<Value> {
        stdout(bpaxos(&words(&format!("{line} --json"))))
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    };
    let found = run(&format!("bench {flags}"));
    let (winner, trials) = found.split_last().unwrap();
    assert!(
        winner["experiment"] == "Peak"
            && trials.iter().all(|trial| trial["experiment"] == "Search" && trial["clients"] == 40)
    );
    assert!(trials.iter().any(|trial| trial["batch_size"] != winner["batch_size"]));
    let again = &run(winner["repeat_with"].as_str().unwrap().strip_prefix("bpaxos ").unwrap())[0];
    for key in ["protocol", "clients", "sessions", "batch_size", "keys", "duration_s"] {
        assert_eq!(again[key], winner[key]);
    }
    assert_fails(
        &bpaxos(&words(&format!("bench {flags} --batch-size 1 --max-p99 1us"))),
        1,
        &["no setting within --max-p99"],
    );
}

#[test]
fn two_files_are_compared_and_not_pooled_in_silence() {
    let (scratch, point) = (
        tempfile::tempdir().unwrap(),
        &points("--protocol unreplicated --clients 1 --batch-size 1")[0],
    );
    let file = |name: &str, runs: &[(u64, f64)]| {
        let line = |&(clients, throughput): &(u64, f64)| {
            let mut run = point.clone();
            (run["clients"], run["throughput"]) = (clients.into(), throughput.into());
            format!("{run}\n")
        };
        let path = scratch.path().join(name);
        std::fs::write(&path, runs.iter().map(line).collect::<String>()).unwrap();
        path.to_str().unwrap().to_owned()
    };
    let old = file(
        "old",
        &[(1, 90.0), (1, 100.0), (1, 110.0), (2, 70.0), (2, 100.0), (2, 110.0), (3, 1.0)],
    );
    let new = file("new", &[(1, 78.0), (1, 80.0), (1, 85.0), (2, 78.0), (2, 80.0), (2, 85.0)]);
    let table = stdout(bpaxos(&["report", "--compare", &old, &new]));
    let rows: Vec<String> = table.lines().map(|line| words(line).join(" ")).collect();
    assert_eq!(
        rows[1..3],
        ["1 100 80 0.80 15% 1.00 SLOWER", "2 100 80 0.80 35% 1.00 within the noise"]
    );
    assert!(rows[3].starts_with("Left out: 1 points"), "{table}");
    assert!(
        String::from_utf8_lossy(&bpaxos(&["report", &old, &new]).stderr).contains("use --compare")
    );
    assert_fails(
        &bpaxos(&["report", "--compare", &old, &file("other", &[(9, 1.0)])]),
        2,
        &["differ in clients"],
    );
    assert_fails(&bpaxos(&["report", "--compare", &old]), 2, &["two files"]);
}

#[test]
fn coupled_multipaxos_sends_a_command_over_one_link_once() {
    let points = points(
        "--protocol MultiPaxos --layout split,coupled --workload set --value-size 20KiB --clients 8 --batch-size 4",
    );
    let copies = |point: &Value| {
        let figure = |role: usize, way: &str| {
            point["roles"][role][format!("{way}_bytes_per_command")].as_f64().unwrap()
        };
        (figure(1, "sent") / figure(0, "received")).round()
    };
    assert_eq!([copies(&points[0]), copies(&points[1])], [3.0, 1.0]);
}
