//! A hash table that never pauses: it grows and shrinks one page at a time (linear hashing), and a
//! snapshot shares its pages instead of copying them.

use std::hash::{BuildHasher, RandomState};
use std::io;

use bpaxos_wire::hash::hash_with_seed;

use super::cell::Cell;
use super::page::{Page, SharedCells};

/// Pages of about 16 KiB: quick to copy after a snapshot, and few enough to share quickly.
const KEYS_PER_PAGE: usize = 256;

pub(super) struct Table {
    pages: Vec<Page>,
    length: usize,
    key_bytes: usize,
    /// Of the pages' cells, and of what those hold outside themselves.
    heap_bytes: usize,
    /// Secret, so that clients cannot aim keys at one page. No reply or digest depends on it.
    seed: u64,
}

/// The entries of a [`Table`] at one moment.
pub(super) struct Frozen(Vec<SharedCells>);

impl Default for Table {
    fn default() -> Table {
        let page = Page::new(Vec::new());
        Table {
            heap_bytes: page.cell_bytes(),
            pages: vec![page],
            length: 0,
            key_bytes: 0,
            seed: RandomState::new().hash_one(0),
        }
    }
}

impl Table {
    #[inline]
    fn hasher(&self) -> impl Fn(&[u8]) -> u64 + use<> {
        let seed = self.seed;
        move |key| hash_with_seed(seed, key)
    }

    /// The low bits of the hash, less one bit where that page has not been split off yet.
    #[inline]
    fn page_of(&self, hash: u64) -> usize {
        let mask = self.pages.len().next_power_of_two() - 1;
        let page = hash as usize & mask;
        if page < self.pages.len() { page } else { page & (mask >> 1) }
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let hash = self.hasher()(key);
        self.pages[self.page_of(hash)].get(key, hash)
    }

    #[inline]
    pub fn set(&mut self, key: &[u8], value: &[u8]) {
        let hash = self.hasher()(key);
        let page = self.page_of(hash);
        if self.pages[page].set(key, hash, value, &mut self.heap_bytes) {
            self.key_bytes += key.len();
            self.grow(page);
        }
    }

    /// Extends the value of `key`, which has one.
    pub fn append(&mut self, key: &[u8], tail: &[u8]) {
        let hash = self.hasher()(key);
        let page = self.page_of(hash);
        self.pages[page].append(key, hash, tail, &mut self.heap_bytes);
    }

    #[inline]
    pub fn prefetch(&self, key: &[u8]) {
        let hash = self.hasher()(key);
        self.pages[self.page_of(hash)].prefetch(hash);
    }

    /// Takes the entries out of a page, which then has to be replaced or dropped.
    fn dismantle(&mut self, page: usize) -> Vec<(u64, Cell)> {
        let hasher = self.hasher();
        self.heap_bytes -= self.pages[page].cell_bytes();
        self.pages[page].take(hasher)
    }

    fn build(&mut self, entries: Vec<(u64, Cell)>) -> Page {
        let page = Page::new(entries);
        self.heap_bytes += page.cell_bytes();
        page
    }

    fn rebuild(&mut self, page: usize) {
        let entries = self.dismantle(page);
        self.pages[page] = self.build(entries);
    }

    #[cold]
    fn grow(&mut self, page: usize) {
        self.length += 1;
        if self.pages[page].is_crowded() {
            self.rebuild(page);
        }
        if self.length > self.pages.len() * KEYS_PER_PAGE {
            let bit = 1 << self.pages.len().ilog2();
            let source = self.pages.len() - bit;
            let mut staying = self.dismantle(source);
            let moving = staying.extract_if(.., |(hash, _)| *hash as usize & bit != 0).collect();
            self.pages[source] = self.build(staying);
            let split_off = self.build(moving);
            self.pages.push(split_off);
        }
    }

    /// Undoes the last split at half the load that caused it, so that a table whose size hovers
    /// does neither.
    fn shrink(&mut self, page: usize) {
        self.length -= 1;
        if self.pages[page].is_sparse() {
            self.rebuild(page);
        }
        let last = self.pages.len() - 1;
        if self.length < last * KEYS_PER_PAGE / 2 {
            let source = last - (1 << last.ilog2());
            let mut entries = self.dismantle(source);
            entries.append(&mut self.dismantle(last));
            self.pages[source] = self.build(entries);
            self.pages.pop();
            if last * 4 <= self.pages.capacity() {
                self.pages.shrink_to(last * 2);
            }
        }
    }

    pub fn remove(&mut self, key: &[u8]) -> bool {
        let hasher = self.hasher();
        let hash = hasher(key);
        let page = self.page_of(hash);
        let was_there = self.pages[page].remove(key, hash, hasher, &mut self.heap_bytes);
        if was_there {
            self.key_bytes -= key.len();
            self.shrink(page);
        }
        was_there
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
        self.heap_bytes + self.pages.capacity() * size_of::<Page>()
    }

    /// In no particular order.
    pub fn for_each_key<'a>(&'a self, mut visit: impl FnMut(&'a [u8])) {
        self.pages.iter().for_each(|page| page.for_each_key(&mut visit));
    }

    pub fn freeze(&mut self) -> Frozen {
        Frozen(self.pages.iter_mut().map(Page::share).collect())
    }

    /// What [`Table::memory_bytes`] should be, from a walk over every cell.
    #[cfg(test)]
    pub fn recount_memory_bytes(&mut self) -> usize {
        let pages = self.freeze().0;
        let cells = pages.iter().flat_map(|cells| cells.iter());
        cells.map(|cell| size_of::<Cell>() + cell.heap_bytes()).sum::<usize>()
            + self.pages.capacity() * size_of::<Page>()
    }
}

impl Frozen {
    /// Visits every entry. Each page is let go once it is done, so later writes need not copy it.
    pub fn drain(self, mut visit: impl FnMut(&[u8], &[u8]) -> io::Result<()>) -> io::Result<()> {
        for page in self.0 {
            for (key, value) in page.iter().filter_map(|cell| cell.entry()) {
                visit(key, value)?;
            }
        }
        Ok(())
    }
}
