//! The store's records in a checkpoint or a backup. Lengths and numbers are little-endian.
//!
//! First come the strings of database 0 that have no deadline: the key's length in two bytes, the key and
//! the value. Last, after [`WATCHES`], come that database's watches: the token in eight bytes, and the key.
//! That is all of format 1. Whatever else there is stands between them, after [`FORMAT_2`]:
//!
//! | First byte | Then |
//! |---|---|
//! | `c` | The time of the last wake-up in milliseconds, and the count of published messages, in eight bytes each |
//! | `s` | The source of a Lua script |
//! | `e` | The database in one byte, the key after its length, and the [entry](super::entry) |
//! | `i` | The database and the key, the rank of the first item in eight bytes, and [items](super::collection) |
//! | `w` | The database, the token and the key of a watch |

use std::io;

use super::collection::Collection;
use super::command::split_key;
use super::entry::{Entry, Head, Kind, is_marked};
use super::side::FrozenLarge;
use super::table::Frozen;
use super::tree::put_item;
use super::watches::Watches;
use super::{DATABASES, MAX_KEY_BYTES, Store};
use crate::machine::{RecordReader, RecordWriter, Snapshot};

/// Both are too short to be any other record.
const WATCHES: &[u8] = b"w";
const FORMAT_2: &[u8] = b"2";

/// A record of items ends with the one that takes it past this.
const ITEMS_BYTES: usize = 64 << 10;

struct FrozenDatabase {
    number: u8,
    table: Frozen,
    large: FrozenLarge,
    watches: Watches,
}

/// Writes [`FORMAT_2`] ahead of the first record that needs it.
struct Extras<'a, 'b> {
    records: &'a mut RecordWriter<'b>,
    has_begun: bool,
}

impl Extras<'_, '_> {
    fn write(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        if !std::mem::replace(&mut self.has_begun, true) {
            self.records.write(FORMAT_2)?;
        }
        self.records.write_parts(parts)
    }

    fn write_items(&mut self, number: u8, key: &[u8], collection: &Collection) -> io::Result<()> {
        let (mut items, mut first) = (Vec::new(), 0u64);
        for (count, item) in (1..).zip(collection.items().iter()) {
            put_item(item, &mut items);
            if items.len() >= ITEMS_BYTES || count == collection.len() as u64 {
                self.write(&[&[b'i', number], &length(key), key, &first.to_le_bytes(), &items])?;
                first = count;
                items.clear();
            }
        }
        Ok(())
    }

    fn write_database(&mut self, database: FrozenDatabase) -> io::Result<()> {
        let FrozenDatabase { number, table, large, watches } = database;
        table.drain(|key, held| match Entry::read(held) {
            Entry { head, .. } if number == 0 && head == Head::default() => Ok(()),
            entry @ Entry { head, body } => {
                // A string may have kept a head that it no longer needs.
                self.write(&[
                    &[b'e', number],
                    &length(key),
                    key,
                    if entry.is_bare() { body } else { held },
                ])?;
                if head.is_large { self.write_items(number, key, large.get(key)) } else { Ok(()) }
            }
        })?;
        let mut watches = watches.iter().filter(|_| number > 0);
        watches
            .try_for_each(|(key, token)| self.write(&[&[b'w', number], &token.to_le_bytes(), key]))
    }
}

fn length(key: &[u8]) -> [u8; 2] {
    (key.len() as u16).to_le_bytes()
}

