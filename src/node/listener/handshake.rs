//! Answers a hello: checks it, and hands its connection to whoever it is for.
//!
//! A connection reaches a shard only if both ends name the same epoch of the same cluster. Reasons
//! are worded for the end that dialled.

use std::io;
use std::sync::Arc;

use bpaxos_wire::handshake::{Hello, MAGIC, Preamble, VERSION, purpose, verdict};
use bpaxos_wire::hash::hash;
use bpaxos_wire::ids::{Instance, Role};
use zerocopy::FromBytes;

use super::admin_requests::{AdminRequest, AdminRequests};
use crate::cluster::{KnownEpochs, Profile, tls};
use crate::net::links::{Credentials, Peer};
use crate::net::{Channel, dial};
use crate::node::epoch_state::{EpochState, Mail};
use crate::node::monitor::node_status;
use crate::node::state::NodeState;
use crate::node::view::View;
use crate::node::welcome::dismiss;
use crate::util::locked;

enum Decision {
    Answer(Vec<u8>),
    /// With the charter of the latest epoch.
    Moved(Vec<u8>),
    /// With the shard, and the tail for its welcome.
    Connect(Arc<EpochState>, usize, Peer, Vec<u8>),
    Run(AdminRequest),
}

fn mismatch(reason: impl Into<String>) -> io::Error {
    io::Error::new(dial::MISMATCH, reason.into())
}

fn malformed() -> io::Error {
    mismatch("the first bytes are not a bpaxos handshake")
}

