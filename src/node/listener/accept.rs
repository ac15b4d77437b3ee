//! Accepts connections, and reads the hello of each.
//!
//! It has its own thread, so nothing that has not passed the handshake costs a shard any time.

use std::collections::BTreeMap;
use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bpaxos_wire::handshake::{Hello, MAGIC, MAX_HELLO_TAIL_BYTES, Preamble, VERSION};
use zerocopy::FromBytes;

use super::admin_requests::AdminRequests;
use super::handshake;
use crate::net::{Channel, Event, Token};
use crate::node::descriptors::max_handshakes;
use crate::node::lifetime::Lifetime;
use crate::node::state::NodeState;
use crate::node::view::SharedView;

const HELLO_TIMEOUT: Duration = Duration::from_secs(3);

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
    node: &Arc<NodeState>,
    view: &SharedView,
    listener: TcpListener,
    life: &Lifetime,
) -> io::Result<()> {
    let (mut reactor, mut admin_requests) =
        (node.options.io.reactor(life.waker()?)?, AdminRequests::default());
    reactor.listen(listener)?;
    // For each connection, when it came, unless it is closing already, and what it has sent.
    let mut waiting: BTreeMap<Token, (Option<Instant>, Vec<u8>)> = BTreeMap::new();
    while !life.is_over() {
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
                    handshake::answer(node, &view.get(), &mut admin_requests, stream, &hello);
                }
            }
        });
        let attach = |stream| {
            let tls = node.file.tls.as_ref().map(|tls| tls.accept(true)).transpose().ok()?;
            reactor.attach(Channel { stream, tls }).ok()
        };
        for token in accepted.into_iter().filter_map(attach) {
            waiting.insert(token, (Some(Instant::now()), Vec::new()));
        }
        let mut arrivals: Vec<Instant> =
            waiting.values().filter_map(|(arrival, _)| *arrival).collect();
        arrivals.sort_unstable();
        // With too many awaiting their hello, the oldest are closed.
        let last_evicted = arrivals.iter().rev().nth(max_handshakes()).copied();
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
