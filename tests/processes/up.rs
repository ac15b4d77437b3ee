//! `bpaxos up` beside other processes: a second `up`, another cluster, and a stuck reader.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::logs::full_pipe;
use crate::support::*;

fn up(data: &Path) -> Command {
    let mut command = Command::new(BINARY);
    command.args(["up", "--data"]).arg(data);
    command
}

/// Its directory is laid out as `up` would leave it, with ports that are known to be free.
fn plan() -> TestCluster {
    TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3])
}

#[test]
fn a_second_up_fails_without_saying_that_it_is_up_and_leaves_the_first_alone() {
    let (cluster, twin) = (plan(), plan());
    let mut first = Process(up(cluster.directory.path()).stdout(Stdio::piped()).spawn().unwrap());
    let mut banner = BufReader::new(first.0.stdout.take().unwrap()).lines();
    let (line, _banner) = in_time("it has printed its banner", move || (banner.next(), banner));
    assert!(line.unwrap().unwrap().contains("is up"));

    std::fs::copy(&cluster.file, &twin.file).unwrap();
    for (data, cause) in [(&cluster, "another `bpaxos up` is running"), (&twin, "is in use")] {
        let output = up(data.directory.path()).output_in_time();
        assert_fails(&output, 1, &[cause]);
        assert_eq!(output.stdout, b"");
    }
    set(&mut cluster.client(), b"k", b"v");
    signal(first.0.id(), Signal::TERM);
    assert!(first.exit_status().success());
}

#[test]
fn up_restarts_a_node_and_stops_while_its_output_is_stuck() {
    let (cluster, (_reader, writer)) = (plan(), full_pipe());
    let mut command = up(cluster.directory.path());
    let mut up =
        Process(command.stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap());
    let id = up.0.id();
    let read = |file: &str| std::fs::read_to_string(format!("/proc/{id}/{file}")).unwrap();
    eventually("it watches its nodes", || {
        let status = read("status");
        let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:")).unwrap();
        u64::from_str_radix(caught.trim(), 16).unwrap() >> (Signal::CHILD.as_raw() - 1) & 1 == 1
    });
    let nodes = || -> Vec<u32> {
        let is_child = |process: &u32| {
            let status = std::fs::read_to_string(format!("/proc/{process}/status"));
            status.is_ok_and(|status| status.contains(&format!("\nPPid:\t{id}\n")))
        };
        let entries = std::fs::read_dir("/proc").unwrap().flatten();
        entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .filter(is_child)
            .collect()
    };
    let victim = nodes()[0];
    signal(victim, Signal::KILL);
    eventually("it is replaced", || {
        let nodes = nodes();
        nodes.len() == 3 && !nodes.contains(&victim)
    });
    eventually("all are up", || {
        (0..3).all(|node| cluster.status()["nodes"][node]["state"] == "up")
    });
    signal(id, Signal::TERM);
    assert!(up.exit_status().success());
}
