//! The files in `tuning/`.

use std::process::Command;

use crate::support::*;

const TUNING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tuning");

#[test]
fn the_papers_cluster_files_are_valid() {
    for (faults, nodes) in [(1, 13), (2, 23)] {
        let cluster = bpaxos::Cluster::load(format!("{TUNING}/paper-f{faults}.toml")).unwrap();
        assert_eq!(cluster.node_names().count(), nodes);
    }
}

#[test]
fn the_host_script_shows_applies_and_undoes_inside_a_namespace() {
    if !can_run(&[
        "unshare",
        "--net",
        "--mount",
        "sh",
        "-c",
        "ip link add x type veth && mount -t sysfs sysfs /sys",
    ]) {
        return;
    }
    // Busy polling is one setting for the whole machine, so it is left out.
    let script = r#"
        mount -t sysfs sysfs /sys; mount -t tmpfs tmpfs /etc/security/limits.d; ip link add nic type veth
        look() { echo "now $(cat /sys/class/net/nic/mtu /proc/sys/net/ipv4/tcp_wmem /etc/security/limits.d/* 2>/dev/null | xargs -0 echo | tr '\n\t' '  ')"; }
        tune() { "$0/host.sh" $1 nic --irq-cores 0 --only buffers,mtu,rings,interrupts,memlock --state "$state"; }
        state=$1/state; look; tune show; look; tune apply; tune apply; look; tune undo; look; tune undo"#;
    let scratch = tempfile::tempdir().unwrap();
    let output = stdout(
        Command::new("unshare")
            .args(["--net", "--mount", "sh", "-ec", script, TUNING])
            .arg(scratch.path())
            .output()
            .unwrap(),
    );
    let looks: Vec<&str> = output.lines().filter(|line| line.starts_with("now ")).collect();
    assert!(
        looks[0].starts_with("now 1500 ") && looks[1] == looks[0] && looks[3] == looks[0],
        "{output}"
    );
    assert_eq!(looks[2].trim(), "now 9001 4096 1048576 16777216 bpaxos - memlock 65536");
    for line in
        ["mtu: 1500 -> 9001", "mtu: 9001 already", "ring:RX: not available here", "nothing to undo"]
    {
        assert!(output.contains(line), "{output}");
    }
}
