//! A node's one port: accepts connections, checks their hello, and hands each to its shard.
//!
//! It has its own thread, so nothing that has not passed the handshake costs a shard any time.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use bpaxos_wire::handshake::{
    Hello, MAGIC, MAX_HELLO_TAIL_BYTES, Preamble, VERSION, Welcome, purpose, verdict,
};
use bpaxos_wire::ids::{Instance, InstanceSet, Role};
use socket2::{Domain, Socket, Type};
use zerocopy::{FromBytes, IntoBytes};

use super::admission::Admission;
use super::context::{Context, Mail};
use crate::cluster::{Address, tls};
use crate::net::links::{Credentials, Peer};
use crate::net::{Channel, Event, Token, dial};
use crate::status::NodeStatus;

const HELLO_TIMEOUT: Duration = Duration::from_secs(3);
const STATUS_TIMEOUT: Duration = Duration::from_millis(500);

/// With more connections than this awaiting their hello, the oldest is closed.
const MAX_WAITING: usize = 512;

/// The port of a killed process can stay taken while the kernel takes its ring apart.
const BIND_PATIENCE: Duration = Duration::from_millis(1500);

pub(super) fn bind(address: &Address) -> io::Result<TcpListener> {
    let start = Instant::now();
    loop {
        let mut outcome = Err(io::Error::other("the host has no address"));
        for address in address.resolve()? {
            outcome =
                Socket::new(Domain::for_address(address), Type::STREAM, None).and_then(|socket| {
                    socket.set_reuse_address(true)?;
                    socket.bind(&address.into())?;
                    socket.listen(4096).map(|()| TcpListener::from(socket))
                });
            if outcome
                .as_ref()
                .map_or_else(|error| error.kind() == io::ErrorKind::AddrInUse, |_| true)
            {
                break;
            }
        }
        match outcome {
            Err(error)
                if error.kind() == io::ErrorKind::AddrInUse && start.elapsed() < BIND_PATIENCE =>
            {
                std::thread::sleep(Duration::from_millis(20));
            }
            outcome => return outcome,
        }
    }
}

pub(super) fn welcome(verdict: u8, instances: InstanceSet, tail: &[u8]) -> Vec<u8> {
    let tail_length = (tail.len() as u32).into();
    [Welcome { preamble: Preamble::CURRENT, verdict, instances, tail_length }.as_bytes(), tail]
        .concat()
}

/// Sends a last answer without waiting. If the peer has gone, there is nobody to tell.
pub(super) fn dismiss(mut stream: Channel, verdict: u8, tail: &[u8]) {
    let answer = welcome(verdict, InstanceSet::default(), tail);
    let _ = stream.stream.set_nonblocking(true).and_then(|()| stream.write_all(&answer));
}

/// Whether `bytes` are a whole hello with its tail, or already cannot become one of this version.
fn is_decided(bytes: &[u8]) -> bool {
    let is_foreign = bytes.iter().zip(MAGIC).any(|(got, wanted)| *got != wanted)
        || Preamble::ref_from_prefix(bytes).is_ok_and(|(preamble, _)| preamble.version != VERSION);
    let is_whole = |(hello, tail): (&Hello, &[u8])| {
        tail.len() >= MAX_HELLO_TAIL_BYTES.min(hello.tail_length.get().into())
    };
    is_foreign || Hello::ref_from_prefix(bytes).is_ok_and(is_whole)
}

pub(super) fn run(
    context: &Context,
    listener: TcpListener,
    admission: &Admission,
) -> io::Result<()> {
    let mut reactor = context.io.reactor(context.door.clone())?;
    reactor.listen(listener)?;
    // For each connection, when it came, unless it is closing already, and what it has sent.
    let mut waiting: BTreeMap<Token, (Option<Instant>, Vec<u8>)> = BTreeMap::new();
    while !context.is_stopping() {
        reactor.wait(if waiting.is_empty() {
            Duration::from_secs(3600)
        } else {
            HELLO_TIMEOUT / 4
        })?;
        let mut accepted = Vec::new();
        reactor.drain(&mut |event| match event {
            Event::Accepted(stream) => accepted.push(stream),
            Event::Received(token, bytes) => {
                if let Some((_, hello)) = waiting.get_mut(&token) {
                    hello.extend(
                        bytes.iter().take(size_of::<Hello>() + MAX_HELLO_TAIL_BYTES - hello.len()),
                    );
                }
            }
            Event::Closed(token, stream) => {
                if let Some((_, hello)) =
                    waiting.remove(&token).filter(|(_, hello)| is_decided(hello))
                {
                    answer(context, admission, stream, &hello);
                }
            }
            Event::Written(..) => {}
        });
        let attach = |stream| {
            let tls = context.cluster.tls.as_ref().map(|tls| tls.accept(true)).transpose().ok()?;
            reactor.attach(Channel { stream, tls }).ok()
        };
        for token in accepted.into_iter().filter_map(attach) {
            waiting.insert(token, (Some(Instant::now()), Vec::new()));
        }
        let mut arrivals: Vec<Instant> =
            waiting.values().filter_map(|(arrival, _)| *arrival).collect();
        arrivals.sort_unstable();
        let last_evicted = arrivals.iter().rev().nth(MAX_WAITING).copied();
        for (&token, (arrival, hello)) in &mut waiting {
            let is_over = |at: &mut Instant| {
                is_decided(hello) || at.elapsed() >= HELLO_TIMEOUT || Some(*at) <= last_evicted
            };
            if arrival.take_if(is_over).is_some() {
                reactor.close(token);
            }
        }
    }
    Ok(())
}

