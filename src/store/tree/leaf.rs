//! Items laid end to end. An item is the lengths of its key and its value, as varints, and then both.

use std::ops::Range;

/// A key and a value.
pub(in crate::store) type Item<'a> = (&'a [u8], &'a [u8]);

/// A leaf grows by this much at a time, so it has little room to spare.
const GROWTH_BYTES: usize = 64;

fn length_bytes(length: usize) -> usize {
    (length | 1).ilog2() as usize / 7 + 1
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

pub(in crate::store) fn item_bytes((key, value): Item<'_>) -> usize {
    length_bytes(key.len()) + length_bytes(value.len()) + key.len() + value.len()
}

pub(in crate::store) fn put_item((key, value): Item<'_>, bytes: &mut Vec<u8>) {
    for mut length in [key.len(), value.len()] {
        while length >= 0x80 {
            bytes.push(length as u8 | 0x80);
            length >>= 7;
        }
        bytes.push(length as u8);
    }
    bytes.extend_from_slice(key);
    bytes.extend_from_slice(value);
}

/// The bytes that have not been iterated over.
#[derive(Clone, Default)]
pub(in crate::store) struct Items<'a>(pub &'a [u8]);

impl<'a> Iterator for Items<'a> {
    type Item = Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Item<'a>> {
        let mut rest = self.0;
        let (key_bytes, value_bytes) = (take_length(&mut rest)?, take_length(&mut rest)?);
        let item = (rest.split_off(..key_bytes)?, rest.split_off(..value_bytes)?);
        self.0 = rest;
        Some(item)
    }
}

#[derive(Clone, Default)]
pub(super) struct Leaf {
    pub bytes: Vec<u8>,
    pub count: usize,
}

impl Leaf {
    pub fn of(item: Item<'_>) -> Leaf {
        let mut leaf = Leaf::default();
        leaf.insert(0, item);
        leaf
    }

    #[inline]
    pub fn items_from(&self, rank: usize) -> Items<'_> {
        let mut items = Items(if rank == self.count { &[] } else { &self.bytes });
        items.by_ref().take(rank).for_each(drop);
        items
    }

    fn offset(&self, rank: usize) -> usize {
        self.bytes.len() - self.items_from(rank).0.len()
    }

    pub fn insert(&mut self, rank: usize, item: Item<'_>) {
        let (offset, added) = (self.offset(rank), item_bytes(item));
        if self.bytes.len() + added > self.bytes.capacity() {
            self.bytes.reserve_exact(added.max(GROWTH_BYTES));
        }
        put_item(item, &mut self.bytes);
        self.bytes[offset..].rotate_right(added);
        self.count += 1;
    }

    /// `value` is as long as the one that it replaces.
    pub fn overwrite(&mut self, rank: usize, value: &[u8]) {
        let end = self.offset(rank + 1);
        self.bytes[end - value.len()..end].copy_from_slice(value);
    }

    pub fn remove(&mut self, ranks: Range<usize>) {
        self.bytes.drain(self.offset(ranks.start)..self.offset(ranks.end));
        self.count -= ranks.len();
        if self.bytes.capacity() > 2 * (self.bytes.len() + GROWTH_BYTES) {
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
        let second = Leaf { bytes: rest.0.to_vec(), count: self.count - kept };
        self.bytes.truncate(self.bytes.len() - second.bytes.len());
        self.bytes.shrink_to_fit();
        self.count = kept;
        second
    }

    pub fn join(&mut self, next: &Leaf) {
        self.bytes.reserve_exact(next.bytes.len());
        self.bytes.extend_from_slice(&next.bytes);
        self.count += next.count;
    }
}
