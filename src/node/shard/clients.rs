//! Bounds what clients can cost a shard: in number, in memory, and in their share of its leaders.

use std::cmp::Reverse;
use std::collections::VecDeque;

use crate::net::links::Links;
use crate::net::{Reactor, Token};
use crate::node::descriptors::spare_descriptors;
use crate::node::epoch_state::EpochState;
use crate::protocol::Micros;

const MAX_CLIENTS: usize = 16_384;

/// For all clients of a shard together: unsent replies, and frames that are still arriving.
pub(super) const CLIENT_BYTES: usize = 48 << 20;

/// The total is checked whenever this much has passed.
const AUDIT_BYTES: usize = 4 << 20;

/// A paused connection's end goes unnoticed, so one that stays paused for this long is closed.
const PAUSE_LIMIT_US: Micros = 5_000_000;

pub(super) struct Clients {
    pub limit: usize,
    pub unaudited_bytes: usize,
    /// Those that sent to a congested leader. A client that sends little is seldom among them.
    pub to_pause: Vec<Token>,
    /// The last one that was sent a reply of over half of [`CLIENT_BYTES`], and its length. That is not counted.
    long_reply: Option<(Token, usize)>,
    /// Each with the time of its pause, oldest first.
    paused: VecDeque<(Token, Micros)>,
}

impl Clients {
    pub fn new(epoch: &EpochState) -> Clients {
        // The Redis port has the other three quarters.
        let has_redis = epoch.node.me.redis.is_some();
        let share = spare_descriptors() / epoch.shards.len() / if has_redis { 4 } else { 1 };
        Clients {
            limit: MAX_CLIENTS.min(share),
            unaudited_bytes: 0,
            to_pause: Vec::new(),
            long_reply: None,
            paused: VecDeque::new(),
        }
    }

    #[inline]
    pub fn on_reply(&mut self, token: Token, bytes: usize) {
        self.unaudited_bytes += bytes;
        if bytes > CLIENT_BYTES / 2 {
            self.long_reply = Some((token, bytes));
        }
    }

    pub fn forget(&mut self, token: Token) {
        self.long_reply.take_if(|(other, _)| *other == token);
        self.to_pause.retain(|&other| other != token);
        self.paused.retain(|&(other, _)| other != token);
    }

    pub fn push_back(&mut self, is_congested: bool, now: Micros, reactor: &mut dyn Reactor) {
        if !is_congested {
            self.to_pause.clear();
            return self.paused.drain(..).for_each(|(token, _)| reactor.set_paused(token, false));
        }
        for token in self.to_pause.drain(..) {
            reactor.set_paused(token, true);
            self.paused.push_back((token, now));
        }
        while let Some((token, _)) =
            self.paused.pop_front_if(|(_, since)| now - *since >= PAUSE_LIMIT_US)
        {
            reactor.close(token);
        }
    }

    /// Over the limit, closes the connections that hold the most.
    pub fn audit(&mut self, links: &mut Links, reactor: &mut dyn Reactor, epoch: &EpochState) {
        if self.unaudited_bytes < AUDIT_BYTES {
            return;
        }
        self.unaudited_bytes = 0;
        let mut held_bytes = |links: &mut Links, token: Token| {
            let partial =
                links.connection(token).map_or(0, |client| client.deframer.capacity_bytes());
            let excused =
                self.long_reply.filter(|(other, _)| *other == token).map_or(0, |(_, bytes)| bytes);
            partial + reactor.queue(token).bytes().saturating_sub(excused)
        };
        let mut holders: Vec<(Token, usize)> = links.clients().map(|token| (token, 0)).collect();
        if holders.iter().map(|&(token, _)| held_bytes(links, token)).sum::<usize>() <= CLIENT_BYTES
        {
            return;
        }
        for (token, bytes) in &mut holders {
            links.connection(*token).into_iter().for_each(|client| client.deframer.shrink());
            *bytes = held_bytes(links, *token);
        }
        holders.sort_unstable_by_key(|&(_, bytes)| Reverse(bytes));
        let mut total: usize = holders.iter().map(|(_, bytes)| bytes).sum();
        for (token, bytes) in holders {
            if total <= CLIENT_BYTES * 3 / 4 {
                break;
            }
            if epoch.node.may_warn() {
                tracing::warn!(bytes, "closing a client that holds too much memory");
            }
            reactor.close(token);
            total -= bytes;
        }
    }
}
