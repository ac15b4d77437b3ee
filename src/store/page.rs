//! A small hash table with linear probing, whose cells a snapshot can share.
//!
//! While they are shared, the first few sets go into a list beside them, and only then is the page
//! copied. Copying on the first set would copy nearly the whole store right after a snapshot, and
//! stall the replica. At least a third of the cells are empty, so every probe ends soon.
//!
//! A `heap_bytes` argument is the table's sum of [`Cell::heap_bytes`] over its current entries.

use std::sync::Arc;

use prefetch_index::prefetch_index;

use super::cell::Cell;

const MAX_CHANGES: usize = 32;

/// Cells that a snapshot may share.
pub(super) type SharedCells = Arc<Box<[Cell]>>;

enum Cells {
    Owned(Box<[Cell]>),
    /// With the entries that were set since, each after its hash.
    Shared(SharedCells, Vec<(u64, Cell)>),
}

pub(super) struct Page {
    cells: Cells,
    used: usize,
}

/// A page without cells, which only stands in for one that is being replaced.
impl Default for Page {
    fn default() -> Page {
        Page { cells: Cells::Owned(Box::default()), used: 0 }
    }
}

fn capacity_for(entries: usize) -> usize {
    entries * 2 + 6
}

/// Where probing starts. The low bits of `hash` chose the page, so this takes the high, secret ones.
#[inline]
fn home(hash: u64, capacity: usize) -> usize {
    (((hash >> 32) * capacity as u64) >> 32) as usize
}

/// The first cell from the home of `hash` that is empty or `wanted`.
#[inline(always)]
fn probe(cells: &[Cell], hash: u64, wanted: impl Fn(&Cell) -> bool) -> usize {
    let mut at = home(hash, cells.len());
    while !cells[at].is_empty() && !wanted(&cells[at]) {
        at = if at + 1 == cells.len() { 0 } else { at + 1 };
    }
    at
}

/// The cell of `key`, or the empty one where it would go.
#[inline(always)]
fn find(cells: &[Cell], key: &[u8], hash: u64) -> usize {
    probe(
        cells,
        hash,
        #[inline(always)]
        |cell| cell.holds(key, hash),
    )
}

fn find_change(changes: &[(u64, Cell)], key: &[u8], hash: u64) -> Option<usize> {
    changes.iter().position(|(changed, cell)| *changed == hash && cell.holds(key, hash))
}

impl Page {
    /// A page of `entries`, each with its hash, and room for as many again.
    pub fn new(entries: Vec<(u64, Cell)>) -> Page {
        let used = entries.len();
        let mut cells = vec![Cell::Empty; capacity_for(used)].into_boxed_slice();
        for (hash, cell) in entries {
            cells[probe(&cells, hash, |_| false)] = cell;
        }
        Page { cells: Cells::Owned(cells), used }
    }

    #[inline]
    fn cells(&self) -> &[Cell] {
        match &self.cells {
            Cells::Owned(cells) => cells,
            Cells::Shared(cells, _) => cells,
        }
    }

    /// The cells with all changes in them. They are copied if a snapshot still has them.
    fn own(&mut self) -> &mut Box<[Cell]> {
        if let Cells::Shared(shared, changes) = &mut self.cells {
            let mut cells = std::mem::take(Arc::make_mut(shared));
            for (hash, cell) in changes.drain(..) {
                let at = find(&cells, cell.entry().map_or(&[], |(key, _)| key), hash);
                cells[at] = cell;
            }
            self.cells = Cells::Owned(cells);
        }
        match &mut self.cells {
            Cells::Owned(cells) => cells,
            Cells::Shared(..) => unreachable!("the page was just made private"),
        }
    }

    pub fn share(&mut self) -> SharedCells {
        if let Cells::Shared(shared, changes) = &self.cells
            && changes.is_empty()
        {
            return Arc::clone(shared);
        }
        let shared = Arc::new(std::mem::take(self.own()));
        self.cells = Cells::Shared(Arc::clone(&shared), Vec::new());
        shared
    }

    /// Two cache lines hold the first three or four cells of the probe.
    #[inline]
    pub fn prefetch(&self, hash: u64) {
        let (cells, home) = (self.cells(), home(hash, self.cells().len()));
        prefetch_index(cells, home);
        prefetch_index(cells, home + 2);
    }

    /// The second step, for an entry that does not fit into its cell.
    #[inline]
    pub fn prefetch_spill(&self, hash: u64) {
        self.cells()[probe(self.cells(), hash, |cell| cell.spills(hash))].prefetch_spill();
    }

