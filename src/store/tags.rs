//! A byte of each key's hash, from which a page finds the key's cell without reading any other.
//!
//! Cells are grouped in *buckets*. A key goes into the first bucket with room from its home on, and each
//! bucket counts the keys that have passed it. So a search can stop at one that none has passed, and a
//! removal moves nothing.

use prefetch_index::prefetch_index;

/// The cells of a bucket. The last of its 16 bytes counts the keys that have passed.
pub(super) const BUCKET_CELLS: usize = 15;

const EMPTY: u8 = 0;
/// A count that has reached this is no longer exact, and stays.
const MANY: u8 = u8::MAX;

#[derive(Clone, Copy, Default)]
#[repr(align(16))]
struct Bucket([u8; BUCKET_CELLS + 1]);

#[derive(Default)]
pub(super) struct Tags(Box<[Bucket]>);

/// The low bits of a hash choose the page, and are public. The tag and the home take secret ones.
#[inline(always)]
fn tag_of(hash: u64) -> u8 {
    ((hash >> 24) as u8).max(EMPTY + 1)
}

impl Bucket {
    /// The mask of the cells that have `tag`.
    #[inline(always)]
    fn marks(&self, tag: u8) -> u32 {
        equal_bytes(self.0, tag) & ((1 << BUCKET_CELLS) - 1)
    }

    fn passed(&mut self) -> &mut u8 {
        &mut self.0[BUCKET_CELLS]
    }
}

/// The mask of the `bytes` that are `wanted`. The compiler does not find these instructions by itself.
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
#[allow(unsafe_code)]
#[inline(always)]
fn equal_bytes(bytes: [u8; 16], wanted: u8) -> u32 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_movemask_epi8, _mm_set1_epi8};
    let bytes = zerocopy::transmute!(bytes);
    // SAFETY: these only need SSE2, which the target has.
    unsafe { _mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8(wanted as i8))) as u32 }
}

#[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
use equal_bytes_in_words as equal_bytes;

/// The same in two machine words, for other processors.
#[cfg(any(test, not(all(target_arch = "x86_64", target_feature = "sse2"))))]
#[inline(always)]
fn equal_bytes_in_words(bytes: [u8; 16], wanted: u8) -> u32 {
    const LOW_SEVEN: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    /// Multiplying by it gathers the lowest bit of each byte in the highest byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let mask = |word: &[u8; 8]| {
        let differences = u64::from_le_bytes(*word) ^ u64::from_le_bytes([wanted; 8]);
        // Only a byte of zero neither has its highest bit set nor carries into it.
        let zeros = !(((differences & LOW_SEVEN) + LOW_SEVEN) | differences | LOW_SEVEN);
        ((zeros >> 7).wrapping_mul(GATHER) >> 56) as u32
    };
    let (words, _) = bytes.as_chunks();
    mask(&words[0]) | mask(&words[1]) << 8
}

#[inline(always)]
fn first_marked(marks: u32) -> usize {
    (marks | 1 << BUCKET_CELLS).trailing_zeros() as usize
}

impl Tags {
    /// For so many `cells`, which are either whole buckets or fewer than one.
    pub fn new(cells: usize) -> Tags {
        Tags(vec![Bucket::default(); cells.div_ceil(BUCKET_CELLS)].into())
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    #[inline(always)]
    fn home(&self, hash: u64) -> usize {
        (((hash >> 32) * self.0.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.0.len() { 0 } else { bucket + 1 }
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        prefetch_index(&self.0, self.home(hash));
    }

    /// The cell that most likely holds the key with `hash`. It is any number if none does.
    #[inline(always)]
    pub fn guess(&self, hash: u64) -> usize {
        let home = self.home(hash);
        match self.0[home].marks(tag_of(hash)) {
            0 => self.find(hash, |_| true).unwrap_or(home * BUCKET_CELLS),
            marks => home * BUCKET_CELLS + marks.trailing_zeros() as usize,
        }
    }

    /// The cell with the tag of `hash` that `is_wanted`.
    #[inline]
    pub fn find(&self, hash: u64, is_wanted: impl Fn(usize) -> bool) -> Option<usize> {
        let mut at = self.home(hash);
        for _ in 0..self.0.len() {
            let mut marks = self.0[at].marks(tag_of(hash));
            while marks != 0 {
                let cell = at * BUCKET_CELLS + first_marked(marks);
                if is_wanted(cell) {
                    return Some(cell);
                }
                marks &= marks - 1;
            }
            if self.0[at].0[BUCKET_CELLS] == 0 {
                break;
            }
            at = self.after(at);
        }
        None
    }

    /// Takes the lowest empty cell of a bucket for a new key. The page must have one.
    #[inline]
    pub fn insert(&mut self, hash: u64) -> usize {
        let mut at = self.home(hash);
        while self.0[at].marks(EMPTY) == 0 {
            let passed = self.0[at].passed();
            *passed = passed.saturating_add(1);
            at = self.after(at);
        }
        let within = first_marked(self.0[at].marks(EMPTY));
        self.0[at].0[within] = tag_of(hash);
        at * BUCKET_CELLS + within
    }

    /// Frees the `cell` of the key with `hash`.
    pub fn remove(&mut self, hash: u64, cell: usize) {
        let mut at = self.home(hash);
        while at != cell / BUCKET_CELLS {
            let passed = self.0[at].passed();
            *passed -= u8::from(*passed != MANY);
            at = self.after(at);
        }
        self.0[at].0[cell % BUCKET_CELLS] = EMPTY;
    }
}

#[test]
fn every_key_is_found_in_its_cell_however_full_the_buckets_are() {
    let mut random = fastrand::Rng::with_seed(1);
    // With one home for all, the counts of keys that have passed run over.
    for (cells, hash_mask) in
        [(4, u64::MAX), (60, u64::MAX), (600, u64::MAX), (600, u64::MAX >> 32)]
    {
        let (mut tags, mut held) = (Tags::new(cells), vec![None; cells]);
        for _ in 0..20 * cells {
            let (cell, hash) = (random.usize(..cells), random.u64(..) & hash_mask);
            match held[cell] {
                Some(old) if random.u8(..8) == 0 => {
                    tags.remove(old, cell);
                    held[cell] = None;
                }
                Some(old) => {
                    let holds = |cell: usize| held.get(cell) == Some(&Some(old));
                    assert_eq!(tags.find(old, holds), Some(cell));
                    assert_eq!(tags.find(hash, |_| false), None);
                }
                None => assert_eq!(held[tags.insert(hash)].replace(hash), None),
            }
        }
    }
}

#[test]
fn both_ways_find_just_the_equal_bytes() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..10_000 {
        let wanted = random.u8(..);
        let bytes = [(); 16].map(|()| wanted ^ [0, 1, 0x80, random.u8(..)][random.usize(..4)]);
        let mask: u32 = (0..16).filter(|&at| bytes[at] == wanted).map(|at| 1 << at).sum();
        assert_eq!([equal_bytes, equal_bytes_in_words].map(|way| way(bytes, wanted)), [mask; 2]);
    }
}
