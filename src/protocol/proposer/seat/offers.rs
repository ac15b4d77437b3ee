//! The vertices of the short route that wait for the answer of the proposer's own dependency node.
//!
//! One leaves only with the union of a quorum of answers, all to its batch: they come under its stream
//! and index, and the queue is emptied whenever the stream ends.

use std::collections::VecDeque;

use bpaxos_wire::U64;

use crate::protocol::support::intake::add_dependencies;

#[derive(Clone, Debug, Hash)]
struct Offer {
    value: Vec<u8>,
    /// The mask of the dependency nodes whose answers its vector holds.
    answered: u64,
}

/// Their indexes follow on from the seat's window.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Offers {
    queue: VecDeque<Offer>,
    pub bytes: usize,
}

impl Offers {
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn push(&mut self, value: Vec<u8>, answered: u64) {
        self.bytes += value.len();
        self.queue.push_back(Offer { value, answered });
    }

    pub fn add_answer(&mut self, position: usize, node: u8, vector: &[U64]) {
        if let Some(offer) = self.queue.get_mut(position) {
            offer.answered |= 1 << node;
            add_dependencies(&mut offer.value, vector);
        }
    }

    pub fn take_ready(&mut self, quorum: usize) -> Option<Vec<u8>> {
        let offer =
            self.queue.pop_front_if(|offer| offer.answered.count_ones() as usize >= quorum)?;
        self.bytes -= offer.value.len();
        Some(offer.value)
    }
}
