//! The Redis port under more large requests and replies than it may hold at once.

use std::io::Write;
use std::net::TcpStream;
use std::sync::Barrier;

use crate::support::*;

crate::on_both_back_ends!(two_hundred_clients_with_large_values_are_slowed_and_none_fails);

const VALUE_BYTES: usize = 1 << 20;

fn bulk(bytes: &[u8]) -> Vec<u8> {
    [format!("${}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()
}

fn large_value() -> Vec<u8> {
    bulk(&vec![b'v'; VALUE_BYTES])
}

fn large_set() -> Vec<u8> {
    [b"*3\r\n".to_vec(), bulk(b"SET"), bulk(b"large"), large_value()].concat()
}

fn exchange(stream: &mut TcpStream, request: &[u8], mut expected: &[u8]) {
    stream.write_all(request).unwrap();
    let mut buffer = vec![0; expected.len().min(64 << 10)];
    while !expected.is_empty() {
        let count = read_some(stream, &mut buffer).unwrap();
        let got = &buffer[..count];
        assert!(count > 0, "it was disconnected");
        assert!(expected.starts_with(got), "{}", got[..count.min(80)].escape_ascii());
        expected = &expected[count..];
    }
}

fn all_at_once(streams: &mut [TcpStream], request: &[u8], expected: &[u8]) {
    let barrier = &Barrier::new(streams.len());
    std::thread::scope(|scope| {
        for stream in streams {
            scope.spawn(move || {
                barrier.wait();
                exchange(stream, request, expected);
            });
        }
    });
}

fn two_hundred_clients_with_large_values_are_slowed_and_none_fails(io: &str) {
    // The last node has no role that holds commands, so its memory is that of the port.
    let cluster = TestCluster::plan(io, "disk", 1, &[ALL_ROLES, ALL_ROLES, ALL_ROLES, "proposer"]);
    let ports = cluster.add_ports("redis");
    let cluster = cluster.started();
    let mut streams: Vec<TcpStream> = (0..200).map(|_| dial(ports[3].1)).collect();
    all_at_once(&mut streams, &large_set(), b"+OK\r\n");
    let pipeline = [b"MULTI\r\n", &large_set()[..], b"EXEC\r\n", &large_set()].concat();
    all_at_once(&mut streams[..64], &pipeline, b"+OK\r\n+QUEUED\r\n*1\r\n+OK\r\n+OK\r\n");
    // After small replies the port expects more of them, and sends all the reads together.
    all_at_once(&mut streams, b"EXISTS large\r\n", b":1\r\n");
    all_at_once(&mut streams, b"GET large\r\n", &large_value());
    let peaks_mib = [0, 1, 2, 3].map(|node| cluster.process_figure(node, "VmHWM") >> 10);
    println!("peaks in MiB: {peaks_mib:?}");
    assert!(peaks_mib.iter().all(|&peak| peak < 768) && peaks_mib[3] < 384, "{peaks_mib:?}");
}

#[test]
fn clients_that_stall_in_a_request_or_a_reply_do_not_starve_the_others() {
    let cluster = TestCluster::plan("auto", "memory", 1, &[ALL_ROLES; 3]);
    let ports = cluster.add_ports("redis");
    let (cluster, set) = (cluster.started(), large_set());
    exchange(&mut dial(ports[1].1), &set, b"+OK\r\n");
    let stall = |node: usize, request: &[u8]| {
        let mut stream = dial(ports[node].1);
        stream.write_all(request).unwrap();
        stream
    };
    let _readers: Vec<_> = (0..4).map(|_| stall(1, &b"GET large\r\n".repeat(40))).collect();
    // They fill the port's room for requests, and then hold every permit.
    let half = [b"*3\r\n".to_vec(), bulk(b"MSET"), bulk(b"k"), bulk(&vec![0; 1_700_000])].concat();
    let _senders: Vec<_> = (0..36).map(|_| stall(0, &half[..half.len() - 9])).collect();

    eventually("stalled clients are closed, and the others served", || {
        exchange(&mut dial(ports[0].1), &set, b"+OK\r\n");
        exchange(&mut dial(ports[1].1), b"GET large\r\n", &large_value());
        std::thread::sleep(std::time::Duration::from_millis(200));
        cluster.log(0).contains("does not finish its request")
            && cluster.log(1).contains("does not read its replies")
    });
}
