//! Speaks the wire format by hand, to send what the client never would.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use bpaxos_wire::handshake::{Hello, Welcome};
use bpaxos_wire::ids::Role;
use bpaxos_wire::message::{Fixed, Requests};
use bpaxos_wire::request::{ALL_ANSWER, Request};
use zerocopy::{FromBytes, IntoBytes};

use super::{PATIENCE, TestCluster, dial, in_time, reserve_port};

/// A client's hello for `node`, overheard from the real client.
pub fn client_hello(cluster: &TestCluster, node: usize) -> Hello {
    let (socket, address) = reserve_port();
    socket.listen(8).unwrap();
    let text = std::fs::read_to_string(&cluster.file).unwrap();
    let decoy =
        text.replace(&format!("\"{}\"", cluster.nodes[node].address), &format!("\"{address}\""));
    let client = std::thread::spawn(move || {
        bpaxos::Client::connect(&decoy.parse().unwrap(), PATIENCE).map(drop)
    });
    let hello = in_time("the client has said hello and has connected", move || {
        let hello = Hello::read_from_io(socket.accept().unwrap().0).unwrap();
        client.join().unwrap().unwrap();
        hello
    });
    Hello { target_role: Role::Leader as u8, target_index: node as u8, sender: 77.into(), ..hello }
}

pub fn connect(cluster: &TestCluster, node: usize, first_bytes: &[u8]) -> TcpStream {
    let mut stream = dial(&cluster.nodes[node].address);
    stream.write_all(first_bytes).unwrap();
    stream
}

/// The connection, or the reason for its refusal.
pub fn shake_hands(cluster: &TestCluster, node: usize, hello: &Hello) -> Result<TcpStream, String> {
    let mut stream = connect(cluster, node, hello.as_bytes());
    let welcome = Welcome::read_from_io(&mut stream).unwrap();
    let mut reason = vec![0; welcome.tail_length.get() as usize];
    stream.read_exact(&mut reason).unwrap();
    if welcome.verdict == 0 { Ok(stream) } else { Err(String::from_utf8(reason).unwrap()) }
}

pub fn request_frame(session: u64, sequence: u64, operation: u8, body: &[u8]) -> Vec<u8> {
    let (session, sequence, length) = (session.into(), sequence.into(), (body.len() as u32).into());
    let request = Request {
        session,
        sequence,
        length,
        unanswered: 1000.into(),
        operation,
        flags: ALL_ANSWER,
    };
    let mut frame = Vec::new();
    Requests::default().encode(0, 0, &[request.as_bytes(), body], &mut frame);
    frame
}

#[track_caller]
pub fn assert_closed(mut stream: TcpStream) {
    if let Err(error) = std::io::copy(&mut stream, &mut std::io::sink()) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
}
