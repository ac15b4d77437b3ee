//! A hash table that never pauses, and whose snapshots share its pages instead of copying them.
//!
//! It is made of [`SEGMENTS`] smaller ones, so that it can be taken apart for executors without touching a
//! key. A key's *place* is its path with the bits reversed. Every page holds one range of places, so
//! tables of any size and history can list their keys in the same order.

use std::io;
use std::ops::{ControlFlow, RangeInclusive};

use super::cell::Cell;
use super::hasher::{FAST_MASK, Hasher, SEGMENTS};
use super::page::{Page, SharedCells};
use super::segment::{Counts, Segment};
use super::trie::Node;

/// A snapshot fetches the entry of the cell that is this far ahead.
const DRAIN_LOOK_AHEAD: usize = 8;

#[cfg(test)]
thread_local! {
    /// The pages that [`Table::walk`] has read, and the keys in them.
    pub(super) static WALKED: std::cell::Cell<(usize, usize)> = const { std::cell::Cell::new((0, 0)) };
}

pub(super) struct Table {
    /// All of them, or in a part of a table those from `first` on. A part is asked only about its own keys.
    segments: Vec<Segment>,
    first: usize,
    /// The sums over those segments.
    counts: Counts,
    /// What a segment takes while it is empty. That is left out of the table's memory.
    empty_bytes: usize,
    /// The most that a key and its value have come to at any time when their cell was given its memory.
    longest_entry_bytes: usize,
    hasher: Hasher,
}

/// Where a key most likely is. It is checked when it is used, so the table may change meanwhile.
#[derive(Clone, Copy, Default)]
pub(super) struct Guess {
    segment: u32,
    slot: u32,
    cell: u32,
}

/// A key's page, unless that lies in a trie or in another part.
#[derive(Clone, Copy, Default)]
pub(super) struct Located<'a> {
    page: Option<&'a Page>,
    hash: u64,
    segment: u32,
    slot: u32,
}

impl Located<'_> {
    /// Also fetches that cell into the cache.
    #[inline(always)]
    pub fn guess(&self) -> Guess {
        let cell = self.page.map_or(0, |page| page.guess(self.hash));
        Guess { segment: self.segment, slot: self.slot, cell: cell as u32 }
    }
}

/// The entries of a [`Table`] at one moment.
pub(super) struct Frozen(Vec<SharedCells>);

impl Default for Table {
    fn default() -> Table {
        let segments: Vec<Segment> = (0..SEGMENTS).map(|_| Segment::default()).collect();
        let empty_bytes = segments[0].counts.heap_bytes;
        let (counts, hasher) = (sum(&segments), Hasher::default());
        Table { segments, first: 0, counts, empty_bytes, longest_entry_bytes: 0, hasher }
    }
}

fn sum(segments: &[Segment]) -> Counts {
    let mut counts = Counts::default();
    segments.iter().for_each(|segment| counts.add_change(Counts::default(), segment.counts));
    counts
}

impl Table {
    /// Moves its first `count` segments to a table of their own.
    pub fn split_off(&mut self, count: usize) -> Table {
        let segments: Vec<Segment> = self.segments.drain(..count).collect();
        let part = Table { counts: sum(&segments), segments, ..*self };
        self.first += count;
        self.counts.add_change(part.counts, Counts::default());
        part
    }

    /// Takes back the parts that all of its segments have gone to, one call for each, in the same order.
    pub fn rejoin(&mut self, mut part: Table) {
        assert_eq!(part.first, self.segments.len(), "parts come back in order");
        self.segments.append(&mut part.segments);
        self.first = 0;
        self.longest_entry_bytes = self.longest_entry_bytes.max(part.longest_entry_bytes);
        self.counts.add_change(Counts::default(), part.counts);
    }

    /// The position in `segments` for a hash or a path.
    #[inline(always)]
    fn position(&self, hash: u64) -> usize {
        hash as usize % SEGMENTS - self.first
    }

    #[inline(always)]
    fn segment(&self, hash: u64) -> &Segment {
        &self.segments[self.position(hash)]
    }

    /// The page on `path`, and how many bits of it lead there.
    fn page_on(&self, path: u64) -> (&Page, u32) {
        self.segment(path).page_on(path)
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let hash = self.hasher.hash(key);
        self.segment(hash).page(key, hash, &self.hasher).get(key, hash)
    }

    /// Makes a change to the segment of `hash` that may alter its counts.
    #[inline(never)]
    fn change<T>(&mut self, hash: u64, change: impl FnOnce(&mut Segment, &Hasher) -> T) -> T {
        let position = self.position(hash);
        let segment = &mut self.segments[position];
        let before = segment.counts;
        let outcome = change(segment, &self.hasher);
        self.counts.add_change(before, segment.counts);
        outcome
    }

    #[inline]
    pub fn set(&mut self, key: &[u8], value: &[u8]) {
        let hash = self.hasher.hash(key);
        if !self.overwrite_guessed(self.locate_hash(hash).guess(), key, value) {
            self.longest_entry_bytes = self.longest_entry_bytes.max(key.len() + value.len());
            self.change(hash, |segment, hasher| segment.set(key, hash, value, hasher));
        }
    }

    /// As [`Page::write`].
    pub fn write(&mut self, key: &[u8], offset: usize, new: &[u8]) {
        let hash = self.hasher.hash(key);
        self.change(hash, |segment, hasher| segment.write(key, hash, (offset, new), hasher));
        // It may have been copied, with room to spare beyond its whole length.
        let value_bytes = self.get(key).map_or(0, <[u8]>::len);
        self.longest_entry_bytes = self.longest_entry_bytes.max(key.len() + value_bytes);
    }

