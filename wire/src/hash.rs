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
    finish(start(seed, bytes), bytes)
}

/// The [`hash`] of each of `inputs`. For long ones of like length it is several times faster, as the
/// steps of one need not wait for those of another.
#[inline]
pub fn hash_each<const N: usize>(inputs: [&[u8]; N]) -> [u64; N] {
    let count = inputs.iter().map(|bytes| bytes.len() / 8).min().unwrap_or(0);
    let (mut states, words) = (
        inputs.map(|bytes| start(0, bytes)),
        inputs.map(|bytes| &bytes.as_chunks::<8>().0[..count]),
    );
    for at in 0..count {
        for (state, words) in states.iter_mut().zip(words) {
            *state = fold(*state ^ u64::from_le_bytes(words[at]), PHI);
        }
    }
    std::array::from_fn(|lane| finish(states[lane], &inputs[lane][8 * count..]))
}

#[inline]
fn start(seed: u64, bytes: &[u8]) -> u64 {
    seed ^ PI ^ (bytes.len() as u64).wrapping_mul(E)
}

#[inline]
fn finish(mut state: u64, bytes: &[u8]) -> u64 {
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

#[test]
fn inputs_hash_alike_together_and_alone() {
    let bytes: Vec<u8> = (0..100).collect();
    for length in 0..60 {
        let inputs = [&bytes[..length], &bytes[1..40], &bytes[length..]];
        assert_eq!(hash_each(inputs), inputs.map(hash));
    }
}