    #[inline]
    pub fn get(&self, key: &[u8], hash: u64) -> Option<&[u8]> {
        let cell = if let Cells::Shared(_, changes) = &self.cells
            && let Some(at) = find_change(changes, key, hash)
        {
            &changes[at].1
        } else {
            &self.cells()[find(self.cells(), key, hash)]
        };
        cell.entry().map(|(_, value)| value)
    }

    /// Returns whether the key is new. After a new key, the page may be [`Page::is_crowded`].
    #[inline(always)]
    pub fn set(&mut self, key: &[u8], hash: u64, value: &[u8], heap_bytes: &mut usize) -> bool {
        let Cells::Owned(cells) = &mut self.cells else {
            return self.set_shared(key, hash, value, heap_bytes);
        };
        let cell = &mut cells[find(cells, key, hash)];
        let is_new = cell.is_empty();
        cell.set(key, hash, value, heap_bytes);
        self.used += usize::from(is_new);
        is_new
    }

    #[cold]
    fn set_shared(&mut self, key: &[u8], hash: u64, value: &[u8], heap_bytes: &mut usize) -> bool {
        let is_new = self.get(key, hash).is_none();
        match &mut self.cells {
            Cells::Shared(shared, changes)
                if Arc::strong_count(shared) > 1 && changes.len() < MAX_CHANGES =>
            {
                match find_change(changes, key, hash) {
                    Some(at) => changes[at].1.set(key, hash, value, heap_bytes),
                    None => {
                        let mut cell = shared[find(shared, key, hash)].clone();
                        cell.set(key, hash, value, heap_bytes);
                        changes.push((hash, cell));
                    }
                }
                self.used += usize::from(is_new);
                is_new
            }
            _ => {
                self.own();
                self.set(key, hash, value, heap_bytes)
            }
        }
    }

    /// As [`Cell::write`], for a key that is there.
    pub fn write(
        &mut self,
        key: &[u8],
        hash: u64,
        (offset, new): (usize, &[u8]),
        heap_bytes: &mut usize,
    ) {
        let cells = self.own();
        cells[find(cells, key, hash)].write(hash, offset, new, heap_bytes);
    }

    pub fn len(&self) -> usize {
        self.used
    }

    /// The memory of the cells themselves.
    pub fn cell_bytes(&self) -> usize {
        size_of_val(self.cells())
    }

    /// Whether rebuilding the page would halve it.
    pub fn is_sparse(&self) -> bool {
        capacity_for(self.used) * 2 <= self.cells().len()
    }

    /// Whether the page has to be rebuilt before the next [`Page::set`].
    pub fn is_crowded(&self) -> bool {
        self.used * 3 >= self.cells().len() * 2
    }

    pub fn remove(
        &mut self,
        key: &[u8],
        hash: u64,
        hasher: impl Fn(&[u8]) -> u64,
        heap_bytes: &mut usize,
    ) -> bool {
        if self.get(key, hash).is_none() {
            return false;
        }
        self.used -= 1;
        let cells = self.own();
        let mut at = find(cells, key, hash);
        cells[at].replace(Cell::Empty, heap_bytes);
        // The rest of the run is placed again, so that the gap hides none of it.
        loop {
            at = (at + 1) % cells.len();
            let cell = std::mem::take(&mut cells[at]);
            let Some(hash) = cell.hash(&hasher) else { return true };
            cells[probe(cells, hash, |_| false)] = cell;
        }
    }

    /// Visits each key, with a cell that holds it. The value in that cell may be an old one.
    pub fn for_each_key<'a>(&'a self, mut visit: impl FnMut(&'a [u8], &'a Cell)) {
        let cells = self.cells();
        for cell in cells {
            if let Some((key, _)) = cell.entry() {
                visit(key, cell);
            }
        }
        if let Cells::Shared(_, changes) = &self.cells {
            for (hash, cell) in changes {
                if let Some((key, _)) = cell.entry()
                    && cells[find(cells, key, *hash)].is_empty()
                {
                    visit(key, cell);
                }
            }
        }
    }

    /// Takes out every entry, with its hash.
    pub fn take(&mut self, hasher: impl Fn(&[u8]) -> u64) -> Vec<(u64, Cell)> {
        let mut entries = Vec::with_capacity(std::mem::take(&mut self.used));
        let cells = self.own().iter_mut().map(std::mem::take);
        entries.extend(cells.filter_map(|cell| Some((cell.hash(&hasher)?, cell))));
        entries
    }
}
