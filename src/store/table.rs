//! A hash table that never pauses: it grows and shrinks one slot at a time (linear hashing), and a
//! snapshot shares its pages instead of copying them.
//!
//! A key's *place* is its path with the bits reversed. Every page holds one range of places, so
//! tables of any size and history can list their keys in the same order.

use std::io;
use std::ops::{ControlFlow, RangeInclusive};

use super::cell::Cell;
use super::hasher::{FAST_BITS, FAST_MASK, Hasher};
use super::page::{Page, SharedCells};
use super::slots::{Counts, Layout, Slots};
use super::trie::Node;

/// A snapshot fetches the entry of the cell that is this far ahead.
const DRAIN_LOOK_AHEAD: usize = 8;

/// Pages of about 16 KiB: quick to copy after a snapshot, and few enough to share quickly.
const KEYS_PER_SLOT: usize = 256;

/// Past this, the table grows by the tries in its slots.
const MAX_SLOTS: usize = 1 << FAST_BITS;

#[cfg(test)]
thread_local! {
    /// The pages that [`Table::walk`] has read, and the keys in them.
    pub(super) static WALKED: std::cell::Cell<(usize, usize)> = const { std::cell::Cell::new((0, 0)) };
}

pub(super) struct Table {
    slots: Vec<Node>,
    counts: Counts,
    hasher: Hasher,
}

/// The entries of a [`Table`] at one moment.
pub(super) struct Frozen(Vec<SharedCells>);

impl Default for Table {
    fn default() -> Table {
        let mut counts = Counts::default();
        let slots = vec![Node::leaf(Vec::new(), &mut counts.heap_bytes)];
        Table { slots, counts, hasher: Hasher::default() }
    }
}

impl Table {
    #[inline]
    fn layout(&self) -> Layout {
        Layout::new(self.slots.len())
    }

    /// The page on `path`, and how many bits of it lead there.
    fn page_on(&self, path: u64) -> (&Page, u32) {
        let slot = self.layout().slot_of(path);
        self.slots[slot].page(path, self.layout().depth_of(slot))
    }

    #[inline(always)]
    fn node(&self, hash: u64) -> &Node {
        &self.slots[self.layout().slot_of(hash)]
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let hash = self.hasher.hash(key);
        self.layout().page(self.node(hash), key, hash, &self.hasher).get(key, hash)
    }

    /// Makes a change to `key` that returns whether a key came or went.
    #[inline(always)]
    fn change(&mut self, key: &[u8], change: impl FnOnce(&mut Slots<'_>, u64) -> bool) -> bool {
        let (layout, Table { slots, counts, hasher }) = (self.layout(), &mut *self);
        let mut all = Slots { nodes: slots, first: 0, layout, hasher, counts: *counts };
        let is_resized = change(&mut all, hasher.hash(key));
        *counts = all.counts;
        if is_resized {
            self.rebalance();
        }
        is_resized
    }

    #[inline]
    pub fn set(&mut self, key: &[u8], value: &[u8]) {
        self.change(key, |all, hash| all.set(key, hash, value));
    }

    /// As [`Page::write`].
    pub fn write(&mut self, key: &[u8], offset: usize, new: &[u8]) {
        self.change(key, |all, hash| {
            all.write(key, hash, offset, new);
            false
        });
    }

    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.change(key, |all, hash| all.remove(key, hash))
    }

