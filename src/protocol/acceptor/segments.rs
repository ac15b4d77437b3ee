//! Which votes each segment of an acceptor's log holds, so that it can drop or read them.

use std::collections::VecDeque;
use std::ops::Range;

#[derive(Clone, Debug, Hash)]
struct Segment {
    number: u64,
    /// For each column, a range around the indexes of its votes.
    spans: Vec<Option<Range<u64>>>,
    votes: u64,
    /// A reader of the file has to find at least this many.
    synced_votes: u64,
    bytes: usize,
}

/// Oldest first. The last one is open.
#[derive(Clone, Debug, Hash)]
pub(super) struct Segments {
    list: VecDeque<Segment>,
    columns: usize,
    /// The segments below this one are on disk to their end.
    whole_below: u64,
    pub bytes: usize,
}

impl Segments {
    pub fn new(columns: usize) -> Segments {
        let mut segments = Segments { list: VecDeque::new(), columns, whole_below: 0, bytes: 0 };
        segments.open(0);
        segments
    }

    pub fn first(&self) -> u64 {
        self.list[0].number
    }

    /// Makes `number` the open segment, unless it is.
    pub fn open(&mut self, number: u64) {
        if self.list.back().is_none_or(|last| last.number != number) {
            let spans = vec![None; self.columns];
            self.list.push_back(Segment { number, spans, votes: 0, synced_votes: 0, bytes: 0 });
        }
    }

    #[inline]
    pub fn add_vote(&mut self, column: usize, index: u64, bytes: usize) {
        let open = self.list.back_mut().expect("a segment is open");
        let span = open.spans[column].get_or_insert(index..index);
        *span = span.start.min(index)..span.end.max(index + 1);
        open.votes += 1;
        open.bytes += bytes;
        self.bytes += bytes;
    }

    /// A write to segment `number` is on disk, and so is all of each segment before it.
    pub fn on_synced(&mut self, number: u64) {
        if std::mem::replace(&mut self.whole_below, number) != number {
            let whole = self.list.iter_mut().take_while(|segment| segment.number < number);
            whole.for_each(|segment| segment.synced_votes = segment.votes);
        }
    }

    /// Every vote so far has been read from the disk.
    pub fn on_replayed(&mut self) {
        let open = self.list.back_mut().expect("a segment is open");
        open.synced_votes = open.votes;
        self.whole_below = open.number;
    }

    /// The votes of `column` below this are all in segments that are whole.
    pub fn stored_mark(&self, column: usize) -> u64 {
        let unfinished = self.list.iter().rev().take_while(|one| one.number >= self.whole_below);
        let starts = unfinished.filter_map(|one| Some(one.spans[column].as_ref()?.start));
        starts.min().unwrap_or(u64::MAX)
    }

    /// Cuts `wanted` to what the first segment with any of it holds. Returns the new end, and each
    /// segment that may have a vote in what is left, with its count of votes.
    pub fn locate(&self, column: usize, wanted: Range<u64>) -> (u64, Vec<(u64, u64)>) {
        let within = |end: u64| {
            let spans =
                self.list.iter().filter_map(move |one| Some((one, one.spans[column].clone()?)));
            spans.filter(move |(_, span)| span.start < end && span.end > wanted.start)
        };
        let end =
            within(wanted.end).next().map_or(wanted.end, |(_, span)| span.end.min(wanted.end));
        (end, within(end).map(|(one, _)| (one.number, one.synced_votes)).collect())
    }

    /// Lets go of the oldest segments while all their votes are below the `collected` mark of their
    /// column. Returns how many.
    pub fn drop_collected(&mut self, collected: impl Fn(usize) -> u64) -> usize {
        let is_collected = |segment: &&Segment| {
            let mut spans = segment.spans.iter().enumerate();
            spans.all(|(column, span)| {
                span.as_ref().is_none_or(|span| span.end <= collected(column))
            })
        };
        let count = self.list.range(..self.list.len() - 1).take_while(is_collected).count();
        self.bytes -= self.list.drain(..count).map(|segment| segment.bytes).sum::<usize>();
        count
    }
}
