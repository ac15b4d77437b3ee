//! Torn, damaged, full and failing disks.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::support::load::Load;
use crate::support::*;

crate::on_both_back_ends!(
    a_torn_or_zero_filled_tail_is_trimmed,
    a_full_disk_stops_acknowledgements_until_there_is_room,
    a_failed_write_is_retried_by_a_restarted_node_too,
);

fn first_segment(cluster: &TestCluster, node: usize) -> PathBuf {
    cluster.data(node).join("acceptor-0000000000.log")
}

fn flip(path: &PathBuf, offset: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[offset] ^= 0x10;
    fs::write(path, bytes).unwrap();
}

fn a_torn_or_zero_filled_tail_is_trimmed(io: &str) {
    let mut cluster = TestCluster::coupled(io, "disk");
    let load = Load::start(&cluster, 8);
    cluster.kill_all();
    // Half of a block as it was written before, zeros, and noise.
    let tails = [
        fs::read(first_segment(&cluster, 0)).unwrap()[56..100].to_vec(),
        vec![0; 8192],
        vec![0xa5; 77],
    ];
    for (node, tail) in tails.iter().enumerate() {
        // The blocks follow a header of 56 bytes. Each has 32 of its own, and then its records.
        let mut bytes = fs::read(first_segment(&cluster, node)).unwrap();
        let next = |&at: &usize| {
            let length = bytes[at..].strip_prefix(b"BLK1")?.first_chunk()?;
            Some(at + 32 + u32::from_le_bytes(*length) as usize).filter(|&end| end <= bytes.len())
        };
        bytes.truncate(std::iter::successors(Some(56), next).last().unwrap());
        fs::write(first_segment(&cluster, node), [&bytes[..], tail].concat()).unwrap();
    }
    cluster.start_all();
    assert!([0, 2].into_iter().all(|node| cluster.log(node).contains("trimming the torn tail")));
    cluster.kill_all();
    cluster.start_all();
    load.finish(&cluster);
}

#[test]
fn a_damaged_checkpoint_is_fetched_again() {
    let mut cluster = TestCluster::coupled("auto", "disk");
    cluster.fill(50, 1000, 1);
    eventually("the log is collected", || {
        let status = cluster.status();
        (0..3).all(|node| events(&status, node, "collections") > 6)
    });
    let load = Load::start(&cluster, 8);
    cluster.kill_all();
    flip(&cluster.data(1).join("checkpoint"), 20_000);
    cluster.start_all();
    assert!(cluster.log(1).contains("the checkpoint is damaged"));
    assert_eq!(events(&cluster.status(), 1, "checkpoints_installed"), 1);
    load.finish(&cluster);
}

/// With node 2 down, nothing commits without node 0. `mend` ends the trouble that node 0 is in.
fn assert_stalls_until_mended(
    cluster: &mut TestCluster,
    load: Load,
    words: &str,
    mend: impl FnOnce(&mut TestCluster),
) {
    eventually("it says why", || {
        cluster.status()["nodes"][0]["problem"]
            .as_str()
            .is_some_and(|problem| problem.contains(words))
    });
    load.assert_stalls();
    assert!(cluster.log(0).contains("cannot write the log"));
    mend(cluster);
    load.await_progress();
    // What node 0 has acknowledged is all that is left of the votes.
    cluster.kill_all();
    cluster.start(0);
    cluster.start(2);
    load.await_progress();
    cluster.start(1);
    load.finish(cluster);
    assert!(!cluster.log(0).contains("damaged"));
}

struct Mount(PathBuf);

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

/// Gives `node` a disk of 64 MiB, and prepares it again.
fn small_disk(cluster: &TestCluster, node: usize) -> Option<Mount> {
    let data = cluster.data(node);
    let command = ["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", data.to_str().unwrap()];
    can_run(&command).then(|| Mount(data)).inspect(|_| cluster.init(node))
}

fn with_another_leader(cluster: &TestCluster) -> PathBuf {
    let more = format!("leader {ALL_ROLES}");
    cluster.describe(1, &[(0, &more), (1, ALL_ROLES), (2, ALL_ROLES)])
}

#[test]
fn a_change_needs_no_room_for_a_third_checkpoint() {
    let mut cluster = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3]);
    let mounts: Option<Vec<Mount>> = (0..3).map(|node| small_disk(&cluster, node)).collect();
    let Some(_mounts) = mounts else { return };
    cluster.start_all();
    cluster.fill(8, 1 << 20, 1);
    for node in 0..3 {
        let spare = cluster.data(node).join("checkpoint.spare");
        eventually("it has two", || {
            cluster.await_agreement();
            spare.metadata().is_ok_and(|spare| spare.len() > 8 << 20)
        });
    }
    for node in 0..3 {
        let disk = rustix::fs::statvfs(cluster.data(node)).unwrap();
        let ballast = vec![1; (disk.f_bavail * disk.f_frsize) as usize - (3 << 20)];
        fs::write(cluster.data(node).join("ballast"), ballast).unwrap();
    }
    cluster.reconfigure(&with_another_leader(&cluster));
    assert_eq!(get(&mut cluster.client(), b"filler 7").unwrap().len(), 1 << 20);
}