pub(super) fn answer(
    node: &Arc<NodeState>,
    view: &View,
    admin_requests: &mut AdminRequests,
    stream: Channel,
    bytes: &[u8],
) {
    match decide(node, view, &stream, bytes) {
        Ok(Decision::Answer(tail)) => dismiss(stream, verdict::ACCEPTED, &tail),
        Ok(Decision::Moved(charter)) => dismiss(stream, verdict::MOVED, &charter),
        Ok(Decision::Run(request)) => admin_requests.start(node, request, stream),
        Ok(Decision::Connect(epoch, shard, peer, tail)) => {
            // If the shard is swamped the connection ends, and its peer dials again.
            if dial::tune(&stream.stream).is_ok() {
                let _ = epoch.shards[shard].mailbox.post(Mail::Connection(stream, peer, tail));
            }
        }
        Err(error) if error.kind() == dial::MISMATCH => {
            if node.may_warn() {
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

fn decide(node: &NodeState, view: &View, stream: &Channel, bytes: &[u8]) -> io::Result<Decision> {
    let (hello, tail) = read(bytes)?;
    let (epoch, latest) = (hello.identity.epoch.get(), view.cluster.epoch.number);
    // Only the nodes of an epoch that has ended still have business in it.
    let is_node = [purpose::PEER, purpose::GREETING].contains(&hello.purpose);
    let running = view.epochs.iter().find(|running| running.config.identity == hello.identity);
    let status = || Ok(Decision::Answer(serde_json::to_vec(&node_status(node, view))?));
    match (hello.purpose, running.filter(|_| is_node || epoch == latest)) {
        _ if hello.identity.cluster != hash(node.file.name.as_bytes()) => Err(mismatch(format!(
            "the node belongs to another cluster, {:?}; check the addresses",
            node.file.name
        ))),
        (purpose::OUTLOOK, _) => {
            Some(tail)
                .filter(|tail| !tail.is_empty())
                .map_or(Ok(()), |news| hear(node, stream, news))?;
            Ok(Decision::Answer(serde_json::to_vec(&profile(node, view))?))
        }
        (purpose::VETTING, _) => {
            let vetting = serde_json::from_slice(tail).map_err(|_| malformed())?;
            Ok(Decision::Run(AdminRequest::Vet(vetting)))
        }
        (_, Some(running)) if usize::from(hello.to_node.get()) != running.seat.node => {
            Err(mismatch(dial::other_node(&node.me.name)))
        }
        (purpose::STATUS, Some(_)) => status(),
        (_, Some(running)) => admit(running, stream, &hello, tail),
        _ if epoch < latest => Ok(Decision::Moved(view.cluster.charter().encode())),
        (purpose::STATUS, _) if view.current().is_none() => status(),
        _ if epoch > latest => {
            view.current()
                .filter(|_| hello.purpose == purpose::CLIENT)
                .inspect(|current| current.sound());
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

fn profile(node: &NodeState, view: &View) -> Profile {
    let mut profile = node.decider().profile();
    profile.machine = Some(node.machine.name.to_owned());
    for epoch in &view.epochs {
        profile.sightings.extend(locked(&epoch.witness).sightings(epoch.seat.epoch()));
    }
    profile
}

/// News can end an epoch, so a client's certificate is not enough to bring it.
fn hear(node: &NodeState, stream: &Channel, tail: &[u8]) -> io::Result<()> {
    let news: KnownEpochs = serde_json::from_slice(tail).map_err(|_| malformed())?;
    news.check().map_err(mismatch)?;
    if stream
        .tls
        .as_ref()
        .is_some_and(|session| !news.members().any(|node| tls::is_node(session, &node.name)))
    {
        return Err(mismatch("the certificate is not that of a node"));
    }
    node.tell(|decider, _| decider.on_news(&news));
    Ok(())
}

fn target_shard(epoch: &EpochState, hello: &Hello) -> io::Result<usize> {
    let role = Role::ALL.get(usize::from(hello.target_role));
    role.and_then(|&role| epoch.shard_of(Instance { role, index: hello.target_index }))
        .ok_or_else(malformed)
}

/// Checks that the sender is the other node that it claims to be, with the roles that it claims.
fn check_peer(epoch: &EpochState, stream: &Channel, hello: &Hello) -> io::Result<()> {
    let from = usize::from(hello.from_node.get());
    let hosted = epoch.cluster.membership.instances_on(from);
    let is_sound =
        from != epoch.seat.node && hello.instances.iter().all(|instance| hosted.contains(instance));
    let name = &epoch.cluster.nodes.get(from).filter(|_| is_sound).ok_or_else(malformed)?.name;
    match stream.tls.as_ref().is_none_or(|session| tls::is_node(session, name)) {
        true => Ok(()),
        false => Err(mismatch(format!("the certificate is not that of node {name:?}"))),
    }
}

fn admit(
    epoch: &Arc<EpochState>,
    stream: &Channel,
    hello: &Hello,
    tail: &[u8],
) -> io::Result<Decision> {
    if [purpose::PEER, purpose::GREETING].contains(&hello.purpose) {
        check_peer(epoch, stream, hello)?;
    }
    let peer = match hello.purpose {
        // From the roster, the peer can tell whether it has been recorded.
        purpose::GREETING => {
            let _ = epoch.accept(tail);
            return Ok(Decision::Answer(epoch.roster()));
        }
        purpose::BACKUP => {
            let barrier = u64::from_le_bytes(tail.try_into().map_err(|_| malformed())?);
            return Ok(Decision::Run(AdminRequest::Lend(Arc::clone(epoch), barrier)));
        }
        purpose::PEER => Peer::Shard(hello.instances),
        purpose::CLIENT if hello.sender != 0 => {
            epoch.allegiance.check_client(tail)?;
            Peer::Client(hello.sender.get())
        }
        _ => return Err(malformed()),
    };
    let shard = target_shard(epoch, hello)?;
    let tail = match peer {
        _ if !epoch.is_admitted() => {
            return Err(io::Error::other("it waits for its peers to start"));
        }
        Peer::Shard(_) => epoch.accept(tail).map(|()| epoch.present())?,
        Peer::Client(_) if epoch.config.offers() != 0 => vec![epoch.config.offers()],
        Peer::Client(_) => Vec::new(),
    };
    Ok(Decision::Connect(Arc::clone(epoch), shard, peer, tail))
}
