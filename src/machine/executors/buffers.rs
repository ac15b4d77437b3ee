//! What goes into a state machine and what comes out, for many commands at a time.

use std::ops::Range;

use bpaxos_wire::bytes::{append, copy};
use bpaxos_wire::request::Run;

/// Each result is held after its length in this many bytes, as in a [`Run`].
const LENGTH_BYTES: usize = 2;
const ONE_BYTE_STRIDE: usize = LENGTH_BYTES + 1;

/// Where a command lies in its buffer.
#[derive(Clone, Copy, Default)]
pub(crate) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    #[inline]
    pub fn new(start: usize, length: usize) -> Span {
        Span { start: start as u32, end: (start + length) as u32 }
    }

    #[inline]
    pub(super) fn of(self, bytes: &[u8]) -> &[u8] {
        &bytes[self.start as usize..self.end as usize]
    }
}

/// Commands in the order in which they are to run, which is also their order in `bytes`. Other bytes may lie between them.
#[derive(Clone, Copy)]
pub(crate) struct Commands<'a> {
    pub bytes: &'a [u8],
    pub spans: &'a [Span],
}

impl<'a> Commands<'a> {
    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> {
        self.spans.iter().map(move |span| span.of(self.bytes))
    }

    /// Takes off the first `count`, or all if there are fewer.
    #[inline]
    pub fn split_off(&mut self, count: usize) -> Commands<'a> {
        let (first, rest) = self.spans.split_at(count.min(self.spans.len()));
        self.spans = rest;
        Commands { spans: first, ..*self }
    }

    /// From the start of the first to the end of the last.
    fn extent(&self) -> Range<usize> {
        let ends = self.spans.first().zip(self.spans.last());
        ends.map_or(0..0, |(first, last)| first.start as usize..last.end as usize)
    }

    pub(super) fn extent_bytes(&self) -> usize {
        self.extent().len()
    }

    /// Those that start within `limit_bytes` of the first.
    pub(super) fn first_within(mut self, limit_bytes: usize) -> Commands<'a> {
        let end = self.extent().start + limit_bytes;
        self.split_off(self.spans.partition_point(|span| (span.start as usize) < end))
    }

    /// Appends them to `bytes`, with whatever lies between them. Returns their spans in that.
    pub(super) fn copy_to(self, bytes: &mut Vec<u8>) -> impl Iterator<Item = Span> + use<'a> {
        let shift = (bytes.len() as u32).wrapping_sub(self.extent().start as u32);
        bytes.extend_from_slice(&self.bytes[self.extent()]);
        let moved = move |span: &Span| Span {
            start: span.start.wrapping_add(shift),
            end: span.end.wrapping_add(shift),
        };
        self.spans.iter().map(moved)
    }
}

/// The results of consecutive commands. They are laid out so that many can be sent as one [`Run`].
#[derive(Default)]
pub(crate) struct Results {
    bytes: Vec<u8>,
    /// Where each ends. The length before a result is wrong if that is too long for a run.
    ends: Vec<usize>,
}

impl Results {
    #[inline]
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub(super) fn held_bytes(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline(always)]
    pub fn push(&mut self, result: &[u8]) {
        if let [byte] = *result {
            self.bytes.extend_from_slice(&[1, 0, byte]);
        } else {
            self.bytes.extend_from_slice(&(result.len() as u16).to_le_bytes());
            append(&mut self.bytes, result);
        }
        self.ends.push(self.bytes.len());
    }