    /// Splits the slots into the `count` ranges of [`Layout::range_of`], for as long as `work` runs.
    pub fn lend(&mut self, count: usize, work: impl FnOnce(&mut [Slots<'_>])) {
        let (layout, before) = (self.layout(), self.counts);
        let (mut rest, mut next, hasher) = (&mut self.slots[..], 0, &self.hasher);
        let range = |range: usize| {
            let first = std::mem::replace(&mut next, layout.end_of(range, count));
            let nodes =
                rest.split_off_mut(..next - first).expect("the ranges end at the last slot");
            Slots { nodes, first, layout, hasher, counts: before }
        };
        let mut ranges: Vec<Slots<'_>> = (0..count).map(range).collect();
        work(&mut ranges);
        ranges.iter().for_each(|range| self.counts.add_change(before, range.counts));
        self.rebalance();
    }

    #[inline]
    pub fn prefetch(&self, key: &[u8]) {
        let hash = self.hasher.hash(key);
        if let Node::Leaf(page) = self.node(hash) {
            page.prefetch(hash);
        }
    }

    #[inline]
    pub fn has_large_entries(&self) -> bool {
        self.counts.has_large_entries()
    }

    /// Call it some time after [`Table::prefetch`], as it reads the cell.
    #[inline]
    pub fn prefetch_spill(&self, key: &[u8]) {
        let hash = self.hasher.hash(key);
        if let Node::Leaf(page) = self.node(hash) {
            page.prefetch_spill(hash);
        }
    }

    /// Splits slots, or undoes splits at half the load that caused them, so that a table whose size
    /// hovers does neither.
    #[cold]
    fn rebalance(&mut self) {
        let Table { slots, counts: Counts { keys, heap_bytes, .. }, hasher } = self;
        while *keys > slots.len() * KEYS_PER_SLOT && slots.len() < MAX_SLOTS {
            let depth = slots.len().ilog2();
            let source = slots.len() - (1 << depth);
            let [staying, moving] =
                std::mem::take(&mut slots[source]).split(depth, *hasher, heap_bytes);
            slots[source] = staying;
            slots.push(moving);
        }
        while *keys < (slots.len() - 1) * KEYS_PER_SLOT / 2 {
            let last = slots.len() - 1;
            let source = last - (1 << last.ilog2());
            let halves = [source, last].map(|slot| std::mem::take(&mut slots[slot]));
            slots[source] = Node::join(halves, *hasher, heap_bytes);
            slots.pop();
            if last * 4 <= slots.capacity() {
                slots.shrink_to(last * 2);
            }
        }
    }

    pub fn len(&self) -> usize {
        self.counts.keys
    }

    /// The sum of the keys' lengths. Unlike the memory, it is the same in all equal tables.
    pub fn key_bytes(&self) -> usize {
        self.counts.key_bytes
    }

    /// Leaves out old entries and pages that are kept only for the sake of a snapshot.
    #[inline]
    pub fn memory_bytes(&self) -> usize {
        self.counts.heap_bytes + self.slots.capacity() * size_of::<Node>()
    }

    /// In no particular order.
    pub fn for_each_key<'a>(&'a self, mut visit: impl FnMut(&'a [u8])) {
        for slot in &self.slots {
            slot.for_each_page(&mut |page| page.for_each_key(|key, _| visit(key)));
        }
    }

    /// Visits the keys in `places`, in the order of their places and then of their bytes. It reads
    /// every slot on the way, so the caller bounds its work by the width of `places`.
    pub fn walk<'a, Stop>(
        &'a self,
        places: RangeInclusive<u64>,
        mut visit: impl FnMut(u64, &'a [u8]) -> ControlFlow<Stop>,
    ) -> ControlFlow<Stop> {
        let (mut next, mut keys) = (Some(*places.start()), Vec::new());
        let coarse = |hash: u64| (hash & FAST_MASK).reverse_bits();
        while let Some(start) = next.filter(|start| start <= places.end()) {
            let (page, depth) = self.page_on(start.reverse_bits());
            #[cfg(test)]
            WALKED.set((WALKED.get().0 + 1, WALKED.get().1 + page.len()));
            let first = coarse(start.reverse_bits());
            keys.clear();
            keys.reserve(page.len());
            page.for_each_key(|key, cell| {
                let hash = cell.hash(|key| self.hasher.hash(key)).unwrap_or_default();
                keys.extend(Some((coarse(hash), key, hash)).filter(|(place, ..)| *place >= first));
            });
            keys.sort_unstable_by_key(|(place, ..)| *place);
            // The rest of a place costs a SipHash, so it waits until the walk gets there.
            for run in keys.chunk_by_mut(|one, other| one.0 == other.0) {
                for (place, key, hash) in run.iter_mut() {
                    *place = self.hasher.path(key, *hash).reverse_bits();
                }
                run.sort_unstable();
                for &(place, key, _) in run.iter().filter(|(place, ..)| places.contains(place)) {
                    visit(place, key)?;
                }
            }
            next = (start | u64::MAX >> depth).checked_add(1);
        }
        ControlFlow::Continue(())
    }

    pub fn freeze(&mut self) -> Frozen {
        let mut pages = Vec::with_capacity(self.slots.len());
        for slot in &mut self.slots {
            slot.for_each_page_mut(&mut |page| pages.push(page.share()));
        }
        Frozen(pages)
    }

    /// What [`Table::memory_bytes`] should be, from a walk over every cell.
    #[cfg(test)]
    pub fn recount_memory_bytes(&mut self) -> usize {
        let pages = self.freeze().0;
        let cells = pages.iter().flat_map(|cells| cells.iter());
        let branches = pages.len() - self.slots.len();
        cells.map(|cell| size_of_val(cell) + cell.heap_bytes()).sum::<usize>()
            + (self.slots.capacity() + 2 * branches) * size_of::<Node>()
    }

    /// The number of branches, and of keys in the fullest page.
    #[cfg(test)]
    pub fn shape(&self) -> (usize, usize) {
        let mut lengths = Vec::new();
        self.slots.iter().for_each(|slot| slot.for_each_page(&mut |page| lengths.push(page.len())));
        (lengths.len() - self.slots.len(), lengths.into_iter().max().unwrap())
    }
}

impl Frozen {
    /// Visits every entry. Each page is let go once it is done, so later writes need not copy it.
    pub fn drain(self, mut visit: impl FnMut(&[u8], &[u8]) -> io::Result<()>) -> io::Result<()> {
        for page in self.0 {
            for (at, cell) in page.iter().enumerate() {
                page.get(at + DRAIN_LOOK_AHEAD).into_iter().for_each(Cell::prefetch_spill);
                cell.entry().map_or(Ok(()), |(key, value)| visit(key, value))?;
            }
        }
        Ok(())
    }
}
