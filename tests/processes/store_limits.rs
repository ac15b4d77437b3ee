//! The store's budget of work and its shrinking, through the Redis port.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};

use crate::support::*;

const OVER: &str = "-ERR over the budget of work for one command or transaction";

/// Pipelines inline `commands`, and returns the first `lines` lines of their replies.
fn ask(address: SocketAddr, commands: &str, lines: usize) -> Vec<String> {
    eventually("it listens", || TcpStream::connect(address).is_ok());
    let stream = dial(address);
    std::thread::scope(|scope| {
        scope.spawn(|| (&stream).write_all(commands.as_bytes()).unwrap());
        BufReader::new(&stream).lines().take(lines).map(Result::unwrap).collect()
    })
}

/// One command for each thousand keys, with `suffix` after each key.
fn for_keys(verb: &str, thousands: usize, suffix: &str) -> String {
    let command = |thousand| {
        let words: String = (0..1000).map(|key| format!(" k{thousand}:{key}{suffix}")).collect();
        format!("{verb}{words}\r\n")
    };
    (0..thousands).map(command).collect()
}

#[test]
fn costly_commands_get_errors_and_the_cluster_goes_on_also_after_a_restart() {
    let cluster = TestCluster::plan("epoll", "disk", 1, &[ALL_ROLES; 3]);
    let ports = cluster.add_ports("redis");
    let (mut cluster, port) = (cluster.started(), ports[0].1);
    assert_eq!(ask(port, &for_keys("MSET", 500, " v"), 500), ["+OK"; 500]);

    let transaction = format!("MULTI\r\n{}INCR n\r\nEXEC\r\n", "KEYS x*\r\n".repeat(20_000));
    let replies = ask(port, &transaction, 2 * 20_002).split_off(20_002);
    assert_eq!(replies[..5], ["*20001", "*0", "*0", "*0", "*0"]);
    assert!(replies[5..20_001].iter().all(|reply| reply == OVER));
    assert_eq!(replies[20_001], ":1");
    assert_eq!(ask(port, &"KEYS x*\r\n".repeat(6), 6), ["*0"; 6]);

    let (key, pattern) = ("a".repeat(60_000), "a".repeat(1000));
    let commands = format!("SET {key}1 v\r\nSET {key}2 v\r\nKEYS *{pattern}b\r\n");
    assert_eq!(ask(port, &commands, 3), ["+OK", "+OK", OVER]);

    cluster.kill_all();
    cluster.start_all();
    cluster.await_agreement();
    assert_eq!(ask(ports[1].1, "INCR n\r\nDBSIZE\r\n", 2), [":2", ":500003"]);
}

#[test]
fn a_node_gives_back_the_memory_of_deleted_keys() {
    let cluster = TestCluster::plan("epoll", "disk", 1, &[ALL_ROLES; 3]);
    let ports = cluster.add_ports("redis");
    let (cluster, port) = (cluster.started(), ports[0].1);
    assert_eq!(ask(port, &for_keys("MSET", 1000, " v"), 1000), ["+OK"; 1000]);
    let resident_kib = || cluster.process_figure(0, "RssAnon");
    let full_kib = resident_kib();
    assert_eq!(ask(port, "FLUSHALL\r\n", 1), ["+OK"]);
    // The keys took at least 48 bytes each.
    eventually("most of it is back with the kernel", || resident_kib() + 30_000 < full_kib);
}
