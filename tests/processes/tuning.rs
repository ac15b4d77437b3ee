//! The files in `tuning/`, and how a node looks to its host.

use std::process::Command;

use crate::support::*;

const TUNING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tuning");

#[test]
fn the_cluster_files_and_their_pins_are_valid() {
    for (name, nodes, maps) in [("paper-f1", 13, 13), ("paper-f2", 23, 23), ("three-hosts", 3, 1)] {
        let path = format!("{TUNING}/{name}.toml");
        assert_eq!(bpaxos::Cluster::load(&path).unwrap().node_names().count(), nodes);
        let text = std::fs::read_to_string(path).unwrap();
        let pins = text.lines().filter_map(|line| line.split_once("--pin "));
        let pins: Vec<bpaxos::PinMap> = pins.map(|(_, map)| map.parse().unwrap()).collect();
        assert_eq!(pins.len(), maps);
    }
}

#[test]
fn the_systemd_unit_never_stops_restarting_a_node() {
    let unit = std::fs::read_to_string(format!("{TUNING}/bpaxos@.service")).unwrap();
    // systemd ignores this key in any section but the first.
    let (first, service) = unit.split_once("\n[Service]\n").unwrap();
    assert!(first.lines().any(|line| line == "StartLimitIntervalSec=0"));
    assert!(service.lines().any(|line| line == "Restart=on-failure"));
}

/// The kernel's iowait figures are for the whole machine, so this looks at what the node asks for.
#[test]
fn an_idle_ring_does_not_count_as_iowait() {
    if !has_uring() || !can_run(&["strace", "-o/dev/null", "true"]) {
        return;
    }
    let has_feature = io_uring::IoUring::new(2).unwrap().params().is_feature_no_iowait();
    let mut cluster = TestCluster::plan("uring", "memory", 1, &[ALL_ROLES; 3]);
    let strace = ["strace", "-fq", "-etrace=io_uring_enter", "-eraw=io_uring_enter"];
    cluster.nodes[0].wrapper = strace.map(String::from).to_vec();
    cluster.start(0);
    let mut flags = Vec::new();
    eventually("it has entered its rings", || {
        let fourth = |call: &str| {
            let word = call.split(", ").nth(3)?.trim_start_matches("0x");
            u32::from_str_radix(word, 16).ok()
        };
        let log = cluster.log(0);
        let calls = log[..log.rfind('\n').unwrap_or(0)].split("io_uring_enter(").skip(1);
        flags = calls.filter_map(fourth).collect();
        flags.len() >= 5
    });
    let no_iowait = io_uring::EnterFlags::NO_IOWAIT.bits();
    assert!(flags.iter().all(|flags| (flags & no_iowait != 0) == has_feature), "{flags:x?}");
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
            .output_in_time(),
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
