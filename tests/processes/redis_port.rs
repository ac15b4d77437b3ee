//! The Redis-protocol port, through failures and under bad input.

use std::io::{BufReader, Write};
use std::net::Shutdown;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use redis::Commands;
use rustix::process::Signal;

use crate::support::wire::{Wire, start};
use crate::support::*;

crate::on_both_back_ends!(
    increments_and_transactions_run_exactly_once_through_faults,
    large_pipelines_scans_and_bad_requests,
    connections_without_the_password_keep_nobody_out,
);

/// Sets its flag even in a panic, as a scope would otherwise wait for its threads for ever.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn increments_and_transactions_run_exactly_once_through_faults(io: &str) {
    // The clients' own node has no role that matters, so their connections outlast every fault.
    let cluster = TestCluster::plan(io, "disk", 1, &[ALL_ROLES, ALL_ROLES, ALL_ROLES, "proposer"]);
    let ports = cluster.add_ports("redis");
    let (mut cluster, is_over, rounds) =
        (cluster.started(), AtomicBool::new(false), AtomicUsize::new(0));
    let work = |name: usize| {
        let (mut wire, mut count, mut commits) = (Wire::to(ports[3].1), 0, 0);
        while !is_over.load(SeqCst) {
            wire.send(&format!("INCR own{name}\r\n").repeat(5));
            (count + 1..=count + 5)
                .for_each(|expected| assert_eq!(wire.read(false), format!(":{expected}\r\n")));
            count += 5;
            wire.ask("WATCH shared");
            let old: u64 = wire.ask("GET shared").rsplit(' ').next().unwrap().parse().unwrap_or(0);
            assert_eq!(
                [wire.ask("MULTI"), wire.ask(&format!("SET shared {}", old + 1))],
                ["+OK", "+QUEUED"]
            );
            commits += u64::from(wire.ask("EXEC") == "*1 +OK");
            rounds.fetch_add(1, SeqCst);
        }
        commits
    };
    let commits: u64 = std::thread::scope(|scope| {
        let stop_workers = SetOnDrop(&is_over);
        let workers = [0, 1, 2].map(|name| scope.spawn(move || work(name)));
        let await_progress = || {
            let (goal, start) = (rounds.load(SeqCst) + 30, std::time::Instant::now());
            while rounds.load(SeqCst) < goal
                && start.elapsed() < PATIENCE
                && !workers.iter().any(|worker| worker.is_finished())
            {
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
        };
        for node in (0..3).cycle().take(6) {
            signal(cluster.id(node), Signal::STOP);
            await_progress();
            cluster.kill(node);
            cluster.start(node);
            await_progress();
        }
        drop(stop_workers);
        workers.map(|worker| worker.join().unwrap()).iter().sum()
    });
    assert!(rounds.load(SeqCst) >= 360);
    assert_eq!(get(&mut cluster.client(), b"shared").unwrap(), commits.to_string().as_bytes());
    cluster.await_agreement();
}

fn large_pipelines_scans_and_bad_requests(io: &str) {
    let (cluster, ports) = start(io, "memory");
    let (address, value) = (ports[0].1, vec![b'v'; 1 << 20]);
    let mut connection = dial_redis(&format!("redis://{address}/?protocol=resp3"));
    let () = connection.set("large", &value).unwrap();
    let mut pipeline = redis::pipe();
    (0..40).for_each(|_| _ = pipeline.get("large"));
    (0..5000).for_each(|key| _ = pipeline.set(format!("key{key}"), key).ignore());
    assert!(pipeline.query::<Vec<Vec<u8>>>(&mut connection).unwrap() == vec![value; 40]);
    let mut keys: Vec<String> =
        connection.scan_match("key*").unwrap().map(Result::unwrap).collect();
    keys.sort_by_key(|key| key[3..].parse::<u32>().unwrap());
    assert!(keys.into_iter().eq((0..5000).map(|key| format!("key{key}"))));

    let mut wire = Wire::to(address);
    for (command, words) in [
        ("\"PFADD\\r\\n+OK\" k v", "-ERR unknown command 'PFADD  +OK'"),
        ("SETRANGE large 8388608 x", "-ERR string exceeds"),
        (&format!("MGET{}", " large".repeat(65)), "over the limit of 64 MiB"),
        ("SELECT 16", "-ERR DB index"),
        ("EXISTS k", ":0"),
    ] {
        assert!(wire.ask(command).contains(words), "{command}");
    }
    for request in ["*1\r\n$999999999\r\n", "*99999999\r\n", "*1\r\n*1\r\n", "GET \"k\r\n"] {
        let mut wire = Wire::to(address);
        wire.send(&format!("STRLEN key10\r\n{request}"));
        let replies = std::io::read_to_string(wire.0).unwrap();
        assert!(replies.starts_with(":2\r\n-ERR Protocol error"), "{replies}");
    }
    wire.send("SET last words\r\nGET last\r\n");
    wire.0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(std::io::read_to_string(wire.0).unwrap(), "+OK\r\n$5\r\nwords\r\n");
    cluster.await_agreement();
}

