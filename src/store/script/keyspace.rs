//! The commands on keys of any type, and on all keys of a database.
//!
//! Each replica lays its table out differently, so `KEYS` sorts what it finds by a fixed hash, as
//! does the `SCAN` of the first feature level.

use std::ops::ControlFlow;

use bpaxos_wire::hash::hash;

use super::budget::Budget;
use super::call::Call;
use super::glob;
use super::scan::{BATCH_BYTES, Batch, FIRST_CURSOR, FRAMING_BYTES, Scan};
use super::verbs::Verb;
use super::words::{NO_KEY, Outcome, SYNTAX, is, unknown_subcommand};
use crate::store::database::Database;
use crate::store::entry::{Entry, Kind};

/// The number of places among the hashes. At the first level, a cursor is one of them.
const PLACES: u64 = FIRST_CURSOR;

/// At the first level each call passes over the whole table, so it returns at least this share of it,
/// up to [`BATCH_BYTES`].
const MAX_CALLS: u64 = 16;

/// `RANDOMKEY` draws among this many neighbours, which evens out the gaps between their places.
const DRAWN_KEYS: usize = 16;

/// What `MEMORY USAGE` counts for a key's place in the table.
const CELL_BYTES: usize = 56;

impl Call<'_> {
    pub(super) fn run_keyspace(&mut self) -> Outcome {
        let (key, database, out) = (self.word(0), &mut *self.database, &mut self.out);
        // More keys than any reply has room for, as even the empty key takes six bytes.
        let (budget, too_many) = (&mut self.context.budget, out.limit_bytes / 6 + 1);
        match self.verb {
            Verb::Del | Verb::Unlink => {
                out.count(self.words.iter().filter(|key| database.remove(key)).count())
            }
            Verb::Exists | Verb::Touch => {
                out.count(self.words.iter().filter(|key| database.has(key)).count())
            }
            Verb::Type => out.simple(database.head(key).map_or("none", |head| head.kind.name())),
            Verb::Rename | Verb::RenameNx => self.rename(key, self.word(1))?,
            Verb::Object | Verb::Memory => self.describe_key(self.word(1))?,
            Verb::RandomKey => self.draw_key()?,
            Verb::DbSize => out.count(database.counts().0),
            Verb::Scan => {
                let scan = Scan::parse(self.words, true)?;
                let (cursor, mut keys) = match budget.is_enforced() {
                    true => scan.run(&database.table, budget)?,
                    false => database.scan_at_first_level(&scan, too_many, budget)?,
                };
                if scan.kind.is_some() || database.stale_count() > 0 {
                    keys.retain(|key| {
                        database.head(key).is_some_and(|head| {
                            scan.kind.is_none_or(|kind| kind == Some(head.kind))
                        })
                    });
                }
                out.array(2);
                out.bulk(itoa::Buffer::new().format(cursor).as_bytes());
                out.bulks(keys.into_iter());
            }
            _ => {
                glob::check_length(self.words.first().ok_or(SYNTAX)?)?;
                out.bulks(
                    database
                        .matching(0..PLACES, key, too_many, budget)?
                        .into_iter()
                        .map(|(_, key)| key),
                );
            }
        }
        Ok(())
    }

    fn rename(&mut self, source: &[u8], target: &[u8]) -> Outcome {
        self.context.budget.charge_bytes(self.database.body_bytes(source))?;
        let value = self.database.value(source).ok_or(NO_KEY)?;
        let moves = source != target && (self.verb == Verb::Rename || !self.database.has(target));
        if moves {
            self.database.remove(source);
            self.put_value(target, value);
        }
        if self.verb == Verb::Rename {
            self.out.simple("OK")
        } else {
            self.out.flag(moves)
        }
        Ok(())
    }

    /// All of it follows from the key's content, so replicas agree.
    fn describe_key(&mut self, key: &[u8]) -> Outcome {
        let names: &[&str] =
            if self.verb == Verb::Memory { &["usage"] } else { &["encoding", "refcount"] };
        let Some(name) = names.iter().find(|name| is(self.word(0), name) && self.words.len() > 1)
        else {
            return unknown_subcommand(self.verb.spec().name, self.word(0));
        };
        match (*name, self.database.entry(key)) {
            (_, None) => self.out.null(),
            ("usage", Some(Entry { head, .. })) if head.is_large => self
                .out
                .count(CELL_BYTES + 2 * key.len() + self.read(key, head.kind)?.memory_bytes()),
            ("usage", Some(entry)) => self.out.count(CELL_BYTES + key.len() + entry.body.len()),
            ("encoding", Some(Entry { head, .. })) if head.kind == Kind::String => {
                self.out.bulk(b"raw")
            }
            ("encoding", Some(Entry { head, .. })) => {
                self.out.bulk(if head.is_large { b"btree" } else { b"packed" })
            }
            _ => self.out.count(1),
        }
        Ok(())
    }

    /// One of the first keys from a random place on, in the order that all replicas share.
    fn draw_key(&mut self) -> Outcome {
        self.context.budget.charge_scan()?;
        let (start, database, mut found, mut passed) =
            (self.context.draw().max(1), &*self.database, Vec::new(), 0);
        let wanted = database.counts().0.min(DRAWN_KEYS);
        let mut visit = |_, key| {
            passed += 1;
            found.extend(database.has(key).then_some(key));
            if found.len() < wanted { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        if wanted > 0 && database.table.walk(start..=u64::MAX, &mut visit).is_continue() {
            let _ = database.table.walk(0..=start - 1, &mut visit);
        }
        self.out.optional(found.get(self.context.draw_below(wanted.max(1))).copied());
        self.context.budget.note_elements(4 * passed);
        Ok(())
    }
}

impl Database {
    /// The keys that match, in order. Of `too_many` or more, at least that many of the first.
    fn matching(
        &self,
        places: std::ops::Range<u64>,
        pattern: &[u8],
        too_many: usize,
        budget: &mut Budget,
    ) -> Outcome<Vec<(u64, &[u8])>> {
        let (mut found, mut last_place, mut prune_at) = (Vec::new(), PLACES, 2 * too_many);
        let has_stale = self.stale_count() > 0;
        budget.pass(&self.table, |units| {
            let mut matches = Some(0);
            self.table.for_each_key(|key| {
                let Some(count) = matches else { return };
                let place = hash(key) % PLACES;
                // A key past `last_place` is matched too, or the cost would depend on the layout.
                if places.contains(&place) && (!has_stale || self.has(key)) {
                    let is_match = glob::matches_within(pattern, key, units);
                    matches = is_match.map(|is_match| count + u64::from(is_match));
                    found.extend(
                        (is_match == Some(true) && place <= last_place).then_some((place, key)),
                    );
                }
                if found.len() == prune_at {
                    last_place = found.select_nth_unstable(too_many).1.0;
                    found.retain(|&(place, _)| place <= last_place);
                    prune_at = 2 * found.len();
                }
            });
            matches
        })?;
        found.sort_unstable();
        Ok(found)
    }

    fn scan_at_first_level(
        &self,
        scan: &Scan<'_>,
        too_many: usize,
        budget: &mut Budget,
    ) -> Outcome<Batch<'_>> {
        let cursor = scan.cursor.min(PLACES);
        let calls = (self.table.len() as u64).div_ceil(scan.count).clamp(1, MAX_CALLS);
        let mut end = cursor + PLACES.div_ceil(calls);
        let places = if scan.kind.is_none_or(|kind| kind == Some(Kind::String)) {
            cursor..end
        } else {
            0..0
        };
        let mut found = self.matching(places, scan.pattern, too_many, budget)?;
        let mut bytes = 0;
        let is_past_page = |(_, key): &&(u64, &[u8])| {
            bytes += key.len() + FRAMING_BYTES;
            bytes > BATCH_BYTES
        };
        if let Some(&(last, _)) = found.iter().find(is_past_page) {
            end = last + 1;
            found.retain(|&(place, _)| place < end);
        }
        Ok((if end < PLACES { end } else { 0 }, found.into_iter().map(|(_, key)| key).collect()))
    }
}