impl Store {
    pub(super) fn freeze(&mut self) -> Snapshot {
        let (strings, watches) = (self.first.table.freeze(), self.first.watches.clone());
        let (counters, sources) = ([self.first.woken_ms, self.published], self.sources.clone());
        let mut databases = Vec::new();
        for (number, database) in (0..).zip(self.databases_mut()) {
            if number > 0 || database.side.marked > 0 {
                let (large, watches) = (database.side.freeze_large(), database.watches.clone());
                databases.push(FrozenDatabase {
                    number,
                    table: database.table.freeze(),
                    large,
                    watches,
                });
            }
        }
        let trim_if_due = self.trimmer.after_snapshot();
        let write = move |records: &mut RecordWriter<'_>| {
            strings.drain(|key, held| match Entry::read(held) {
                Entry { head, body } if head == Head::default() => {
                    records.write_parts(&[&length(key), key, body])
                }
                _ => Ok(()),
            })?;
            let mut extras = Extras { records, has_begun: false };
            if counters != [0; 2] {
                extras.write(&[b"c", counters.map(u64::to_le_bytes).as_flattened()])?;
            }
            sources.iter().try_for_each(|source| extras.write(&[b"s", source]))?;
            databases.into_iter().try_for_each(|database| extras.write_database(database))?;
            watches.iter().take(1).try_for_each(|_| records.write(WATCHES))?;
            watches
                .iter()
                .try_for_each(|(key, token)| records.write_parts(&[&token.to_le_bytes(), key]))
        };
        Snapshot::new(move |records| {
            let written = write(records);
            trim_if_due();
            written
        })
    }

    pub(super) fn thaw(records: &mut RecordReader<'_>) -> io::Result<Store> {
        let malformed = || io::Error::other("a record is none that the store writes");
        let (mut store, mut section) = (Store::default(), &[][..]);
        // The large collection whose items are being read.
        let mut open: Option<(u8, Vec<u8>, Collection, Head)> = None;
        loop {
            let record = records.read()?;
            let is_items =
                section == FORMAT_2 && record.is_some_and(|record| record.starts_with(b"i"));
            if let Some((number, key, collection, head)) = open.take_if(|_| !is_items) {
                store.database(number).put_collection(&key, collection, head.deadline_ms);
            }
            let read = match (section, record) {
                (_, None) => break,
                ([], Some(FORMAT_2)) | ([] | FORMAT_2, Some(WATCHES)) => {
                    section = if record == Some(WATCHES) { WATCHES } else { FORMAT_2 };
                    Some(())
                }
                ([], Some(record)) => split_key(record).map(|(key, value)| store.set(key, value)),
                (WATCHES, Some(record)) => store.thaw_watch(0, record),
                (_, Some(record)) => store.thaw_extra(record, &mut open),
            };
            read.ok_or_else(malformed)?;
        }
        store.observe_size();
        Ok(store)
    }

    fn thaw_watch(&mut self, number: u8, record: &[u8]) -> Option<()> {
        let (token, key) = record.split_first_chunk()?;
        self.database(number).watches.insert(key, u64::from_le_bytes(*token));
        Some(())
    }

    fn thaw_extra(
        &mut self,
        record: &[u8],
        open: &mut Option<(u8, Vec<u8>, Collection, Head)>,
    ) -> Option<()> {
        match *record {
            [b'c', ref counters @ ..] => {
                let ([woken_ms, published], []) = counters.as_chunks() else { return None };
                self.set_woken(Some(u64::from_le_bytes(*woken_ms)).filter(|ms| *ms < 1 << 62)?);
                self.published = u64::from_le_bytes(*published);
            }
            [b's', ref source @ ..] => self.sources.restore(source),
            [_, DATABASES..=u8::MAX, ..] => return None,
            [b'w', number, ref rest @ ..] => self.thaw_watch(number, rest)?,
            [b'e', number, ref rest @ ..] => {
                let (key, held) = split_key(rest).filter(|(key, _)| key.len() <= MAX_KEY_BYTES)?;
                let entry @ Entry { head, body } = Entry::checked(held)?;
                let mut collection = Collection::new(head.kind);
                collection.is_large = head.is_large;
                if head.deadline_ms > Some(i64::MAX as u64) {
                    return None;
                } else if head.is_large {
                    *open = Some((number, key.to_vec(), collection, head));
                } else if head.kind == Kind::String || !is_marked(held) {
                    self.database(number).put(key, entry);
                } else {
                    collection.restore(body)?;
                    self.database(number).put_collection(key, collection, head.deadline_ms);
                }
            }
            [b'i', number, ref rest @ ..] => {
                let (key, rest) = split_key(rest)?;
                let (first, items) = rest.split_first_chunk()?;
                let (own_number, own_key, collection, _) = open.as_mut()?;
                let is_next = u64::from_le_bytes(*first) == collection.len() as u64;
                (number == *own_number && key == own_key && is_next)
                    .then(|| collection.restore(items))??;
            }
            _ => return None,
        }
        Some(())
    }
}
