//! Decides when the memory that the store has freed goes back to the kernel.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::net::release_free_memory;

/// A trim is due once the store has lost this much, and a quarter of its peak. So the work of a
/// trim, which grows with the heap, is spread over the deletes before it.
const MIN_FREED_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Trimmer {
    /// Since the last trim.
    peak_bytes: usize,
    trims: Arc<AtomicU64>,
    /// More is about to be freed. A trim now would be slow, as the free blocks still lie among live ones.
    pub is_early: bool,
}

impl Trimmer {
    /// Takes the size of the store after a command.
    #[inline]
    pub fn observe(&mut self, bytes: usize) {
        if bytes >= self.peak_bytes {
            self.peak_bytes = bytes;
        } else if !self.is_early
            && self.peak_bytes - bytes >= MIN_FREED_BYTES.max(self.peak_bytes / 4)
        {
            self.peak_bytes = bytes;
            self.trims.fetch_add(1, Relaxed);
            release_free_memory();
        }
    }

    /// What a snapshot calls once it has let its pages go: a trim in the meantime missed them.
    pub fn after_snapshot(&self) -> impl FnOnce() + Send + use<> {
        let (trims, before) = (Arc::clone(&self.trims), self.trims.load(Relaxed));
        move || {
            if trims.load(Relaxed) != before {
                release_free_memory();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trim_waits_for_a_quarter_of_the_peak_and_for_eight_mebibytes() {
        let mut trimmer = Trimmer::default();
        let trims = [7, 0, 7, 0, 100, 76, 75, 57, 56, 0].map(|mebibytes| {
            trimmer.observe(mebibytes << 20);
            trimmer.trims.load(Relaxed)
        });
        assert_eq!(trims, [0, 0, 0, 0, 0, 0, 1, 1, 2, 3]);
    }
}
