//! How connections to the Redis port end, and what becomes of a pipeline behind an error.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;

use rustix::process::Signal;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ClientConnection, StreamOwned, SupportedProtocolVersion};

use crate::support::*;

crate::on_both_back_ends!(
    a_half_closed_client_gets_every_reply_and_one_that_has_gone_is_freed,
    tls_ends_with_close_notify_after_every_reply,
    nothing_that_was_sent_behind_an_error_runs,
);

type Ports = Vec<(socket2::Socket, SocketAddr)>;

fn start(io: &str, is_tls: bool) -> (TestCluster, Ports) {
    let cluster = TestCluster::plan(io, "memory", 1, &[ALL_ROLES; 3]);
    let ports = cluster.add_ports("redis");
    if is_tls {
        cluster.edit("faults = 1", "faults = 1\ntls_directory = \"certs\"\nredis_tls = true");
        stdout(cluster.run("certs", &[]));
    }
    (cluster.started(), ports)
}

fn connect_tls(
    cluster: &TestCluster,
    address: SocketAddr,
    version: &'static SupportedProtocolVersion,
) -> StreamOwned<ClientConnection, TcpStream> {
    let authority = std::fs::read(cluster.directory.path().join("certs/ca.pem")).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(&authority).unwrap()).unwrap();
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[version])
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let session = ClientConnection::new(Arc::new(config), address.ip().into()).unwrap();
    StreamOwned::new(session, dial(address))
}

fn line(stream: &mut impl BufRead) -> String {
    let mut line = String::new();
    stream.read_line(&mut line).unwrap();
    line.trim_end().to_owned()
}

fn ask(stream: &mut BufReader<TcpStream>, command: &str) -> String {
    stream.get_mut().write_all(format!("{command}\r\n").as_bytes()).unwrap();
    line(stream)
}

/// Requests whose replies are more than the sockets hold, and those replies.
fn large_reads(cluster: &TestCluster) -> (String, String) {
    let (mut client, value) = (cluster.client(), "v".repeat(1_000_000));
    set(&mut client, b"large", value.as_bytes());
    set(&mut client, b"k", b"last");
    let reply = format!("$1000000\r\n{value}\r\n");
    ("GET large\r\n".repeat(8) + "INCR done\r\n", reply.repeat(8))
}

/// Waits until the requests of [`large_reads`] have run `count` times.
fn await_run(cluster: &TestCluster, count: usize) {
    let (mut client, count) = (cluster.client(), count.to_string().into_bytes());
    eventually("the reads have run", || get(&mut client, b"done").as_ref() == Some(&count));
}

fn a_half_closed_client_gets_every_reply_and_one_that_has_gone_is_freed(io: &str) {
    let (cluster, ports) = start(io, false);
    let (requests, replies) = large_reads(&cluster);
    let half_close = |round| {
        let mut stream = dial(ports[0].1);
        stream.write_all(requests.as_bytes()).unwrap();
        await_run(&cluster, round);
        stream.write_all(b"GET k\r\nGET unfinis").unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        stream
    };
    let got = std::io::read_to_string(half_close(1)).unwrap();
    assert!(got == format!("{replies}:1\r\n$4\r\nlast\r\n"), "{} bytes", got.len());

    // One leaves without reading, and one stays though it has said QUIT.
    let sockets = || {
        let all = std::fs::read_dir(format!("/proc/{}/fd", cluster.id(0))).unwrap();
        all.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok())
            .filter(|target| target.to_string_lossy().starts_with("socket:"))
            .collect::<std::collections::BTreeSet<_>>()
    };
    let (before, mut staying) = (sockets(), BufReader::new(dial(ports[0].1)));
    drop(half_close(2));
    assert_eq!([ask(&mut staying, "QUIT"), line(&mut staying)], ["+OK", ""]);
    eventually("both sockets are closed", || sockets().is_subset(&before));
}

fn tls_ends_with_close_notify_after_every_reply(io: &str) {
    let (cluster, ports) = start(io, true);
    let (requests, replies) = large_reads(&cluster);
    let endings = [
        (&TLS13, "close_notify", ""),
        (&TLS12, "close_notify", ""),
        (&TLS13, "FIN", ""),
        (&TLS12, "QUIT\r\nPING\r\n", "+OK\r\n"),
        (&TLS13, "GET \"k\r\n", "-ERR Protocol error: unbalanced quotes in request\r\n"),
    ];
    for (round, (version, ending, last)) in (1..).zip(endings) {
        let mut stream = connect_tls(&cluster, ports[0].1, version);
        stream.write_all(requests.as_bytes()).unwrap();
        await_run(&cluster, round);
        stream.write_all(b"GET k\r\n").unwrap();
        match ending {
            "close_notify" => stream.conn.send_close_notify(),
            "FIN" => stream.sock.shutdown(Shutdown::Write).unwrap(),
            request => stream.write_all(request.as_bytes()).unwrap(),
        }
        stream.flush().unwrap();
        // Without close_notify, the end of the stream is an error.
        let got = std::io::read_to_string(stream).unwrap();
        assert!(got == format!("{replies}:{round}\r\n$4\r\nlast\r\n{last}"), "{ending}");
    }
    let mut old = connect_tls(&cluster, cluster.nodes[0].address.parse().unwrap(), &TLS12);
    let error = old.read_exact(&mut [0]).unwrap_err().to_string();
    assert!(error.contains("ProtocolVersion"), "a node's own port took TLS 1.2: {error}");
}

