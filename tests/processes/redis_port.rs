//! The Redis-protocol port, against a real `redis-server` and through failures.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use redis::Commands;
use rustix::process::Signal;

use crate::support::*;

crate::on_both_back_ends!(
    random_commands_get_the_replies_of_redis,
    increments_and_transactions_run_exactly_once_through_faults,
    large_pipelines_scans_and_bad_requests,
    connections_without_the_password_keep_nobody_out,
);

struct Wire(BufReader<TcpStream>);

impl Wire {
    fn to(address: SocketAddr) -> Wire {
        eventually("it listens", || TcpStream::connect(address).is_ok());
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Wire(BufReader::new(stream))
    }

    fn send(&mut self, text: &str) {
        self.0.get_mut().write_all(text.as_bytes()).unwrap();
    }

    /// One reply, as its lines. A list of keys is sorted if `is_unordered`.
    fn read(&mut self, is_unordered: bool) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        let count = line.get(1..).and_then(|number| number.trim().parse::<usize>().ok());
        match (line.chars().next(), count) {
            (Some('$'), Some(length)) => {
                self.0.by_ref().take(length as u64 + 2).read_to_string(&mut line).unwrap();
            }
            (Some(mark @ ('*' | '%')), Some(count)) => {
                let mut items: Vec<String> = (0..count * if mark == '%' { 2 } else { 1 })
                    .map(|_| self.read(false))
                    .collect();
                items.sort_by_key(|item| is_unordered.then(|| item.clone()));
                line.extend(items);
            }
            _ => {}
        }
        line
    }

    fn ask(&mut self, command: &str) -> String {
        self.send(&format!("{command}\r\n"));
        self.read(false).replace("\r\n", " ").trim().to_owned()
    }
}

fn start(io: &str, storage: &str) -> (TestCluster, Vec<(socket2::Socket, SocketAddr)>) {
    let cluster = TestCluster::plan(io, storage, 1, &[ALL_ROLES; 3]);
    let ports = cluster.add_ports("redis");
    (cluster.started(), ports)
}

fn random_command(random: &mut fastrand::Rng) -> String {
    let shapes = "GET k|SET k v|SET k v|SET k v o|set k v o o|SETNX k v|GETSET k v|GETDEL k|DEL k k|UNLINK k|EXISTS k k k|TYPE k|MGET k k|\
        MSET k v k v|MSET k v k|MSETNX k v k v|MSETNX k v k|APPEND k v|STRLEN k|INCR k|DECR k|INCRBY k v|DECRBY k v|DBSIZE|KEYS p|FLUSHDB|\
        FLUSHALL o|MULTI|MULTI|EXEC|EXEC|EXEC|EXEC k|DISCARD|WATCH k|WATCH k k|UNWATCH|PING|PING v|PING v v|ECHO v|SELECT 0|GET|GET k k|SCAN x|SCAN 0 COUNT 0";
    let mut pick = |choices: &'static str| {
        choices.split('|').nth(random.usize(..choices.split('|').count())).unwrap()
    };
    let shape = pick(shapes);
    let words: Vec<&str> = (shape.split(' '))
        .map(|word| match word {
            "k" => pick("a|b|ab|a*|c"),
            "v" => pick("1|-7|0|-0|+1|01|x y||9223372036854775807|-9223372036854775808|é\r\n"),
            "o" => pick("NX|xx|GET|async|nonsense"),
            "p" => pick("*|a*|?|*b|[a-b]|[^a]*|a\\*|[b|a?*|[c-a]"),
            word => word,
        })
        .collect();
    if words.iter().all(|word| !word.contains('\\')) && random.u8(..4) == 0 {
        return words.iter().map(|word| format!("{word:?} ")).collect::<String>() + "\r\n";
    }
    words.iter().fold(format!("*{}\r\n", words.len()), |text, word| {
        format!("{text}${}\r\n{word}\r\n", word.len())
    })
}

