//! Answers a hello: checks it, and hands its connection to whoever it is for.
//!
//! A connection reaches a shard only if both ends name the same epoch of the same cluster. Reasons
//! are worded for the end that dialled.

use std::io::{self, Write};
use std::sync::Arc;

use bpaxos_wire::handshake::{Hello, MAGIC, Preamble, VERSION, Welcome, purpose, verdict};
use bpaxos_wire::hash::hash;
use bpaxos_wire::ids::{Instance, InstanceSet, Role};
use zerocopy::{FromBytes, IntoBytes};

use super::context::{Context, Mail};
use super::data::Data;
use super::errands::{Errand, Errands};
use super::home::Home;
use super::term::Term;
use crate::cluster::{KnownEpochs, tls};
use crate::net::links::{Credentials, Peer};
use crate::net::{Channel, dial};
use crate::status::NodeStatus;

/// A new socket takes this much without being asked to.
const SMALL_ANSWER_BYTES: usize = 8 << 10;

enum Decision {
    Answer(Vec<u8>),
    /// With the charter of the latest epoch.
    Moved(Vec<u8>),
    /// With the shard, and the tail for its welcome.
    Connect(Arc<Term>, usize, Peer, Vec<u8>),
    Run(Errand),
}

fn mismatch(reason: impl Into<String>) -> io::Error {
    io::Error::new(dial::MISMATCH, reason.into())
}

fn malformed() -> io::Error {
    mismatch("the first bytes are not a bpaxos handshake")
}

pub(super) fn welcome(verdict: u8, instances: InstanceSet, tail: &[u8]) -> Vec<u8> {
    let tail_length = (tail.len() as u32).into();
    [Welcome { preamble: Preamble::CURRENT, verdict, instances, tail_length }.as_bytes(), tail]
        .concat()
}

/// Sends a last answer without waiting. If the peer has gone, there is nobody to tell.
pub(super) fn dismiss(mut stream: Channel, verdict: u8, tail: &[u8]) {
    let answer = welcome(verdict, InstanceSet::default(), tail);
    if answer.len() > SMALL_ANSWER_BYTES {
        let _ = socket2::SockRef::from(&stream.stream).set_send_buffer_size(2 * answer.len());
    }
    let _ = stream.stream.set_nonblocking(true).and_then(|()| stream.write_all(&answer));
}

pub(super) fn answer(
    home: &Arc<Home>,
    data: &Arc<Data>,
    errands: &mut Errands,
    stream: Channel,
    bytes: &[u8],
) {
    match decide(home, data, &stream, bytes) {
        Ok(Decision::Answer(tail)) => dismiss(stream, verdict::ACCEPTED, &tail),
        Ok(Decision::Moved(charter)) => dismiss(stream, verdict::MOVED, &charter),
        Ok(Decision::Run(errand)) => errands.start(home, errand, stream),
        Ok(Decision::Connect(term, shard, peer, tail)) => {
            // If the shard is swamped the connection ends, and its peer dials again.
            if dial::tune(&stream.stream).is_ok() {
                let _ =
                    term.context.shards[shard].mailbox.post(Mail::Connection(stream, peer, tail));
            }
        }
        Err(error) if error.kind() == dial::MISMATCH => {
            if home.may_warn() {
                let from =
                    stream.stream.peer_addr().map_or(String::new(), |address| address.to_string());
                tracing::warn!(from, reason = %error, "refused a connection");
            }
            dismiss(stream, verdict::MISMATCH, error.to_string().as_bytes());
        }
        Err(error) => dismiss(stream, verdict::BUSY, error.to_string().as_bytes()),
    }
}

fn read(bytes: &[u8]) -> io::Result<(Hello, &[u8])> {
    let (preamble, _) = Preamble::read_from_prefix(bytes).map_err(|_| malformed())?;
    if preamble.magic == MAGIC && preamble.version != VERSION {
        return Err(mismatch(format!(
            "the node speaks wire version {VERSION}, not {}",
            preamble.version
        )));
    }
    let is_whole =
        |(hello, tail): &(Hello, &[u8])| tail.len() == usize::from(hello.tail_length.get());
    let hello = Hello::read_from_prefix(bytes).ok().filter(is_whole);
    hello.filter(|_| preamble.magic == MAGIC).ok_or_else(malformed)
}

