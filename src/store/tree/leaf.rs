//! Items laid end to end. An item is the lengths of its key and its value, as varints, and then both.

use std::ops::Range;

use bpaxos_wire::bytes;
use prefetch_index::prefetch_index;

/// A key and a value.
pub(in crate::store) type Item<'a> = (&'a [u8], &'a [u8]);

/// A leaf grows by this much at a time, so it has little room to spare.
const GROWTH_BYTES: usize = 96;

#[inline]
fn length_bytes(length: usize) -> usize {
    if length < 0x80 { 1 } else { length.ilog2() as usize / 7 + 1 }
}

#[inline]
fn take_length(bytes: &mut &[u8]) -> Option<usize> {
    let mut length = 0;
    for shift in [0, 7, 14, 21] {
        let byte = *bytes.split_off_first()?;
        length |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(length);
        }
    }
    None
}

#[inline]
pub(in crate::store) fn item_bytes((key, value): Item<'_>) -> usize {
    length_bytes(key.len()) + length_bytes(value.len()) + key.len() + value.len()
}

/// `room` is just as long as the item.
#[inline]
pub(super) fn write_item((key, value): Item<'_>, room: &mut [u8]) {
    let mut at = 0;
    for mut length in [key.len(), value.len()] {
        while length >= 0x80 {
            (room[at], length, at) = (length as u8 | 0x80, length >> 7, at + 1);
        }
        (room[at], at) = (length as u8, at + 1);
    }
    let (key_room, value_room) = room[at..].split_at_mut(key.len());
    bytes::copy(key_room, key);
    bytes::copy(value_room, value);
}

pub(in crate::store) fn put_item(item: Item<'_>, bytes: &mut Vec<u8>) {
    let end = bytes.len();
    bytes.resize(end + item_bytes(item), 0);
    write_item(item, &mut bytes[end..]);
}

/// The bytes that have not been iterated over.
#[derive(Clone, Default)]
pub(in crate::store) struct Items<'a>(pub &'a [u8]);

impl<'a> Iterator for Items<'a> {
    type Item = Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Item<'a>> {
        let mut rest = self.0;
        let (key_bytes, value_bytes) = match *rest {
            [key_bytes @ ..0x80, value_bytes @ ..0x80, ref after @ ..] => {
                rest = after;
                (key_bytes.into(), value_bytes.into())
            }
            _ => (take_length(&mut rest)?, take_length(&mut rest)?),
        };
        let item = (rest.split_off(..key_bytes)?, rest.split_off(..value_bytes)?);
        self.0 = rest;
        Some(item)
    }
}

#[derive(Clone, Default)]
pub(super) struct Leaf {
    pub bytes: Vec<u8>,
    count: u32,
    /// The length of each item, or 0 if they may differ. With it, a rank is found without a walk.
    stride: u32,
}

impl Leaf {
    /// From whole [`Items`].
    pub fn unpack(bytes: &[u8]) -> Leaf {
        Leaf { bytes: bytes.to_vec(), count: Items(bytes).count() as u32, stride: 0 }
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count as usize
    }

    pub fn of(item: Item<'_>) -> Leaf {
        let mut leaf = Leaf::default();
        leaf.insert(0, item);
        leaf
    }

    #[inline]
    pub fn offset(&self, rank: usize) -> usize {
        if self.stride > 0 {
            return rank * self.stride as usize;
        }
        let mut items = Items(if rank == self.count() { &[] } else { &self.bytes });
        items.by_ref().take(rank).for_each(drop);
        self.bytes.len() - items.0.len()
    }

