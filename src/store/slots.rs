//! A range of the table's slots, and the changes to one key that stay within its slot.
//!
//! The table has all slots in one range, and lends several ranges to executors. Nothing here moves a key
//! from one slot to another, so ranges can be changed side by side.

use super::hasher::Hasher;
use super::page::Page;
use super::trie::Node;

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub keys: usize,
    pub key_bytes: usize,
    /// Of the branches, the pages' cells, and what those hold outside themselves.
    pub heap_bytes: usize,
}

/// Where the keys go in a table of so many slots.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    slots: usize,
    /// One less than the power of two that the table is growing towards.
    mask: usize,
}

/// It shares no cache line with another, as executors change their counts.
#[repr(align(128))]
pub(super) struct Slots<'a> {
    pub nodes: &'a mut [Node],
    /// The slot of the first node.
    pub first: usize,
    pub layout: Layout,
    pub hasher: &'a Hasher,
    /// Those of the whole table, with the changes in this range.
    pub counts: Counts,
}

impl Counts {
    /// Adds what has changed from `before` to `after`.
    pub fn add_change(&mut self, before: Counts, after: Counts) {
        self.keys = self.keys + after.keys - before.keys;
        self.key_bytes = self.key_bytes + after.key_bytes - before.key_bytes;
        self.heap_bytes = self.heap_bytes + after.heap_bytes - before.heap_bytes;
    }

    /// Whether most of the memory lies outside the cells, so that prefetching that pays.
    #[inline]
    pub fn has_large_entries(&self) -> bool {
        self.heap_bytes > self.keys * 4 * size_of::<super::cell::Cell>()
    }
}

impl Layout {
    #[inline]
    pub fn new(slots: usize) -> Layout {
        Layout { slots, mask: slots.next_power_of_two() - 1 }
    }

    /// The low bits of a hash or path, less one bit where that slot has not been split off yet.
    #[inline]
    pub fn slot_of(self, hash: u64) -> usize {
        let slot = hash as usize & self.mask;
        if slot < self.slots { slot } else { slot & (self.mask >> 1) }
    }

    /// The slots that have yet to be split in this round, and so hold twice as many keys.
    #[inline]
    fn unsplit(self) -> std::ops::Range<usize> {
        let half = self.mask.div_ceil(2);
        (self.slots - half).min(half)..half
    }

    /// How many bits of path lead to `slot`.
    pub fn depth_of(self, slot: usize) -> u32 {
        self.mask.count_ones() - u32::from(self.unsplit().contains(&slot))
    }

    /// Which of `count` ranges with equally many keys holds `slot`.
    #[inline]
    pub fn range_of(self, slot: usize, count: usize) -> usize {
        let unsplit = self.unsplit();
        let weight = slot + slot.clamp(unsplit.start, unsplit.end) - unsplit.start;
        (weight * count) >> self.mask.trailing_ones()
    }

    /// The first slot that lies beyond `range`.
    pub fn end_of(self, range: usize, count: usize) -> usize {
        let (mut low, mut high) = (0, self.slots);
        while low < high {
            let middle = low.midpoint(high);
            if self.range_of(middle, count) > range { high = middle } else { low = middle + 1 }
        }
        low
    }

    /// The page of `key` in `node`, which is that of its slot.
    #[inline(always)]
    pub fn page<'a>(self, node: &'a Node, key: &[u8], hash: u64, hasher: &Hasher) -> &'a Page {
        match node {
            Node::Leaf(page) => page,
            branch => {
                std::hint::cold_path();
                branch.page(hasher.path(key, hash), self.depth_of(self.slot_of(hash))).0
            }
        }
    }
}

impl Slots<'_> {
    #[inline(always)]
    fn node(&self, hash: u64) -> &Node {
        &self.nodes[self.layout.slot_of(hash) - self.first]
    }

    /// The page of `key`, and the count of memory that a change has to keep.
    #[inline(always)]
    fn page_mut(&mut self, key: &[u8], hash: u64) -> (&mut Page, &mut usize) {
        let slot = self.layout.slot_of(hash);
        let page = match &mut self.nodes[slot - self.first] {
            Node::Leaf(page) => page,
            branch => {
                std::hint::cold_path();
                branch.page_mut(self.hasher.path(key, hash), self.layout.depth_of(slot))
            }
        };
        (page, &mut self.counts.heap_bytes)
    }

    #[inline]
    pub fn get(&self, key: &[u8], hash: u64) -> Option<&[u8]> {
        self.layout.page(self.node(hash), key, hash, self.hasher).get(key, hash)
    }

    /// Returns whether the key is new.
    #[inline(always)]
    pub fn set(&mut self, key: &[u8], hash: u64, value: &[u8]) -> bool {
        let (page, heap_bytes) = self.page_mut(key, hash);
        let is_new = page.set(key, hash, value, heap_bytes);
        if is_new {
            self.counts.keys += 1;
            self.counts.key_bytes += key.len();
            self.tidy(key, hash);
        }
        is_new
    }

    /// As [`Page::write`].
    pub fn write(&mut self, key: &[u8], hash: u64, offset: usize, new: &[u8]) {
        let (page, heap_bytes) = self.page_mut(key, hash);
        page.write(key, hash, (offset, new), heap_bytes);
    }

    pub fn remove(&mut self, key: &[u8], hash: u64) -> bool {
        let hasher = self.hasher;
        let (page, heap_bytes) = self.page_mut(key, hash);
        let was_there = page.remove(key, hash, |key| hasher.hash(key), heap_bytes);
        if was_there {
            self.counts.keys -= 1;
            self.counts.key_bytes -= key.len();
            self.tidy(key, hash);
        }
        was_there
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        if let Node::Leaf(page) = self.node(hash) {
            page.prefetch(hash);
        }
    }

    /// Call it some time after [`Slots::prefetch`], as it reads the cell.
    #[inline]
    pub fn prefetch_spill(&self, hash: u64) {
        if let Node::Leaf(page) = self.node(hash) {
            page.prefetch_spill(hash);
        }
    }

    #[cold]
    fn tidy(&mut self, key: &[u8], hash: u64) {
        let slot = self.layout.slot_of(hash);
        let node = &mut self.nodes[slot - self.first];
        if !node.is_tidy() {
            let (path, depth) = (self.hasher.path(key, hash), self.layout.depth_of(slot));
            node.tidy(path, depth, *self.hasher, &mut self.counts.heap_bytes);
        }
    }
}

#[test]
fn ranges_follow_each_other_and_get_equally_many_hashes() {
    for (slots, count) in (1..300).flat_map(|slots| [1, 2, 3, 7].map(|count| (slots, count))) {
        let (layout, mut hashes) = (Layout::new(slots), vec![0usize; count]);
        for slot in (0..=layout.mask).map(|hash| layout.slot_of(hash as u64)) {
            let range = layout.range_of(slot, count);
            let start = range.checked_sub(1).map_or(0, |before| layout.end_of(before, count));
            assert!((start..layout.end_of(range, count)).contains(&slot));
            hashes[range] += 1;
        }
        assert!(hashes.iter().all(|own| own.abs_diff((layout.mask + 1) / count) <= 2));
    }
}
