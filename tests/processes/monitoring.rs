//! `/metrics`, `/health` and shell completions.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::support::*;

fn fetch(address: SocketAddr, path: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "GET {path} HTTP/1.1\r\nHost: node\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn metrics_count_what_happened_and_health_follows_the_quorum() {
    let mut cluster = TestCluster::plan("auto", "disk", 1, &[ALL_ROLES; 3]);
    let ports = cluster.add_ports("metrics");
    cluster.start_all();
    let _silent = TcpStream::connect(ports[0].1).unwrap();
    cluster.fill(30, 8, 1);
    cluster.await_agreement();
    let page = fetch(ports[0].1, "/metrics");
    let figure = |name: &str| -> f64 {
        page.lines()
            .find_map(|line| line.strip_prefix(&format!("bpaxos_{name} ")))
            .unwrap()
            .parse()
            .unwrap()
    };
    assert_eq!(
        [figure("commands_total"), figure("healthy"), figure("queued_bytes")],
        [30.0, 1.0, 0.0]
    );
    assert_eq!(figure("batch_requests_sum"), figure("events_total{event=\"requests\"}"));
    for name in ["batch_requests", "commit_seconds", "sync_seconds"] {
        assert!(
            figure(&format!("{name}_sum")) > 0.0
                && figure(&format!("{name}_count"))
                    == figure(&format!("{name}_bucket{{le=\"+Inf\"}}"))
        );
    }
    assert!(fetch(ports[0].1, "/<script>").starts_with("HTTP/1.1 404"));

    cluster.kill(1);
    assert!(fetch(ports[0].1, "/health").starts_with("HTTP/1.1 200"));
    cluster.kill(2);
    eventually("it is unhealthy", || {
        fetch(ports[0].1, "/health").ends_with("it reaches too few of role dependency\n")
    });
    assert!(fetch(ports[0].1, "/health").starts_with("HTTP/1.1 503"));
}

#[test]
fn completions_know_the_flags() {
    assert!(stdout(bpaxos(&["completions", "bash"])).contains("--batch-size"));
}