fn answer(context: &Context, admission: &Admission, stream: Channel, bytes: &[u8]) {
    let checked = check(context, bytes).map_err(|reason| io::Error::new(dial::MISMATCH, reason));
    let decision = checked.and_then(|(hello, tail)| {
        if let (purpose::PEER | purpose::GREETING, Some(session)) = (hello.purpose, &stream.tls) {
            let name = &context.cluster.nodes[usize::from(hello.from_node.get())].name;
            if !tls::is_node(session, name) {
                return Err(io::Error::new(
                    dial::MISMATCH,
                    format!("the certificate is not that of node {name:?}"),
                ));
            }
        }
        let (peer, tail) = match hello.purpose {
            purpose::STATUS => (None, serde_json::to_vec(&status(context))?),
            purpose::GREETING => (None, admission.on_greeting(tail)?),
            _ if !context.is_admitted() => {
                return Err(io::Error::other("it waits for its peers to start"));
            }
            purpose::PEER => (
                Some(Peer::Shard(hello.instances)),
                admission.accept(tail).map(|()| admission.present())?,
            ),
            _ => (Some(Peer::Client(hello.sender.get())), Vec::new()),
        };
        Ok((target_shard(context, &hello).zip(peer), tail))
    });
    match decision {
        Ok((None, tail)) => dismiss(stream, verdict::ACCEPTED, &tail),
        Ok((Some((shard, peer)), tail)) => {
            // If the shard is swamped the connection ends, and its peer dials again.
            if dial::tune(&stream.stream).is_ok() {
                let _ = context.shards[shard].mailbox.post(Mail::Connection(stream, peer, tail));
            }
        }
        Err(error) if error.kind() == dial::MISMATCH => {
            if context.may_warn() {
                let from =
                    stream.stream.peer_addr().map_or(String::new(), |address| address.to_string());
                tracing::warn!(from, reason = %error, "refused a connection");
            }
            dismiss(stream, verdict::MISMATCH, error.to_string().as_bytes());
        }
        Err(error) => dismiss(stream, verdict::BUSY, error.to_string().as_bytes()),
    }
}

fn target_shard(context: &Context, hello: &Hello) -> Option<usize> {
    let role = *Role::ALL.get(usize::from(hello.target_role))?;
    context.shard_of(Instance { role, index: hello.target_index })
}

/// The reasons are worded for the end that dialled.
fn check<'a>(context: &Context, bytes: &'a [u8]) -> Result<(Hello, &'a [u8]), String> {
    let (cluster, identity) = (&context.cluster, context.config.identity);
    let malformed = || "the first bytes are not a bpaxos handshake".to_owned();
    let (preamble, _) = Preamble::read_from_prefix(bytes).map_err(|_| malformed())?;
    if preamble.magic == MAGIC && preamble.version != VERSION {
        return Err(format!("the node speaks wire version {VERSION}, not {}", preamble.version));
    }
    let (hello, tail) = Hello::read_from_prefix(bytes)
        .ok()
        .filter(|(hello, tail)| {
            preamble.magic == MAGIC && tail.len() == usize::from(hello.tail_length.get())
        })
        .ok_or_else(malformed)?;
    let from = usize::from(hello.from_node.get());
    let is_peer = from < cluster.nodes.len() && from != context.node;
    let is_sound = match hello.purpose {
        purpose::STATUS => true,
        purpose::GREETING => is_peer,
        purpose::CLIENT => hello.sender != 0 && target_shard(context, &hello).is_some(),
        purpose::PEER => {
            let hosted = cluster.membership.instances_on(from);
            is_peer
                && hello.instances.iter().all(|instance| hosted.contains(instance))
                && target_shard(context, &hello).is_some()
        }
        _ => false,
    };
    if hello.identity.cluster != identity.cluster {
        Err(format!("the node belongs to another cluster, {:?}; check the addresses", cluster.name))
    } else if hello.identity != identity {
        Err("the node's cluster file has other nodes, roles, faults or storage; use the same file"
            .to_owned())
    } else if usize::from(hello.to_node.get()) != context.node {
        Err(format!(
            "the node at this address is {:?}; check the addresses",
            cluster.nodes[context.node].name
        ))
    } else if is_sound {
        Ok((hello, tail))
    } else {
        Err(malformed())
    }
}

pub(super) fn status(context: &Context) -> NodeStatus {
    let ask = |shard: &super::context::Address| {
        let (sender, receiver) = crossbeam::channel::bounded(1);
        shard.mailbox.post(Mail::Status(sender)).ok().map(|()| receiver)
    };
    let answers: Vec<_> = context.shards.iter().filter_map(ask).collect();
    let deadline = Instant::now() + STATUS_TIMEOUT;
    NodeStatus {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        io: context.io.name().to_owned(),
        batch_size: context.config.batch_size,
        is_admitted: context.is_admitted(),
        shards: answers.iter().filter_map(|answer| answer.recv_deadline(deadline).ok()).collect(),
    }
}
