//! Items laid end to end. An item is the lengths of its key and its value, as varints, and then both.

use std::ops::Range;

use bpaxos_wire::bytes;
use prefetch_index::prefetch_index;
use triomphe::Arc;

use super::prefix::Prefix;

/// A key and a value.
pub(in crate::store) type Item<'a> = (&'a [u8], &'a [u8]);

/// A leaf grows by this much at a time, so it has little room to spare.
const GROWTH_BYTES: usize = 96;
/// The count of an `Arc` and the allocator's header, which share an allocation with the items.
const HEADER_BYTES: usize = 16;

/// The room that a growing leaf gets for `bytes`. With few sizes, the allocator soon reuses what leaves free.
fn capacity_for(bytes: usize) -> usize {
    (bytes + HEADER_BYTES).next_multiple_of(GROWTH_BYTES) - HEADER_BYTES
}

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
#[inline(always)]
fn write_item((key, value): Item<'_>, room: &mut [u8]) {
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

    #[inline(always)]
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

/// Whether two keys with the same prefix are equal.
#[inline(always)]
fn have_equal_ends(one: &[u8], other: &[u8]) -> bool {
    one.len() == other.len()
        && match one.len() {
            ..=16 => true,
            17..=32 => one.last_chunk::<16>() == other.last_chunk::<16>(),
            _ => one == other,
        }
}

/// A clone shares the items until either of the two changes.
#[derive(Clone, Default)]
pub(super) struct Leaf {
    /// The items, and then spare room.
    buffer: Option<Arc<[u8]>>,
    used_bytes: u32,
    count: u32,
    /// The length of each item, or 0 if they may differ. With it, a rank is found without a walk.
    stride: u32,
}

fn new_buffer(items: &[u8], capacity: usize) -> Option<Arc<[u8]>> {
    if capacity == 0 {
        return None;
    }
    let mut buffer: triomphe::UniqueArc<[u8]> = std::iter::repeat_n(0, capacity).collect();
    buffer[..items.len()].copy_from_slice(items);
    Some(buffer.shareable())
}

impl Leaf {
    /// From whole [`Items`].
    pub fn unpack(bytes: &[u8]) -> Leaf {
        Leaf {
            buffer: (!bytes.is_empty()).then(|| Arc::from(bytes)),
            used_bytes: bytes.len() as u32,
            count: Items(bytes).count() as u32,
            stride: 0,
        }
    }

    pub fn of(item: Item<'_>) -> Leaf {
        let mut leaf = Leaf::default();
        leaf.insert(0, item);
        leaf
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count as usize
    }

    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.used_bytes as usize
    }

    #[inline]
    fn buffer(&self) -> &[u8] {
        self.buffer.as_deref().unwrap_or_default()
    }

    /// Its items, packed.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer()[..self.used_bytes()]
    }

    /// The first `length` bytes of a buffer that no other leaf shares. `length` covers all items.
    #[inline]
    fn bytes_mut(&mut self, length: usize) -> &mut [u8] {
        if !self.buffer.as_ref().is_some_and(|buffer| length <= buffer.len() && buffer.is_unique())
        {
            self.reallocate(capacity_for(length));
        }
        &mut self.buffer.as_mut().and_then(Arc::get_mut).expect("it is not shared")[..length]
    }

    #[inline(never)]
    fn reallocate(&mut self, capacity: usize) {
        self.buffer = new_buffer(self.bytes(), capacity);
    }

    /// Gives up its spare room, unless that is too little to be worth a copy.
    pub fn shrink_to_fit(&mut self) {
        if self.buffer().len() - self.used_bytes() > self.used_bytes() / 16 {
            self.reallocate(self.used_bytes());
        }
    }

    #[inline]
    pub fn offset(&self, rank: usize) -> usize {
        if self.stride > 0 {
            return rank * self.stride as usize;
        }
        let mut items = Items(if rank == self.count() { &[] } else { self.bytes() });
        items.by_ref().take(rank).for_each(drop);
        self.used_bytes() - items.0.len()
    }

    #[inline]
    pub fn items_at(&self, offset: usize) -> Items<'_> {
        Items(&self.bytes()[offset..])
    }

    /// Fetches its lines side by side, where a search would fetch one after the other.
    #[inline]
    pub fn prefetch(&self) {
        let buffer = self.buffer();
        // The count of the `Arc` can lie in the line before the items.
        prefetch_index(buffer, 0usize.wrapping_sub(size_of::<usize>()));
        // A fixed number of lines costs no mispredicted branch. Those past the end repeat the last one.
        for line in 0..8 {
            prefetch_index(buffer, self.used_bytes().min(64 * line + 56));
        }
    }

    /// The count and the bytes of the items whose keys are below `key`, and its value if it is there.
    #[inline]
    pub fn search(&self, key: &[u8], prefix: Prefix) -> (usize, usize, Option<&[u8]>) {
        self.prefetch();
        let mut items = self.items_at(0);
        let mut count = 0;
        loop {
            let offset = self.used_bytes() - items.0.len();
            let Some((other, value)) = items.next() else { return (count, offset, None) };
            let other_prefix = Prefix::of(other);
            if other_prefix > prefix {
                return (count, offset, None);
            } else if other_prefix == prefix && have_equal_ends(other, key) {
                return (count, offset, Some(value));
            } else if other_prefix == prefix && other > key {
                return (count, offset, None);
            }
            count += 1;
        }
    }

    #[inline]
    pub fn insert(&mut self, offset: usize, item: Item<'_>) {
        let end = self.used_bytes();
        let added = item_bytes(item);
        let bytes = self.bytes_mut(end + added);
        bytes.copy_within(offset..end, offset + added);
        write_item(item, &mut bytes[offset..offset + added]);
        self.used_bytes += added as u32;
        self.stride = if self.count == 0 || self.stride == added as u32 { added as u32 } else { 0 };
        self.count += 1;
    }

    /// `item` is as long as the one at `offset`.
    #[inline]
    pub fn overwrite(&mut self, offset: usize, item: Item<'_>) {
        write_item(item, &mut self.bytes_mut(self.used_bytes())[offset..][..item_bytes(item)]);
    }

    /// Takes out so many items, which lie at `bytes`.
    #[inline]
    pub fn remove(&mut self, bytes: Range<usize>, count: usize) {
        if bytes.end < self.used_bytes() {
            self.bytes_mut(self.used_bytes()).copy_within(bytes.end.., bytes.start);
        }
        self.used_bytes -= bytes.len() as u32;
        self.count -= count as u32;
        if self.buffer().len() > 2 * self.used_bytes() + 4 * GROWTH_BYTES {
            self.reallocate(self.used_bytes());
        }
    }

    /// Returns the second half by bytes. It needs two items, and each half gets at least one.
    pub fn split(&mut self) -> Leaf {
        let mut rest = self.items_at(0);
        let mut kept = 0;
        while kept == 0 || (kept + 1 < self.count && rest.0.len() > self.used_bytes() / 2) {
            rest.next();
            kept += 1;
        }
        let second = Leaf {
            buffer: new_buffer(rest.0, capacity_for(rest.0.len())),
            used_bytes: rest.0.len() as u32,
            count: self.count - kept,
            stride: self.stride,
        };
        self.used_bytes -= second.used_bytes;
        self.count = kept;
        self.reallocate(capacity_for(self.used_bytes()));
        second
    }

    pub fn join(&mut self, next: &Leaf) {
        let end = self.used_bytes();
        self.bytes_mut(end + next.used_bytes())[end..].copy_from_slice(next.bytes());
        self.used_bytes += next.used_bytes;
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
            assert_eq!(leaf.offset(rank), leaf.used_bytes() - items.0.len());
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
        [&leaf, &second, &Leaf::unpack(second.bytes())].into_iter().for_each(check);
        uniform += usize::from(second.stride > 0);
    }
    assert!((50..450).contains(&uniform), "{uniform}");
}
