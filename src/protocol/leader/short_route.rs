//! The leader's part in the short route.
//!
//! It offers each batch, with its own node's answer, to the proposer of another node. That one adds a
//! second answer and sends back only the vector. The leader makes the value whole again for the acceptor
//! and the replica beside it, so the batch crosses the link once.

use bpaxos_wire::ids::{Column, Role, VertexId};
use bpaxos_wire::message::{Learned, Offer, Proposed, Relay, Tally, Voted};
use bpaxos_wire::{U32, U64};
use zerocopy::IntoBytes;

use super::Leader;
use super::learner::Announcement;
use crate::protocol::{Event, Micros, Outbox};

impl Leader {
    pub(super) fn offer(&self, position: usize, out: &mut Outbox) {
        let (stream, index) = (self.stream.id.into(), (self.first + position as u64).into());
        let (batch, answered) = (&self.vertices[position].batch, self.vertices[position].answered);
        let offer = Offer { stream, index, answered: answered.into(), scope: batch.scope };
        let length = U32::new(batch.value().len() as u32);
        let (route, value_and_footprint) =
            ((self.index, 1 << self.stream.proposer), (&batch.bytes, batch.bytes.len()));
        out.send_payload(route, &offer, length.as_bytes(), value_and_footprint);
    }

    fn offered_position(&self, index: U64) -> Option<usize> {
        Some(index.get().wrapping_sub(self.first) as usize).filter(|&at| at < self.proposed)
    }

    pub(super) fn on_proposed(
        &mut self,
        proposed: &Proposed,
        vector: &[U64],
        now: Micros,
        out: &mut Outbox,
    ) {
        let Proposed { index, ballot, chosen, replier, .. } = *proposed;
        let (Some(route), Some(position)) = (self.stream.route, self.offered_position(index))
        else {
            return;
        };
        // The proposer has restarted, and may have given an index another vector.
        if !self.stream.learner.hear(ballot, chosen.get(), 0) {
            return self.renumber(out);
        }
        self.stream.on_answer();
        self.stream.received = self.stream.received.max(index.get() + 1);
        let vertex = &mut self.vertices[position];
        let replicas = proposed.replicas.get() & self.config.membership.all(Role::Replica);
        vertex.announcement = Some(Announcement { replicas, replier });
        vertex.batch.value_mut()[..size_of_val(vector)].copy_from_slice(vector.as_bytes());
        if proposed.wants_vote != 0 {
            let relay = Relay {
                vertex: VertexId { column: Column::new(self.index), index },
                ballot,
                chosen,
            };
            out.send_payload(
                (self.index, 1 << route.own_acceptor),
                &relay,
                &[],
                vertex.batch.payload(),
            );
        }
        self.learn(now, out);
    }

    pub(super) fn on_voted(&mut self, acceptor: u8, vote: &Voted, now: Micros, out: &mut Outbox) {
        if self.stream.route.is_some_and(|route| route.own_acceptor == acceptor)
            && self.stream.learner.ballot == Some(vote.ballot)
            && let Some(position) = self.offered_position(vote.vertex.index)
        {
            self.vertices[position].has_own_vote = true;
            self.learn(now, out);
        }
    }

    pub(super) fn on_tally(&mut self, tally: &Tally, now: Micros, out: &mut Outbox) {
        let (Some(_), Some(base)) = (self.stream.route, self.stream.base) else { return };
        let Tally { ballot, chosen, voted, .. } = *tally;
        if tally.base != base || !self.stream.learner.hear(ballot, chosen.get(), voted.get()) {
            return self.renumber(out);
        }
        self.stream.on_answer();
        self.learn(now, out);
        self.on_executed(tally.executed.get());
    }

    /// Announces the vertices that are now known to be chosen. If it has missed the vector of one, the
    /// replica finds a gap, and asks the acceptors.
    fn learn(&mut self, now: Micros, out: &mut Outbox) {
        while let Some(vertex) = self.vertices.front().filter(|_| self.proposed > 0) {
            if vertex.has_own_vote && self.stream.learner.add_own_vote(self.first) {
                out.count(Event::VertexLearned);
            } else if self.first >= self.stream.learner.chosen {
                return;
            }
            if let Some(Announcement { replicas, replier }) = vertex.announcement {
                let learned =
                    Learned { vertex: VertexId::new(Column::new(self.index), self.first), replier };
                out.send_payload((self.index, replicas), &learned, &[], vertex.batch.payload());
            }
            self.retire_first(now, out);
        }
    }
}
