//! Partitions between network namespaces, host names that change, and all faults at random.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bpaxos::{Outcome, kv};
use rustix::process::Signal;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::support::load::Load;
use crate::support::redis_load::RedisLoad;
use crate::support::*;

crate::on_both_back_ends!(
    a_minority_answers_nothing,
    one_way_partitions_stop_nothing,
    random_faults_keep_the_history_linearizable
);

fn shell(script: &str) {
    stdout(Command::new("sh").args(["-ec", script]).output_in_time());
}

/// A namespace for each node, and a hub whose bridge joins them. The test's thread moves to the hub.
struct Network {
    prefix: String,
}

impl Network {
    fn around(cluster: &mut TestCluster) -> Option<Network> {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        can_run(&["unshare", "--net", "sh", "-c", "ip link add x type veth && nft add table x"])
            .then_some(())?;
        let network = Network {
            prefix: format!(
                "bpaxos-{}-{}",
                std::process::id(),
                MADE.fetch_add(1, Ordering::SeqCst)
            ),
        };
        let hub = network.name("hub");
        cluster.edit("faults = 1", "faults = 1\ninsecure = true");
        shell(&format!(
            "ip netns add {hub}; ip -n {hub} link add hub up type bridge; ip -n {hub} address add 10.0.0.100/24 dev hub"
        ));
        for node in 0..3 {
            let (name, address) = (network.name(node), format!("10.0.0.{}", node + 1));
            shell(&format!(
                "ip netns add {name}; ip -n {hub} link add port{node} master hub up type veth peer name wire netns {name}
                 ip -n {name} address add {address}/24 dev wire; ip -n {name} link set wire up
                 ip netns exec {name} nft 'add table faults; add chain faults in {{ type filter hook input priority 0; }}'"
            ));
            cluster.edit(
                &format!("\"{}\"", cluster.nodes[node].address),
                &format!("\"{address}:7101\"\nredis = \"{address}:6401\""),
            );
            cluster.nodes[node].wrapper = ["ip", "netns", "exec", &name].map(String::from).to_vec();
        }
        let handle = fs::File::open(format!("/run/netns/{hub}")).unwrap();
        move_into_link_name_space(
            std::os::fd::AsFd::as_fd(&handle),
            Some(LinkNameSpaceType::Network),
        )
        .unwrap();
        cluster.start_all();
        Some(network)
    }

    fn name(&self, host: impl std::fmt::Display) -> String {
        format!("{}-{host}", self.prefix)
    }

    /// Node `to` hears nothing more from host `from`, where 99 is the hub.
    fn cut(&self, from: usize, to: usize) {
        shell(&format!(
            "ip netns exec {} nft add rule faults in ip saddr 10.0.0.{} drop",
            self.name(to),
            from + 1
        ));
    }

    fn isolate(&self, node: usize) {
        for other in (0..3).filter(|&other| other != node) {
            self.cut(node, other);
            self.cut(other, node);
        }
    }

    fn heal(&self) {
        (0..3).for_each(|node| {
            shell(&format!("ip netns exec {} nft flush chain faults in", self.name(node)))
        });
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for host in ["hub", "0", "1", "2"] {
            let _ = Command::new("ip").args(["netns", "delete", &self.name(host)]).status();
        }
    }
}

fn a_minority_answers_nothing(io: &str) {
    let mut cluster = TestCluster::plan(io, "disk", 1, &[ALL_ROLES; 3]);
    let Some(network) = Network::around(&mut cluster) else { return };
    let (load, mut client) = (Load::start(&cluster, 8), cluster.client());
    set(&mut client, b"k", b"old");
    network.isolate(0);
    set(&mut cluster.client(), b"k", b"new");
    load.await_progress();

    // Now the clients, too, are on the minority's side.
    network.cut(99, 1);
    network.cut(99, 2);
    let read = client.call(&kv::Command::Get(b"k").to_bytes().unwrap(), Duration::from_secs(2));
    assert_eq!(read.unwrap_err().outcome(), Outcome::Unknown);
    load.assert_stalls();

    network.heal();
    assert_eq!(get(&mut client, b"k").unwrap(), b"new");
    load.finish(&cluster);
}

