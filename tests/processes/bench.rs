//! `bpaxos bench`: what it reports and what it leaves behind. Nothing here depends on speed.

use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::*;

crate::on_both_back_ends!(lists_cover_every_combination);

pub const BRIEF: &str = "--warmup 100ms --duration 1s --keys 100";

pub fn words(text: &str) -> Vec<&str> {
    text.split_whitespace().collect()
}

pub fn points(flags: &str) -> Vec<Value> {
    let output = stdout(bpaxos(&words(&format!("bench --json {BRIEF} {flags}"))));
    let points: Vec<Value> =
        output.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(points.iter().all(|point| point["verified"] == true), "{output}");
    points
}

fn lists_cover_every_combination(io: &str) {
    let points = points(&format!(
        "--io {io} --layout split,coupled --batch-size 1,10 --clients 50 --conflict-rate 0.1"
    ));
    let settings: Vec<String> =
        points.iter().map(|point| format!("{} {}", point["layout"], point["batch_size"])).collect();
    assert_eq!(settings, ["\"split\" 1", "\"split\" 10", "\"coupled\" 1", "\"coupled\" 10"]);
    for point in &points {
        let number = |value: &Value| value.as_f64().unwrap();
        assert!(point["io"] == io && point["protocol"] == "bpaxos" && point["clients"] == 50);
        assert_eq!(number(&point["throughput"]), number(&point["commands"]));
        assert!(
            ["p50", "p99", "p999", "max"].map(|key| number(&point["latency_us"][key])).is_sorted()
        );
        assert!(number(&point["mean_batch"]) <= number(&point["batch_size"]) * 1.1);
        let roles = point["roles"].as_array().unwrap();
        assert_eq!(roles.len(), 5);
        for key in ["messages_per_command", "bytes_per_command", "cpu_ns_per_command"] {
            assert!(roles.iter().all(|role| number(&role[key]) > 0.0));
        }
        let of_instances = |role: &Value| number(&role["cpu_ns_per_command"]);
        let of_nodes =
            number(&point["cpu_ns_per_command"]) - number(&point["load_cpu_ns_per_command"]);
        assert!(number(&point["load_cpu_ns_per_command"]) > 0.0);
        assert!(roles.iter().all(|role| of_instances(role) < of_nodes), "{point}");
        let mates = roles[0]["shares_thread_with"].as_array().unwrap();
        assert_eq!(mates.len(), if point["layout"] == "split" { 1 } else { 4 });
    }
}

#[test]
fn larger_clusters_disks_pipelines_and_large_values_verify() {
    let point = &points(
        "--faults 2 --leaders 4 --storage disk --workload ycsb-a --value-size 20KiB --clients 4 --pipeline 8 --batch-size 5 --pin auto",
    )[0];
    assert!(point["leaders"] == 4 && point["replicas"] == 3 && point["storage"] == "disk");
}

#[test]
fn an_open_loop_keeps_to_its_rate() {
    let commands = points("--rate 500 --batch-size 10")[0]["commands"].as_u64().unwrap();
    assert!(commands <= 551, "{commands}");
}

#[test]
fn a_running_cluster_can_be_measured_and_keeps_its_own_keys() {
    let cluster = TestCluster::coupled("auto", "memory");
    set(&mut cluster.client(), b"mine", b"kept");
    let table =
        stdout(cluster.run(
            "bench",
            &words(&format!("{BRIEF} --clients 20 --batch-size 1,10 --workload set")),
        ));
    assert!(table.contains("commands/s") && table.matches("yes").count() == 2, "{table}");
    assert_eq!(get(&mut cluster.client(), b"mine").unwrap(), b"kept");
}

#[test]
fn a_killed_bench_leaves_no_process_and_no_file() {
    let scratch = tempfile::tempdir().unwrap();
    let mut command = Command::new(BINARY);
    command
        .args(words("bench --duration 2m --rate 100 --keys 100 --storage disk"))
        .env("TMPDIR", scratch.path());
    let bench = Process(command.stderr(Stdio::null()).spawn().unwrap());
    let nodes = || {
        let is_node = |entry: &std::fs::DirEntry| {
            let line = std::fs::read(entry.path().join("cmdline")).unwrap_or_default();
            String::from_utf8_lossy(&line).contains(scratch.path().to_str().unwrap())
        };
        std::fs::read_dir("/proc").unwrap().flatten().filter(is_node).count()
    };
    eventually("the nodes run", || nodes() == 10);
    drop(bench);
    eventually("the nodes have ended", || nodes() == 0);
    assert_eq!(std::fs::read_dir(&scratch).unwrap().count(), 0);
}