fn random_commands_get_the_replies_of_redis(io: &str) {
    if !can_run(&["redis-server", "--version"]) {
        return;
    }
    let ((cluster, ports), (_port, address)) = (start(io, "memory"), reserve_port());
    let mut server = Command::new("redis-server");
    server
        .args(["--bind", "127.0.0.1", "--save", "", "--port", &address.port().to_string()])
        .stdout(Stdio::null());
    let _server = Process(server.current_dir(&cluster.directory).spawn().unwrap());
    // Two connections on each side, to different nodes, and the second in RESP3.
    let mut pairs = [0, 1].map(|node| [Wire::to(address), Wire::to(ports[node].1)]);
    pairs[1].iter_mut().for_each(|wire| assert!(wire.ask("HELLO 3").starts_with("%7")));
    let (mut random, mut queued, mut aborts) = (fastrand::Rng::with_seed(1), [false; 2], 0);
    for _ in 0..4000 {
        let side = random.usize(..2);
        // The order of KEYS is not defined, so it stays out of transactions.
        let mut commands: Vec<String> =
            (0..random.usize(1..6)).map(|_| random_command(&mut random)).collect();
        commands.retain(|command| {
            queued[side] = command.contains("MULTI")
                || (queued[side] && !command.contains("EXEC") && !command.contains("DISCARD"));
            !(queued[side] && command.contains("KEYS"))
        });
        let [expected, got] = pairs[side].each_mut().map(|wire| {
            wire.send(&commands.concat());
            commands
                .iter()
                .map(|command| wire.read(command.contains("KEYS")))
                .collect::<Vec<String>>()
        });
        assert_eq!(got, expected, "{commands:?}");
        aborts += got.iter().filter(|reply| *reply == "*-1\r\n").count();
    }
    assert!(aborts > 3, "{aborts}");
    cluster.await_agreement();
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
        is_over.store(true, SeqCst);
        workers.map(|worker| worker.join().unwrap()).iter().sum()
    });
    assert!(rounds.load(SeqCst) >= 360);
    assert_eq!(get(&mut cluster.client(), b"shared").unwrap(), commits.to_string().as_bytes());
    cluster.await_agreement();
}

fn large_pipelines_scans_and_bad_requests(io: &str) {
    let (cluster, ports) = start(io, "memory");
    let (address, value) = (ports[0].1, vec![b'v'; 1 << 20]);
    let mut connection = redis::Client::open(format!("redis://{address}/?protocol=resp3"))
        .unwrap()
        .get_connection()
        .unwrap();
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
        ("SET k v EX 10", "-ERR expiry is not supported"),
        ("\"LPUSH\\r\\n+OK\" k v", "-ERR unknown command 'LPUSH  +OK'"),
        ("APPEND large x", "-ERR string exceeds"),
        ("MGET large large large", "over the limit of 2 MiB"),
        ("SELECT 1", "-ERR DB index"),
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
        let mut stranger = Wire(BufReader::new(TcpStream::connect(ports[0].1).unwrap()));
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
    let mut flood = TcpStream::connect(ports[0].1).unwrap();
    flood.set_write_timeout(Some(PATIENCE)).unwrap();
    let error = (0..256)
        .try_for_each(|_| flood.write_all("GET k\r\n".repeat(100_000).as_bytes()))
        .unwrap_err();
    assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "it was kept open");
    if can_run(&["redis-cli", "--version"]) {
        let flags = ["-p", &ports[1].1.port().to_string(), "-a", "sesame"].map(String::from);
        let tool = |name: &str, rest: &str| {
            stdout(Command::new(name).args(&flags).args(rest.split(' ')).output().unwrap())
        };
        tool("redis-benchmark", "-q -t incr -n 2000 -c 200 -P 2");
        assert!(
            tool("redis-cli", "get counter:__rand_int__").trim().parse::<u32>().unwrap() >= 2000
        );
    }
    assert!((0..3).all(|node| !cluster.log(node).contains("sesame")));
}
