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
//! A collection turns large for good once its items pass [`SMALL_BYTES`]. That depends only on the
//! commands that it has seen, so the order, and with it every reply, is the same on all replicas.

use std::ops::Range;

use siphasher::sip::SipHasher13;

use super::entry::Kind;
use super::number::integer;
use super::tree::{Item, Items, Probe, SMALL_BYTES, Tree, item_bytes};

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

/// The key of a member: two parts joined, without an allocation if they are short.
pub(super) enum Joined {
    Short([u8; 64], usize),
    Long(Vec<u8>),
}

impl std::ops::Deref for Joined {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Joined::Short(bytes, length) => &bytes[..*length],
            Joined::Long(bytes) => bytes,
        }
    }
}

#[inline]
pub(super) fn joined(head: &[u8], tail: &[u8]) -> Joined {
    let (mut bytes, length) = ([0; 64], head.len() + tail.len());
    let Some(room) = bytes.get_mut(..length) else { return Joined::Long([head, tail].concat()) };
    room[..head.len()].copy_from_slice(head);
    bpaxos_wire::bytes::copy(&mut room[head.len()..], tail);
    Joined::Short(bytes, length)
}

#[inline]
fn hash_bytes(member: &[u8]) -> [u8; HASH_BYTES] {
    (SipHasher13::new().hash(member) as u32).to_be_bytes()
}

#[inline]
fn hashed(member: &[u8]) -> Joined {
    joined(&hash_bytes(member), member)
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

/// The ranks of up to `count` elements at one end.
pub(super) fn end_ranks(length: usize, count: usize, is_last: bool) -> Range<usize> {
    if is_last { length.saturating_sub(count)..length } else { 0..count.min(length) }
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

    /// What reading it has copied.
    pub fn unpacked_bytes(&self) -> usize {
        if self.is_large { 0 } else { self.items.bytes() + OVERHEAD_BYTES }
    }

    pub fn items(&self) -> &Tree {
        &self.items
    }

    /// For a list or a stream, whose items are the caller's business.
    pub fn edit<T>(&mut self, edit: impl FnOnce(&mut Tree) -> T) -> T {
        let outcome = edit(&mut self.items);
        self.is_changed = true;
        self.is_large |= self.items.bytes() > SMALL_BYTES;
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
            (true, Kind::Sorted) => self.scores.search(&hashed(member)).1,
            (true, _) => self.items.search(&hashed(member)).1,
        }
    }

    /// For a large set, hash or sorted set: the search for `member`.
    pub fn probe(&self, member: &[u8]) -> Probe<'_> {
        let tree = if self.kind == Kind::Sorted { &self.scores } else { &self.items };
        tree.probe(&hash_bytes(member), member)
    }

    /// For a sorted set: the search for the place of `member` with `score`.
    pub fn probe_score(&self, score: f64, member: &[u8]) -> Probe<'_> {
        self.items.probe(&score_bytes(score), member)
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        self.get(member).map(score_of)
    }

    pub fn rank(&self, member: &[u8]) -> Option<usize> {
        let (rank, value) = match (self.is_large, self.kind) {
            (false, _) => return self.members().position(|(other, _)| other == member),
            (true, Kind::Sorted) => self.items.find(&joined(self.get(member)?, member)),
            (true, _) => self.items.find(&hashed(member)),
        };
        value.map(|_| rank)
    }

    /// Adds a member, or changes its value or score. Returns whether it is new.
    pub fn put(&mut self, member: &[u8], value: &[u8]) -> bool {
        let is_new = match self.kind {
            Kind::Sorted => return self.rescore(member, |_| Some(score_of(value))).is_none(),
            _ if self.is_large => {
                let key = hashed(member);
                let (spot, old) = self.items.search(&key);
                let old_bytes = old.map(<[u8]>::len);
                if old_bytes.is_none() || self.kind == Kind::Hash {
                    self.items.put_at(spot, old_bytes, (&key, value));
                }
                old_bytes.is_none()
            }
            _ => self.put_small(member, value),
        };
        self.note_change(is_new || self.kind == Kind::Hash);
        is_new
    }

    fn note_change(&mut self, has_changed: bool) {
        self.is_changed |= has_changed;
        if !self.is_large && self.items.bytes() > SMALL_BYTES {
            self.enlarge();
        }
    }

    /// Gives a member the score that `choose` makes of its old one, if any. Returns the old one.
    pub fn rescore(
        &mut self,
        member: &[u8],
        choose: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let key = self.is_large.then(|| hashed(member));
        let found = key.as_ref().map(|key| self.scores.search(key));
        let (spot, old) = (
            found.map(|(spot, _)| spot),
            found.map_or_else(|| self.get(member), |(_, old)| old).map(score_of),
        );
        let Some(new) = choose(old).filter(|new| Some(*new) != old).map(score_bytes) else {
            return old;
        };
        old.into_iter().for_each(|old| _ = self.items.delete(&joined(&score_bytes(old), member)));
        self.items.put((&joined(&new, member), &[]));
        if let Some((key, spot)) = key.zip(spot) {
            self.scores.put_at(spot, old.map(|_| SCORE_BYTES), (&key, &new));
        }
        self.note_change(true);
        old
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
        if self.is_large && self.kind != Kind::Sorted {
            let was_there = self.items.delete(&hashed(member));
            self.is_changed |= was_there;
            return was_there;
        }
        self.rank(member).map(|rank| self.take(rank, |_| {})).is_some()
    }

    /// Removes the member at `rank`, if there is one, after showing it to `visit`.
    pub fn take(&mut self, rank: usize, visit: impl FnOnce(Item<'_>)) {
        let (spot, Some(item)) = self.items.at(rank) else { return };
        let (member, bytes) = (self.member_of(item), item_bytes(item));
        visit(member);
        if self.is_large && self.kind == Kind::Sorted {
            self.scores.delete(&hashed(member.0));
        }
        self.items.remove_at(spot, bytes);
        self.is_changed = true;
    }

    /// Removes up to `count` members from one end, and shows them to `visit` from that end on.
    pub fn pop(&mut self, count: usize, is_last: bool, mut visit: impl FnMut(Item<'_>)) {
        match end_ranks(self.len(), count, is_last) {
            ranks if ranks.len() == 1 => self.take(ranks.start, visit),
            ranks => {
                self.range(ranks.clone(), is_last).for_each(&mut visit);
                self.remove_range(ranks);
            }
        }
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
