//! Cuts what a shard's connections bring into frames for its roles.

use bpaxos_wire::WireError;
use bpaxos_wire::frame::Frame;
use bpaxos_wire::limits::MAX_VALUE_BYTES;
use bpaxos_wire::message::Kind;

use super::{Shard, Stage};
use crate::net::links::Peer;
use crate::net::{Reactor, Token};

/// A frame of a peer that lacks this much is received in place.
const IN_PLACE_BYTES: usize = 32 << 10;
/// The most such reads of one connection in a turn.
const READS_PER_TURN: usize = 8;

/// Only replies are longer, and a client sends none.
const CLIENT_FRAME_BYTES: usize = MAX_VALUE_BYTES;

enum Source<'a> {
    Bytes(&'a [u8]),
    Socket(&'a mut dyn Reactor),
}

impl Shard {
    #[inline]
    pub(super) fn on_received(&mut self, token: Token, bytes: &[u8]) {
        if self.receive(token, Source::Bytes(bytes)) && self.unfinished.last() != Some(&token) {
            self.unfinished.push(token);
        }
    }

    pub(super) fn finish_large_frames(&mut self, reactor: &mut dyn Reactor) {
        while let Some(token) = self.unfinished.pop() {
            (0..READS_PER_TURN).all(|_| self.receive(token, Source::Socket(reactor)));
        }
    }

    /// Returns whether anything has come, and a large frame of a peer is unfinished.
    #[inline(always)]
    fn receive(&mut self, token: Token, source: Source<'_>) -> bool {
        let Shard { epoch, links, roles, clients, positions, broken, now, .. } = self;
        let is_heard = self.stage == Stage::Running && !broken.contains(&token);
        let Some(connection) = links.connection(token).filter(|_| is_heard) else { return false };
        connection.node.into_iter().for_each(|node| roles.gauge.on_heard(node));
        let (peer, deframer, mut count) = (&connection.peer, &mut connection.deframer, 0);
        let deliver = |frame: Frame<'_>| match peer {
            Peer::Shard(from) if frame.header.kind == Kind::Position as u8 => {
                positions.observe(frame, *from, epoch)
            }
            _ => roles.deliver((frame, &[]), Some(peer), *now),
        };
        let outcome = match source {
            Source::Bytes(bytes) => {
                count = bytes.len();
                deframer.feed(bytes, deliver)
            }
            Source::Socket(_)
                if deframer.missing_bytes() < IN_PLACE_BYTES || peer.instance().is_none() =>
            {
                Ok(())
            }
            Source::Socket(reactor) => deframer.feed_in_place(
                |buffer, bytes| count = reactor.read_into(token, buffer, bytes),
                deliver,
            ),
        };
        let announced_bytes = deframer.held_bytes() + deframer.missing_bytes();
        let is_too_long = peer.instance().is_none() && announced_bytes > CLIENT_FRAME_BYTES;
        if let Some(error) = outcome
            .err()
            .or(is_too_long.then_some(WireError::Malformed("length of a client's frame")))
        {
            if epoch.node.may_warn() {
                tracing::warn!(%error, "closing a connection that sent a bad frame");
            }
            broken.push(token);
        } else if matches!(peer, Peer::Client(_)) {
            clients.unaudited_bytes += count;
            clients.to_pause.extend(roles.is_congested().then_some(token));
            return false;
        }
        count > 0 && deframer.missing_bytes() >= IN_PLACE_BYTES
    }
}