fn decide(home: &Home, data: &Arc<Data>, stream: &Channel, bytes: &[u8]) -> io::Result<Decision> {
    let ((hello, tail), view) = (read(bytes)?, home.view());
    let (epoch, latest) = (hello.identity.epoch.get(), view.cluster.epoch.number);
    // Only the nodes of an epoch that has ended still have business in it.
    let is_node = [purpose::PEER, purpose::GREETING].contains(&hello.purpose);
    let term = view.terms.iter().find(|term| term.context.config.identity == hello.identity);
    match (hello.purpose, term.filter(|_| is_node || epoch == latest)) {
        _ if hello.identity.cluster != hash(home.file.name.as_bytes()) => Err(mismatch(format!(
            "the node belongs to another cluster, {:?}; check the addresses",
            home.file.name
        ))),
        (purpose::OUTLOOK, _) => {
            Some(tail)
                .filter(|tail| !tail.is_empty())
                .map_or(Ok(()), |news| hear(home, data, stream, news))?;
            Ok(Decision::Answer(serde_json::to_vec(&data.directory.profile())?))
        }
        (purpose::VETTING, _) => {
            let vetting = serde_json::from_slice(tail).map_err(|_| malformed())?;
            Ok(Decision::Run(Errand::Vet(Arc::clone(data), vetting)))
        }
        (_, Some(term)) => admit(term, stream, &hello, tail),
        _ if epoch < latest => Ok(Decision::Moved(view.cluster.charter().encode())),
        (purpose::STATUS, _) if view.current().is_none() => {
            Ok(Decision::Answer(serde_json::to_vec(&NodeStatus::outside(home.options.io.name()))?))
        }
        _ if epoch > latest => {
            view.current()
                .filter(|_| hello.purpose == purpose::CLIENT)
                .inspect(|term| term.sound());
            Err(io::Error::other(format!("it has not heard of epoch {epoch}")))
        }
        _ if view.current().is_none() => Err(io::Error::other("it waits to be made a member")),
        _ if epoch > 0 => Err(mismatch(
            "the node was restored from another backup or with another file, or is left over from \
             another cluster of this name",
        )),
        _ => Err(mismatch(
            "the node's cluster file has other nodes, roles, faults or storage; use the same file",
        )),
    }
}

/// News can end an epoch, so a client's certificate is not enough to bring it.
fn hear(home: &Home, data: &Data, stream: &Channel, tail: &[u8]) -> io::Result<()> {
    let news: KnownEpochs = serde_json::from_slice(tail).map_err(|_| malformed())?;
    news.check().map_err(mismatch)?;
    if stream
        .tls
        .as_ref()
        .is_some_and(|session| !news.members().any(|node| tls::is_node(session, &node.name)))
    {
        return Err(mismatch("the certificate is not that of a node"));
    }
    if data.directory.profile().learns_from(&news) {
        home.hear(news);
    }
    Ok(())
}

fn target_shard(context: &Context, hello: &Hello) -> io::Result<usize> {
    let role = Role::ALL.get(usize::from(hello.target_role));
    role.and_then(|&role| context.shard_of(Instance { role, index: hello.target_index }))
        .ok_or_else(malformed)
}

/// Checks that the sender is the other node that it claims to be, with the roles that it claims.
fn check_peer(context: &Context, stream: &Channel, hello: &Hello) -> io::Result<()> {
    let from = usize::from(hello.from_node.get());
    let hosted = context.cluster.membership.instances_on(from);
    let is_sound =
        from != context.node && hello.instances.iter().all(|instance| hosted.contains(instance));
    let name = &context.cluster.nodes.get(from).filter(|_| is_sound).ok_or_else(malformed)?.name;
    match stream.tls.as_ref().is_none_or(|session| tls::is_node(session, name)) {
        true => Ok(()),
        false => Err(mismatch(format!("the certificate is not that of node {name:?}"))),
    }
}

fn admit(term: &Arc<Term>, stream: &Channel, hello: &Hello, tail: &[u8]) -> io::Result<Decision> {
    let Term { context, admission, .. } = &**term;
    if usize::from(hello.to_node.get()) != context.node {
        return Err(mismatch(dial::other_node(&context.home.me.name)));
    } else if [purpose::PEER, purpose::GREETING].contains(&hello.purpose) {
        check_peer(context, stream, hello)?;
    }
    let peer = match hello.purpose {
        purpose::STATUS => return Ok(Decision::Answer(serde_json::to_vec(&term.status())?)),
        purpose::GREETING => return admission.on_greeting(tail).map(Decision::Answer),
        purpose::BACKUP => {
            let barrier = u64::from_le_bytes(tail.try_into().map_err(|_| malformed())?);
            return Ok(Decision::Run(Errand::Lend(Arc::clone(term), barrier)));
        }
        purpose::PEER => Peer::Shard(hello.instances),
        purpose::CLIENT if hello.sender != 0 => Peer::Client(hello.sender.get()),
        _ => return Err(malformed()),
    };
    let shard = target_shard(context, hello)?;
    let tail = match peer {
        _ if !context.is_admitted() => {
            return Err(io::Error::other("it waits for its peers to start"));
        }
        Peer::Shard(_) => admission.accept(tail).map(|()| admission.present())?,
        Peer::Client(_) => Vec::new(),
    };
    Ok(Decision::Connect(Arc::clone(term), shard, peer, tail))
}
