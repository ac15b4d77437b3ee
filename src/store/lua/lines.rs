//! A set of cache lines at the start of the interpreter's memory.

use std::ops::{BitOrAssign, Range};

pub(super) const LINE_BYTES: usize = 64;
const WORD_BITS: usize = u64::BITS as usize;
const WORDS: usize = 32;

/// A set has only lines below this number. The libraries and the prelude take about two thirds of them.
pub(super) const COVERED_LINES: usize = WORDS * WORD_BITS;

#[derive(Clone, Copy, Default)]
pub(super) struct Lines([u64; WORDS]);

impl Lines {
    pub const ALL: Lines = Lines([u64::MAX; WORDS]);

    #[inline]
    pub fn is_all(&self) -> bool {
        self.0.iter().all(|word| *word == u64::MAX)
    }

    /// Adds every line that has one of the bytes at these `offsets`.
    #[inline]
    pub fn insert(&mut self, offsets: Range<usize>) {
        let end = offsets.end.div_ceil(LINE_BYTES).min(COVERED_LINES);
        let mut line = offsets.start / LINE_BYTES;
        while line < end {
            let count = (end - line).min(WORD_BITS - line % WORD_BITS);
            self.0[line / WORD_BITS] |= u64::MAX >> (WORD_BITS - count) << (line % WORD_BITS);
            line += count;
        }
    }

    /// Calls `visit` with the number of each of its lines that is below `end`.
    #[inline]
    pub fn for_each_below(&self, end: usize, mut visit: impl FnMut(usize)) {
        for (at, mut word) in self.0.iter().copied().enumerate() {
            while word != 0 {
                let line = at * WORD_BITS + word.trailing_zeros() as usize;
                if line >= end {
                    return;
                }
                visit(line);
                word &= word - 1;
            }
        }
    }
}

impl BitOrAssign<&Lines> for Lines {
    #[inline]
    fn bitor_assign(&mut self, other: &Lines) {
        self.0.iter_mut().zip(&other.0).for_each(|(own, other)| *own |= other);
    }
}

#[test]
fn a_set_has_just_the_lines_of_the_bytes_that_it_was_given() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut lines = Lines::default();
    let mut model = std::collections::BTreeSet::new();
    for _ in 0..100 {
        let start = random.usize(..COVERED_LINES * LINE_BYTES + 1000);
        let offsets = start..start + random.usize(1..400) * random.usize(1..3).pow(4);
        let mut added = Lines::default();
        added.insert(offsets.clone());
        lines |= &added;
        model.extend(offsets.map(|offset| offset / LINE_BYTES));
        let end = random.usize(..2 * COVERED_LINES);
        let mut listed = Vec::new();
        lines.for_each_below(end, |line| listed.push(line));
        assert!(listed.iter().eq(model.range(..end.min(COVERED_LINES))));
    }
}
