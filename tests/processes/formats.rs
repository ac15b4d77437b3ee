//! Data directories as each format wrote them. They must open for ever, so they are never remade.

use std::fs;
use std::path::Path;

use crate::support::wire::Wire;
use crate::support::*;

/// A cluster whose nodes have the directories in `golden`. None runs yet.
fn from_golden(golden: &str, nodes: usize) -> TestCluster {
    let mut cluster = TestCluster::plan("auto", "disk", 1, &vec![ALL_ROLES; nodes]);
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden").join(golden);
    for node in 0..nodes {
        let data = cluster.data(node);
        fs::remove_dir_all(&data).and_then(|()| fs::create_dir(&data)).unwrap();
        for file in fs::read_dir(golden.join(format!("n{node}"))).unwrap().map(Result::unwrap) {
            fs::write(data.join(file.file_name()), fs::read(file.path()).unwrap()).unwrap();
        }
        // It would otherwise take the address that its directory has on record.
        let TestNode { flags, address, .. } = &mut cluster.nodes[node];
        flags.push(format!("--listen={address}"));
    }
    cluster
}

#[track_caller]
fn assert_holds(cluster: &TestCluster, entries: &[(&str, &str)]) {
    let client = &mut cluster.client();
    let common =
        [("in the checkpoint", "one"), ("long", "a value that is too long to be stored inline")];
    for (key, value) in common.iter().chain(entries) {
        assert_eq!(get(client, key.as_bytes()).unwrap(), value.as_bytes());
    }
    for log in (0..cluster.nodes.len()).map(|node| cluster.log(node)) {
        assert!(!log.contains("damaged") && !log.contains("torn"), "{log}");
    }
}

#[test]
fn format_1_opens_whole() {
    let cluster = from_golden("format-1", 3).started();
    assert_holds(&cluster, &[("in the log", "two")]);
    assert_eq!(get(&mut cluster.client(), b"deleted"), None);
    eventually("the level has risen", || cluster.status()["level"] == 2);
    assert_holds(&cluster, &[("in the log", "two")]);
}

/// The nodes were killed, so their logs end in marks.
#[test]
fn format_2_opens_whole() {
    let cluster = from_golden("format-2", 3).started();
    assert_holds(&cluster, &[("in the log", "two")]);
    assert_eq!(get(&mut cluster.client(), b"deleted"), None);
    assert_eq!(cluster.status()["epoch"], 0);
}

fn assert_holds_every_type(cluster: TestCluster, databases: &[u8]) {
    let ports = cluster.add_ports("redis");
    let (_cluster, mut wire) = (cluster.started(), Wire::to(ports[1].1));
    for database in databases {
        wire.ask(&format!("SELECT {database}"));
        for (command, expected) in [
            ("MGET string later overdue lua", "*4 $5 plain $1 v $-1 $2 42"),
            ("PEXPIRETIME later", ":7258118400000"),
            ("PEXPIRETIME hash", ":7258118400001"),
            ("HGETALL hash", "*4 $1 a $1 1 $1 b $1 2"),
            ("LRANGE list 0 -1", "*3 $1 a $1 b $1 c"),
            ("SMISMEMBER set a b c", "*3 :1 :1 :0"),
            ("ZRANGE sorted 0 -1 WITHSCORES", "*4 $1 b $2 -2 $1 a $3 1.5"),
            ("XRANGE stream - +", "*1 *2 $3 1-1 *2 $1 f $1 v"),
            ("XADD stream 2-* f v", "$3 2-1"),
            ("HMGET long-hash 0 199", "*2 $8 member-0 $10 member-199"),
            ("LINDEX long-list 150", "$10 member-150"),
            ("SCARD long-set", ":200"),
            ("ZRANK long-sorted member-177", ":177"),
            ("DBSIZE", ":12"),
        ] {
            assert_eq!(wire.ask(command), expected, "{command} in database {database}");
        }
    }
    assert_eq!(wire.ask("EVALSHA 68d1d219cc17cb8f6652556bc3cce888c1881b21 0 1"), ":15");
}

/// Database 7 is only in the log. The deadline of `overdue` came after the nodes were killed.
#[test]
fn every_type_of_format_2_opens_whole_from_directories_and_from_a_backup() {
    assert_holds_every_type(from_golden("format-2/types", 3), &[0, 7, 15]);
    let backup = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/format-2/types/backup");
    assert_holds_every_type(super::backups::restored(&backup, 1, &[ALL_ROLES; 3]), &[0, 15]);
}

#[test]
fn a_node_that_is_down_holds_the_level_back_and_is_named() {
    let mut cluster = from_golden("format-1", 3);
    (0..2).for_each(|node| cluster.start(node));
    let status = cluster.await_agreement();
    assert_eq!((&status["level"], &status["level_held_back_by"]), (&1.into(), &["n2"].into()));
    let manifest = fs::read_to_string(cluster.data(0).join("node.json")).unwrap();
    assert!(manifest.contains("\"format\": 1"));
}

/// A restored cluster was killed while n3 joined it. Only n0 had a checkpoint of the new epoch, so
/// without n0 the state has to come from the logs of both.
#[test]
fn format_1_opens_whole_in_the_middle_of_a_change() {
    for nodes in [0..4, 1..4] {
        let mut cluster = from_golden("format-1/changing", 4);
        nodes.for_each(|node| cluster.start(node));
        assert_eq!(cluster.await_agreement()["is_changing"], true);
        assert_holds(&cluster, &[("in the old log", "three"), ("in the new log", "four")]);
    }
}
