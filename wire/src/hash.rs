//! The hash behind footprints, fingerprints and digests.
//!
//! Its output is part of the wire and disk formats, so it never changes. It is not cryptographic.

// The first fractional bits of pi, the golden ratio and e.
const PI: u64 = 0x243f_6a88_85a3_08d3;
const PHI: u64 = 0x9e37_79b9_7f4a_7c15;
const E: u64 = 0xb7e1_5162_8aed_2a6b;

#[inline]
fn fold(left: u64, right: u64) -> u64 {
    let product = u128::from(left) * u128::from(right);
    product as u64 ^ (product >> 64) as u64
}

/// Hashes `bytes` under `seed`.
#[inline]
pub fn hash_with_seed(seed: u64, bytes: &[u8]) -> u64 {
    let mut state = seed ^ PI ^ (bytes.len() as u64).wrapping_mul(E);
    let (words, rest) = bytes.as_chunks::<8>();
    for word in words {
        state = fold(state ^ u64::from_le_bytes(*word), PHI);
    }
    let last = (rest.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte));
    fold(state ^ last, E)
}

/// Hashes `bytes` as every node of every version does.
#[inline]
pub fn hash(bytes: &[u8]) -> u64 {
    hash_with_seed(0, bytes)
}
