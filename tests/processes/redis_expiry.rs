//! Deadlines on real nodes.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::support::wire::{Wire, start};
use crate::support::*;

#[test]
fn a_key_goes_no_earlier_than_its_time_through_a_failover() {
    let (mut cluster, ports) = start("auto", "disk");
    let (mut wire, since) = (Wire::to(ports[2].1), Instant::now());
    assert_eq!(Wire::to(ports[0].1).ask("SET lock me PX 700"), "+OK");
    cluster.kill(0);
    eventually("the key is gone", || wire.ask("EXISTS lock") == ":0");
    assert!(since.elapsed() >= Duration::from_millis(700));
    cluster.start(0);
    cluster.await_agreement();
    assert_eq!(Wire::to(ports[0].1).ask("SET lock you NX GET"), "$-1");
}

#[test]
fn what_fell_due_during_an_outage_or_in_a_backup_is_gone_at_the_first_command() {
    let (mut cluster, ports) = start("auto", "disk");
    let (mut wire, backup) = (Wire::to(ports[0].1), cluster.directory.path().join("backup"));
    for command in ["HSET session user ann", "SET lasting v EX 5000", "PEXPIRE session 1500"] {
        assert!(!wire.ask(command).starts_with('-'));
    }
    stdout(cluster.run("backup", &["--output", backup.to_str().unwrap()]));
    cluster.kill_all();
    sleep(Duration::from_millis(1600));
    for first in ["HLEN session", "HDEL session user"] {
        (0..3).for_each(|node| cluster.start(node));
        let (mut wire, mut reply) = (Wire::to(ports[1].1), String::new());
        eventually("the cluster answers", || {
            reply = wire.ask(first);
            !reply.starts_with('-')
        });
        assert_eq!([reply, wire.ask("PERSIST lasting")], [":0", ":1"]);
        cluster.kill_all();
        for node in 0..3 {
            let data = cluster.data(node);
            std::fs::remove_dir_all(&data).unwrap();
            let flags = [
                "--name",
                &cluster.nodes[node].name,
                "--data",
                data.to_str().unwrap(),
                "--from",
                backup.to_str().unwrap(),
            ];
            stdout(cluster.run("restore", &flags));
        }
    }
}