#[test]
fn without_a_quorum_an_error_says_whether_the_command_may_have_run() {
    let (mut cluster, ports) = start("auto", "memory");
    let (mut used, mut fresh) = (Wire::to(ports[0].1), Wire::to(ports[0].1));
    assert_eq!([used.ask("SET k v"), fresh.ask("PING")], ["+OK", "+PONG"]);
    cluster.kill(1);
    cluster.kill(2);
    fresh.send("SET k w\r\n");
    assert!(used.ask("GET k").starts_with("-TIMEOUT outcome unknown"));
    assert!(fresh.read(false).starts_with("-CLUSTERDOWN not executed"));
}

fn connections_without_the_password_keep_nobody_out(io: &str) {
    let mut cluster = TestCluster::plan(io, "memory", 1, &[ALL_ROLES; 3]);
    let (ports, secret) = (cluster.add_ports("redis"), cluster.directory.path().join("password"));
    std::fs::write(&secret, "sesame").unwrap();
    cluster.edit("faults = 1", &format!("faults = 1\nredis_password_file = {secret:?}"));
    // That leaves the port 96 connections.
    cluster.nodes[0].wrapper = ["prlimit", "--nofile=256"].map(String::from).to_vec();
    cluster.start_all();

    let mut member = Wire::to(ports[0].1);
    assert_eq!(member.ask("AUTH sesame"), "+OK");
    let greeted = |_| {
        let mut stranger = Wire(BufReader::new(dial(ports[0].1)));
        assert!(stranger.ask("PING").starts_with("-NOAUTH"));
        stranger
    };
    let mut strangers: Vec<Wire> = (0..200).map(greeted).collect();
    assert_eq!(strangers[0].read(false), "", "it is closed");
    assert_eq!(strangers[160].ask("AUTH sesame"), "+OK");
    assert_eq!(member.ask("INCR k"), ":1");
}

#[test]
fn a_password_guards_the_port_and_redis_s_own_tools_work() {
    let mut cluster = TestCluster::plan("auto", "memory", 1, &[ALL_ROLES; 3]);
    let (ports, secret) = (cluster.add_ports("redis"), cluster.directory.path().join("password"));
    std::fs::write(&secret, "\u{feff}sesame\r\n").unwrap();
    cluster.edit("faults = 1", &format!("faults = 1\nredis_password_file = {secret:?}"));
    let own = format!("\"{}\"", ports[0].1);
    cluster.edit(&own, "\"0.0.0.0:1\"");
    assert_fails(
        &cluster.run("node", &["--name", "n0"]),
        2,
        &["beyond loopback", "insecure = true"],
    );
    cluster.edit("\"0.0.0.0:1\"", &own);
    cluster.start_all();

    let mut wire = Wire::to(ports[0].1);
    for (command, start) in [
        ("SET k v", "-NOAUTH"),
        ("HELLO 3", "-NOAUTH"),
        ("AUTH sesamesesame", "-WRONGPASS"),
        ("AUTH sesame", "+OK"),
        ("EXISTS k", ":0"),
    ] {
        assert!(wire.ask(command).starts_with(start), "{command}");
    }
    assert!(
        Wire::to(ports[0].1).ask("*2\r\n$4\r\nECHO\r\n$5000").starts_with("-ERR Protocol error")
    );
    let mut flood = dial(ports[0].1);
    let error = (0..256)
        .try_for_each(|_| flood.write_all("GET k\r\n".repeat(100_000).as_bytes()))
        .unwrap_err();
    assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "it was kept open");
    if can_run(&["redis-cli", "--version"]) {
        let flags = ["-p", &ports[1].1.port().to_string(), "-a", "sesame"].map(String::from);
        let tool = |name: &str, rest: &str| {
            stdout(Command::new(name).args(&flags).args(rest.split(' ')).output_in_time())
        };
        tool("redis-benchmark", "-q -t incr -n 2000 -c 200 -P 2");
        assert!(
            tool("redis-cli", "get counter:__rand_int__").trim().parse::<u32>().unwrap() >= 2000
        );
    }
    assert!((0..3).all(|node| !cluster.log(node).contains("sesame")));
}
