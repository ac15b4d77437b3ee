//! The dialling end of the handshake. It blocks, so it never runs on a shard's thread.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use bpaxos_wire::handshake::{
    Hello, MAGIC, MAX_WELCOME_TAIL_BYTES, Preamble, VERSION, Welcome, verdict,
};
use bpaxos_wire::ids::InstanceSet;
use socket2::{SockRef, TcpKeepalive};
use zerocopy::IntoBytes;

use super::Channel;
use crate::cluster::Cluster;

const TLS_ALERT: u8 = 21;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

/// A connection whose bytes go unacknowledged for this long is given up. Without it, TCP's own
/// back-off would keep a link silent long after a partition has healed.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(5);

/// The kind of the error for a node that will never accept this end: another version or cluster.
pub(crate) const MISMATCH: ErrorKind = ErrorKind::Unsupported;

/// The kind of the error for a node that cannot take a connection now.
const BUSY: ErrorKind = ErrorKind::ResourceBusy;

/// Whether a dial has failed only as it does while a peer starts.
pub(crate) fn is_starting(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionRefused | BUSY)
}

pub(crate) struct Answer {
    pub stream: Channel,
    pub instances: InstanceSet,
    pub tail: Vec<u8>,
}

/// A hello for `node`, with nothing but its purpose and the cluster filled in.
pub(crate) fn hello(cluster: &Cluster, purpose: u8, node: usize) -> Hello {
    let (preamble, identity) = (Preamble::CURRENT, cluster.identity());
    Hello { preamble, identity, purpose, to_node: (node as u16).into(), ..Hello::default() }
}

pub(crate) fn tune(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_user_timeout(Some(SILENCE_TIMEOUT))?;
    let probes = TcpKeepalive::new().with_time(SILENCE_TIMEOUT).with_interval(CONNECT_TIMEOUT);
    socket.set_tcp_keepalive(&probes)
}

/// Looks up the node that `hello` is for, connects, and exchanges the handshake.
pub(crate) fn dial(cluster: &Cluster, hello: &Hello, tail: &[u8]) -> io::Result<Answer> {
    let node = &cluster.nodes[usize::from(hello.to_node.get())];
    let hello =
        [Hello { tail_length: (tail.len() as u16).into(), ..*hello }.as_bytes(), tail].concat();
    let mut outcome = Err(io::Error::new(ErrorKind::NotFound, "the host has no address"));
    for socket in node.address.resolve()? {
        let tls = cluster.tls.as_ref().map(|tls| tls.connect(&node.name)).transpose()?;
        outcome = TcpStream::connect_timeout(&socket, CONNECT_TIMEOUT)
            .and_then(|stream| shake_hands(Channel { stream, tls }, &hello));
        if outcome.is_ok() {
            break;
        }
    }
    outcome.map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => io::Error::new(ErrorKind::TimedOut, "it does not answer"),
        ErrorKind::InvalidData => io::Error::new(
            MISMATCH,
            format!("TLS has failed: {error}; check tls_directory at both ends"),
        ),
        ErrorKind::UnexpectedEof => io::Error::other("it closed the connection"),
        _ => error,
    })
}

fn shake_hands(mut stream: Channel, hello: &[u8]) -> io::Result<Answer> {
    // On loopback, a dial to a free port can be given that very port, and reach itself.
    if stream.stream.local_addr()? == stream.stream.peer_addr()? {
        return Err(ErrorKind::ConnectionRefused.into());
    }
    tune(&stream.stream)?;
    stream.stream.set_read_timeout(Some(ANSWER_TIMEOUT))?;
    stream.write_all(hello)?;
    let mut welcome = Welcome::default();
    let (first, rest) = welcome.preamble.as_mut_bytes().split_at_mut(1);
    stream.read_exact(first)?;
    if first == [TLS_ALERT] {
        return Err(io::Error::new(
            MISMATCH,
            "it wants TLS; set tls_directory in the cluster file",
        ));
    }
    stream.read_exact(rest)?;
    let Preamble { magic, version } = welcome.preamble;
    if magic != MAGIC {
        return Err(io::Error::new(MISMATCH, "it is not a bpaxos node; check the address"));
    } else if version != VERSION {
        let problem = format!("it speaks wire version {version}, and this program {VERSION}");
        return Err(io::Error::new(MISMATCH, problem));
    }
    stream.read_exact(&mut welcome.as_mut_bytes()[size_of::<Preamble>()..])?;
    let length = welcome.tail_length.get() as usize;
    if length > MAX_WELCOME_TAIL_BYTES {
        return Err(io::Error::other(format!("its answer of {length} bytes is over the limit")));
    }
    let mut tail = vec![0; length];
    stream.read_exact(&mut tail)?;
    let reason = || crate::printable(&String::from_utf8_lossy(&tail));
    match welcome.verdict {
        verdict::ACCEPTED => Ok(Answer { stream, instances: welcome.instances, tail }),
        verdict::MISMATCH => Err(io::Error::new(MISMATCH, reason())),
        _ => Err(io::Error::new(BUSY, reason())),
    }
}
