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
    length: usize,
    key_bytes: usize,
    /// Of the branches, the pages' cells, and what those hold outside themselves.
    heap_bytes: usize,
    hasher: Hasher,
}

/// The entries of a [`Table`] at one moment.
pub(super) struct Frozen(Vec<SharedCells>);

impl Default for Table {
    fn default() -> Table {
        let mut heap_bytes = 0;
        let slots = vec![Node::leaf(Vec::new(), &mut heap_bytes)];
        Table { slots, length: 0, key_bytes: 0, heap_bytes, hasher: Hasher::default() }
    }
}

/// How many bits of path lead to `slot`, in a table of `slots`.
fn depth_of(slot: usize, slots: usize) -> u32 {
    let round = slots.next_power_of_two();
    let awaits_split = slot < round / 2 && slot + round / 2 >= slots;
    round.ilog2() - u32::from(awaits_split)
}

impl Table {
    /// The low bits of a hash or path, less one bit where that slot has not been split off yet.
    #[inline]
    fn slot_of(&self, hash: u64) -> usize {
        let mask = self.slots.len().next_power_of_two() - 1;
        let slot = hash as usize & mask;
        if slot < self.slots.len() { slot } else { slot & (mask >> 1) }
    }

    /// The page on `path`, and how many bits of it lead there.
    fn page_on(&self, path: u64) -> (&Page, u32) {
        let slot = self.slot_of(path);
        self.slots[slot].page(path, depth_of(slot, self.slots.len()))
    }

    /// The page of `key`, which is in `slot`, and the count of memory that a change has to keep.
    #[inline(always)]
    fn page_mut(&mut self, slot: usize, key: &[u8], hash: u64) -> (&mut Page, &mut usize) {
        let slots = self.slots.len();
        let page = match &mut self.slots[slot] {
            Node::Leaf(page) => page,
            branch => {
                std::hint::cold_path();
                branch.page_mut(self.hasher.path(key, hash), depth_of(slot, slots))
            }
        };
        (page, &mut self.heap_bytes)
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let hash = self.hasher.hash(key);
        let page = match &self.slots[self.slot_of(hash)] {
            Node::Leaf(page) => page,
            Node::Branch(_) => {
                std::hint::cold_path();
                self.page_on(self.hasher.path(key, hash)).0
            }
        };
        page.get(key, hash)
    }

    #[inline]
    pub fn set(&mut self, key: &[u8], value: &[u8]) {
        let hash = self.hasher.hash(key);
        let slot = self.slot_of(hash);
        let (page, heap_bytes) = self.page_mut(slot, key, hash);
        if page.set(key, hash, value, heap_bytes) {
            self.grow(slot, key, hash);
        }
    }

    /// Extends the value of `key`, which has one.
    pub fn append(&mut self, key: &[u8], tail: &[u8]) {
        let hash = self.hasher.hash(key);
        let (page, heap_bytes) = self.page_mut(self.slot_of(hash), key, hash);
        page.append(key, hash, tail, heap_bytes);
    }

    pub fn remove(&mut self, key: &[u8]) -> bool {
        let (hasher, hash) = (self.hasher, self.hasher.hash(key));
        let slot = self.slot_of(hash);
        let (page, heap_bytes) = self.page_mut(slot, key, hash);
        let was_there = page.remove(key, hash, |key| hasher.hash(key), heap_bytes);
        if was_there {
            self.shrink(slot, key, hash);
        }
        was_there
    }

    #[inline]
    pub fn prefetch(&self, key: &[u8]) {
        let hash = self.hasher.hash(key);
        if let Node::Leaf(page) = &self.slots[self.slot_of(hash)] {
            page.prefetch(hash);
        }
    }

    /// Whether most of its memory lies outside the cells, so that [`Table::prefetch_spill`] pays.
    #[inline]
    pub fn has_large_entries(&self) -> bool {
        self.heap_bytes > self.length * 4 * size_of::<Cell>()
    }

    /// Call it some time after [`Table::prefetch`], as it reads the cell.
    #[inline]
    pub fn prefetch_spill(&self, key: &[u8]) {
        let hash = self.hasher.hash(key);
        if let Node::Leaf(page) = &self.slots[self.slot_of(hash)] {
            page.prefetch_spill(hash);
        }
    }

    #[inline]
    fn tidy(&mut self, slot: usize, key: &[u8], hash: u64) {
        if !self.slots[slot].is_tidy() {
            let (path, depth) = (self.hasher.path(key, hash), depth_of(slot, self.slots.len()));
            self.slots[slot].tidy(path, depth, self.hasher, &mut self.heap_bytes);
        }
    }

    #[cold]
    fn grow(&mut self, slot: usize, key: &[u8], hash: u64) {
        self.length += 1;
        self.key_bytes += key.len();
        self.tidy(slot, key, hash);
        let slots = self.slots.len();
        if self.length > slots * KEYS_PER_SLOT && slots < MAX_SLOTS {
            let depth = slots.ilog2();
            let source = &mut self.slots[slots - (1 << depth)];
            let [staying, moving] =
                std::mem::take(source).split(depth, self.hasher, &mut self.heap_bytes);
            *source = staying;
            self.slots.push(moving);
        }
    }

    /// Undoes the last split at half the load that caused it, so that a table whose size hovers
    /// does neither.
    fn shrink(&mut self, slot: usize, key: &[u8], hash: u64) {
        self.length -= 1;
        self.key_bytes -= key.len();
        self.tidy(slot, key, hash);
        let last = self.slots.len() - 1;
        if self.length < last * KEYS_PER_SLOT / 2 {
            let source = last - (1 << last.ilog2());
            let halves = [source, last].map(|slot| std::mem::take(&mut self.slots[slot]));
            self.slots[source] = Node::join(halves, self.hasher, &mut self.heap_bytes);
            self.slots.pop();
            if last * 4 <= self.slots.capacity() {
                self.slots.shrink_to(last * 2);
            }
        }
    }

    pub fn len(&self) -> usize {
        self.length
    }

    /// The sum of the keys' lengths. Unlike the memory, it is the same in all equal tables.
    pub fn key_bytes(&self) -> usize {
        self.key_bytes
    }

    /// Leaves out old entries and pages that are kept only for the sake of a snapshot.
    #[inline]
    pub fn memory_bytes(&self) -> usize {
        self.heap_bytes + self.slots.capacity() * size_of::<Node>()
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