    /// Adds the result that `write` appends to the buffer that it is given.
    #[inline(always)]
    fn push_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&[0; LENGTH_BYTES]);
        write(&mut self.bytes);
        let length = (self.bytes.len() - start - LENGTH_BYTES) as u16;
        self.bytes[start..][..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
        self.ends.push(self.bytes.len());
    }

    #[inline]
    fn start_of(&self, position: usize) -> usize {
        position.checked_sub(1).map_or(0, |before| self.ends[before])
    }

    #[inline]
    pub fn get(&self, position: usize) -> &[u8] {
        &self.bytes[self.start_of(position) + LENGTH_BYTES..self.ends[position]]
    }

    /// The first of the results at `positions` as a [`Run`], and how many it holds. It ends before one
    /// that is too long for a run, and after the one that takes it to `limit_bytes`.
    #[inline]
    pub fn run(&self, positions: Range<usize>, limit_bytes: usize) -> (&[u8], usize) {
        let start = self.start_of(positions.start);
        let mut end = self.start_of(positions.end);
        let mut count = positions.len();
        if end - start > limit_bytes.min(Run::MAX_ITEM_BYTES) {
            (end, count) = (start, 0);
            for &next_end in &self.ends[positions] {
                if end - start >= limit_bytes || next_end - end > LENGTH_BYTES + Run::MAX_ITEM_BYTES
                {
                    break;
                }
                end = next_end;
                count += 1;
            }
        }
        (&self.bytes[start..end], count)
    }

    /// What each result takes, if that is the same for all.
    pub(super) fn stride_bytes(&self) -> Option<usize> {
        let first = *self.ends.first()?;
        let differences = self.ends.windows(2).map(|pair| (pair[1] - pair[0]) ^ first);
        (differences.fold(0, |all, difference| all | difference) == 0).then_some(first)
    }

    /// Adds `count` results that take `stride_bytes` each. A source has some of them, and their positions.
    pub(super) fn interleave<'a>(
        &mut self,
        (count, stride_bytes): (usize, usize),
        sources: impl Iterator<Item = (&'a Results, &'a [u32])>,
    ) {
        let start = self.bytes.len();
        self.ends.extend((1..count + 1).map(|number| start + number * stride_bytes));
        self.bytes.resize(start + count * stride_bytes, 0);
        let target = &mut self.bytes[start..];
        for (source, positions) in sources {
            // With a length that the compiler knows, the shortest results need no call to copy them.
            match stride_bytes {
                ONE_BYTE_STRIDE => scatter(&source.bytes, positions, ONE_BYTE_STRIDE, target),
                _ => scatter(&source.bytes, positions, stride_bytes, target),
            }
        }
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }
}

#[inline(always)]
fn scatter(source: &[u8], positions: &[u32], stride_bytes: usize, target: &mut [u8]) {
    for (result, &position) in source.chunks_exact(stride_bytes).zip(positions) {
        copy(&mut target[position as usize * stride_bytes..][..stride_bytes], result);
    }
}

/// Takes results in the order of their commands.
pub(crate) type Sink<'a> = dyn FnMut(&Results) + 'a;

/// Gathers results up to a limit, which the last one may pass.
pub(crate) struct Output<'a> {
    pub(super) results: &'a mut Results,
    pub(super) limit_bytes: usize,
    /// Takes the results at the limit. Without it, no more commands may run from there on.
    pub(super) sink: Option<&'a mut Sink<'a>>,
}

impl Output<'_> {
    /// The same output, for a shorter time.
    pub(super) fn reborrow(&mut self) -> Output<'_> {
        let sink = self.sink.as_mut().map(|sink| sink as &mut Sink<'_>);
        Output { results: self.results, limit_bytes: self.limit_bytes, sink }
    }

    /// Returns whether there is room for another.
    #[inline(always)]
    pub fn push(&mut self, result: &[u8]) -> bool {
        self.results.push(result);
        self.has_room() || self.flush()
    }

    /// Like [`Output::push`], for the result that `write` appends to the buffer that it is given.
    #[inline(always)]
    pub fn push_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> bool {
        self.results.push_with(write);
        self.has_room() || self.flush()
    }

    #[inline(always)]
    pub fn has_room(&self) -> bool {
        self.results.held_bytes() < self.limit_bytes
    }

    /// Passes the results on. Returns false if there is no sink for them.
    #[inline(never)]
    pub(super) fn flush(&mut self) -> bool {
        let Some(sink) = &mut self.sink else { return false };
        if self.results.len() > 0 {
            sink(self.results);
        }
        self.results.clear();
        if self.results.capacity_bytes() > 4 * self.limit_bytes {
            *self.results = Results::default();
        }
        true
    }
}

#[test]
fn a_run_ends_at_its_limit_and_before_a_result_that_is_too_long() {
    let mut results = Results::default();
    let lengths = [1, 0, 10, Run::MAX_ITEM_BYTES, Run::MAX_ITEM_BYTES + 1, 3];
    lengths.iter().for_each(|&length| results.push(&vec![7; length]));
    let lengths_in = |positions, limit_bytes| {
        let (run, count) = results.run(positions, limit_bytes);
        let found = Vec::from_iter(Run::new(run).map(<[u8]>::len));
        assert_eq!(found.len(), count);
        found
    };
    assert_eq!(lengths_in(0..6, usize::MAX), lengths[..4]);
    assert_eq!(lengths_in(0..6, 6), lengths[..3]);
    assert_eq!(lengths_in(4..6, usize::MAX), [0; 0]);
    assert_eq!(lengths_in(5..6, 1), [3]);
    assert_eq!([0, 1, 2, 3, 4, 5].map(|position| results.get(position).len()), lengths);
}
