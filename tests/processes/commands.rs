//! `node`, `kv`, `status` and `up` when all is well, and the client library against them.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use bpaxos::{ClientError, MAX_COMMAND_BYTES, MAX_PIPELINE, Outcome, kv};
use rustix::process::Signal;

use crate::support::*;

crate::on_both_back_ends!(
    kv_keeps_any_bytes,
    pipelined_commands_run_in_order,
    large_replies_to_many_sessions_all_arrive,
    pinned_shards_of_one_node_work_together,
    an_idle_node_sleeps,
    sigterm_stops_a_node_cleanly,
);

fn kv_keeps_any_bytes(io: &str) {
    let cluster = TestCluster::coupled(io, "memory");
    assert_fails(&cluster.run("kv", &["get", "k"]), 1, &["key \"k\" has no value"]);
    assert_eq!(stdout(cluster.run("kv", &["set", "k", "-1 zoë"])), "");
    assert_eq!(stdout(cluster.run("kv", &["get", "k"])), "-1 zoë\n");
    assert_eq!(stdout(cluster.run("kv", &["del", "k"])), "");
    assert_fails(&cluster.run("kv", &["get", "k"]), 1, &["no value"]);

    let key = OsStr::from_bytes(b"\xff\n");
    let kv = |action: &str, flag: &str, input: &[u8]| {
        let mut command = Command::new(BINARY);
        command.args(["kv", "--cluster"]).arg(&cluster.file).arg(action).arg(key).arg(flag);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = Process(command.spawn().unwrap());
        let (mut stdin, input) = (process.0.stdin.take().unwrap(), input.to_vec());
        in_time("it has read its input", move || stdin.write_all(&input)).unwrap();
        process.output()
    };
    let value: Vec<u8> = (0..=kv::MAX_VALUE_BYTES).map(|at| (at % 251) as u8).collect();
    assert!(kv("set", "--stdin", &value[1..]).status.success());
    assert_fails(&kv("set", "--stdin", &value), 2, &["over the limit of 1048576"]);
    assert!(kv("get", "--raw", b"").stdout == value[1..]);
}

fn pipelined_commands_run_in_order(io: &str) {
    let cluster = TestCluster::plan(io, "memory", 1, &[ALL_ROLES; 3]);
    cluster.edit("faults = 1", "faults = 1\nbatch_size = 7");
    let cluster = cluster.started();
    let mut client = cluster.client();
    let session = client.open_session();
    for tag in 0..MAX_PIPELINE as u64 {
        let value = (tag + 1).to_le_bytes();
        let command =
            if tag % 2 == 0 { kv::Command::Set(b"k", &value) } else { kv::Command::Get(b"k") };
        client.submit(session, &command.to_bytes().unwrap(), tag, PATIENCE).unwrap();
    }
    assert_eq!(client.submit(session, b"", 0, PATIENCE), Err(ClientError::Busy));
    let error = client.call(&vec![0; MAX_COMMAND_BYTES + 1], PATIENCE).unwrap_err();
    assert_eq!(
        (error.outcome(), error),
        (Outcome::NotExecuted, ClientError::TooLarge(MAX_COMMAND_BYTES + 1))
    );
    assert_eq!(client.call(&vec![0; MAX_COMMAND_BYTES], PATIENCE).unwrap(), [3]);
    let mut left = MAX_PIPELINE;
    while left > 0 {
        let check = |completion: bpaxos::Completion<'_>| {
            let value = completion.tag.to_le_bytes();
            let expected = if completion.tag.is_multiple_of(2) {
                kv::Reply::Done
            } else {
                kv::Reply::Value(&value)
            };
            assert_eq!(kv::Reply::decode(completion.result.unwrap()), Some(expected));
        };
        left -= client.poll(PATIENCE, check).unwrap();
    }
    client.close_session(session);
    assert_eq!(client.submit(session, b"", 0, PATIENCE), Err(ClientError::SessionClosed));
}

