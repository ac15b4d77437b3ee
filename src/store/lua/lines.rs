//! A set of cache lines at the start of the interpreter's memory.

use std::ops::{BitOrAssign, Range};

pub(super) const LINE_BYTES: usize = 64;
const WORD_BITS: usize = u64::BITS as usize;
const WORDS: usize = 32;

/// A set has no lines from this offset on. The libraries and the prelude take about two thirds of it.
pub(super) const COVERED_BYTES: usize = WORDS * WORD_BITS * LINE_BYTES;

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
        let end = offsets.end.min(COVERED_BYTES).div_ceil(LINE_BYTES);
        for line in offsets.start / LINE_BYTES..end {
            self.0[line / WORD_BITS] |= 1 << (line % WORD_BITS);
        }
    }

    /// Calls `visit` with the offset of each of its lines that starts below `end`.
    #[inline]
    pub fn for_each_below(&self, end: usize, mut visit: impl FnMut(usize)) {
        for (at, mut word) in self.0.into_iter().enumerate() {
            while word != 0 {
                let offset = (at * WORD_BITS + word.trailing_zeros() as usize) * LINE_BYTES;
                if offset >= end {
                    return;
                }
                visit(offset);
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
    for _ in 0..300 {
        let start = random.usize(..COVERED_BYTES + 1000);
        let offsets = start..start + random.usize(1..400);
        let mut added = Lines::default();
        added.insert(offsets.clone());
        lines |= &added;
        model.extend(offsets.map(|offset| offset - offset % LINE_BYTES));
        let end = random.usize(..2 * COVERED_BYTES);
        let mut listed = Vec::new();
        lines.for_each_below(end, |offset| listed.push(offset));
        assert!(listed.iter().eq(model.range(..end.min(COVERED_BYTES))));
    }
}
