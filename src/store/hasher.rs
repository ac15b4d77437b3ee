//! Where a key goes: a public *path* chooses its page, and a secret chooses its cell in that page.
//!
//! A path is read from its lowest bit up. Its first [`FAST_BITS`] come from a fast hash, at which
//! anyone can aim keys. The rest come from SipHash, and are computed only by a scan or for a page
//! that had to be split on its own. Paths give `SCAN` its order, so only a new feature level may
//! change them. No reply or digest depends on the secret.

use std::hash::{BuildHasher, RandomState};

use siphasher::sip::SipHasher13;

pub(super) const PATH_BITS: u32 = 62;
pub(super) const PATH_MASK: u64 = (1 << PATH_BITS) - 1;

/// Enough to address the pages of a billion keys.
pub(super) const FAST_BITS: u32 = 22;
pub(super) const FAST_MASK: u64 = (1 << FAST_BITS) - 1;

/// The first bits of a path choose one of the table's segments. There is one for each executor that a
/// replica can have.
pub(super) const SEGMENT_BITS: u32 = 6;
pub(super) const SEGMENTS: usize = 1 << SEGMENT_BITS;

/// A longer key takes its whole path from SipHash, slower though that is. A few dozen long keys with
/// one path would not fit into a reply, so they must be out of anyone's reach.
const SHORT_KEY_BYTES: usize = 256;

// The first fractional bits of pi, the golden ratio and e.
const PI: u64 = 0x243f_6a88_85a3_08d3;
const PHI: u64 = 0x9e37_79b9_7f4a_7c15;
const E: u64 = 0xb7e1_5162_8aed_2a6b;

#[derive(Clone, Copy)]
pub(super) struct Hasher {
    /// The first is odd, so that multiplying by it can be undone.
    secrets: [u64; 2],
    inverse: u64,
}

#[inline]
fn fold(left: u64, right: u64) -> u64 {
    let product = u128::from(left) * u128::from(right);
    product as u64 ^ (product >> 64) as u64
}

fn strong_hash(key: &[u8]) -> u64 {
    SipHasher13::new_with_keys(PI, PHI).hash(key)
}

/// Two words that between them hold every one of up to 16 bytes.
#[inline(always)]
fn words(bytes: &[u8]) -> [u64; 2] {
    if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        [u64::from_le_bytes(*first), u64::from_le_bytes(*last)]
    } else if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        [u32::from_le_bytes(*first).into(), u32::from_le_bytes(*last).into()]
    } else {
        [bytes.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)), 0]
    }
}

impl Default for Hasher {
    fn default() -> Hasher {
        let random = RandomState::new();
        let secret = random.hash_one(0) | 1;
        // Newton's method. An odd number is its own inverse to three bits, and each step doubles them.
        let refine =
            |guess: u64, _| guess.wrapping_mul(2u64.wrapping_sub(secret.wrapping_mul(guess)));
        Hasher { secrets: [secret, random.hash_one(1)], inverse: (0..5).fold(secret, refine) }
    }
}

impl Hasher {
    /// The first [`FAST_BITS`] of the key's path, and above them bits that no client can predict.
    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> u64 {
        // A public lane and a secret one. Neither waits for the other, so they run side by side.
        let absorb = |[public, secret]: [u64; 2], [one, other]: [u64; 2]| {
            [fold(one ^ PI, other ^ public), fold(one ^ self.secrets[0], other ^ secret)]
        };
        let (mut lanes, mut last) = ([PHI, self.secrets[1]], key);
        if key.len() > 16 {
            if key.len() > SHORT_KEY_BYTES {
                return self.hash_long(key);
            }
            let (blocks, _) = key[..key.len() - 1].as_chunks::<16>();
            lanes = blocks.iter().fold(lanes, |lanes, block| absorb(lanes, words(block)));
            last = &key[key.len() - 16..];
        }
        let finish = |lane: u64| (lane ^ key.len() as u64).wrapping_mul(E);
        let [public, secret] = absorb(lanes, words(last));
        finish(public) >> (64 - FAST_BITS) | finish(secret) & !FAST_MASK
    }

    /// It can be turned back into the path, so that a scan need not read a page of long keys.
    #[inline(never)]
    fn hash_long(&self, key: &[u8]) -> u64 {
        let strong = strong_hash(key);
        strong & FAST_MASK | (strong & !FAST_MASK).wrapping_mul(self.secrets[0])
    }

    /// The path of `key`, whose [`Hasher::hash`] is `hash`. It is the same in every table.
    pub fn path(&self, key: &[u8], hash: u64) -> u64 {
        let strong = if key.len() > SHORT_KEY_BYTES {
            (hash & !FAST_MASK).wrapping_mul(self.inverse)
        } else {
            strong_hash(key)
        };
        hash & FAST_MASK | strong & !FAST_MASK & PATH_MASK
    }
}

/// The segment of `key`, which is the same in every table.
#[inline(always)]
pub(super) fn segment_of(key: &[u8]) -> usize {
    const ANY: Hasher = Hasher { secrets: [1, 0], inverse: 1 };
    ANY.hash(key) as usize % SEGMENTS
}

/// One of 2^64 keys with the same 64 bits in the public lane, where they make a factor zero.
#[cfg(test)]
pub(super) fn colliding_key(number: u64) -> Vec<u8> {
    [PI, number].map(u64::to_le_bytes).concat()
}
