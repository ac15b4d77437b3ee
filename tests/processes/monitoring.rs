//! `/metrics`, `/health` and shell completions.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};

use crate::support::*;

#[test]
fn metrics_count_what_happened_and_health_follows_the_quorum() {
    let mut cluster = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3]);
    let ports = cluster.add_ports("metrics");
    cluster.start_all();
    let _silent = TcpStream::connect(ports[0].1).unwrap();
    cluster.fill(30, 8, 1);
    cluster.await_agreement();
    for _ in 0..20 {
        let (mut stream, mut response) = (dial(ports[0].1), String::new());
        stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        stream.read_to_string(&mut response).unwrap();
        assert!(response.starts_with("HTTP/1.1 200"), "after a half-close: {response:?}");
    }
    let page = http_get(ports[0].1, "/metrics");
    let figure = |name: &str| -> f64 {
        page.lines()
            .find_map(|line| line.strip_prefix(&format!("bpaxos_{name} ")))
            .unwrap()
            .parse()
            .unwrap()
    };
    assert_eq!(
        [figure("commands_total"), figure("healthy"), figure("queued_bytes")],
        [30.0, 1.0, 0.0]
    );
    assert_eq!(figure("batch_requests_sum"), figure("events_total{event=\"requests\"}"));
    for name in ["batch_requests", "commit_seconds", "sync_seconds"] {
        assert!(
            figure(&format!("{name}_sum")) > 0.0
                && figure(&format!("{name}_count"))
                    == figure(&format!("{name}_bucket{{le=\"+Inf\"}}"))
        );
    }
    assert!(http_get(ports[0].1, "/<script>").starts_with("HTTP/1.1 404"));

    cluster.kill(1);
    assert!(http_get(ports[0].1, "/health").starts_with("HTTP/1.1 200"));
    cluster.kill(2);
    eventually("it is unhealthy", || {
        http_get(ports[0].1, "/health").ends_with("it reaches too few of role dependency\n")
    });
    assert!(http_get(ports[0].1, "/health").starts_with("HTTP/1.1 503"));
}

/// Waits until `/health` and `status` both name the `state` of node 2, which is not asked to vote.
#[track_caller]
fn await_state(cluster: &TestCluster, metrics: SocketAddr, state: &str) {
    eventually(state, || {
        let health = http_get(metrics, "/health");
        let is_named = match state {
            "up" => health.starts_with("HTTP/1.1 200"),
            _ => health.starts_with("HTTP/1.1 503") && health.contains(&format!("\n{state}: ")),
        };
        cluster.status()["nodes"][2]["state"] == state && is_named
    });
}

fn monitored() -> (TestCluster, SocketAddr, impl Sized) {
    let mut cluster = TestCluster::plan("epoll", "disk", 1, &[ALL_ROLES; 3]);
    let ports = cluster.add_ports("metrics");
    cluster.start_all();
    (cluster, ports[2].1, ports)
}

/// Delays the `calls` of one `thread`, or with `-f` among `more` those of its whole process.
fn delay(calls: &str, thread: &str, more: &[&str]) -> Process {
    let (trace, inject) = (format!("-e{calls}"), format!("-einject={calls}:delay_enter=60s"));
    let mut strace = Command::new("strace");
    strace.args(["-qq", "-o/dev/null", &trace, &inject, "-p", thread]).args(more);
    Process(strace.stderr(Stdio::null()).spawn().unwrap())
}

#[test]
fn syncs_that_hang_show_even_on_a_node_that_writes_nothing() {
    if !can_run(&["sh", "-c", "strace -V && test $(id -u) = 0"]) {
        return;
    }
    let (cluster, metrics, _ports) = monitored();
    let tracer = delay("fdatasync", &cluster.id(2).to_string(), &["-f"]);
    await_state(&cluster, metrics, "disk-stalled");
    drop(tracer);
    await_state(&cluster, metrics, "up");
}

#[test]
fn checkpoints_that_fail_and_files_that_vanish_show() {
    let (cluster, metrics, _ports) = monitored();
    let process = Pid::from_raw(cluster.id(2) as i32);
    let limit_files =
        |current| prlimit(process, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    // The state outgrows any segment of the log.
    limit_files(Some(22 << 20));
    cluster.fill(24, 1 << 20, 1);
    await_state(&cluster, metrics, "checkpoint-error");
    limit_files(None);
    await_state(&cluster, metrics, "up");

    for name in ["node.json", "dependency-0000000000.log"] {
        let (file, aside) = (cluster.data(2).join(name), cluster.data(2).join("aside"));
        fs::rename(&file, &aside).unwrap();
        await_state(&cluster, metrics, "disk-error");
        fs::rename(&aside, &file).unwrap();
        await_state(&cluster, metrics, "up");
    }
}

#[test]
fn counters_do_not_fall_while_a_shard_is_stuck() {
    if !can_run(&["sh", "-c", "strace -V && test $(id -u) = 0"]) {
        return;
    }
    let (cluster, metrics, _ports) = monitored();
    cluster.fill(30, 8, 1);
    let has_counted = || http_get(metrics, "/metrics").contains("bpaxos_commands_total 30\n");
    eventually("it has counted", has_counted);
    let threads = fs::read_dir(format!("/proc/{}/task", cluster.id(2))).unwrap().flatten();
    let is_shard = |thread: &fs::DirEntry| {
        fs::read(thread.path().join("comm")).is_ok_and(|name| name == b"shard\n")
    };
    let shard = threads.filter(is_shard).last().unwrap().file_name();
    let tracer = delay("all", shard.to_str().unwrap(), &[]);
    eventually("it is stuck", || http_get(metrics, "/health").contains("stalled: "));
    assert!(has_counted());
    signal(tracer.0.id(), Signal::KILL);
}

#[test]
fn completions_know_the_flags() {
    assert!(stdout(bpaxos(&["completions", "bash"])).contains("--batch-size"));
}