fn nothing_that_was_sent_behind_an_error_runs(io: &str) {
    let (cluster, ports) = start(io, false);
    let [mut fresh, mut used, mut split] = [(); 3].map(|()| BufReader::new(dial(ports[0].1)));
    assert_eq!(ask(&mut used, "SET k v"), "+OK");
    (1..3).for_each(|node| signal(cluster.id(node), Signal::STOP));
    fresh.get_mut().write_all("INCR behind\r\n".repeat(6000).as_bytes()).unwrap();
    split.get_mut().write_all(b"GET k\r\nMULTI\r\nINCR behind\r\n").unwrap();
    // This is more than the port reads ahead, so the end of it waits in the sockets.
    let append = format!("*3\r\n$6\r\nAPPEND\r\n$6\r\nbehind\r\n$9000\r\n{}\r\n", "x".repeat(9000));
    let mut writing = used.get_ref().try_clone().unwrap();
    let pipeline = format!("GET k\r\nPING\r\n{}", append.repeat(600));
    let writer = std::thread::spawn(move || writing.write_all(pipeline.as_bytes()).unwrap());

    let is_refused =
        |stream: &mut BufReader<TcpStream>| line(stream).starts_with("-CLUSTERDOWN not executed");
    assert!(is_refused(&mut fresh) && is_refused(&mut split));
    assert!(line(&mut used).starts_with("-TIMEOUT outcome unknown"));
    (1..3).for_each(|node| signal(cluster.id(node), Signal::CONT));
    writer.join().unwrap();
    assert!((1..6000).all(|_| is_refused(&mut fresh)) && (0..601).all(|_| is_refused(&mut used)));
    assert!(is_refused(&mut split) && is_refused(&mut split));
    assert_eq!(line(&mut split), "", "the rest of its transaction must have nowhere to go");

    cluster.await_agreement();
    for stream in [&mut fresh, &mut used] {
        let mut reply = String::new();
        eventually("the connection works again", || {
            reply = ask(stream, "EXISTS behind");
            !reply.starts_with('-')
        });
        assert_eq!(reply, ":0");
    }
}

#[test]
fn a_write_that_timed_out_in_a_shared_session_never_runs_after_a_later_one() {
    let (cluster, ports) = start("auto", false);
    let mut streams = [(); 40].map(|()| BufReader::new(dial(ports[0].1)));
    // The node finds all of them at once when it wakes, so they share a session.
    let append_all = |text: &str, streams: &mut [BufReader<TcpStream>]| -> Vec<String> {
        signal(cluster.id(0), Signal::STOP);
        for (key, stream) in streams.iter_mut().enumerate() {
            stream.get_mut().write_all(format!("APPEND {key} {text}\r\n").as_bytes()).unwrap();
        }
        signal(cluster.id(0), Signal::CONT);
        streams.iter_mut().map(line).collect()
    };
    for length in [":1", ":2", ":3"] {
        assert_eq!(append_all("a", &mut streams), [length; 40]);
    }
    (1..3).for_each(|node| signal(cluster.id(node), Signal::STOP));
    assert!(append_all("b", &mut streams).iter().all(|reply| reply.starts_with('-')));
    (1..3).for_each(|node| signal(cluster.id(node), Signal::CONT));
    for (key, stream) in streams.iter_mut().enumerate() {
        eventually("the connection works again", || {
            ask(stream, &format!("SET {key} last")) == "+OK"
        });
    }
    cluster.await_agreement();
    for (key, stream) in streams.iter_mut().enumerate() {
        assert_eq!(ask(stream, &format!("STRLEN {key}")), ":4");
    }
}

#[test]
fn auth_and_hello_fail_in_the_words_of_redis() {
    if !can_run(&["redis-server", "--version"]) {
        return;
    }
    let mut cluster = TestCluster::plan("auto", "memory", 1, &[ALL_ROLES; 3]);
    let (ports, secret) = (cluster.add_ports("redis"), cluster.directory.path().join("password"));
    std::fs::write(&secret, "sesame").unwrap();
    for (node, password) in [(0, ""), (1, "sesame")] {
        if !password.is_empty() {
            cluster.edit("faults = 1", &format!("faults = 1\nredis_password_file = {secret:?}"));
        }
        cluster.start(node);
        let ((_port, address), mut server) = (reserve_port(), Command::new("redis-server"));
        server.args(["--bind", "127.0.0.1", "--save", "", "--requirepass", password]);
        server.args(["--port", &address.port().to_string()]).stdout(Stdio::null());
        let _server = Process(server.current_dir(&cluster.directory).spawn().unwrap());
        let mut sides = [address, ports[node].1].map(|address| {
            eventually("it listens", || TcpStream::connect(address).is_ok());
            BufReader::new(dial(address))
        });
        let commands = "AUTH|AUTH x|AUTH a b c|AUTH other x|AUTH default x|HELLO 4|HELLO x|\
            HELLO 3 AUTH other x|HELLO 3 AUTH default|HELLO 3 nonsense|PING|AUTH default sesame|\
            HELLO 2 SETNAME \"a b\"|CLIENT SETNAME \"a b\"";
        if !password.is_empty() {
            // Later versions of Redis spell out more of the syntax.
            let start = "-NOAUTH HELLO must be called with the client already authenticated";
            assert!(sides.iter_mut().all(|side| ask(side, "HELLO 3").starts_with(start)));
        }
        for command in commands.split('|') {
            let [expected, got] = sides.each_mut().map(|side| ask(side, command));
            assert_eq!(got, expected, "{command}");
        }
        for side in &mut sides {
            assert_eq!(ask(side, "CONFIG GET tcp-keepalive"), "*2");
            assert_eq!([(); 4].map(|()| line(side)), ["$13", "tcp-keepalive", "$3", "300"]);
        }
    }
}
