//! One of the table's fixed number of segments, which are what executors own.
//!
//! It is a hash table that never pauses: it grows and shrinks one slot at a time (linear hashing). The
//! lowest [`SEGMENT_BITS`] of a key's path choose its segment, and the next ones its slot.

use super::hasher::{FAST_BITS, Hasher, SEGMENT_BITS};
use super::page::Page;
use super::trie::Node;

/// Pages of about 12 KiB: quick to copy after a snapshot, and few enough to share quickly.
const KEYS_PER_SLOT: usize = 256;

/// Past this, a segment grows by the tries in its slots.
const MAX_SLOTS: usize = 1 << (FAST_BITS - SEGMENT_BITS);

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub keys: usize,
    pub key_bytes: usize,
    /// Of the slots, the branches, the pages' cells, and what those hold outside themselves.
    pub heap_bytes: usize,
}

pub(super) struct Segment {
    pub slots: Vec<Node>,
    /// One less than the power of two that the slots are growing towards.
    mask: usize,
    pub counts: Counts,
}

impl Counts {
    /// Adds what has changed from `before` to `after`.
    #[inline]
    pub fn add_change(&mut self, before: Counts, after: Counts) {
        self.keys = self.keys + after.keys - before.keys;
        self.key_bytes = self.key_bytes + after.key_bytes - before.key_bytes;
        self.heap_bytes = self.heap_bytes + after.heap_bytes - before.heap_bytes;
    }
}

impl Default for Segment {
    fn default() -> Segment {
        let mut counts = Counts { heap_bytes: size_of::<Node>(), ..Counts::default() };
        let slots = vec![Node::leaf(Vec::new(), &mut counts.heap_bytes)];
        Segment { slots, mask: 0, counts }
    }
}

impl Segment {
    /// The bits of a hash or path above the segment's, less one where that slot has not been split off yet.
    #[inline(always)]
    pub fn slot_of(&self, hash: u64) -> usize {
        let slot = (hash >> SEGMENT_BITS) as usize & self.mask;
        std::hint::select_unpredictable(slot < self.slots.len(), slot, slot & (self.mask >> 1))
    }

    /// How many bits of path lead to `slot`. One that has yet to be split in this round has one fewer.
    fn depth_of(&self, slot: usize) -> u32 {
        let half = self.mask.div_ceil(2);
        let is_unsplit = (self.slots.len() - half..half).contains(&slot);
        SEGMENT_BITS + self.mask.count_ones() - u32::from(is_unsplit)
    }

    /// The page on `path`, and how many bits of it lead there.
    pub fn page_on(&self, path: u64) -> (&Page, u32) {
        let slot = self.slot_of(path);
        self.slots[slot].page(path, self.depth_of(slot))
    }

    #[inline(always)]
    pub fn page(&self, key: &[u8], hash: u64, hasher: &Hasher) -> &Page {
        self.slots[self.slot_of(hash)].only_page().unwrap_or_else(|| {
            std::hint::cold_path();
            self.page_on(hasher.path(key, hash)).0
        })
    }

    /// The page of `key`, and the count of memory that a change has to keep.
    #[inline]
    fn page_mut(&mut self, key: &[u8], hash: u64, hasher: &Hasher) -> (&mut Page, &mut usize) {
        let slot = self.slot_of(hash);
        let depth = self.depth_of(slot);
        let page = match &mut self.slots[slot] {
            Node::Leaf(page) => page,
            branch => branch.page_mut(hasher.path(key, hash), depth),
        };
        (page, &mut self.counts.heap_bytes)
    }

    pub fn set(&mut self, key: &[u8], hash: u64, value: &[u8], hasher: &Hasher) {
        let (page, heap_bytes) = self.page_mut(key, hash, hasher);
        if page.set(key, hash, value, heap_bytes) {
            self.counts.keys += 1;
            self.counts.key_bytes += key.len();
            self.tidy(key, hash, hasher);
        }
    }

    /// As [`Page::write`].
    pub fn write(&mut self, key: &[u8], hash: u64, change: (usize, &[u8]), hasher: &Hasher) {
        let (page, heap_bytes) = self.page_mut(key, hash, hasher);
        page.write(key, hash, change, heap_bytes);
    }

    pub fn remove(&mut self, key: &[u8], hash: u64, hasher: &Hasher) -> bool {
        let (page, heap_bytes) = self.page_mut(key, hash, hasher);
        let was_there = page.remove(key, hash, heap_bytes);
        if was_there {
            self.counts.keys -= 1;
            self.counts.key_bytes -= key.len();
            self.tidy(key, hash, hasher);
        }
        was_there
    }

    /// Resizes what needs it, after `key` has come or gone.
    fn tidy(&mut self, key: &[u8], hash: u64, hasher: &Hasher) {
        let slot = self.slot_of(hash);
        if !self.slots[slot].is_tidy() {
            let (path, depth) = (hasher.path(key, hash), self.depth_of(slot));
            self.slots[slot].tidy(path, depth, *hasher, &mut self.counts.heap_bytes);
        }
        // Splits are undone at half the load that caused them, so a size that hovers causes neither.
        let (keys, slots) = (self.counts.keys, self.slots.len());
        let before_bytes = self.slots.capacity() * size_of::<Node>();
        if keys > slots * KEYS_PER_SLOT && slots < MAX_SLOTS {
            self.split_slot(*hasher);
        } else if keys < (slots - 1) * KEYS_PER_SLOT / 2 {
            self.join_slots(*hasher);
        } else {
            return;
        }
        self.mask = self.slots.len().next_power_of_two() - 1;
        self.counts.heap_bytes += self.slots.capacity() * size_of::<Node>();
        self.counts.heap_bytes -= before_bytes;
    }

    #[cold]
    fn split_slot(&mut self, hasher: Hasher) {
        let bits = self.slots.len().ilog2();
        let source = self.slots.len() - (1 << bits);
        let node = std::mem::take(&mut self.slots[source]);
        let [staying, moving] =
            node.split(SEGMENT_BITS + bits, hasher, &mut self.counts.heap_bytes);
        self.slots[source] = staying;
        self.slots.push(moving);
    }

    #[cold]
    fn join_slots(&mut self, hasher: Hasher) {
        let last = self.slots.len() - 1;
        let source = last - (1 << last.ilog2());
        let halves = [source, last].map(|slot| std::mem::take(&mut self.slots[slot]));
        self.slots[source] = Node::join(halves, hasher, &mut self.counts.heap_bytes);
        self.slots.pop();
        if last * 4 <= self.slots.capacity() {
            self.slots.shrink_to_fit();
        }
    }
}