#[test]
fn a_replica_keeps_its_last_checkpoint_until_it_has_one_of_the_new_epoch() {
    let cluster = TestCluster::coupled("auto", "disk");
    cluster.fill(2, 1 << 20, 1);
    cluster.await_agreement();
    let (process, old) = (Pid::from_raw(cluster.id(2) as i32), cluster.data(2).join("checkpoint"));
    let limit_files =
        |current| prlimit(process, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    limit_files(Some(1 << 20));
    let change = Process(cluster.reconfiguration(&with_another_leader(&cluster)).spawn().unwrap());
    eventually("the old log is gone", || !first_segment(&cluster, 2).exists());
    assert!(old.exists() && !cluster.data(2).join("epoch-1.checkpoint").exists());
    limit_files(None);
    eventually("the old checkpoint is gone", || !old.exists());
    assert!(cluster.data(2).join("epoch-1.checkpoint").exists());
    stdout(change.output());
}

fn a_full_disk_stops_acknowledgements_until_there_is_room(io: &str) {
    let mut cluster = TestCluster::plan(io, "disk", 1, &[ALL_ROLES; 3]);
    let Some(_mount) = small_disk(&cluster, 0) else { return };
    cluster.start_all();
    let (load, ballast) = (Load::start(&cluster, 1024), cluster.data(0).join("ballast"));
    fs::write(&ballast, vec![1; 64 << 20]).unwrap_err();
    // The state outgrows the room that earlier checkpoints have left.
    cluster.fill(1, 1 << 20, 1);
    let failures = || events(&cluster.status(), 0, "checkpoints_failed");
    eventually("a checkpoint has failed", || failures() > 0);
    let (good, before) = (fs::read(cluster.data(0).join("checkpoint")).unwrap(), failures());
    eventually("another has failed", || failures() > before);
    assert!(fs::read(cluster.data(0).join("checkpoint")).unwrap() == good);
    cluster.kill(2);
    assert_stalls_until_mended(&mut cluster, load, "No space left", |_| {
        fs::remove_file(ballast).unwrap()
    });
}

fn a_failed_write_is_retried_by_a_restarted_node_too(io: &str) {
    let mut cluster = TestCluster::coupled(io, "disk");
    let load = Load::start(&cluster, 1024);
    cluster.kill(2);
    let limit = Rlimit {
        current: Some(fs::metadata(first_segment(&cluster, 0)).unwrap().len() + 50_000),
        maximum: None,
    };
    prlimit(Pid::from_raw(cluster.id(0) as i32), Resource::Fsize, limit).unwrap();
    assert_stalls_until_mended(&mut cluster, load, "File too large", |cluster| {
        cluster.kill(0);
        cluster.start(0);
    });
}

#[test]
fn a_failed_sync_stops_acknowledgements_until_one_succeeds() {
    let mut cluster = TestCluster::coupled("epoll", "disk");
    let id = cluster.id(0).to_string();
    if !can_run(&["sh", "-c", "strace -V && test $(id -u) = 0"]) {
        return;
    }
    let load = Load::start(&cluster, 8);
    cluster.kill(2);
    let flags =
        ["-f", "-qq", "-o/dev/null", "-efdatasync", "-einject=fdatasync:error=EIO", "-p", &id];
    let mut tracer =
        Process(Command::new("strace").args(flags).stderr(Stdio::null()).spawn().unwrap());
    assert_stalls_until_mended(&mut cluster, load, "Input/output error", |_| {
        signal(tracer.0.id(), rustix::process::Signal::INT);
        tracer.exit_status();
    });
}

#[test]
fn a_node_that_is_slow_to_stop_keeps_its_directory_locked() {
    let mut cluster = TestCluster::coupled("epoll", "disk");
    if !can_run(&["sh", "-c", "strace -V && test $(id -u) = 0"]) {
        return;
    }
    cluster.reconfigure(&with_another_leader(&cluster));
    eventually("the first epoch is gone", || !first_segment(&cluster, 0).exists());
    let id = cluster.id(0).to_string();
    let flags =
        ["-f", "-o/dev/null", "-efdatasync", "-einject=fdatasync:delay_enter=60s", "-p", &id];
    let mut tracer =
        Process(Command::new("strace").args(flags).stderr(Stdio::piped()).spawn().unwrap());
    let mut notes = BufReader::new(tracer.0.stderr.take().unwrap()).lines();
    let (note, _notes) = in_time("strace has attached", move || (notes.next(), notes));
    assert!(note.unwrap().unwrap().contains("attached"));

    signal(cluster.id(0), rustix::process::Signal::TERM);
    let (data, output) = (cluster.data(0), cluster.directory.path().join("backup"));
    let [data, output] = [&data, &output].map(|path| path.to_str().unwrap());
    assert_fails(&bpaxos(&["backup", "--data", data, "--output", output]), 1, &["in use"]);
    drop(tracer);
    assert_eq!(cluster.exit_code(0), Some(0));
}

#[test]
fn a_backup_is_made_from_a_read_only_directory_with_a_damaged_manifest() {
    let mut cluster = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3]);
    let Some(mount) = small_disk(&cluster, 0) else { return };
    cluster.start_all();
    cluster.kill_all();
    let (data, output) = (mount.0.to_str().unwrap(), cluster.directory.path().join("backup"));
    let remount = |mode: &str| {
        let options = format!("-oremount,{mode}");
        eventually("it is remounted", || {
            Command::new("mount").args([&options, data]).output_in_time().status.success()
        });
    };
    let back_up =
        || stdout(bpaxos(&["backup", "--data", data, "--output", output.to_str().unwrap()]));
    remount("ro");
    assert!(back_up().contains("cluster \"test\""));
    remount("rw");
    fs::write(mount.0.join("node.json"), "{").unwrap();
    assert!(back_up().contains("cluster \"unknown\""));
}
