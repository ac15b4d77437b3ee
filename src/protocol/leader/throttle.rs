//! Keeps a column from running far ahead of the fastest replica.

use std::collections::VecDeque;

/// The vertices that may be chosen, and that no replica is known to have executed.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Throttle {
    /// For each, the count of the column that covers it, and its weight.
    vertices: VecDeque<(u64, usize)>,
    pub bytes: usize,
}

impl Throttle {
    #[inline]
    pub fn add(&mut self, index: u64, weight: usize) {
        self.vertices.push_back((index + 1, weight));
        self.bytes += weight;
    }

    /// A new stream starts at `base`, so whatever was chosen of the earlier ones lies below that.
    pub fn rebase(&mut self, base: u64) {
        self.vertices.iter_mut().for_each(|(count, _)| *count = base.min(*count));
    }

    /// Returns whether `executed` covers any more of them.
    #[inline]
    pub fn release(&mut self, executed: u64) -> bool {
        let before = self.bytes;
        while let Some((_, weight)) = self.vertices.pop_front_if(|(count, _)| *count <= executed) {
            self.bytes -= weight;
        }
        self.bytes < before
    }
}