fn one_way_partitions_stop_nothing(io: &str) {
    let mut cluster = TestCluster::plan(io, "memory", 1, &[ALL_ROLES; 3]);
    let Some(network) = Network::around(&mut cluster) else { return };
    let load = Load::start(&cluster, 8);
    for cuts in [&[(0, 1)][..], &[(1, 0), (2, 0)], &[(2, 0), (2, 1)], &[(99, 1)]] {
        cuts.iter().for_each(|&(from, to)| network.cut(from, to));
        (0..3).for_each(|_| load.await_progress());
        network.heal();
        cluster.await_agreement();
    }
    load.finish(&cluster);
}

/// `BPAXOS_FAULTS` is the number of faults, and seeds their choice.
fn random_faults_keep_the_history_linearizable(io: &str) {
    let mut cluster = TestCluster::plan(io, "disk", 1, &[ALL_ROLES; 3]);
    let Some(network) = Network::around(&mut cluster) else { return };
    let count: u64 = std::env::var("BPAXOS_FAULTS").map_or(30, |text| text.parse().unwrap());
    let (load, mut random) =
        (Load::start(&cluster, 4096), fastrand::Rng::with_seed(count + io.len() as u64));
    let redis_load = RedisLoad::start((1..=3).map(|host| format!("10.0.0.{host}:6401")));
    for step in 1..=count {
        let (node, other) = (random.usize(..3), random.usize(1..3));
        match random.u8(..7) {
            0 | 1 if cluster.is_started(node) => cluster.kill(node),
            2 if cluster.is_started(node) => signal(cluster.id(node), Signal::STOP),
            3 => network.isolate(node),
            4 => network.cut(node, (node + other) % 3),
            5 => cluster.kill_all(),
            _ => network.heal(),
        }
        std::thread::sleep(Duration::from_millis(random.u64(..400)));
        if random.bool() || step % 4 == 0 || step == count {
            network.heal();
            for node in 0..3 {
                if cluster.is_started(node) {
                    signal(cluster.id(node), Signal::CONT)
                } else {
                    cluster.start(node)
                }
            }
            load.await_progress();
        }
    }
    redis_load.finish();
    println!("{count} faults, {} replies", load.replies());
    load.finish(&cluster);
}

#[test]
fn a_host_name_that_resolves_late_or_moves_is_looked_up_again() {
    if !can_run(&["unshare", "--mount", "mount", "--bind", "/dev/null", "/etc/hosts"]) {
        return;
    }
    // Node 0 has its own hosts file, and no name server. It alone knows node 1 by name.
    let mut cluster = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3]);
    let [hosts, switch] =
        ["hosts", "nsswitch.conf"].map(|name| cluster.directory.path().join(name));
    fs::write(&hosts, "").unwrap();
    fs::write(&switch, "hosts: files\n").unwrap();
    let mounts = format!(
        "mount --bind {hosts:?} /etc/hosts; mount --bind {switch:?} /etc/nsswitch.conf; exec \"$@\""
    );
    cluster.nodes[0].wrapper =
        ["unshare", "--mount", "sh", "-ec", &mounts, "sh"].map(String::from).to_vec();
    let (first, port) =
        (cluster.nodes[1].address.clone(), cluster.nodes[1].address.replace("127.0.0.1", ""));
    let (named, second) = (format!("peer.test{port}"), format!("127.0.0.2{port}"));
    cluster.edit(&first, &named);
    cluster.start(0);
    eventually("it listens", || cluster.log(0).contains("listening"));
    cluster.edit(&named, &first);
    cluster.start(1);
    assert_eq!(cluster.status()["can_commit"], false);

    fs::write(&hosts, "127.0.0.1 peer.test\n").unwrap();
    set(&mut cluster.client(), b"k", b"v");

    cluster.kill(1);
    cluster.edit(&first, &second);
    cluster.start(1);
    fs::write(&hosts, "127.0.0.2 peer.test\n").unwrap();
    assert_eq!(get(&mut cluster.client(), b"k").unwrap(), b"v");
}
