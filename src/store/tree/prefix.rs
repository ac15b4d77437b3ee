//! The first 16 bytes of a key as a number, which settles nearly every comparison in a search.

/// Padded with zeros. Prefixes that differ are in the order of their keys.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
// Aligned like a `u64`, so that a child of a branch has no padding.
#[repr(Rust, packed(8))]
pub(super) struct Prefix(u128);

impl Prefix {
    /// A short key is read as two words that overlap, which is much quicker than a copy into a buffer.
    #[inline(always)]
    pub fn of(key: &[u8]) -> Prefix {
        let missing_bits = 8 * 16usize.saturating_sub(key.len());
        Prefix(if let Some(all) = key.first_chunk() {
            u128::from_be_bytes(*all)
        } else if let (Some(first), Some(last)) = (key.first_chunk(), key.last_chunk()) {
            u128::from(u64::from_be_bytes(*first)) << 64
                | u128::from(u64::from_be_bytes(*last)) << missing_bits
        } else if let (Some(first), Some(last)) = (key.first_chunk(), key.last_chunk()) {
            u128::from(u32::from_be_bytes(*first)) << 96
                | u128::from(u32::from_be_bytes(*last)) << missing_bits
        } else {
            let placed = |(at, byte): (usize, &u8)| u128::from(*byte) << (120 - 8 * at);
            key.iter().enumerate().map(placed).sum()
        })
    }

    /// How far it lies above `base`, or 0.
    #[inline(always)]
    pub fn distance_from(self, base: Prefix) -> u128 {
        { self.0 }.saturating_sub(base.0)
    }

    /// That of the key which is `head` and then `tail`. `head` has under 16 bytes.
    #[inline(always)]
    pub fn of_parts(head: &[u8], tail: &[u8]) -> Prefix {
        Prefix(Prefix::of(head).0 | Prefix::of(tail).0 >> (8 * head.len()))
    }
}

#[test]
fn a_prefix_is_the_start_of_the_key_padded_with_zeros() {
    for length in 0..20 {
        let key: Vec<u8> = (200..200 + length).collect();
        let padded = [&key[..], &[0; 16]].concat();
        let expected = Prefix(u128::from_be_bytes(*padded.first_chunk().unwrap()));
        assert!(Prefix::of(&key) == expected, "{length}");
        for at in 0..key.len().min(16) {
            assert!(Prefix::of_parts(&key[..at], &key[at..]) == expected, "{length} {at}");
        }
    }
}
