//! A list, set, hash, sorted set or stream, as items of a [`Tree`].
//!
//! | Kind | Key | Value | Order |
//! |---|---|---|---|
//! | List | Empty | The element | Its own |
//! | Small set or hash | The member or field | Empty, or the value | That of insertion; integers in a set ascend |
//! | Large set or hash | 4 bytes of SipHash, and the member or field | The same | By key |
//! | Sorted set | The score in 8 bytes that sort, and the member | Empty | By key |
//! | Stream | The id; the first item has none, and holds the counters | The fields | By key |
//!
//! A collection turns large for good once its items pass [`LEAF_BYTES`]. That depends only on the
//! commands that it has seen, so the order, and with it every reply, is the same on all replicas.

use std::ops::Range;

use siphasher::sip::SipHasher13;

use super::entry::Kind;
use super::number::integer;
use super::tree::{Item, Items, LEAF_BYTES, Tree};

const HASH_BYTES: usize = 4;
const SCORE_BYTES: usize = 8;
/// For the map that holds a large one, and its roots.
const OVERHEAD_BYTES: usize = 256;

#[derive(Clone, Default)]
pub(super) struct Collection {
    pub kind: Kind,
    pub is_large: bool,
    /// Set by every change.
    pub is_changed: bool,
    items: Tree,
    /// For a large sorted set, the scores by member, laid out like a large hash.
    scores: Tree,
}

fn hashed(member: &[u8]) -> Vec<u8> {
    [&(SipHasher13::new().hash(member) as u32).to_be_bytes(), member].concat()
}

/// Bytes that sort as the scores do. The two zeros are one score.
pub(super) fn score_bytes(score: f64) -> [u8; SCORE_BYTES] {
    let bits = (score + 0.0).to_bits();
    (if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }).to_be_bytes()
}

pub(super) fn score_of(bytes: &[u8]) -> f64 {
    let bits = u64::from_be_bytes(bytes.try_into().unwrap_or_default());
    f64::from_bits(if bits >> 63 == 1 { bits & !(1 << 63) } else { !bits })
}

impl Collection {
    pub fn new(kind: Kind) -> Collection {
        Collection { kind, ..Collection::default() }
    }

