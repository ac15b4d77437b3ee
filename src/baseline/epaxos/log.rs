//! What an EPaxos node knows of the instances of one owner.

use std::collections::VecDeque;

use bpaxos_wire::ids::Ballot;

use super::inquiry::Inquiry;
pub(super) use super::stage::Stage;
use crate::protocol::support::config::VERTEX_OVERHEAD_BYTES;
use crate::protocol::support::pool::Pool;
use crate::protocol::support::retry::Retry;

/// The most instances of one owner that a node holds.
pub(super) const MAX_SLOTS: u64 = 1 << 21;

pub(super) enum Phase {
    Inquiring(Box<Inquiry>),
    /// The mask is the fast quorum, or 0 once the fast path is given up.
    PreAccepting(u64),
    Accepting,
}

/// This node's attempt to get an instance committed, under the ballot that it has promised itself.
pub(super) struct Round {
    pub phase: Phase,
    pub asked: u64,
    /// The other nodes that have answered in this phase.
    pub answered: u64,
    /// The nodes that have the batch.
    pub holders: u64,
    pub are_answers_equal: bool,
}

/// The promise and the vote's ballot are separate. The published recovery has one field for both,
/// which Sutra (arXiv 1906.10917) shows to be unsafe.
#[derive(Default)]
pub(super) struct Slot {
    pub promised: Ballot,
    pub voted: Ballot,
    pub stage: Stage,
    pub fast_quorum: u64,
    pub value: Vec<u8>,
    pub round: Option<Round>,
}

pub(super) struct Log {
    /// The index of the first slot. All before it are collected.
    pub base: u64,
    slots: VecDeque<Slot>,
    /// Every instance below this is committed, and has gone to the replica.
    pub committed: u64,
    /// Every instance below this is known to exist.
    pub needed: u64,
    pub committed_bytes: usize,
    pub retry: Retry,
}

impl Log {
    pub fn new(retry: Retry) -> Log {
        Log { base: 0, slots: VecDeque::new(), committed: 0, needed: 0, committed_bytes: 0, retry }
    }

    /// `None` for an instance that is collected, or too far ahead.
    #[inline]
    pub fn slot(&mut self, index: u64) -> Option<&mut Slot> {
        let position =
            index.checked_sub(self.base).filter(|&position| position < MAX_SLOTS)? as usize;
        if position >= self.slots.len() {
            self.slots.resize_with(position + 1, Slot::default);
        }
        Some(&mut self.slots[position])
    }

    /// Counts the next instance as delivered, if it is committed, and returns it with its index.
    #[inline]
    pub fn deliver(&mut self) -> Option<(u64, &[u8])> {
        let slot = self
            .slots
            .get((self.committed - self.base) as usize)
            .filter(|slot| slot.stage == Stage::Committed)?;
        self.committed += 1;
        self.committed_bytes += slot.value.len() + VERTEX_OVERHEAD_BYTES;
        self.retry.reset();
        Some((self.committed - 1, &slot.value))
    }

    pub fn collect(&mut self, mark: u64, pool: &mut Pool) {
        let count = (mark - self.base).min(self.slots.len() as u64) as usize;
        for (index, slot) in (self.base..).zip(self.slots.drain(..count)) {
            if index < self.committed {
                self.committed_bytes -= slot.value.len() + VERTEX_OVERHEAD_BYTES;
            }
            pool.give(slot.value);
        }
        (self.base, self.committed) = (mark, self.committed.max(mark));
    }
}
