//! What a database keeps beside its table, in step with the heads of its entries: the large collections and
//! the index of deadlines. Like the table, it is made of segments that can go to different executors.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use triomphe::Arc;

use super::collection::Collection;
use super::deadlines::Deadlines;
use super::entry::Head;
use super::hasher::{SEGMENTS, segment_of};
use super::tree::Probe;

type Large = imbl::HashMap<Arc<[u8]>, Arc<Collection>>;

/// The large collections at one moment.
pub(super) struct FrozenLarge(Vec<Large>);

#[derive(Default)]
struct Segment {
    marked: usize,
    large: Large,
    large_bytes: usize,
    deadlines: Deadlines,
}

pub(super) struct Side {
    /// All of them, or in a part those from `first` on. A part is asked only about its own keys.
    segments: Vec<Segment>,
    first: usize,
    /// How many entries have a head. While none has, a write need not look at what it replaces.
    pub marked: usize,
    /// These too are over all segments.
    large_count: usize,
    memory_bytes: usize,
    earliest_ms: Option<u64>,
}

impl FrozenLarge {
    /// `key` is that of a large collection.
    pub fn get(&self, key: &[u8]) -> &Collection {
        &self.0[segment_of(key)][key]
    }
}

impl Segment {
    fn memory_bytes(&self) -> usize {
        self.large_bytes + self.deadlines.memory_bytes()
    }
}

impl Default for Side {
    fn default() -> Side {
        Side::of((0..SEGMENTS).map(|_| Segment::default()).collect(), 0)
    }
}

impl Side {
    fn of(segments: Vec<Segment>, first: usize) -> Side {
        let mut side = Side {
            marked: segments.iter().map(|segment| segment.marked).sum(),
            large_count: segments.iter().map(|segment| segment.large.len()).sum(),
            memory_bytes: segments.iter().map(Segment::memory_bytes).sum(),
            earliest_ms: None,
            segments,
            first,
        };
        side.find_earliest();
        side
    }

    /// Moves all its segments to parts, which get so many each.
    pub fn split(&mut self, counts: impl Iterator<Item = usize>) -> Vec<Side> {
        let mut segments = std::mem::replace(self, Side::of(Vec::new(), 0)).segments.into_iter();
        let part = |count| {
            let first = SEGMENTS - segments.len();
            Side::of(segments.by_ref().take(count).collect(), first)
        };
        counts.map(part).collect()
    }

    /// Undoes [`Side::split`].
    pub fn rejoin(&mut self, parts: impl Iterator<Item = Side>) {
        let mut segments = Vec::with_capacity(SEGMENTS);
        parts.for_each(|mut part| segments.append(&mut part.segments));
        *self = Side::of(segments, 0);
    }

    #[inline]
    fn segment(&self, key: &[u8]) -> &Segment {
        &self.segments[segment_of(key) - self.first]
    }

    /// Makes a change to the segment of `key`, and keeps the sums up to date.
    #[inline]
    fn change<T>(&mut self, key: &[u8], change: impl FnOnce(&mut Segment) -> T) -> T {
        let segment = &mut self.segments[segment_of(key) - self.first];
        let (marked, large_count) = (segment.marked, segment.large.len());
        let (memory_bytes, earliest_ms) = (segment.memory_bytes(), segment.deadlines.earliest_ms());
        let outcome = change(segment);
        self.marked = self.marked + segment.marked - marked;
        self.large_count = self.large_count + segment.large.len() - large_count;
        self.memory_bytes = self.memory_bytes + segment.memory_bytes() - memory_bytes;
        if segment.deadlines.earliest_ms() != earliest_ms {
            self.find_earliest();
        }
        outcome
    }

    fn find_earliest(&mut self) {
        self.earliest_ms =
            self.segments.iter().filter_map(|segment| segment.deadlines.earliest_ms()).min();
    }

    /// The head of `key` is being replaced. None stands for a bare string or nothing.
    pub fn replace(&mut self, key: &[u8], old: Option<Head>, new: Option<Head>) {
        if old == new {
            return;
        }
        self.change(key, |segment| {
            segment.marked =
                segment.marked + usize::from(new.is_some()) - usize::from(old.is_some());
            let [old, new] = [old, new].map(Option::unwrap_or_default);
            if old.deadline_ms != new.deadline_ms {
                if let Some(old_ms) = old.deadline_ms {
                    segment.deadlines.remove(old_ms, key);
                }
                if let Some(new_ms) = new.deadline_ms {
                    segment.deadlines.insert(new_ms, key);
                }
            }
            if old.is_large && !new.is_large {
                let old = segment.large.remove(key);
                segment.large_bytes -= old.map_or(0, |old| key.len() + old.memory_bytes());
            }
        });
    }

