//! An acceptor's promise and votes for one column.
//!
//! The promise and each vote's ballot are separate: a new promise must not make an old vote look new.
//! Votes lie in blocks in their wire layout, so a page of them is a plain copy.

use std::collections::VecDeque;

use bpaxos_wire::ids::Ballot;
use bpaxos_wire::request::{Entries, Entry, Vote};

use crate::protocol::Micros;
use crate::protocol::support::pool::Pool;

#[derive(Clone, Copy, Debug, Hash)]
struct Slot {
    index: u64,
    /// Counts blocks from the ledger's first, and wraps around.
    block: u32,
    offset: u32,
}

#[derive(Clone, Debug, Hash)]
struct Block {
    bytes: Vec<u8>,
    /// Every vote in it is below this index.
    end: u64,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Ledger {
    pub promised: Ballot,
    /// Every index below this is chosen.
    pub chosen: u64,
    /// The votes below this are gone. It is never above `chosen`.
    pub collected: u64,
    /// The votes below this are not in memory. It lies between `collected` and `chosen`.
    pub evicted: u64,
    /// Until then the column counts as being in use, since it has had a new vote.
    pub busy_until: Micros,
    /// Sorted by index. A thrifty proposer leaves gaps.
    slots: VecDeque<Slot>,
    blocks: VecDeque<Block>,
    first_block: u32,
}

impl Ledger {
    #[inline]
    fn position(&self, index: u64) -> usize {
        match self.slots.back() {
            Some(last) if last.index < index => self.slots.len(),
            _ => self.slots.partition_point(|slot| slot.index < index),
        }
    }

    fn read(&self, slot: &Slot) -> (&Vote, &[u8]) {
        let block = &self.blocks[slot.block.wrapping_sub(self.first_block) as usize];
        Entries::new(&block.bytes[slot.offset as usize..]).next().expect("a slot points at a vote")
    }

    /// Whether a vote for `index` in `ballot` would add nothing.
    #[inline]
    pub fn has_vote(&self, index: u64, ballot: Ballot) -> bool {
        index < self.evicted
            || (self.slots.get(self.position(index)))
                .is_some_and(|slot| slot.index == index && self.read(slot).0.ballot >= ballot)
    }

    /// The value of its vote for `index`, if that is in `ballot`.
    pub fn value(&self, index: u64, ballot: Ballot) -> Option<&[u8]> {
        let (vote, value) = self.read(self.slots.get(self.position(index))?);
        (vote.index == index && vote.ballot == ballot).then_some(value)
    }

    /// Stores a vote, in place of any older one. Returns the bytes that it takes.
    #[inline(always)]
    pub fn vote(&mut self, vote: Vote, value: &[u8], block_bytes: usize, pool: &mut Pool) -> usize {
        let (index, bytes) = (vote.index.get(), size_of::<Vote>() + value.len());
        if self.blocks.back().is_none_or(|block| block.bytes.len() + bytes > block.bytes.capacity())
        {
            let mut buffer = pool.take();
            buffer.reserve_exact(block_bytes.max(bytes));
            self.blocks.push_back(Block { bytes: buffer, end: 0 });
        }
        let number = self.first_block.wrapping_add(self.blocks.len() as u32 - 1);
        let block = self.blocks.back_mut().expect("a block has room");
        let slot = Slot { index, block: number, offset: block.bytes.len() as u32 };
        vote.put(value, &mut block.bytes);
        block.end = block.end.max(index + 1);
        let position = self.position(index);
        match self.slots.get_mut(position) {
            Some(old) if old.index == index => *old = slot,
            Some(_) => self.slots.insert(position, slot),
            None => self.slots.push_back(slot),
        }
        bytes
    }

    /// Appends votes of `from..end` to `page` until it holds `page_bytes`. Returns the index up to
    /// which none is left out.
    pub fn page(&self, from: u64, end: u64, page_bytes: usize, page: &mut Vec<u8>) -> u64 {
        for slot in self.slots.range(self.position(from)..).take_while(|slot| slot.index < end) {
            if page.len() >= page_bytes {
                return slot.index;
            }
            let (vote, value) = self.read(slot);
            vote.put(value, page);
        }
        end
    }

    /// Drops the votes below `mark`, which must be chosen. Returns the bytes that this frees.
    pub fn collect(&mut self, mark: u64, pool: &mut Pool) -> usize {
        self.collected = self.collected.max(mark);
        self.chosen = self.chosen.max(mark);
        self.evict(mark, pool)
    }

    /// Takes the votes below `mark`, which must be chosen, out of memory. Returns their bytes.
    pub fn evict(&mut self, mark: u64, pool: &mut Pool) -> usize {
        self.evicted = self.evicted.max(mark);
        self.slots.drain(..self.position(mark));
        let mut freed = 0;
        while let Some(block) = self.blocks.pop_front_if(|block| block.end <= mark) {
            self.first_block = self.first_block.wrapping_add(1);
            freed += block.bytes.len();
            pool.give(block.bytes);
        }
        freed
    }

    pub fn shrink(&mut self) {
        self.slots.shrink_to_fit();
    }
}