    pub fn remove(&mut self, key: &[u8]) -> bool {
        let hash = self.hasher.hash(key);
        self.change(hash, |segment, hasher| segment.remove(key, hash, hasher))
    }

    /// Also fetches the key's tags into the cache. Any key may be given, also one of another part.
    #[inline(always)]
    pub fn locate(&self, key: &[u8]) -> Located<'_> {
        let located = self.locate_hash(self.hasher.hash(key));
        located.page.inspect(|page| page.prefetch_tags(located.hash));
        located
    }

    #[inline(always)]
    fn locate_hash(&self, hash: u64) -> Located<'_> {
        let position = (hash as usize % SEGMENTS).wrapping_sub(self.first);
        let Some(segment) = self.segments.get(position) else { return Located::default() };
        let slot = segment.slot_of(hash);
        let page = segment.slots.get(slot).and_then(Node::only_page);
        Located { page, hash, segment: position as u32, slot: slot as u32 }
    }

    #[inline(always)]
    fn guess(&self, key: &[u8]) -> Guess {
        self.locate_hash(self.hasher.hash(key)).guess()
    }

    #[inline(always)]
    fn guessed(&self, Guess { segment, slot, cell }: Guess) -> Option<&Cell> {
        let node = self.segments.get(segment as usize)?.slots.get(slot as usize)?;
        node.only_page()?.cell(cell as usize)
    }

    /// The value of `key`, if the guess is right.
    #[inline(always)]
    pub fn get_if_guessed(&self, guess: Guess, key: &[u8]) -> Option<&[u8]> {
        self.guessed(guess)?.value_of(key)
    }

    /// Like [`Table::get`], and quicker if the guess is right.
    #[inline(always)]
    pub fn get_guessed(&self, guess: Guess, key: &[u8]) -> Option<&[u8]> {
        self.get_if_guessed(guess, key).or_else(|| {
            std::hint::cold_path();
            self.get(key)
        })
    }

    /// Sets `key` if the guess is right, and its cell's memory suits `value`. Returns whether it has.
    #[inline(always)]
    pub fn overwrite_guessed(&mut self, guess: Guess, key: &[u8], value: &[u8]) -> bool {
        if let Some(segment) = self.segments.get_mut(guess.segment as usize)
            && let Some(page) =
                segment.slots.get_mut(guess.slot as usize).and_then(Node::only_page_mut)
            && let Some(cell) = page.cell_mut(guess.cell as usize)
            && cell.value_of(key).is_some()
        {
            return cell.overwrite(key.len(), value);
        }
        false
    }

    #[inline]
    pub fn prefetch(&self, key: &[u8]) {
        self.guess(key);
    }

    /// Whether most of the memory lies outside the cells, so that prefetching that pays.
    #[inline]
    pub fn has_large_entries(&self) -> bool {
        self.memory_bytes() > self.counts.keys * 5 / 2 * size_of::<Cell>()
    }

    /// Call it some time after the guess, as it reads the cell.
    #[inline]
    pub fn prefetch_guessed_spill(&self, guess: Guess) {
        self.guessed(guess).into_iter().for_each(Cell::prefetch_spill);
    }

    /// No value is longer. One can grow within its cell's spare room, which is under an eighth and 32 bytes.
    pub fn longest_value_bytes(&self) -> usize {
        self.longest_entry_bytes + self.longest_entry_bytes / 8 + size_of::<Cell>()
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
        self.counts.heap_bytes - self.segments.len() * self.empty_bytes
    }

    fn for_each_page<'a>(&'a self, mut visit: impl FnMut(&'a Page)) {
        let slots = self.segments.iter().flat_map(|segment| &segment.slots);
        slots.for_each(|slot| slot.for_each_page(&mut visit));
    }

    /// In no particular order.
    pub fn for_each_key<'a>(&'a self, mut visit: impl FnMut(&'a [u8])) {
        self.for_each_page(|page| page.for_each_key(|key, _| visit(key)));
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
        let mut pages = Vec::new();
        for slot in self.segments.iter_mut().flat_map(|segment| &mut segment.slots) {
            slot.for_each_page_mut(&mut |page| pages.push(page.share()));
        }
        Frozen(pages)
    }

    /// What [`Table::memory_bytes`] should be, from a walk over every cell.
    #[cfg(test)]
    pub fn recount_memory_bytes(&mut self) -> usize {
        let pages = self.freeze().0;
        let mut bytes: usize =
            pages.iter().flat_map(|cells| cells.iter()).map(Cell::heap_bytes).sum();
        self.for_each_page(|page| bytes += page.cell_bytes());
        let slots: usize = self.segments.iter().map(|segment| segment.slots.capacity()).sum();
        let nodes = slots + 2 * self.shape().0;
        bytes + nodes * size_of::<Node>() - SEGMENTS * self.empty_bytes
    }

    /// The number of branches, and of keys in the fullest page.
    #[cfg(test)]
    pub fn shape(&self) -> (usize, usize) {
        let mut lengths = Vec::new();
        self.for_each_page(|page| lengths.push(page.len()));
        let slots: usize = self.segments.iter().map(|segment| segment.slots.len()).sum();
        (lengths.len() - slots, lengths.into_iter().max().unwrap())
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
