//! A small hash table whose cells a snapshot can share. Its [`Tags`] tell which cell a key is in.
//!
//! While the cells are shared, the first few sets go into a list beside them, and only then is the page
//! copied. Copying on the first set would copy nearly the whole store right after a snapshot, and
//! stall the replica. At least an eighth of the cells are empty.
//!
//! A `heap_bytes` argument is the segment's sum of [`Cell::heap_bytes`] over its current entries.

use std::sync::Arc;

use prefetch_index::prefetch_index;

use super::cell::Cell;
use super::tags::{BUCKET_CELLS, Tags};

const MAX_CHANGES: usize = 32;

/// Cells that a snapshot may share.
pub(super) type SharedCells = Arc<Box<[Cell]>>;

enum Cells {
    Owned(Box<[Cell]>),
    /// With the entries that were set since, each after its hash. The tags know nothing of those.
    Shared(SharedCells, Vec<(u64, Cell)>),
}

pub(super) struct Page {
    cells: Cells,
    tags: Tags,
    used: usize,
}

/// A page without cells, which only stands in for one that is being replaced.
impl Default for Page {
    fn default() -> Page {
        Page { cells: Cells::Owned(Box::default()), tags: Tags::default(), used: 0 }
    }
}

fn capacity_for(entries: usize) -> usize {
    let cells = entries + entries / 2 + 1;
    if cells <= BUCKET_CELLS { cells } else { cells.next_multiple_of(BUCKET_CELLS) }
}

#[inline(always)]
fn find(tags: &Tags, cells: &[Cell], key: &[u8], hash: u64) -> Option<usize> {
    tags.find(
        hash,
        #[inline(always)]
        |at| cells[at].holds(key, hash),
    )
}

fn find_change(changes: &[(u64, Cell)], key: &[u8], hash: u64) -> Option<usize> {
    changes.iter().position(|(changed, cell)| *changed == hash && cell.holds(key, hash))
}

impl Page {
    /// A page of `entries`, each with its hash, and room for half as many again.
    pub fn new(entries: Vec<(u64, Cell)>) -> Page {
        let used = entries.len();
        let mut cells = vec![Cell::Empty; capacity_for(used)].into_boxed_slice();
        let mut tags = Tags::new(cells.len());
        for (hash, cell) in entries {
            cells[tags.insert(hash)] = cell;
        }
        Page { cells: Cells::Owned(cells), tags, used }
    }

    #[inline]
    fn cells(&self) -> &[Cell] {
        match &self.cells {
            Cells::Owned(cells) => cells,
            Cells::Shared(cells, _) => cells,
        }
    }

    /// The cells with all changes in them, and their tags. They are copied if a snapshot still has them.
    fn own(&mut self) -> (&mut Box<[Cell]>, &mut Tags) {
        if let Cells::Shared(shared, changes) = &mut self.cells {
            let mut cells = std::mem::take(Arc::make_mut(shared));
            for (hash, cell) in changes.drain(..) {
                let key = cell.entry().map_or(&[][..], |(key, _)| key);
                let at = find(&self.tags, &cells, key, hash);
                cells[at.unwrap_or_else(|| self.tags.insert(hash))] = cell;
            }
            self.cells = Cells::Owned(cells);
        }
        match &mut self.cells {
            Cells::Owned(cells) => (cells, &mut self.tags),
            Cells::Shared(..) => unreachable!("the page was just made private"),
        }
    }

    pub fn share(&mut self) -> SharedCells {
        if let Cells::Shared(shared, changes) = &self.cells
            && changes.is_empty()
        {
            return Arc::clone(shared);
        }
        let shared = Arc::new(std::mem::take(self.own().0));
        self.cells = Cells::Shared(Arc::clone(&shared), Vec::new());
        shared
    }

    #[inline(always)]
    pub fn prefetch_tags(&self, hash: u64) {
        self.tags.prefetch(hash);
    }

    /// Fetches the cell that most likely holds the key with `hash`, and returns its position.
    #[inline(always)]
    pub fn guess(&self, hash: u64) -> usize {
        let position = self.tags.guess(hash);
        prefetch_index(self.cells(), position);
        position
    }

