//! How a stream lies in a collection: its ids, its counters and its entries.

use std::fmt;
use std::ops::Range;

use super::words::Outcome;
use crate::store::collection::Collection;
use crate::store::resp::Writer;
use crate::store::tree::{Item, Items, put_item};

/// The milliseconds in the high half, and the sequence number in the low one.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Id(pub u128);

impl Id {
    pub const MAX: Id = Id(u128::MAX);

    pub fn new(ms: u64, sequence: u64) -> Id {
        Id(u128::from(ms) << 64 | u128::from(sequence))
    }

    pub fn ms(self) -> u64 {
        (self.0 >> 64) as u64
    }

    /// `sequence` stands in for one that is left out.
    pub fn read(word: &[u8], sequence: u64) -> Outcome<Id> {
        let parse = |text: &str| match text.split_once('-') {
            Some((ms, sequence)) => Some(Id::new(ms.parse().ok()?, sequence.parse().ok()?)),
            None => Some(Id::new(text.parse().ok()?, sequence)),
        };
        let id = str::from_utf8(word).ok().filter(|text| text.len() < 128).and_then(parse);
        Ok(id.ok_or("ERR Invalid stream ID specified as stream command argument")?)
    }

    /// Each half after the count of its bytes, without leading zeros. Keys sort as their ids do.
    pub fn key(self) -> Vec<u8> {
        let mut key = Vec::with_capacity(18);
        for half in [self.ms(), self.0 as u64] {
            let zeros = half.leading_zeros() as usize / 8;
            key.push(8 - zeros as u8);
            key.extend_from_slice(&half.to_be_bytes()[zeros..]);
        }
        key
    }

    pub fn of_key(mut key: &[u8]) -> Id {
        let mut half = || {
            let length = key.split_off_first().map_or(0, |length| usize::from(*length));
            key.split_off(..length)
                .unwrap_or_default()
                .iter()
                .fold(0, |half, byte| half << 8 | u64::from(*byte))
        };
        Id::new(half(), half())
    }

    pub fn write(self, out: &mut Writer<'_>) {
        out.bulk(self.to_string().as_bytes());
    }
}

impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.ms(), self.0 as u64)
    }
}

/// The value of a stream's first item. With it, a stream without entries still exists.
#[derive(Clone, Copy, Default)]
pub(super) struct Counters {
    pub last: Id,
    pub highest_deleted: Id,
    pub added: u64,
}

impl Counters {
    pub fn of(stream: &Collection) -> Counters {
        let (words, _) = stream.items().get(0).unwrap_or_default().1.as_chunks::<16>();
        let word = |at: usize| words.get(at).map_or(0, |bytes| u128::from_le_bytes(*bytes));
        Counters { last: Id(word(0)), highest_deleted: Id(word(1)), added: word(2) as u64 }
    }

    pub fn save(self, stream: &mut Collection) {
        let words = [self.last.0, self.highest_deleted.0, self.added.into()].map(u128::to_le_bytes);
        stream.edit(|items| items.put((&[], words.as_flattened())));
    }
}

pub(super) fn length(stream: &Collection) -> usize {
    stream.len().saturating_sub(1)
}

/// The ranks of the items whose ids lie from `first` to `last`.
pub(super) fn ranks(stream: &Collection, first: Id, last: Id) -> Range<usize> {
    let (end, found) = stream.items().find(&last.key());
    stream.items().find(&first.key()).0..end + usize::from(found.is_some())
}

pub(super) fn append(stream: &mut Collection, id: Id, fields: &[[&[u8]; 2]]) {
    let mut packed = Vec::new();
    fields.iter().for_each(|[field, value]| put_item((field, value), &mut packed));
    stream.edit(|items| items.insert(items.len(), (&id.key(), &packed)));
}

pub(super) fn write_entry((key, fields): Item<'_>, out: &mut Writer<'_>) {
    if out.is_full() {
        return;
    }
    out.array(2);
    Id::of_key(key).write(out);
    out.array(2 * Items(fields).count());
    Items(fields).flat_map(<[&[u8]; 2]>::from).for_each(|word| out.bulk(word));
}
