//! The dialling end of the handshake. It blocks, so it never runs on a shard's thread.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use bpaxos_wire::handshake::{
    Hello, MAGIC, MAX_WELCOME_TAIL_BYTES, Preamble, VERSION, Welcome, purpose, verdict,
};
use bpaxos_wire::ids::InstanceSet;
use socket2::{SockRef, TcpKeepalive};
use zerocopy::IntoBytes;

use super::Channel;
use crate::cluster::{Charter, Cluster, Epoch, KnownEpochs, Member, Profile};

const TLS_ALERT: u8 = 21;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

/// A connection whose bytes go unacknowledged for this long is given up. Without it, TCP's own
/// back-off would keep a link silent long after a partition has healed.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(5);

/// The kind of the error for a node that will never accept this end: another version or cluster.
pub(crate) const MISMATCH: ErrorKind = ErrorKind::Unsupported;

/// The kind of the error for a node that cannot take a connection now.
pub(crate) const BUSY: ErrorKind = ErrorKind::ResourceBusy;

/// The error for a node that is in a later epoch.
#[derive(Debug, thiserror::Error)]
#[error("it has moved on to epoch {}", .0.epoch.number)]
struct Moved(Charter);

pub(crate) fn moved_to(error: &io::Error) -> Option<&Charter> {
    error.get_ref()?.downcast_ref().map(|Moved(charter)| charter)
}

/// The epoch after `own` that the `errors` of some nodes lead to. A first epoch has no mark to tell
/// a node left over from another cluster by, so there they have to outnumber all `others`.
pub(crate) fn later_epoch<'a>(
    own: &Epoch,
    errors: impl Iterator<Item = &'a io::Error>,
    others: usize,
) -> Option<&'a Charter> {
    let claims: Vec<&Charter> =
        errors.filter_map(moved_to).filter(|claim| claim.epoch.may_follow(own)).collect();
    let support = |claim: &Charter| {
        claims.iter().filter(|other| other.epoch.shares_origin(&claim.epoch)).count()
    };
    let best = *claims.iter().max_by_key(|claim| (support(claim), claim.epoch.number))?;
    (!own.founders.is_empty() || 2 * support(best) > claims.len() + others).then_some(best)
}

/// Whether a dial has failed only as it does while a peer restarts, or changes epochs.
pub(crate) fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset | BUSY)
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
///
/// If the node is not where its epoch has it, the file's address is tried. Otherwise a cluster whose
/// machines were all given new addresses could never commit the change that records them.
pub(crate) fn dial(cluster: &Cluster, hello: &Hello, tail: &[u8]) -> io::Result<Answer> {
    let node = &cluster.nodes[usize::from(hello.to_node.get())];
    let listing = cluster.listed.get(&node.name);
    let Some(listing) = listing.filter(|listing| !listing.address.is_same_as(&node.address)) else {
        return dial_member(cluster, node, hello, tail);
    };
    let as_listed = || {
        let address = listing.address.clone();
        let outcome = dial_member(cluster, &Member { address, ..node.clone() }, hello, tail);
        listing.prefer(outcome.is_ok());
        outcome
    };
    let is_found = |outcome: &io::Result<Answer>| {
        outcome.as_ref().err().is_none_or(|error| error.kind() == BUSY)
    };
    let early = listing.is_preferred().then(as_listed);
    if let Some(Ok(answer)) = early {
        return Ok(answer);
    }
    let recorded = dial_member(cluster, node, hello, tail);
    let listed = (!is_found(&recorded)).then(|| early.unwrap_or_else(as_listed));
    listed.filter(is_found).unwrap_or(recorded)
}

/// The same at the one address of `node`, which need not be in `cluster`.
pub(crate) fn dial_member(
    cluster: &Cluster,
    node: &Member,
    hello: &Hello,
    tail: &[u8],
) -> io::Result<Answer> {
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

/// Asks `node` for its profile, and tells it the `news`, if any.
pub(crate) fn exchange(
    cluster: &Cluster,
    node: &Member,
    news: Option<&KnownEpochs>,
) -> io::Result<Profile> {
    let tail = news.map(serde_json::to_vec).transpose()?.unwrap_or_default();
    let answer = dial_member(cluster, node, &hello(cluster, purpose::OUTLOOK, 0), &tail)?;
    let profile: Profile = serde_json::from_slice(&answer.tail)?;
    profile.known.iter().try_for_each(KnownEpochs::check).map_err(io::Error::other)?;
    match profile.name == node.name {
        true => Ok(profile),
        false => Err(io::Error::new(MISMATCH, other_node(&profile.name))),
    }
}

pub(crate) fn other_node(name: &str) -> String {
    format!("the node at this address is {name:?}; check the addresses")
}

/// Runs `ask` for all `nodes` at once, as each may take seconds.
pub(crate) fn ask_all<N: Send, T: Send>(
    nodes: impl IntoIterator<Item = N>,
    ask: impl Fn(N) -> io::Result<T> + Sync,
) -> Vec<io::Result<T>> {
    std::thread::scope(|scope| {
        let start = |node| std::thread::Builder::new().spawn_scoped(scope, || ask(node));
        let threads: Vec<_> = nodes.into_iter().map(start).collect();
        let panicked = |_| io::Error::other("the thread that asked has failed");
        threads.into_iter().map(|thread| thread?.join().map_err(panicked)?).collect()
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
    let reason = || crate::util::printable(&String::from_utf8_lossy(&tail));
    match welcome.verdict {
        verdict::ACCEPTED => Ok(Answer { stream, instances: welcome.instances, tail }),
        verdict::MISMATCH => Err(io::Error::new(MISMATCH, reason())),
        verdict::MOVED => {
            Err(io::Error::new(BUSY, Moved(Charter::decode(&tail).map_err(io::Error::other)?)))
        }
        _ => Err(io::Error::new(BUSY, reason())),
    }
}
