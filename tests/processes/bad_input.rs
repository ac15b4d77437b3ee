//! Bad flags and files get an error. Bad bytes cost their own connection and nothing else.

use std::io::Write;
use std::net::{Shutdown, TcpListener};

use bpaxos::kv;
use bpaxos_wire::handshake::{Hello, Identity, Preamble};
use bpaxos_wire::message::{Accept, Fixed};
use bpaxos_wire::request::operation;
use zerocopy::{FromBytes, IntoBytes};

use crate::support::load::Load;
use crate::support::raw::*;
use crate::support::*;

crate::on_both_back_ends!(
    bad_handshakes_and_frames_close_only_their_connection,
    a_client_that_never_reads_is_closed_before_memory_grows,
    a_flood_of_requests_is_pushed_back,
);

#[test]
fn usage_errors_name_the_item_and_the_fix() {
    let mut cluster = TestCluster::plan("auto", "memory", 1, &[ALL_ROLES; 3]);
    let node = |flags: &[&str]| cluster.run("node", &[&["--name"], flags].concat());
    assert_fails(&node(&["x\ny"]), 2, &["no node \"x\\ny\"", "\"n0\""]);
    assert_fails(
        &node(&["n0", "--pin", "replica=4096"]),
        2,
        &["may not use core 4096", "use one of"],
    );
    assert_fails(&node(&["n0", "--data", "somewhere"]), 2, &["storage = \"memory\""]);
    assert_fails(
        &bpaxos(&["status", "--cluster", "no/such.toml"]),
        2,
        &["no/such.toml", "cannot read"],
    );
    assert_fails(&bpaxos(&["status", "--cluster", "/dev/zero"]), 2, &["over the limit"]);

    let _taken = TcpListener::bind(&cluster.nodes[0].address).unwrap();
    let address = cluster.nodes[0].address.clone();
    cluster.assert_refused(0, &[&address, "in use", "give the node another"]);
    cluster.edit("memory", "disk");
    assert_fails(&cluster.run("node", &["--name", "n0"]), 2, &["bpaxos init", "--data"]);
    cluster.edit("faults = 1", "faults = 2");
    assert_fails(&cluster.run("status", &[]), 2, &["cluster.toml", "at least 5 nodes"]);
}

#[test]
fn a_client_of_another_cluster_is_told_so_at_once() {
    let cluster = TestCluster::coupled("auto", "memory");
    cluster.edit("\"test\"", "\"other\"");
    assert_fails(
        &cluster.run("kv", &["get", "k", "--timeout", "1h"]),
        1,
        &["not executed", "another cluster, \"test\""],
    );
}

fn bad_handshakes_and_frames_close_only_their_connection(io: &str) {
    let cluster = TestCluster::coupled(io, "memory");
    let (load, hello) = (Load::start(&cluster, 8), client_hello(&cluster, 0));
    let (identity, preamble) = (hello.identity, Preamble { version: 99.into(), ..hello.preamble });
    for (wrong, reason) in [
        (Hello { preamble, ..hello }, "wire version 1, not 99"),
        (
            Hello { identity: Identity { cluster: 1.into(), ..identity }, ..hello },
            "another cluster",
        ),
        (
            Hello { identity: Identity { membership: 1.into(), ..identity }, ..hello },
            "other nodes, roles",
        ),
        (Hello { to_node: 1.into(), ..hello }, "the node at this address is \"n0\""),
        (Hello { target_index: 200, ..hello }, "not a bpaxos handshake"),
        (Hello { purpose: 1, from_node: 999.into(), ..hello }, "not a bpaxos handshake"),
    ] {
        let refusal = shake_hands(&cluster, 0, &wrong).unwrap_err();
        assert!(refusal.contains(reason), "{refusal}");
    }
    let silent = connect(&cluster, 0, &hello.as_bytes()[..20]);
    assert_closed(connect(&cluster, 0, b"GET / HTTP/1.1\r\n\r\n"));

    let (mut vote, mut noise) = (Vec::new(), vec![0; 5000]);
    Accept::default().encode(0, 0, &[], &mut vote);
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let oversized_command =
        request_frame(1, 0, operation::COMMAND, &vec![0; bpaxos::MAX_COMMAND_BYTES + 1]);
    let mut for_another_leader = request_frame(0, 0, operation::PING, &[]);
    for_another_leader[6] = 63;
    for frame in [
        &[0xff, 0xff, 0xff, 0x7f, 1, 0, 0, 0][..],
        &[0; 8],
        &vote,
        &noise,
        &oversized_command,
        &for_another_leader,
    ] {
        let mut stream = shake_hands(&cluster, 0, &hello).unwrap();
        stream.write_all(frame).unwrap();
        assert_closed(stream);
    }
    let mut cut = shake_hands(&cluster, 0, &hello).unwrap();
    cut.write_all(&oversized_command[..100]).unwrap();
    cut.shutdown(Shutdown::Write).unwrap();
    assert_closed(cut);
    assert_closed(silent);
    load.finish(&cluster);
    assert!(!cluster.log(0).contains("lost the connection"));
}

