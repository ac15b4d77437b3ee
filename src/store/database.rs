//! One numbered database: its table, and what has to change together with it.
//!
//! A key is gone once the store has been woken at or after its deadline. It may stay in the table for a few
//! more wake-ups, and until then everything here passes over it.

use triomphe::Arc;

use super::collection::Collection;
use super::deadlines::Deadline;
use super::entry::{Entry, Head, Kind, MARKED_BYTES, is_marked};
use super::side::Side;
use super::table::{Guess, Table};
use super::tree::{Probe, SMALL_BYTES};
use super::watches::Watches;

pub(super) const WRONG_TYPE: &str =
    "WRONGTYPE Operation against a key holding the wrong kind of value";

/// The buffer for a head and its body is let go if it has grown past this.
const SCRATCH_BYTES: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Database {
    pub table: Table,
    pub watches: Watches,
    /// The time at which the store was last woken.
    pub woken_ms: u64,
    pub side: Side,
    scratch: Vec<u8>,
}

/// A key's value, apart from any table.
pub(super) struct Value {
    pub head: Head,
    pub body: Vec<u8>,
    large: Option<Arc<Collection>>,
}

impl Database {
    /// Moves its keys to parts, which get so many segments each. The watches stay.
    pub fn split(&mut self, sizes: impl Iterator<Item = usize> + Clone) -> Vec<Database> {
        let part = |(size, side)| Database {
            table: self.table.split_off(size),
            watches: Watches::default(),
            woken_ms: self.woken_ms,
            side,
            scratch: Vec::new(),
        };
        sizes.clone().zip(self.side.split(sizes)).map(part).collect()
    }

    /// Undoes [`Database::split`].
    pub fn rejoin(&mut self, parts: Vec<Database>) {
        self.side.rejoin(parts.into_iter().map(|part| {
            self.table.rejoin(part.table);
            part.side
        }));
    }

    /// No string or packed collection is longer, also once strings of up to `added_bytes` have been set.
    pub fn longest_value_bytes(&self, added_bytes: usize) -> usize {
        self.table.longest_value_bytes().max(added_bytes).max(SMALL_BYTES)
    }

