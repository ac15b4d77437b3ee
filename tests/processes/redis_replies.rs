//! The replies of the Redis port, against those of a real `redis-server`.

use std::process::{Command, Stdio};

use crate::support::random_commands::{EXACT, UNORDERED, random_words};
use crate::support::wire::{Wire, request, start};
use crate::support::*;

crate::on_both_back_ends!(
    random_commands_get_the_replies_of_redis,
    long_values_and_replies_pass_whole
);

const CONNECTION: &str = "MULTI|MULTI|EXEC|EXEC|EXEC|EXEC k|DISCARD|WATCH k|WATCH k k|WATCH L|UNWATCH|PING|PING v|PING v v|ECHO v|SELECT b|\
    PUBLISH k v|FLUSHALL o";

/// In a transaction these do not wait.
const QUEUED: &str = "BLPOP L L 0|BRPOP L 1|BLMOVE L L e e 0|BRPOPLPUSH L L 0|BLMPOP 0 2 L L e|BZPOPMIN Z Z 0|BZMPOP 0 1 Z MAX COUNT i|\
    XREAD BLOCK 0 STREAMS X d";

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
    let (mut random, mut queued, mut aborts) =
        (fastrand::Rng::with_seed(io.len() as u64 + u64::from(io == "epoll")), [false; 2], 0);
    for round in 0..12_000 {
        let side = random.usize(..2);
        let draw = |_| {
            let shapes = match random.u8(..16) {
                _ if round % 400 == 0 => "FLUSHDB",
                0 if queued[side] => QUEUED,
                0 => UNORDERED,
                1..4 => CONNECTION,
                _ => EXACT,
            };
            let words = random_words(shapes, &mut random);
            queued[side] = words[0] == "MULTI"
                || (queued[side] && words[0] != "EXEC" && words[0] != "DISCARD");
            let is_inline =
                words.iter().all(|word| !word.contains(['\\', '\''])) && random.u8(..4) == 0;
            let inline = words.iter().map(|word| format!("{word:?} ")).collect::<String>() + "\r\n";
            (if is_inline { inline } else { request(&words) }, shapes == UNORDERED)
        };
        let commands: Vec<(String, bool)> = (0..1 + round % 5).map(draw).collect();
        let [expected, got] = pairs[side].each_mut().map(|wire| {
            wire.send(&commands.iter().map(|(text, _)| &text[..]).collect::<String>());
            commands
                .iter()
                .map(|(_, is_unordered)| wire.read(*is_unordered))
                .collect::<Vec<String>>()
        });
        assert_eq!(got, expected, "round {round}: {commands:?}");
        aborts += got.iter().filter(|reply| *reply == "*-1\r\n").count();
    }
    assert!(aborts > 3, "{aborts}");
    cluster.await_agreement();
}

fn long_values_and_replies_pass_whole(io: &str) {
    // The last node has no replica, so its replies come over TCP.
    let cluster = TestCluster::plan(io, "disk", 1, &[ALL_ROLES, ALL_ROLES, ALL_ROLES, "proposer"]);
    let ports = cluster.add_ports("redis");
    let (mut cluster, value) = (cluster.started(), "0123456789abcdef".repeat(1 << 19));
    let (mut wire, bulk) = (Wire::to(ports[0].1), format!("$8388608\r\n{value}\r\n"));
    for words in [["SET", "string", &value], ["RPUSH", "list", &value]] {
        wire.send(&request(&words));
        assert!(["+OK", ":1"].contains(&&wire.hear()[..]));
    }
    cluster.kill_all();
    cluster.start_all();
    for node in [1, 3] {
        let mut wire = Wire::to(ports[node].1);
        wire.send(&format!("MGET{}\r\nLMOVE list list LEFT LEFT\r\n", " string".repeat(7)));
        for expected in [format!("*7\r\n{}", bulk.repeat(7)), bulk.clone()] {
            let reply = wire.read(false);
            assert!(reply == expected, "n{node}: {reply:.200}");
        }
    }
    let get = bpaxos::kv::Command::Get(b"string").to_bytes().unwrap();
    assert_eq!(
        cluster.client().call(&get, PATIENCE).unwrap_err(),
        bpaxos::ClientError::ReplyTooLarge
    );
    assert_fails(&cluster.run("kv", &["get", "list"]), 1, &["holds no string"]);
}

#[test]
fn the_port_describes_its_clients_and_its_keys_truly() {
    let (mut cluster, ports) = start("auto", "memory");
    let [mut wire, mut other] = [0; 2].map(|_| Wire::to(ports[0].1));
    for command in
        ["CLIENT SETNAME worker", "SELECT 3", "MSET a 1 b 2", "EXPIRE a 1000", "SUBSCRIBE news"]
    {
        assert!(!other.ask(command).starts_with('-'));
    }
    let (clients, info) = (wire.ask("CLIENT LIST TYPE pubsub"), wire.ask("INFO"));
    let address = format!("addr={}", other.0.get_ref().local_addr().unwrap());
    assert!(
        [&address, "name=worker", "flags=P db=3 sub=1", "cmd=subscribe"]
            .iter()
            .all(|part| clients.contains(part)),
        "{clients}"
    );
    assert!(
        ["db3:keys=2,expires=1", "pubsub_channels:1", "used_memory:", "role:master"]
            .iter()
            .all(|part| info.contains(part)),
        "{info}"
    );
    assert_eq!(wire.ask("COMMAND GETKEYS ZUNIONSTORE to 2 a b WEIGHTS 1 2"), "*3 $2 to $1 a $1 b");
    let seconds: u64 = wire.ask("TIME").split(' ').nth(2).unwrap().parse().unwrap();
    assert!(std::time::UNIX_EPOCH.elapsed().unwrap().as_secs().abs_diff(seconds) < 60);
    (1..3).for_each(|node| cluster.kill(node));
    let info = wire.ask("INFO");
    assert!(info.contains("connected_clients:") && !info.contains("db3"), "{info}");
}
