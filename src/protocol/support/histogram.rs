//! A histogram that is cheap enough for a shard to fill.

use serde::{Deserialize, Serialize};

const BUCKETS: usize = 25;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Histogram {
    /// Bucket n counts the values above 2^(n-1) and up to 2^n. The last takes all that are larger.
    pub counts: [u64; BUCKETS],
    pub sum: u64,
}

impl Histogram {
    #[inline]
    pub fn record(&mut self, value: u64) {
        let bucket = (u64::BITS - value.saturating_sub(1).leading_zeros()) as usize;
        self.counts[bucket.min(BUCKETS - 1)] += 1;
        self.sum = self.sum.wrapping_add(value);
    }
}