fn large_replies_to_many_sessions_all_arrive(io: &str) {
    let cluster = TestCluster::coupled(io, "memory");
    cluster.fill(1, kv::MAX_VALUE_BYTES, 1);
    let (mut client, mut left) = (cluster.client(), 200);
    for _ in 0..left {
        let session = client.open_session();
        client
            .submit(session, &kv::Command::Get(b"filler 0").to_bytes().unwrap(), 0, PATIENCE)
            .unwrap();
    }
    while left > 0 {
        left -= client
            .poll(PATIENCE, |done| assert_eq!(done.result.unwrap().len(), 1 + kv::MAX_VALUE_BYTES))
            .unwrap();
    }
}

fn pinned_shards_of_one_node_work_together(io: &str) {
    let cores = core_affinity::get_core_ids().unwrap();
    let (first, last) = (cores[0].id, cores[cores.len() - 1].id);
    let mut cluster =
        TestCluster::plan(io, "disk", 1, &[&format!("leader {ALL_ROLES}"), ALL_ROLES, ALL_ROLES]);
    cluster.nodes[0].flags.push(format!("--pin=leader.1={last},proposer={first},acceptor={last}"));
    cluster.nodes[1].flags.push("--pin=auto".to_owned());
    let cluster = cluster.started();
    load::Load::start(&cluster, 8).finish(&cluster);

    let shards = cluster.status()["nodes"][0]["details"]["shards"].clone();
    assert_eq!(
        shards[0]["instances"],
        serde_json::json!(["leader.0", "dependency.0", "replica.0"])
    );
    assert_eq!(shards.as_array().unwrap().last().unwrap()["core"], last);
    let threads = std::fs::read_dir(format!("/proc/{}/task", cluster.id(0))).unwrap();
    let statuses: Vec<String> = threads
        .filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("status")).ok())
        .collect();
    for core in [first, last] {
        assert!(
            statuses.iter().any(|status| status.contains(&format!("Cpus_allowed_list:\t{core}\n")))
        );
    }
}

fn an_idle_node_sleeps(io: &str) {
    let cluster = TestCluster::coupled(io, "memory");
    let system_calls =
        || cluster.status()["nodes"][0]["details"]["shards"][0]["system_calls"].as_u64().unwrap();
    let (start, before) = (std::time::Instant::now(), system_calls());
    std::thread::sleep(Duration::from_secs(3));
    let count = system_calls() - before;
    assert!(count < 200 + 40 * start.elapsed().as_secs(), "{count} system calls");
}

fn sigterm_stops_a_node_cleanly(io: &str) {
    let mut cluster = TestCluster::coupled(io, "disk");
    let load = load::Load::start(&cluster, 8);
    for node in 0..3 {
        signal(cluster.id(node), Signal::TERM);
        assert_eq!(cluster.exit_code(node), Some(0));
        assert!(cluster.log(node).contains("stopped"));
        cluster.start(node);
        load.await_progress();
    }
    load.finish(&cluster);
    assert!((0..3).all(|node| !cluster.log(node).contains("torn")));
}

#[test]
fn status_and_kv_tell_a_minority_from_no_cluster() {
    let mut cluster = TestCluster::coupled("auto", "memory");
    cluster.kill(2);
    cluster.await_agreement();
    let text = stdout(cluster.run("status", &["--timeout", "60s"]));
    assert!(
        text.contains("can commit")
            && text.contains("down")
            && text.contains("n2: Connection refused"),
        "{text}"
    );

    let mut client = cluster.client();
    set(&mut client, b"k", b"v");
    cluster.kill(1);
    let error = client
        .call(&kv::Command::Get(b"k").to_bytes().unwrap(), Duration::from_secs(1))
        .unwrap_err();
    assert_eq!(error.outcome(), Outcome::Unknown);
    assert_fails(&cluster.run("status", &["--timeout", "1s"]), 1, &["cannot commit"]);
    cluster.kill(0);
    assert_fails(
        &cluster.run("kv", &["set", "k", "v", "--timeout", "1s"]),
        1,
        &["not executed", "\"n0\"", "refused"],
    );
}