    pub fn unpack(kind: Kind, bytes: &[u8]) -> Collection {
        Collection { items: Tree::unpack(bytes), ..Collection::new(kind) }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn memory_bytes(&self) -> usize {
        self.items.memory_bytes() + self.scores.memory_bytes() + OVERHEAD_BYTES
    }

    pub fn items(&self) -> &Tree {
        &self.items
    }

    /// For a list or a stream, whose items are the caller's business.
    pub fn edit<T>(&mut self, edit: impl FnOnce(&mut Tree) -> T) -> T {
        let outcome = edit(&mut self.items);
        self.is_changed = true;
        self.is_large |= self.items.bytes() > LEAF_BYTES;
        outcome
    }

    /// The member of an item, and its value or the bytes of its score. A list's elements count as members.
    #[inline]
    fn member_of<'a>(&self, (key, value): Item<'a>) -> Item<'a> {
        match self.kind {
            Kind::List => (value, &[]),
            Kind::Sorted => (&key[SCORE_BYTES..], &key[..SCORE_BYTES]),
            _ if self.is_large => (&key[HASH_BYTES..], value),
            _ => (key, value),
        }
    }

    pub fn members(&self) -> impl Iterator<Item = Item<'_>> {
        self.range(0..self.len(), false)
    }

    pub fn range(&self, ranks: Range<usize>, is_reversed: bool) -> impl Iterator<Item = Item<'_>> {
        self.items.walk(ranks, is_reversed).map(|item| self.member_of(item))
    }

    pub fn at(&self, rank: usize) -> Option<Item<'_>> {
        self.items.get(rank).map(|item| self.member_of(item))
    }

    /// The value of `member`, or the bytes of its score.
    pub fn get(&self, member: &[u8]) -> Option<&[u8]> {
        match (self.is_large, self.kind) {
            (false, _) => {
                self.members().find(|(other, _)| *other == member).map(|(_, value)| value)
            }
            (true, Kind::Sorted) => self.scores.find(&hashed(member)).1,
            (true, _) => self.items.find(&hashed(member)).1,
        }
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        self.get(member).map(score_of)
    }

    pub fn rank(&self, member: &[u8]) -> Option<usize> {
        let (rank, value) = match (self.is_large, self.kind) {
            (false, _) => return self.members().position(|(other, _)| other == member),
            (true, Kind::Sorted) => self.items.find(&[self.get(member)?, member].concat()),
            (true, _) => self.items.find(&hashed(member)),
        };
        value.map(|_| rank)
    }

    /// Adds a member, or changes its value or score. Returns whether it is new.
    pub fn put(&mut self, member: &[u8], value: &[u8]) -> bool {
        let is_new = match self.kind {
            Kind::Sorted => self.put_score(member, value),
            Kind::Set if self.get(member).is_some() => return false,
            _ if self.is_large => self.items.put((&hashed(member), value)),
            _ => self.put_small(member, value),
        };
        self.is_changed = true;
        if !self.is_large && self.items.bytes() > LEAF_BYTES {
            self.enlarge();
        }
        is_new
    }

    fn put_score(&mut self, member: &[u8], score: &[u8]) -> bool {
        let old = self.get(member).map(|old| [old, member].concat());
        old.iter().for_each(|old| _ = self.items.delete(old));
        self.items.put((&[score, member].concat(), &[]));
        if self.is_large {
            self.scores.put((&hashed(member), score));
        }
        old.is_none()
    }

    fn put_small(&mut self, member: &[u8], value: &[u8]) -> bool {
        if let Some(rank) = self.rank(member) {
            self.items.replace(rank, (member, value));
            return false;
        }
        let number = integer(member).filter(|_| self.kind == Kind::Set);
        let greater =
            number.and_then(|_| self.members().position(|(other, _)| integer(other) > number));
        self.items.insert(greater.unwrap_or(self.len()), (member, value));
        true
    }

    fn enlarge(&mut self) {
        let mut by_hash = Tree::default();
        self.members().for_each(|(member, value)| _ = by_hash.put((&hashed(member), value)));
        *(if self.kind == Kind::Sorted { &mut self.scores } else { &mut self.items }) = by_hash;
        self.is_large = true;
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        self.rank(member).map(|rank| self.remove_range(rank..rank + 1)).is_some()
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        if self.is_large && self.kind == Kind::Sorted {
            for (key, _) in self.items.walk(ranks.clone(), false) {
                self.scores.delete(&hashed(&key[SCORE_BYTES..]));
            }
        }
        self.is_changed |= !ranks.is_empty();
        self.items.remove(ranks);
    }

    /// About `count` members from `cursor` on, and the next cursor. A cursor is a hash, so it holds
    /// whatever changes. A small collection is returned whole.
    pub fn scan(&self, cursor: u64, count: usize) -> (u64, Vec<Item<'_>>) {
        if !self.is_large {
            return (0, self.members().collect());
        }
        let Ok(cursor) = u32::try_from(cursor) else { return (0, Vec::new()) };
        let tree = if self.kind == Kind::Sorted { &self.scores } else { &self.items };
        let (mut found, mut last) = (Vec::new(), None);
        for (key, value) in tree.walk(tree.find(&cursor.to_be_bytes()).0..tree.len(), false) {
            let hash = key.first_chunk().map(|bytes| u32::from_be_bytes(*bytes));
            if found.len() >= count && hash != last {
                return (hash.unwrap_or(0).into(), found);
            }
            found.push((&key[HASH_BYTES..], value));
            last = hash;
        }
        (0, found)
    }

    /// Appends items from a checkpoint. None if they are not as this file would have laid them out.
    pub fn restore(&mut self, bytes: &[u8]) -> Option<()> {
        let mut items = Items(bytes);
        for item @ (key, _) in items.by_ref() {
            let last = self.len().checked_sub(1).and_then(|rank| self.items.get(rank));
            let ascends = last.is_none_or(|(last, _)| last < key);
            let is_sound = match self.kind {
                Kind::String => false,
                Kind::List => key.is_empty(),
                Kind::Sorted => {
                    let (score, member) = key.split_at_checked(SCORE_BYTES)?;
                    let is_new = match self.is_large {
                        true => self.scores.put((&hashed(member), score)),
                        false => self.get(member).is_none(),
                    };
                    ascends && is_new && !score_of(score).is_nan()
                }
                Kind::Stream => ascends && last.is_none() == key.is_empty(),
                _ => !self.is_large || (ascends && key.len() >= HASH_BYTES),
            };
            is_sound.then(|| self.items.insert(self.len(), item))?;
        }
        items.0.is_empty().then_some(())
    }
}
