//! A hash table that never pauses: it grows one page at a time (linear hashing), and a snapshot
//! shares its pages instead of copying them.

use std::hash::{BuildHasher, RandomState};
use std::io;

use bpaxos_wire::hash::hash_with_seed;

use super::page::{Page, SharedCells};

/// Pages of about 16 KiB: quick to copy after a snapshot, and few enough to share quickly.
const KEYS_PER_PAGE: usize = 256;

pub(super) struct Table {
    pages: Vec<Page>,
    length: usize,
    /// Secret, so that clients cannot aim keys at one page. No reply or digest depends on it.
    seed: u64,
}

/// The entries of a [`Table`] at one moment.
pub(super) struct Frozen(Vec<SharedCells>);

impl Default for Table {
    fn default() -> Table {
        Table {
            pages: vec![Page::new(Vec::new())],
            length: 0,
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
        if self.pages[page].set(key, hash, value) {
            self.grow(page);
        }
    }

    #[inline]
    pub fn prefetch(&self, key: &[u8]) {
        let hash = self.hasher()(key);
        self.pages[self.page_of(hash)].prefetch(hash);
    }

    #[cold]
    fn grow(&mut self, page: usize) {
        let hasher = self.hasher();
        self.length += 1;
        if self.pages[page].is_crowded() {
            self.pages[page] = Page::new(self.pages[page].take(&hasher));
        }
        if self.length > self.pages.len() * KEYS_PER_PAGE {
            let bit = 1 << self.pages.len().ilog2();
            let source = self.pages.len() - bit;
            let mut staying = self.pages[source].take(&hasher);
            let moving = staying.extract_if(.., |(hash, _)| *hash as usize & bit != 0).collect();
            self.pages[source] = Page::new(staying);
            self.pages.push(Page::new(moving));
        }
    }

    pub fn remove(&mut self, key: &[u8]) -> bool {
        let hasher = self.hasher();
        let hash = hasher(key);
        let page = self.page_of(hash);
        let removed = self.pages[page].remove(key, hash, hasher);
        self.length -= usize::from(removed);
        removed
    }

    pub fn len(&self) -> usize {
        self.length
    }

    /// In no particular order.
    pub fn for_each_key<'a>(&'a self, mut visit: impl FnMut(&'a [u8])) {
        self.pages.iter().for_each(|page| page.for_each_key(&mut visit));
    }

    pub fn freeze(&mut self) -> Frozen {
        Frozen(self.pages.iter_mut().map(Page::share).collect())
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