    /// The entry of `key`, unless it is gone.
    #[inline]
    pub fn entry(&self, key: &[u8]) -> Option<Entry<'_>> {
        self.table.get(key).map(Entry::read).filter(|entry| !entry.head.is_expired(self.woken_ms))
    }

    pub fn head(&self, key: &[u8]) -> Option<Head> {
        self.entry(key).map(|entry| entry.head)
    }

    pub fn has(&self, key: &[u8]) -> bool {
        self.entry(key).is_some()
    }

    /// Whether `key` is gone, and still in the table.
    pub fn is_stale(&self, key: &[u8]) -> bool {
        self.stale_count() > 0 && self.table.get(key).is_some() && !self.has(key)
    }

    #[inline]
    pub fn typed(&self, key: &[u8], kind: Kind) -> Result<Option<Entry<'_>>, &'static str> {
        match self.entry(key) {
            Some(entry) if entry.head.kind != kind => Err(WRONG_TYPE),
            entry => Ok(entry),
        }
    }

    #[inline]
    pub fn string(&self, key: &[u8]) -> Result<Option<&[u8]>, &'static str> {
        Ok(self.typed(key, Kind::String)?.map(|entry| entry.body))
    }

    /// An empty one if the key is absent.
    pub fn collection(&self, key: &[u8], kind: Kind) -> Result<Arc<Collection>, &'static str> {
        Ok(match self.typed(key, kind)? {
            Some(entry) if entry.head.is_large => self.large(key),
            entry => Arc::new(Collection::unpack(kind, entry.map_or(&[], |entry| entry.body))),
        })
    }

    fn large(&self, key: &[u8]) -> Arc<Collection> {
        Arc::clone(self.side.large(key).expect("its head says so"))
    }

    /// The search for the deadline of `key`, if it has one.
    pub fn probe_deadline(&self, guess: Guess, key: &[u8]) -> Option<Probe<'_>> {
        let head = Entry::read(self.table.get_guessed(guess, key)?).head;
        Some(self.side.probe_deadline(head.deadline_ms?, key))
    }

    /// With no heads and no watches, overwriting a bare string concerns nothing but its cell.
    #[inline]
    pub fn is_plain(&self) -> bool {
        self.side.marked == 0 && self.watches.bytes() == 0
    }

    #[inline]
    fn old_head(&self, key: &[u8]) -> Option<Head> {
        let held = (self.side.marked > 0).then(|| self.table.get(key))??;
        is_marked(held).then(|| Entry::read(held).head)
    }

    /// Replaces whatever `key` holds. For a large collection, [`Side::hold`] has to follow.
    #[inline]
    pub fn put(&mut self, key: &[u8], entry: Entry<'_>) {
        self.watches.touch(key);
        if entry.is_bare() && self.side.marked == 0 {
            self.table.set(key, entry.body);
        } else if entry.is_bare() {
            self.side.replace(key, self.old_head(key), None);
            self.table.set(key, entry.body);
        } else {
            self.put_marked(key, entry.head, |bytes| bytes.extend_from_slice(entry.body));
        }
    }

    #[inline(never)]
    fn put_marked(&mut self, key: &[u8], head: Head, put_body: impl FnOnce(&mut Vec<u8>)) {
        self.side.replace(key, self.old_head(key), Some(head));
        self.scratch.clear();
        head.put(&mut self.scratch);
        put_body(&mut self.scratch);
        self.table.set(key, &self.scratch);
        if self.scratch.capacity() > SCRATCH_BYTES {
            self.scratch = Vec::new();
        }
    }

    /// Replaces whatever `key` holds. An empty collection removes it.
    pub fn put_collection(&mut self, key: &[u8], collection: Collection, deadline_ms: Option<u64>) {
        if collection.is_empty() {
            self.remove(key);
            return;
        }
        self.watches.touch(key);
        let head = Head { kind: collection.kind, deadline_ms, is_large: collection.is_large };
        if collection.is_large {
            self.put_marked(key, head, |_| {});
            self.side.hold(key, Arc::new(collection));
        } else {
            self.put_marked(key, head, |bytes| collection.items().pack(bytes));
        }
    }

    /// Lets `change` work on the collection at `key`, or on an empty one.
    pub fn change<T>(
        &mut self,
        key: &[u8],
        kind: Kind,
        change: impl FnOnce(&mut Collection) -> T,
    ) -> Result<T, &'static str> {
        let Entry { head, body } = self.typed(key, kind)?.unwrap_or(Entry::string(&[], None));
        if !head.is_large {
            let mut collection = Collection::unpack(kind, body);
            let outcome = change(&mut collection);
            if collection.is_changed {
                self.put_collection(key, collection, head.deadline_ms);
            }
            return Ok(outcome);
        }
        let (outcome, is_empty, is_changed) = self.side.change_large(key, |collection| {
            collection.is_changed = false;
            (change(collection), collection.is_empty(), collection.is_changed)
        });
        if is_empty {
            self.remove(key);
        } else if is_changed {
            self.watches.touch(key);
        }
        Ok(outcome)
    }

    /// Writes `bytes` at `offset` of the string at `key`, which is absent or a string. Zeros fill any gap.
    pub fn write_string(&mut self, key: &[u8], offset: usize, bytes: &[u8]) {
        let Entry { head, body } = self.entry(key).unwrap_or(Entry::string(&[], None));
        let (length, end) = (body.len(), offset + bytes.len());
        // A bare string that comes to look marked needs a head. It keeps that, so it is copied only once.
        let (mut start, head_bytes) = (
            body.first_chunk::<MARKED_BYTES>().copied(),
            self.table.get(key).map_or(0, |held| held.len() - length),
        );
        start.iter_mut().flatten().skip(offset).zip(bytes).for_each(|(old, new)| *old = *new);
        if start.is_none_or(|start| head_bytes == 0 && is_marked(&start)) {
            let mut new = body.to_vec();
            new.resize(length.max(end), 0);
            new[offset..end].copy_from_slice(bytes);
            return self.put(key, Entry { head, body: &new });
        }
        self.watches.touch(key);
        if offset > length {
            self.table.write(key, head_bytes + length, &vec![0; offset - length]);
        }
        self.table.write(key, head_bytes + offset, bytes);
    }

    /// Returns whether the key was there, and not gone already.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        let old = self.old_head(key);
        if !self.table.remove(key) {
            return false;
        }
        self.watches.touch(key);
        self.side.replace(key, old, None);
        !old.is_some_and(|old| old.is_expired(self.woken_ms))
    }

    /// What [`Database::value`] would copy.
    pub fn body_bytes(&self, key: &[u8]) -> usize {
        self.entry(key).map_or(0, |entry| entry.body.len())
    }

    pub fn value(&self, key: &[u8]) -> Option<Value> {
        let Entry { head, body } = self.entry(key)?;
        let large = head.is_large.then(|| self.large(key));
        Some(Value { head, body: body.to_vec(), large })
    }

    pub fn put_value(&mut self, key: &[u8], value: Value) {
        self.put(key, Entry { head: value.head, body: &value.body });
        value.large.into_iter().for_each(|large| self.side.hold(key, large));
    }

    /// No budget is needed: each key that goes was paid for by the write that made it.
    pub fn clear(&mut self) {
        if self.table.len() > 0 {
            self.watches.touch_all(&std::mem::take(&mut self.table));
            self.side = Side::default();
        }
    }

    /// Watches stay where they are.
    pub fn swap(&mut self, other: &mut Database) {
        for table in [&self.table, &other.table] {
            self.watches.touch_all(table);
            other.watches.touch_all(table);
        }
        std::mem::swap(&mut self.table, &mut other.table);
        std::mem::swap(&mut self.side, &mut other.side);
    }

    /// The earliest, which may have passed.
    #[inline]
    pub fn next_deadline_ms(&self) -> Option<u64> {
        self.side.earliest_ms()
    }

    /// The keys that are gone, and still in the table.
    pub fn stale_count(&self) -> usize {
        self.side.count_due(self.woken_ms)
    }

    /// Takes up to `most` of those out of the table, and returns how many.
    pub fn reap(&mut self, most: usize) -> usize {
        let due = self.side.take_due(self.woken_ms, most);
        for key in
            due.iter().flat_map(|(index, count)| index.iter().take(*count)).map(Deadline::key)
        {
            let old = self.old_head(key).map(|old| Head { deadline_ms: None, ..old });
            self.table.remove(key);
            self.watches.touch(key);
            self.side.replace(key, old, None);
        }
        due.iter().map(|(_, count)| count).sum()
    }

    /// The keys that are there, and those of them with a deadline.
    pub fn counts(&self) -> (usize, usize) {
        let stale = self.stale_count();
        (self.table.len() - stale, self.side.deadline_count() - stale)
    }

    /// Watches have their own limit, and those of a dead node must not keep every write out.
    #[inline]
    pub fn memory_bytes(&self) -> usize {
        self.table.memory_bytes() + self.side.memory_bytes()
    }
}