    /// Holds the large collection of `key`, in place of any other.
    pub fn hold(&mut self, key: &[u8], collection: Arc<Collection>) {
        self.change(key, |segment| {
            segment.large_bytes += key.len() + collection.memory_bytes();
            let old = segment.large.insert(key.into(), collection);
            segment.large_bytes -= old.map_or(0, |old| key.len() + old.memory_bytes());
        });
    }

    #[inline]
    pub fn has_large(&self) -> bool {
        self.large_count > 0
    }

    #[inline]
    pub fn large(&self, key: &[u8]) -> Option<&Arc<Collection>> {
        self.segment(key).large.get(key)
    }

    /// Lets `change` work on the large collection that `key` holds.
    #[inline]
    pub fn change_large<T>(&mut self, key: &[u8], change: impl FnOnce(&mut Collection) -> T) -> T {
        let segment = &mut self.segments[segment_of(key) - self.first];
        let collection = Arc::make_mut(segment.large.get_mut(key).expect("its head says so"));
        let before_bytes = collection.memory_bytes();
        let outcome = change(collection);
        let after_bytes = collection.memory_bytes();
        segment.large_bytes = segment.large_bytes + after_bytes - before_bytes;
        self.memory_bytes = self.memory_bytes + after_bytes - before_bytes;
        outcome
    }

    pub fn freeze_large(&self) -> FrozenLarge {
        FrozenLarge(self.segments.iter().map(|segment| segment.large.clone()).collect())
    }

    /// The search for the deadline of `key`.
    #[inline]
    pub fn probe_deadline(&self, deadline_ms: u64, key: &[u8]) -> Probe<'_> {
        self.segment(key).deadlines.probe(deadline_ms, key)
    }

    /// The earliest deadline, which may have passed.
    #[inline]
    pub fn earliest_ms(&self) -> Option<u64> {
        self.earliest_ms
    }

    pub fn deadline_count(&self) -> usize {
        self.segments.iter().map(|segment| segment.deadlines.len()).sum()
    }

    /// How many deadlines are at or before `now_ms`.
    #[inline]
    pub fn count_due(&self, now_ms: u64) -> usize {
        if self.earliest_ms.is_none_or(|earliest_ms| earliest_ms > now_ms) {
            return 0;
        }
        self.segments.iter().map(|segment| segment.deadlines.count_due(now_ms)).sum()
    }

    /// Takes up to `most` of those deadlines out of the index. Which ones follows from their order over all
    /// segments. Returns their keys as, for each segment, its old index and how many of that have gone.
    pub fn take_due(&mut self, now_ms: u64, most: usize) -> Vec<(Deadlines, usize)> {
        let is_due = |segment: &&mut Segment| {
            segment.deadlines.earliest_ms().is_some_and(|earliest_ms| earliest_ms <= now_ms)
        };
        let mut segments: Vec<&mut Segment> = self.segments.iter_mut().filter(is_due).collect();
        let indexes: Vec<Deadlines> = segments.iter().map(|one| one.deadlines.clone()).collect();
        let counts = count_earliest(&indexes, now_ms, most);
        for (segment, &count) in segments.iter_mut().zip(&counts) {
            self.memory_bytes -= segment.memory_bytes();
            segment.deadlines.remove_first(count);
            self.memory_bytes += segment.memory_bytes();
        }
        self.find_earliest();
        indexes.into_iter().zip(counts).collect()
    }

    #[inline]
    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }
}

/// How many each of `indexes` has among the `most` earliest deadlines up to `now_ms`.
fn count_earliest(indexes: &[Deadlines], now_ms: u64, most: usize) -> Vec<usize> {
    let mut lists: Vec<_> = indexes.iter().map(Deadlines::iter).collect();
    let mut next_of = |position: usize| {
        let deadline = lists[position].next().filter(|deadline| deadline.ms() <= now_ms)?;
        Some(Reverse((deadline, position)))
    };
    let mut heads: BinaryHeap<_> = (0..indexes.len()).filter_map(&mut next_of).collect();
    let mut counts = vec![0; indexes.len()];
    for _ in 0..most {
        let Some(Reverse((_, position))) = heads.pop() else { break };
        counts[position] += 1;
        heads.extend(next_of(position));
    }
    counts
}
