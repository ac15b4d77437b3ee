//! `bpaxos backup` and `bpaxos restore`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Output;

use crate::support::load::Load;
use crate::support::*;

fn back_up(cluster: &TestCluster) -> PathBuf {
    let file = cluster.directory.path().join("backup");
    stdout(cluster.run("backup", &["--output", file.to_str().unwrap()]));
    file
}

fn restore(cluster: &TestCluster, node: usize, backup: &Path) -> Output {
    let (name, data) = (&cluster.nodes[node].name, cluster.data(node));
    let (data, from) = (data.to_str().unwrap(), backup.to_str().unwrap());
    cluster.run("restore", &["--name", name, "--data", data, "--from", from])
}

pub fn restored(backup: &Path, faults: usize, roles: &[&str]) -> TestCluster {
    let cluster = TestCluster::plan("auto", "disk", faults, roles);
    for node in 0..roles.len() {
        fs::remove_dir_all(cluster.data(node)).unwrap();
        stdout(restore(&cluster, node, backup));
    }
    cluster
}

#[test]
fn a_backup_under_load_holds_all_that_was_acknowledged_and_seeds_another_shape() {
    for storage in ["disk", "memory"] {
        let mut source = TestCluster::coupled("auto", storage);
        source.fill(1500, 1000, 1);
        let load = Load::start(&source, 8);
        source.kill(0);
        set(&mut source.client(), b"last", b"word");
        let backup = back_up(&source);
        set(&mut source.client(), b"later", b"word");
        load.finish(&source);

        let voters = "dependency acceptor replica";
        let mut cluster =
            restored(&backup, 1, &[voters, voters, voters, "leader proposer", "leader proposer"]);
        // A leader needs no directory, and a replica that loses its checkpoint must not start empty.
        fs::remove_dir_all(cluster.data(3)).unwrap();
        fs::remove_file(cluster.data(0).join("epoch-1.checkpoint")).unwrap();
        cluster.start_all();
        let client = &mut cluster.client();
        assert_eq!(
            (get(client, b"last").unwrap(), get(client, b"later")),
            (b"word".to_vec(), None)
        );
        assert_eq!(get(client, b"filler 1499").unwrap(), [1499u32 as u8; 1000]);

        cluster.reconfigure(&cluster.describe_coupled(&[0, 1, 2]));
        assert_eq!(get(client, b"last").unwrap(), b"word");
        assert!(fs::metadata(back_up(&cluster)).unwrap().len() > 1_500_000);
    }
}

#[test]
fn a_damaged_backup_is_refused_and_nothing_is_overwritten() {
    let cluster = TestCluster::coupled("auto", "disk");
    set(&mut cluster.client(), b"k", b"v");
    let backup = back_up(&cluster);
    let (whole, target) =
        (fs::read(&backup).unwrap(), TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3]));
    let manifest = fs::read(target.data(0).join("node.json")).unwrap();
    assert_fails(&restore(&target, 0, &backup), 1, &["initialised already"]);
    assert_eq!(fs::read(target.data(0).join("node.json")).unwrap(), manifest);

    fs::remove_dir_all(target.data(0)).unwrap();
    let edited = |at: usize| [&whole[..at], &[whole[at] ^ 2], &whole[at + 1..]].concat();
    for (bytes, word) in [
        (whole[..whole.len() - 1].to_vec(), "damaged or cut"),
        (edited(whole.len() / 2), "damaged or cut"),
        (edited(12), "has format 3"),
        (Vec::new(), "does not start like a backup"),
    ] {
        fs::write(&backup, bytes).unwrap();
        assert_fails(&restore(&target, 0, &backup), 1, &[word]);
        assert!(!target.data(0).exists());
    }

    let (file, text) = (cluster.file.to_str().unwrap(), fs::read(&cluster.file).unwrap());
    assert_fails(&cluster.run("backup", &["--output", file]), 1, &["is not a backup"]);
    assert_eq!(fs::read(file).unwrap(), text);
    assert_fails(
        &cluster.run("backup", &["--output", &format!("{file}.d/backup")]),
        1,
        &["No such file"],
    );
}

#[test]
fn nodes_from_different_backups_do_not_work_together() {
    let source = TestCluster::coupled("auto", "disk");
    let mut cluster = restored(&back_up(&source), 1, &[ALL_ROLES; 3]);
    set(&mut source.client(), b"k", b"v");
    fs::remove_dir_all(cluster.data(1)).unwrap();
    stdout(restore(&cluster, 1, &back_up(&source)));
    (0..2).for_each(|node| cluster.start(node));
    eventually("they have met", || cluster.log(0).contains("another backup"));
    assert_eq!(cluster.status()["can_commit"], false);
}

#[test]
fn after_a_lost_quorum_one_stopped_replica_gives_a_backup_with_a_warning() {
    let mut source = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3]);
    let (data, backup) = (source.data(2), source.directory.path().join("backup"));
    let run = || {
        bpaxos(&["backup", "--data", data.to_str().unwrap(), "--output", backup.to_str().unwrap()])
    };
    assert_fails(&run(), 1, &["holds no checkpoint"]);
    (0..3).for_each(|node| source.start(node));
    set(&mut source.client(), b"k", b"v");
    // Nobody asks for this checkpoint, and the log is far too short to call for one.
    eventually("the command is in a checkpoint", || data.join("checkpoint").exists());
    assert_fails(&run(), 1, &["in use by another process"]);
    source.kill_all();
    assert_fails(&run(), 0, &["warning: acknowledged commands may be missing"]);
    assert_eq!(
        get(&mut restored(&backup, 1, &[ALL_ROLES; 3]).started().client(), b"k").unwrap(),
        b"v"
    );
}

#[test]
fn a_node_left_over_from_the_lost_cluster_leads_nobody_astray() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    let (file, more) = (cluster.file.clone(), format!("leader {ALL_ROLES}"));
    set(&mut cluster.client(), b"k", b"v");
    cluster.reconfigure(&cluster.describe(1, &[(0, &more), (1, ALL_ROLES), (2, ALL_ROLES)]));
    cluster.reconfigure(&file);
    let backup = back_up(&cluster);
    cluster.kill_all();
    for node in 1..3 {
        fs::remove_dir_all(cluster.data(node)).unwrap();
        stdout(restore(&cluster, node, &backup));
        cluster.start(node);
    }
    let load = Load::start(&cluster, 8);
    cluster.start(0);
    eventually("it answers", || {
        cluster.status()["nodes"][0]["problem"].to_string().contains("epoch 2")
    });
    assert_eq!(
        (get(&mut cluster.client(), b"k").unwrap(), cluster.members().1),
        (b"v".to_vec(), 1)
    );
    assert_fails(&cluster.try_reconfigure(&file), 1, &["node \"n0\"", "data of another cluster"]);
    cluster.kill(0);

    // A joiner hears of the first epoch, which its file does not describe, and can still restart.
    let new = cluster.add_node();
    let target = cluster.describe_coupled(&[1, 2, new]);
    cluster.join(new, &target);
    eventually("it has heard", || cluster.log(new).contains("not a member"));
    cluster.kill(new);
    cluster.start_with(new, &target);
    cluster.reconfigure(&target);
    load.finish(&cluster);
}