/// A connection to node 0 with an open session, and that session's id.
fn raw_session(cluster: &TestCluster) -> (std::net::TcpStream, u64) {
    let mut stream = shake_hands(cluster, 0, &client_hello(cluster, 0)).unwrap();
    stream.write_all(&request_frame(0, 1, operation::OPEN, &[])).unwrap();
    let reply = <[u8; 37]>::read_from_io(&mut stream).unwrap();
    (stream, u64::from_le_bytes(*reply.last_chunk().unwrap()))
}

fn a_client_that_never_reads_is_closed_before_memory_grows(io: &str) {
    let cluster = TestCluster::coupled(io, "memory");
    cluster.fill(1, kv::MAX_VALUE_BYTES, 1);
    let (load, (mut stream, session)) = (Load::start(&cluster, 8), raw_session(&cluster));
    let get = kv::Command::Get(b"filler 0").to_bytes().unwrap();
    // It asks for 2 GiB.
    for sequence in 0..2000 {
        if stream.write_all(&request_frame(session, sequence, operation::COMMAND, &get)).is_err() {
            break;
        } else if sequence % 100 == 99 {
            load.await_progress();
        }
    }
    eventually("it is closed", || cluster.log(0).contains("closing a client that holds too much"));
    load.finish(&cluster);
    assert!((0..3).all(|node| cluster.process_figure(node, "VmHWM") < 256 << 10));
}

fn a_flood_of_requests_is_pushed_back(io: &str) {
    let mut cluster = TestCluster::coupled(io, "memory");
    let (mut stream, session) = raw_session(&cluster);
    cluster.kill(1);
    cluster.kill(2);
    stream.set_write_timeout(Some(std::time::Duration::from_secs(1))).unwrap();
    let frame = request_frame(session, 0, operation::COMMAND, &[0; 1 << 16]);
    let taken = (0..4096).take_while(|_| stream.write_all(&frame).is_ok()).count();
    assert!(taken < 1024, "it took {taken} frames of 64 KiB");
    assert_eq!(events(&cluster.status(), 0, "requests_dropped"), 0);
}

#[test]
fn a_charter_that_does_not_fit_ends_no_epoch() {
    use bpaxos_wire::handshake::{Welcome, purpose, verdict};
    use serde_json::{Value, json};

    let cluster = TestCluster::coupled("auto", "disk");
    let hello = client_hello(&cluster, 0);
    let manifest = std::fs::read(cluster.data(0).join("node.json")).unwrap();
    let manifest: Value = serde_json::from_slice(&manifest).unwrap();
    let mut next = manifest["outlook"]["current"].clone();
    next["epoch"] =
        json!({"number": 1, "backup": 0, "founders": manifest["roster"]["incarnations"]});
    let tell = |purpose, tail: Vec<u8>| {
        let hello = Hello { purpose, tail_length: (tail.len() as u16).into(), ..hello };
        let stream = connect(&cluster, 0, &[hello.as_bytes(), &tail].concat());
        Welcome::read_from_io(stream).unwrap().verdict
    };
    let mut client = shake_hands(&cluster, 0, &hello).unwrap();
    let flaws = [
        ("/cluster", json!("other")),
        ("/faults", json!(u64::MAX)),
        ("/faults", json!(2)),
        ("/storage", json!("memory")),
        ("/protocol", json!("epaxos")),
        ("/nodes", json!([])),
        ("/nodes/0/name", json!("n1")),
        ("/nodes/0/address", json!("nowhere")),
        ("/nodes/0/roles", json!(["dependency", "acceptor", "acceptor"])),
        ("/epoch/number", json!(2)),
        ("/epoch/number", json!(u64::MAX)),
        ("/epoch/founders", json!([])),
    ];
    for (path, value) in &flaws {
        let mut charter = next.clone();
        *charter.pointer_mut(path).unwrap() = value.clone();
        let outlook = json!({"current": charter, "previous": manifest["outlook"]["current"]});
        assert_eq!(tell(purpose::OUTLOOK, outlook.to_string().into()), verdict::MISMATCH, "{path}");
        let frame = request_frame(0, 1, operation::END_EPOCH, charter.to_string().as_bytes());
        client.write_all(&frame).unwrap();
    }
    for purpose in [purpose::OUTLOOK, purpose::VETTING, purpose::BACKUP] {
        assert_eq!(tell(purpose, vec![b'['; 60_000]), verdict::MISMATCH);
    }
    eventually("all are refused", || {
        events(&cluster.status(), 0, "charters_refused") == flaws.len() as u64
    });
    assert_eq!(cluster.members().1, 0);

    // A client that claims a later epoch makes the cluster look for a closing barrier, in vain.
    let requests = || events(&cluster.status(), 0, "requests");
    let (before, identity) = (requests(), Identity { epoch: 5.into(), ..hello.identity });
    for _ in 0..20 {
        let refusal = shake_hands(&cluster, 0, &Hello { identity, ..hello }).unwrap_err();
        assert!(refusal.contains("not heard of epoch 5"));
    }
    assert!(requests() >= before + 20 && cluster.members().1 == 0);

    // The one that they were made from does fit.
    next["nodes"].as_array_mut().unwrap().iter_mut().enumerate().for_each(|(node, member)| {
        member["incarnation"] = manifest["roster"]["incarnations"][node].clone();
    });
    client
        .write_all(&request_frame(0, 1, operation::END_EPOCH, next.to_string().as_bytes()))
        .unwrap();
    eventually("the epoch has ended", || cluster.members().1 == 1);
}