    #[inline]
    pub fn items_at(&self, offset: usize) -> Items<'_> {
        Items(&self.bytes[offset..])
    }

    /// Fetches its lines side by side, where a search would fetch one after the other.
    #[inline]
    pub fn prefetch(&self) {
        (0..self.bytes.len().min(1024)).step_by(64).for_each(|at| prefetch_index(&self.bytes, at));
    }

    /// The count and the bytes of the items whose keys are below `key`, and its value if it is there.
    #[inline]
    pub fn search(&self, key: &[u8]) -> (usize, usize, Option<&[u8]>) {
        self.prefetch();
        let (mut items, mut count) = (self.items_at(0), 0);
        let start = |key: &[u8]| key.first_chunk().map(|bytes| u32::from_be_bytes(*bytes));
        let wanted = key.first_chunk().map(|bytes| u64::from_be_bytes(*bytes));
        loop {
            let offset = self.bytes.len() - items.0.len();
            let Some((other, value)) = items.next() else { return (count, offset, None) };
            let order = match (other.first_chunk().map(|bytes| u64::from_be_bytes(*bytes)), wanted)
            {
                (Some(own), Some(wanted)) if own != wanted => own.cmp(&wanted),
                _ if let Some((own, wanted)) = start(other).zip(start(key))
                    && own != wanted =>
                {
                    own.cmp(&wanted)
                }
                _ => other.cmp(key),
            };
            if order.is_ge() {
                return (count, offset, order.is_eq().then_some(value));
            }
            count += 1;
        }
    }

    #[inline]
    pub fn insert(&mut self, offset: usize, item: Item<'_>) {
        let (end, added) = (self.bytes.len(), item_bytes(item));
        if end + added > self.bytes.capacity() {
            self.bytes.reserve_exact(added.max(GROWTH_BYTES));
        }
        self.bytes.resize(end + added, 0);
        self.bytes.copy_within(offset..end, offset + added);
        write_item(item, &mut self.bytes[offset..offset + added]);
        self.stride = if self.count == 0 || self.stride == added as u32 { added as u32 } else { 0 };
        self.count += 1;
    }

    /// Takes out so many items, which lie at `bytes`.
    #[inline]
    pub fn remove(&mut self, bytes: Range<usize>, count: usize) {
        self.bytes.drain(bytes);
        self.count -= count as u32;
        if self.bytes.capacity() > 2 * self.bytes.len() + 4 * GROWTH_BYTES {
            self.bytes.shrink_to_fit();
        }
    }

    /// Returns the second half by bytes. It needs two items, and each half gets at least one.
    pub fn split(&mut self) -> Leaf {
        let (mut rest, mut kept) = (Items(&self.bytes), 0);
        while kept == 0 || (kept + 1 < self.count && rest.0.len() > self.bytes.len() / 2) {
            rest.next();
            kept += 1;
        }
        let second = Leaf { bytes: rest.0.to_vec(), count: self.count - kept, stride: self.stride };
        self.bytes.truncate(self.bytes.len() - second.bytes.len());
        self.bytes.shrink_to_fit();
        self.count = kept;
        second
    }

    pub fn join(&mut self, next: &Leaf) {
        self.bytes.reserve_exact(next.bytes.len());
        self.bytes.extend_from_slice(&next.bytes);
        self.count += next.count;
        self.stride = if self.stride == next.stride { self.stride } else { 0 };
    }
}

#[test]
fn ranks_are_found_whether_or_not_all_items_are_equally_long() {
    let mut random = fastrand::Rng::with_seed(1);
    let check = |leaf: &Leaf| {
        let mut items = leaf.items_at(0);
        for rank in 0..=leaf.count() {
            assert_eq!(leaf.offset(rank), leaf.bytes.len() - items.0.len());
            assert_eq!(items.next().is_some(), rank < leaf.count());
        }
    };
    let mut uniform = 0;
    for _ in 0..500 {
        let [mut leaf, next] = [(); 2].map(|()| {
            let (mut leaf, usual) = (Leaf::default(), random.usize(1..3));
            for _ in 0..6 {
                let value = vec![7; if random.u8(..16) == 0 { 200 } else { usual }];
                leaf.insert(leaf.offset(random.usize(..=leaf.count())), (b"k", &value));
                check(&leaf);
            }
            leaf
        });
        leaf.join(&next);
        check(&leaf);
        let second = leaf.split();
        leaf.remove(0..leaf.offset(1), 1);
        [&leaf, &second, &Leaf::unpack(&second.bytes)].into_iter().for_each(check);
        uniform += usize::from(second.stride > 0);
    }
    assert!((50..450).contains(&uniform), "{uniform}");
}