    /// The cell at `position`, unless a change since the last snapshot may have outdated it.
    #[inline(always)]
    pub fn cell(&self, position: usize) -> Option<&Cell> {
        match &self.cells {
            Cells::Owned(cells) => cells.get(position),
            Cells::Shared(cells, changes) if changes.is_empty() => cells.get(position),
            Cells::Shared(..) => None,
        }
    }

    /// The same, unless the cells are shared.
    #[inline(always)]
    pub fn cell_mut(&mut self, position: usize) -> Option<&mut Cell> {
        match &mut self.cells {
            Cells::Owned(cells) => cells.get_mut(position),
            Cells::Shared(..) => None,
        }
    }

    #[inline]
    pub fn get(&self, key: &[u8], hash: u64) -> Option<&[u8]> {
        let cell = if let Cells::Shared(_, changes) = &self.cells
            && let Some(at) = find_change(changes, key, hash)
        {
            &changes[at].1
        } else {
            &self.cells()[find(&self.tags, self.cells(), key, hash)?]
        };
        cell.entry().map(|(_, value)| value)
    }

    /// Returns whether the key is new. After a new key, the page may be [`Page::is_crowded`].
    pub fn set(&mut self, key: &[u8], hash: u64, value: &[u8], heap_bytes: &mut usize) -> bool {
        let cell = match &mut self.cells {
            Cells::Shared(shared, changes)
                if Arc::strong_count(shared) > 1 && changes.len() < MAX_CHANGES =>
            {
                let at = find_change(changes, key, hash).unwrap_or_else(|| {
                    let old = find(&self.tags, shared, key, hash);
                    changes.push((hash, old.map_or(Cell::Empty, |at| shared[at].clone())));
                    changes.len() - 1
                });
                &mut changes[at].1
            }
            Cells::Shared(..) => {
                self.own();
                return self.set(key, hash, value, heap_bytes);
            }
            Cells::Owned(cells) => {
                let at = find(&self.tags, cells, key, hash);
                &mut cells[at.unwrap_or_else(|| self.tags.insert(hash))]
            }
        };
        let is_new = cell.is_empty();
        if !cell.overwrite(key.len(), value) {
            cell.replace(Cell::new(key, hash, value), heap_bytes);
        }
        self.used += usize::from(is_new);
        is_new
    }

    /// As [`Cell::write`], for a key that is there.
    pub fn write(
        &mut self,
        key: &[u8],
        hash: u64,
        (offset, new): (usize, &[u8]),
        heap_bytes: &mut usize,
    ) {
        let (cells, tags) = self.own();
        if let Some(at) = find(tags, cells, key, hash) {
            cells[at].write(hash, offset, new, heap_bytes);
        }
    }

    pub fn len(&self) -> usize {
        self.used
    }

    /// The memory of the cells themselves, and of their tags.
    pub fn cell_bytes(&self) -> usize {
        size_of_val(self.cells()) + self.tags.memory_bytes()
    }

    /// Whether rebuilding the page would halve it.
    pub fn is_sparse(&self) -> bool {
        capacity_for(self.used) * 2 <= self.cells().len()
    }

    /// Whether the page has to be rebuilt before the next [`Page::set`].
    pub fn is_crowded(&self) -> bool {
        self.used * 8 >= self.cells().len() * 7
    }

    pub fn remove(&mut self, key: &[u8], hash: u64, heap_bytes: &mut usize) -> bool {
        // Removing an absent key copies no shared cells.
        if matches!(self.cells, Cells::Shared(..)) && self.get(key, hash).is_none() {
            return false;
        }
        let (cells, tags) = self.own();
        let Some(at) = find(tags, cells, key, hash) else { return false };
        cells[at].replace(Cell::Empty, heap_bytes);
        tags.remove(hash, at);
        self.used -= 1;
        true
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
                    && find(&self.tags, cells, key, *hash).is_none()
                {
                    visit(key, cell);
                }
            }
        }
    }

    /// Takes out every entry, with its hash. The page is of no use afterwards.
    pub fn take(&mut self, hasher: impl Fn(&[u8]) -> u64) -> Vec<(u64, Cell)> {
        let mut entries = Vec::with_capacity(std::mem::take(&mut self.used));
        let cells = self.own().0.iter_mut().map(std::mem::take);
        entries.extend(cells.filter_map(|cell| Some((cell.hash(&hasher)?, cell))));
        entries
    }
}