#[test]
fn bad_flags_are_named_before_anything_runs() {
    for (flags, expected) in [
        ("--batch-size 1,0", "from 1 to 65536"),
        ("--duration 5", "like 500ms"),
        ("--value-size 1,024", "a comma starts another value"),
        ("--executors 65", "from 1 to 64"),
        ("--max-p99 20ms", "--peak"),
        ("--faults 1,2 --leaders 2", "--faults 2 needs --leaders of at least 3"),
        ("--layout coupled --replicas 4", "room for 3 replicas"),
        ("--pin leader=9999", "may not use core 9999"),
        ("--pin laeder=0", "did you mean \"leader\""),
        ("--conflict-rate 2", "from 0 to 1"),
        ("--value-size 1MiB", "lower --clients"),
        ("--keys 1", "--keys 2 or more"),
        ("--cluster x --faults 2", "cannot be used with"),
    ] {
        let output = bpaxos(&words(&format!("bench {flags}")));
        assert_fails(&output, 2, &[expected]);
        assert!(output.stdout.is_empty());
    }
}

#[test]
fn unbatched_and_not_thrifty_the_message_counts_are_the_papers() {
    for point in points("--faults 1,2 --replicas 3 --thrifty false --batch-size 1 --clients 1") {
        let (n, r) = (2.0 * point["faults"].as_f64().unwrap() + 1.0, 3.0);
        let expected = [2.0 * n + 2.0, 2.0, 2.0 * n + r + 1.0, 2.0, 1.0 + 1.0 / r];
        let counts = point["roles"]
            .as_array()
            .unwrap()
            .iter()
            .map(|role| role["messages_per_command"].as_f64().unwrap());
        // The counters are read a moment after the window's edges, so all may be off by one factor.
        let counts: Vec<f64> = counts.collect();
        let factor = counts[0] / expected[0];
        assert!((0.7..1.3).contains(&factor), "{counts:?}");
        assert!(
            counts
                .iter()
                .zip(expected)
                .all(|(count, expected)| (count / factor / expected - 1.0).abs() < 0.05),
            "{counts:?}"
        );
    }
}

#[test]
fn the_baselines_verify_and_ignore_the_layout() {
    let points = points(
        "--protocol multipaxos,epaxos,unreplicated --faults 1,2 --leaders 3,4 --clients 50 --batch-size 5 --conflict-rate 0.5",
    );
    let shapes: Vec<String> = points
        .iter()
        .map(|point| format!("{} {}", point["protocol"].as_str().unwrap(), point["replicas"]))
        .collect();
    assert_eq!(shapes, ["multipaxos 2", "multipaxos 3", "epaxos 3", "epaxos 5", "unreplicated 1"]);
}

#[test]
fn two_load_machines_merge_and_their_text_stays_text() {
    let cluster = TestCluster::coupled("auto", "memory");
    let start = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 10;
    let flags =
        format!("--json --warmup 0 --duration 4s --keys 100 --clients 10 --start-at {start}");
    let lines = std::thread::scope(|scope| {
        [(); 2]
            .map(|()| scope.spawn(|| stdout(cluster.run("bench", &words(&flags)))))
            .map(|thread| thread.join().unwrap())
    });
    let mut parts = lines.map(|line| serde_json::from_str::<Value>(&line).unwrap());
    parts[0]["resent"] = 3.into();
    parts[1]["resent"] = 4.into();
    parts[0]["machine"] = "=<script>, \"x\"".into();
    let path = |name: &str| cluster.directory.path().join(name).to_str().unwrap().to_owned();
    let report = |parts: &[Value; 2], flags: &[&str]| {
        (0..2).for_each(|part| {
            std::fs::write(path(&part.to_string()), parts[part].to_string()).unwrap()
        });
        bpaxos(&[&["report", "--merge", &path("0"), &path("1")], flags].concat())
    };

    let whole: Value =
        serde_json::from_str(&stdout(report(&parts, &["--json", "--report", &path("page")])))
            .unwrap();
    assert_eq!(
        whole["commands"],
        parts.iter().map(|part| part["commands"].as_u64().unwrap()).sum::<u64>()
    );
    assert_eq!(
        whole["latency_us"]["max"],
        parts.iter().map(|part| part["latency_us"]["max"].as_f64().unwrap()).fold(0.0, f64::max)
    );
    assert_eq!(whole["clients"], 20);
    assert_eq!(whole["resent"], 7);
    let page = std::fs::read_to_string(path("page")).unwrap();
    assert!(
        page.contains("=&lt;script&gt;")
            && !page.contains("<script")
            && page.matches("<svg").count() == 3
    );
    let csv = stdout(report(&parts, &["--csv"]));
    assert!(
        csv.contains(",latency_us_p50,") && csv.contains(",\"'=<script>, \"\"x\"\"\","),
        "{csv}"
    );

    parts[1]["started_at_s"] = 0.into();
    assert_fails(&report(&parts, &[]), 2, &["the same --start-at"]);
}
