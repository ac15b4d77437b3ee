//! Mutual TLS, and the refusal to listen beyond loopback without it.

use std::fs;
use std::process::Command;

use crate::support::load::Load;
use crate::support::*;

crate::on_both_back_ends!(a_cluster_works_over_tls_and_takes_new_certificates_without_a_restart);

fn secured(io: &str) -> TestCluster {
    let cluster = TestCluster::plan(io, "disk", 1, &[ALL_ROLES; 3]);
    cluster.edit("faults = 1", "faults = 1\ntls_directory = \"certs\"");
    cluster
}

fn a_cluster_works_over_tls_and_takes_new_certificates_without_a_restart(io: &str) {
    let mut cluster = secured(io);
    let certs = cluster.directory.path().join("certs");
    assert_fails(&cluster.run("kv", &["get", "k"]), 1, &["ca.pem", "bpaxos certs"]);
    stdout(cluster.run("certs", &[]));
    cluster.start_all();
    let load = Load::start(&cluster, 4096);
    cluster.fill(8, 1 << 20, 1);
    assert_eq!(get(&mut cluster.client(), b"filler 7").unwrap(), vec![7; 1 << 20]);
    stdout(cluster.run("certs", &[]));
    cluster.kill(1);
    cluster.start(1);
    load.finish(&cluster);

    // With a new authority, only a node that has read the new files can be reached at all.
    fs::remove_dir_all(&certs).unwrap();
    stdout(cluster.run("certs", &[]));
    cluster.await_agreement();
}

#[test]
fn strangers_are_refused_and_a_clients_certificate_cannot_act_as_a_node() {
    let (mut cluster, stranger) = (secured("auto"), secured("auto"));
    let certs = cluster.directory.path().join("certs");
    stdout(cluster.run("certs", &[]));
    stdout(stranger.run("certs", &[]));
    cluster.start_all();
    cluster.kill(0);
    for borrowed in ["client.pem", "node-n2.pem"] {
        let before = cluster.log(1).matches("not that of node \"n0\"").count();
        fs::copy(certs.join(borrowed), certs.join("node-n0.pem")).unwrap();
        cluster.start(0);
        eventually("it is refused", || {
            cluster.log(1).matches("not that of node \"n0\"").count() > before
        });
        assert_eq!(cluster.status()["nodes"][0]["state"], "down");
        cluster.kill(0);
    }
    fs::copy(stranger.directory.path().join("certs/client.pem"), certs.join("client.pem")).unwrap();
    assert_fails(
        &cluster.run("kv", &["set", "k", "v", "--timeout", "2s"]),
        1,
        &["not executed", "TLS"],
    );
    cluster.edit("tls_directory = \"certs\"", "");
    assert_fails(
        &cluster.run("kv", &["set", "k", "v", "--timeout", "2s"]),
        1,
        &["not executed", "tls_directory"],
    );
    assert!((1..3).all(|node| !cluster.log(node).contains("PRIVATE KEY")));
}

#[test]
fn the_redis_port_speaks_tls() {
    let mut cluster = secured("auto");
    let ports = cluster.add_ports("redis");
    cluster.edit("faults = 1", "faults = 1\nredis_tls = true");
    stdout(cluster.run("certs", &[]));
    cluster.start_all();
    if can_run(&["redis-cli", "--version"]) {
        let ask = |flags: &str| {
            let mut command = Command::new("redis-cli");
            command
                .args(["-p", &ports[0].1.port().to_string()])
                .args(flags.split(' '))
                .current_dir(&cluster.directory)
                .output_in_time()
        };
        assert!(!ask("incr k").status.success());
        assert_eq!(stdout(ask("--tls --cacert certs/ca.pem incr k")), "1\n");
    }
}

#[test]
fn a_redis_port_on_every_interface_is_certified_for_the_hosts_that_clients_dial() {
    use rustls::pki_types::{CertificateDer, ServerName, pem::PemObject};

    let cluster = secured("auto");
    for (node, redis) in [(0, "0.0.0.0:6401"), (1, "[::]:6402"), (2, "192.0.2.9:6403")] {
        let address = format!("address = \"{}\"", cluster.nodes[node].address);
        cluster.edit(&address, &format!("address = \"n{node}.test:7101\"\nredis = \"{redis}\""));
    }
    stdout(cluster.run("certs", &["--redis-host", "db.test"]));
    let certified = |node: usize| {
        let file = cluster.directory.path().join(format!("certs/node-n{node}.pem"));
        let certificate = CertificateDer::from_pem_slice(&fs::read(file).unwrap()).unwrap();
        let parsed = rustls::server::ParsedCertificate::try_from(&certificate).unwrap();
        let hosts = "0.0.0.0 :: n0.test n1.test n2.test localhost 127.0.0.1 ::1 192.0.2.9 db.test";
        let is_certified = |host: &&str| {
            let name = ServerName::try_from(*host).unwrap();
            rustls::client::verify_server_name(&parsed, &name).is_ok()
        };
        hosts.split(' ').filter(is_certified).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(certified(0), "n0.test localhost 127.0.0.1 ::1 db.test");
    assert_eq!(certified(1), "n1.test localhost 127.0.0.1 ::1 db.test");
    assert_eq!(certified(2), "192.0.2.9 db.test");
    for host in ["0.0.0.0", "db.test:6401", "n0123456789abcdef.node.bpaxos"] {
        assert_fails(&cluster.run("certs", &["--redis-host", host]), 2, &["--redis-host"]);
    }
}

#[test]
fn a_node_does_not_listen_beyond_loopback_without_tls() {
    let cluster = TestCluster::plan("auto", "memory", 1, &[ALL_ROLES; 3]);
    let output = cluster.run("node", &["--name", "n0", "--listen", "0.0.0.0:7101"]);
    assert_fails(&output, 2, &["beyond loopback", "tls_directory", "insecure = true"]);
}

#[test]
fn members_change_and_a_backup_is_taken_over_tls() {
    let mut cluster = secured("auto");
    stdout(cluster.run("certs", &[]));
    cluster.start_all();
    cluster.fill(4, 1 << 20, 1);
    let (load, new) = (Load::start(&cluster, 8), cluster.add_node());
    let file = cluster.describe_coupled(&[1, 2, new]);
    stdout(bpaxos(&["certs", "--cluster", file.to_str().unwrap()]));
    cluster.join(new, &file);
    cluster.reconfigure(&file);
    cluster.kill(0);
    let backup = cluster.directory.path().join("backup");
    stdout(cluster.run("backup", &["--output", backup.to_str().unwrap()]));
    assert!(fs::metadata(backup).unwrap().len() > 4 << 20);
    load.finish(&cluster);
}
