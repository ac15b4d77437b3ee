//! A small hash table with linear probing, which is copied on its first write after a snapshot.
//!
//! At least a third of the cells are empty, so every probe ends soon.

use std::sync::Arc;

use prefetch_index::prefetch_index;

use super::cell::Cell;

/// Cells that a snapshot may share.
pub(super) type SharedCells = Arc<Box<[Cell]>>;

enum Cells {
    Owned(Box<[Cell]>),
    Shared(SharedCells),
}

pub(super) struct Page {
    cells: Cells,
    used: usize,
}

/// Where probing starts. The low bits of `hash` chose the page, so this takes the high ones.
#[inline]
fn home(hash: u64, capacity: usize) -> usize {
    (((hash >> 32) * capacity as u64) >> 32) as usize
}

/// The first cell from the home of `hash` that is empty or `wanted`.
#[inline]
fn probe(cells: &[Cell], hash: u64, wanted: impl Fn(&Cell) -> bool) -> usize {
    let mut at = home(hash, cells.len());
    while !cells[at].is_empty() && !wanted(&cells[at]) {
        at = if at + 1 == cells.len() { 0 } else { at + 1 };
    }
    at
}

impl Page {
    /// A page of `entries`, each with its hash, and room for as many again.
    pub fn new(entries: Vec<(u64, Cell)>) -> Page {
        let used = entries.len();
        let mut cells = vec![Cell::Empty; used * 2 + 6].into_boxed_slice();
        for (hash, cell) in entries {
            cells[probe(&cells, hash, |_| false)] = cell;
        }
        Page { cells: Cells::Owned(cells), used }
    }

    #[inline]
    fn cells(&self) -> &[Cell] {
        match &self.cells {
            Cells::Owned(cells) => cells,
            Cells::Shared(cells) => cells,
        }
    }

    #[inline]
    fn cells_mut(&mut self) -> &mut [Cell] {
        if matches!(self.cells, Cells::Shared(_)) {
            self.unshare();
        }
        match &mut self.cells {
            Cells::Owned(cells) => cells,
            Cells::Shared(_) => unreachable!("the page was just made private"),
        }
    }

    #[cold]
    fn unshare(&mut self) {
        if let Cells::Shared(shared) = &mut self.cells {
            self.cells = Cells::Owned(std::mem::take(Arc::make_mut(shared)));
        }
    }

    /// Two cache lines hold the first three or four cells of the probe.
    #[inline]
    pub fn prefetch(&self, hash: u64) {
        let (cells, home) = (self.cells(), home(hash, self.cells().len()));
        prefetch_index(cells, home);
        prefetch_index(cells, home + 2);
    }

    pub fn share(&mut self) -> SharedCells {
        let shared = match &mut self.cells {
            Cells::Owned(cells) => Arc::new(std::mem::take(cells)),
            Cells::Shared(shared) => return Arc::clone(shared),
        };
        self.cells = Cells::Shared(Arc::clone(&shared));
        shared
    }

    #[inline]
    pub fn get(&self, key: &[u8], hash: u64) -> Option<&[u8]> {
        let cells = self.cells();
        cells[probe(cells, hash, |cell| cell.holds(key, hash))].entry().map(|(_, value)| value)
    }

    /// Returns whether the key is new. After a new key, the page may be [`Page::is_crowded`].
    #[inline]
    pub fn set(&mut self, key: &[u8], hash: u64, value: &[u8]) -> bool {
        let cells = self.cells_mut();
        let cell = &mut cells[probe(cells, hash, |cell| cell.holds(key, hash))];
        let is_new = cell.is_empty();
        cell.set(key, hash, value);
        self.used += usize::from(is_new);
        is_new
    }

    /// Whether the page has to be rebuilt before the next [`Page::set`].
    pub fn is_crowded(&self) -> bool {
        self.used * 3 >= self.cells().len() * 2
    }

    pub fn remove(&mut self, key: &[u8], hash: u64, hasher: impl Fn(&[u8]) -> u64) -> bool {
        let mut at = probe(self.cells(), hash, |cell| cell.holds(key, hash));
        if self.cells()[at].is_empty() {
            return false;
        }
        self.used -= 1;
        let cells = self.cells_mut();
        cells[at] = Cell::Empty;
        // The rest of the run is placed again, so that the gap hides none of it.
        loop {
            at = (at + 1) % cells.len();
            let cell = std::mem::take(&mut cells[at]);
            let Some(hash) = cell.hash(&hasher) else { return true };
            cells[probe(cells, hash, |_| false)] = cell;
        }
    }

    /// Takes out every entry, with its hash.
    pub fn take(&mut self, hasher: impl Fn(&[u8]) -> u64) -> Vec<(u64, Cell)> {
        let mut entries = Vec::with_capacity(std::mem::take(&mut self.used));
        let cells = self.cells_mut().iter_mut().map(std::mem::take);
        entries.extend(cells.filter_map(|cell| Some((cell.hash(&hasher)?, cell))));
        entries
    }
}
