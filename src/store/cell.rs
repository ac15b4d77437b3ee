//! One key with its value, in half a cache line if they fit.

use std::sync::Arc;

use bpaxos_wire::bytes;
use prefetch_index::prefetch_index;

const INLINE_BYTES: usize = 29;

/// The processor's own prefetcher takes over within a longer entry.
const PREFETCHED_BYTES: usize = 1088;
const CACHE_LINE_BYTES: usize = 64;

/// The counts of an `Arc`, and the allocator's header and padding.
const SPILL_OVERHEAD_BYTES: usize = 32;

#[derive(Clone, Default)]
#[repr(align(32))]
pub(super) enum Cell {
    #[default]
    Empty,
    Inline {
        key_length: u8,
        length: u8,
        bytes: [u8; INLINE_BYTES],
    },
    /// The bytes are shared with any snapshot that is being written.
    Spilled {
        key_length: u16,
        length: u32,
        hash: u64,
        bytes: Arc<[u8]>,
    },
}

const _: () = assert!(size_of::<Cell>() == 32);

impl Cell {
    #[inline]
    pub fn is_empty(&self) -> bool {
        matches!(self, Cell::Empty)
    }

    /// The key and the value.
    #[inline]
    pub fn entry(&self) -> Option<(&[u8], &[u8])> {
        match self {
            Cell::Empty => None,
            Cell::Inline { key_length, length, bytes } => {
                Some(bytes[..usize::from(*length)].split_at(usize::from(*key_length)))
            }
            Cell::Spilled { key_length, length, bytes, .. } => {
                Some(bytes[..*length as usize].split_at(usize::from(*key_length)))
            }
        }
    }

    /// The key's hash. Only a spilled cell has the room to remember it.
    pub fn hash(&self, hasher: impl Fn(&[u8]) -> u64) -> Option<u64> {
        match self {
            Cell::Spilled { hash, .. } => Some(*hash),
            _ => self.entry().map(|(key, _)| hasher(key)),
        }
    }

    #[inline(always)]
    pub fn holds(&self, key: &[u8], key_hash: u64) -> bool {
        match self {
            Cell::Spilled { hash, .. } if *hash != key_hash => false,
            _ => self.value_of(key).is_some(),
        }
    }

    /// Its value, if it holds `key`.
    #[inline(always)]
    pub fn value_of(&self, key: &[u8]) -> Option<&[u8]> {
        let (key_length, both) = match self {
            Cell::Empty => return None,
            Cell::Inline { key_length, length, bytes } => {
                (usize::from(*key_length), bytes.get(..usize::from(*length))?)
            }
            Cell::Spilled { key_length, length, bytes, .. } => {
                (usize::from(*key_length), bytes.get(..*length as usize)?)
            }
        };
        let (held, value) = both.split_at_checked(key.len())?;
        (key_length == key.len() && bytes::are_equal(held, key)).then_some(value)
    }

    #[inline]
    pub fn prefetch_spill(&self) {
        if let Cell::Spilled { bytes, .. } = self {
            // The counts of the `Arc` can lie in the line before its bytes.
            prefetch_index(bytes, 0usize.wrapping_sub(SPILL_OVERHEAD_BYTES / 2));
            (0..bytes.len().min(PREFETCHED_BYTES))
                .step_by(CACHE_LINE_BYTES)
                .for_each(|at| prefetch_index(bytes, at));
        }
    }

    /// The memory that it holds outside itself.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self {
            Cell::Spilled { bytes, .. } => bytes.len() + SPILL_OVERHEAD_BYTES,
            _ => 0,
        }
    }

    /// Becomes `new`, and keeps `heap_bytes`, a sum of [`Cell::heap_bytes`], up to date.
    pub fn replace(&mut self, new: Cell, heap_bytes: &mut usize) {
        *heap_bytes = *heap_bytes + new.heap_bytes() - self.heap_bytes();
        *self = new;
    }

    /// Replaces the value after a key of `key_bytes`, if the cell's memory suits the new one. Returns whether
    /// it has.
    #[inline(always)]
    pub fn overwrite(&mut self, key_bytes: usize, value: &[u8]) -> bool {
        let total = key_bytes + value.len();
        match self {
            Cell::Inline { length, bytes, .. } if total <= INLINE_BYTES => {
                bytes::copy(&mut bytes[key_bytes..total], value);
                *length = total as u8;
                true
            }
            Cell::Spilled { length, bytes, .. } if (total..total * 2).contains(&bytes.len()) => {
                let Some(bytes) = Arc::get_mut(bytes) else { return false };
                bytes[key_bytes..total].copy_from_slice(value);
                *length = total as u32;
                true
            }
            _ => false,
        }
    }

    /// Overwrites or extends the value, from an `offset` within it or at its end. A copy leaves room for an
    /// eighth more, so a run of appends is linear.
    pub fn write(&mut self, hash: u64, offset: usize, new: &[u8], heap_bytes: &mut usize) {
        if let Cell::Spilled { key_length, length, bytes, .. } = self
            && let start = usize::from(*key_length) + offset
            && let Some(bytes) = Arc::get_mut(bytes)
            && let Some(room) = bytes[start..].get_mut(..new.len())
        {
            room.copy_from_slice(new);
            *length = (*length).max((start + new.len()) as u32);
        } else if let Some((key, value)) = self.entry() {
            let parts =
                [&value[..offset], new, value.get(offset + new.len()..).unwrap_or_default()];
            self.replace(Cell::joined(key, hash, parts, (key.len() + value.len()) / 8), heap_bytes);
        }
    }

    pub fn new(key: &[u8], hash: u64, value: &[u8]) -> Cell {
        Cell::joined(key, hash, [value, &[], &[]], 0)
    }

    #[inline(always)]
    fn joined(key: &[u8], hash: u64, [head, middle, tail]: [&[u8]; 3], spare_bytes: usize) -> Cell {
        let total = key.len() + head.len() + middle.len() + tail.len();
        let fill = |bytes: &mut [u8]| {
            bytes[..key.len()].copy_from_slice(key);
            bytes[key.len()..][..head.len()].copy_from_slice(head);
            bytes[key.len() + head.len()..][..middle.len()].copy_from_slice(middle);
            bytes[total - tail.len()..total].copy_from_slice(tail);
        };
        if total <= INLINE_BYTES {
            let mut bytes = [0; INLINE_BYTES];
            fill(&mut bytes);
            return Cell::Inline { key_length: key.len() as u8, length: total as u8, bytes };
        }
        let capacity = (total + spare_bytes).next_multiple_of(16);
        let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, capacity).collect();
        fill(Arc::get_mut(&mut bytes).expect("it was just made"));
        Cell::Spilled { key_length: key.len() as u16, length: total as u32, hash, bytes }
    }
}
