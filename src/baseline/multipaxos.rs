//! MultiPaxos: one log, whose leader runs phase 1 once and phase 2 for each entry.
//!
//! That is one column of BPaxos without a dependency service, so the proposer, the acceptor and the
//! replica serve as they are. Each of f+1 nodes can lead. Clients keep to the first one that works,
//! and a node takes the log over when their requests come to it.

use std::sync::Arc;

use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::Message;

use crate::protocol::leader::Leader;
use crate::protocol::{Actor, Config, Micros, NEVER, Outbox};

/// A leader that wants the log only while it has requests.
pub(super) struct Candidate {
    index: u8,
    leader: Leader,
}

impl Candidate {
    pub fn new(index: u8, config: Arc<Config>, seed: u64) -> Candidate {
        Candidate { index, leader: Leader::new(index, config, super::total_order, seed) }
    }
}

impl Actor for Candidate {
    fn on_message(&mut self, from: u64, message: Message<'_>, now: Micros, out: &mut Outbox) {
        if self.leader.is_attached() || !matches!(message, Message::BarrierRequest(..)) {
            self.leader.on_message(from, message, now, out);
        }
    }

    fn on_link(&mut self, peer: Instance, is_up: bool, now: Micros) {
        if peer == (Instance { role: Role::Proposer, index: self.index }) {
            self.leader.on_link(peer, is_up, now);
        }
    }

    fn end_turn(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        if self.leader.is_idle() { NEVER } else { self.leader.end_turn(now, out) }
    }

    fn queued_bytes(&self) -> usize {
        self.leader.queued_bytes()
    }
}
