//! Bounds what clients can cost a shard: in number, in memory, and in their share of its leaders.

use std::cmp::Reverse;

use super::context::Context;
use crate::net::links::Links;
use crate::net::{Reactor, Token};

pub(super) const MAX_CLIENTS: usize = 16_384;

/// For all clients of a shard together: unsent replies, and frames that are still arriving.
pub(super) const CLIENT_BYTES: usize = 48 << 20;

/// The total is checked whenever this much has passed.
const AUDIT_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Clients {
    pub unaudited_bytes: usize,
    /// Those that sent to a congested leader. A client that sends little is seldom among them.
    pub to_pause: Vec<Token>,
    paused: Vec<Token>,
}

impl Clients {
    pub fn forget(&mut self, token: Token) {
        self.to_pause.retain(|&other| other != token);
        self.paused.retain(|&other| other != token);
    }

    pub fn push_back(&mut self, is_congested: bool, reactor: &mut dyn Reactor) {
        if is_congested {
            self.to_pause.iter().for_each(|&token| reactor.set_paused(token, true));
            self.paused.append(&mut self.to_pause);
        } else {
            self.to_pause.clear();
            self.paused.drain(..).for_each(|token| reactor.set_paused(token, false));
        }
    }

    /// Over the limit, closes the connections that hold the most.
    pub fn audit(&mut self, links: &mut Links, reactor: &mut dyn Reactor, context: &Context) {
        if self.unaudited_bytes < AUDIT_BYTES {
            return;
        }
        self.unaudited_bytes = 0;
        let mut held_bytes = |links: &mut Links, token: Token| {
            let partial =
                links.connection(token).map_or(0, |client| client.deframer.capacity_bytes());
            partial + reactor.queue(token).bytes()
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
            if context.may_warn() {
                tracing::warn!(bytes, "closing a client that holds too much memory");
            }
            reactor.close(token);
            total -= bytes;
        }
    }
}
