//! Standard error as a pipe that nobody reads.

use std::io::{PipeReader, PipeWriter, Write};
use std::process::{Command, Stdio};

use rustix::fs::{OFlags, fcntl_setfl};
use rustix::process::Signal;

use crate::support::*;

/// Any write to it blocks.
pub fn full_pipe() -> (PipeReader, PipeWriter) {
    let (reader, mut writer) = std::io::pipe().unwrap();
    fcntl_setfl(&writer, OFlags::NONBLOCK).unwrap();
    while writer.write(&[b'\n'; 4096]).is_ok() {}
    fcntl_setfl(&writer, OFlags::empty()).unwrap();
    (reader, writer)
}

fn start(cluster: &TestCluster, name: &str, log: impl Into<Stdio>) -> Process {
    let mut command = Command::new(BINARY);
    command.args(["node", "--until-stdin-closes", "--name", name, "--cluster"]).arg(&cluster.file);
    Process(command.stdin(Stdio::piped()).stderr(log).spawn().unwrap())
}

#[test]
fn a_node_whose_log_is_stuck_outlives_a_peer_and_stops_when_told() {
    let mut cluster = TestCluster::plan("auto", "memory", 1, &[ALL_ROLES; 3]);
    let (_reader, writer) = full_pipe();
    let mut stuck = start(&cluster, "n0", writer.try_clone().unwrap());
    (1..3).for_each(|node| cluster.start(node));
    eventually("it is up", || cluster.status()["nodes"][0]["state"] == "up");
    cluster.await_agreement();
    cluster.kill(2);
    set(&mut cluster.client(), b"k", b"v");
    assert!(!rustix::fs::fcntl_getfl(&writer).unwrap().contains(OFlags::NONBLOCK));
    let mut failing = start(&cluster, "unknown", writer);
    signal(stuck.0.id(), Signal::TERM);
    assert!(stuck.exit_status().success());
    assert_eq!(failing.exit_status().code(), Some(2));
}

#[test]
fn the_last_line_of_a_node_says_that_it_has_stopped() {
    let mut cluster = TestCluster::plan("auto", "memory", 1, &[ALL_ROLES; 3]);
    cluster.start(0);
    eventually("it listens", || cluster.log(0).contains("listening"));
    signal(cluster.id(0), Signal::TERM);
    assert_eq!(cluster.exit_code(0), Some(0));
    assert!(cluster.log(0).lines().last().unwrap().contains("stopped"));
}