#[test]
fn where_io_uring_is_denied_a_node_falls_back_with_one_line() {
    let denial = [
        "strace",
        "-D",
        "-f",
        "-qq",
        "--seccomp-bpf",
        "-o/dev/null",
        "-eio_uring_setup",
        "-einject=io_uring_setup:error=EPERM",
    ];
    if !can_run(&[&denial[..], &["true"]].concat()) {
        return;
    }
    let mut cluster = TestCluster::plan("auto", "memory", 1, &[ALL_ROLES; 3]);
    cluster.nodes[0].wrapper = denial.map(String::from).to_vec();
    cluster.nodes[0].flags[1] = "uring".to_owned();
    cluster.assert_refused(0, &["io_uring is not available", "--io auto"]);
    cluster.nodes[0].flags[1] = "auto".to_owned();
    cluster.start_all();
    assert_eq!(cluster.status()["nodes"][0]["details"]["io"], "epoll");
    assert_eq!(cluster.log(0).matches("io_uring is not available").count(), 1);
}

#[test]
fn up_that_is_killed_at_its_first_run_leaves_no_half_made_node() {
    if can_run(&["strace", "-o/dev/null", "true"]) {
        let data = tempfile::tempdir().unwrap();
        let mut command = Command::new("strace");
        command.args(["-o/dev/null", "-einject=fdatasync:signal=KILL", BINARY, "up", "--data"]);
        assert!(!command.arg(data.path()).output_in_time().status.success());
        assert_eq!(data.path().read_dir().unwrap().count(), 1, "it had begun");
        assert!(!data.path().join("a").exists());
    }
}

#[test]
fn up_resumes_its_cluster_and_restarts_a_killed_node() {
    // The first run makes the cluster. Its file then gets ports that are known to be free.
    let (data, ports) = (tempfile::tempdir().unwrap(), [(); 3].map(|()| reserve_port()));
    let (file, taken) = (data.path().join("cluster.toml"), ports[0].1.port());
    let up = || {
        let mut command = Command::new(BINARY);
        command
            .args(["up", "--data"])
            .arg(data.path())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        command
    };
    let blocker = std::net::TcpListener::bind(ports[0].1).unwrap();
    let mut first = Process(up().args(["--port", &taken.to_string()]).spawn().unwrap());
    assert_eq!(first.exit_status().code(), Some(1));
    drop(blocker);
    let mut addresses = ports.iter().map(|(_, address)| format!("address = \"{address}\""));
    let text = std::fs::read_to_string(&file).unwrap();
    let is_optional = |line: &str| line.starts_with("redis") || line.starts_with("metrics");
    let lines = text.lines().filter(|line| !is_optional(line)).map(|line| {
        if line.starts_with("address") { addresses.next().unwrap() } else { line.to_owned() }
    });
    std::fs::write(&file, lines.collect::<Vec<_>>().join("\n")).unwrap();

    let start = || {
        let mut process = Process(up().spawn().unwrap());
        let lines = BufReader::new(process.0.stdout.take().unwrap()).lines();
        let banner: Vec<String> =
            in_time("it has printed its banner", || lines.take(4).map(Result::unwrap).collect());
        (process, banner[1].rsplit(' ').next().unwrap().parse::<u32>().unwrap())
    };
    let run = |arguments: &[&str]| {
        bpaxos(
            &[
                &arguments[..1],
                &["--cluster", file.to_str().unwrap(), "--timeout", "60s"],
                &arguments[1..],
            ]
            .concat(),
        )
    };
    let (mut process, node) = start();
    stdout(run(&["kv", "set", "k", "kept"]));
    signal(node, Signal::KILL);
    eventually("the node is gone", || !std::path::Path::new(&format!("/proc/{node}")).exists());
    eventually("the node is back", || !stdout(run(&["status"])).contains("down"));
    signal(process.0.id(), Signal::TERM);
    assert!(process.exit_status().success());
    let _process = start();
    assert_eq!(stdout(run(&["kv", "get", "k"])), "kept\n");
}
