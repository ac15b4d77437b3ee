//! The Redis commands that concern every key.
//!
//! Each replica lays its table out differently, so `KEYS` sorts what it finds by a fixed hash, as
//! does the `SCAN` of the first feature level.

use bpaxos_wire::hash::hash;
use bpaxos_wire::limits::MAX_REPLY_BYTES;

use super::budget::Budget;
use super::glob;
use super::scan::{BATCH_BYTES, Batch, FIRST_CURSOR, FRAMING_BYTES, Scan};
use super::strings::SYNTAX;
use super::{Arguments, Outcome, Verb};
use crate::store::Store;
use crate::store::resp::Writer;

/// The number of places among the hashes. At the first level, a cursor is one of them.
const PLACES: u64 = FIRST_CURSOR;

/// At the first level each call passes over the whole table, so it returns at least this share of it,
/// up to [`BATCH_BYTES`].
const MAX_CALLS: u64 = 16;

/// More keys than any reply has room for, as even the empty key takes six bytes.
const TOO_MANY_KEYS: usize = MAX_REPLY_BYTES / 6 + 1;

impl Store {
    pub(super) fn run_keyspace(
        &mut self,
        verb: Verb,
        mut arguments: Arguments<'_>,
        budget: &mut Budget,
        out: &mut Writer<'_>,
    ) -> Outcome {
        match verb {
            Verb::DbSize => out.count(self.table.len()),
            Verb::Scan => {
                let scan = Scan::parse(arguments)?;
                let (cursor, keys) = if self.has_guards() {
                    scan.run(&self.table, budget)?
                } else {
                    self.scan_at_first_level(&scan, budget)?
                };
                out.array(2);
                out.bulk(itoa::Buffer::new().format(cursor).as_bytes());
                write_keys(keys.into_iter(), out);
            }
            Verb::Keys => {
                let pattern = arguments.next().ok_or(SYNTAX)?;
                glob::check_length(pattern)?;
                let found = self.matching(0..PLACES, pattern, budget)?;
                write_keys(found.into_iter().map(|(_, key)| key), out);
            }
            _ => {
                let is_mode = |word: &[u8]| {
                    word.eq_ignore_ascii_case(b"sync") || word.eq_ignore_ascii_case(b"async")
                };
                if !arguments.next().is_none_or(is_mode) || arguments.next().is_some() {
                    return Err(SYNTAX);
                }
                // No budget is needed: each key that goes was paid for by the write that made it.
                if self.table.len() > 0 {
                    self.watches.touch_all(&std::mem::take(&mut self.table));
                }
                out.simple("OK");
            }
        }
        Ok(())
    }

    /// The keys that match, in order. Of [`TOO_MANY_KEYS`] or more, at least that many of the first.
    fn matching(
        &self,
        places: std::ops::Range<u64>,
        pattern: &[u8],
        budget: &mut Budget,
    ) -> Outcome<Vec<(u64, &[u8])>> {
        let (mut found, mut last_place, mut prune_at) = (Vec::new(), PLACES, 2 * TOO_MANY_KEYS);
        budget.pass(&self.table, |units| {
            let mut matches = Some(0);
            self.table.for_each_key(|key| {
                let Some(count) = matches else { return };
                let place = hash(key) % PLACES;
                // A key past `last_place` is matched too, or the cost would depend on the layout.
                if places.contains(&place) {
                    let is_match = glob::matches_within(pattern, key, units);
                    matches = is_match.map(|is_match| count + u64::from(is_match));
                    found.extend(
                        (is_match == Some(true) && place <= last_place).then_some((place, key)),
                    );
                }
                if found.len() == prune_at {
                    last_place = found.select_nth_unstable(TOO_MANY_KEYS).1.0;
                    found.retain(|&(place, _)| place <= last_place);
                    prune_at = 2 * found.len();
                }
            });
            matches
        })?;
        found.sort_unstable();
        Ok(found)
    }

    fn scan_at_first_level(&self, scan: &Scan<'_>, budget: &mut Budget) -> Outcome<Batch<'_>> {
        let cursor = scan.cursor.min(PLACES);
        let calls = (self.table.len() as u64).div_ceil(scan.count).clamp(1, MAX_CALLS);
        let mut end = cursor + PLACES.div_ceil(calls);
        let places = if scan.wants_strings { cursor..end } else { 0..0 };
        let mut found = self.matching(places, scan.pattern, budget)?;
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

fn write_keys<'a>(keys: impl ExactSizeIterator<Item = &'a [u8]>, out: &mut Writer<'_>) {
    out.array(keys.len());
    keys.for_each(|key| out.bulk(key));
}
