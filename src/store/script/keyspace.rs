//! The Redis commands that concern every key.
//!
//! Each replica lays its table out differently, so keys are listed in the order of a fixed hash.

use bpaxos_wire::hash::hash;
use bpaxos_wire::limits::MAX_REPLY_BYTES;

use super::budget::Budget;
use super::glob::{self, MAX_PATTERN_BYTES};
use super::strings::{NOT_INTEGER, SYNTAX, integer};
use super::{Arguments, Outcome, Verb};
use crate::store::Store;
use crate::store::resp::Writer;

/// A cursor is a place among the hashes, of which there are this many.
const PLACES: u64 = 1 << 32;

/// Each call passes over the whole table, so it returns at least this share of it, up to the bytes.
const MAX_CALLS: usize = 16;
const PAGE_BYTES: usize = 1 << 20;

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
            Verb::Scan => return self.scan(arguments, budget, out),
            Verb::Keys => {
                let pattern = arguments.next().ok_or(SYNTAX)?;
                write_keys(&self.matching(0..PLACES, pattern, budget)?, out);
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
        if pattern.len() > MAX_PATTERN_BYTES {
            return Err("ERR the pattern is over the limit of 1024 bytes");
        }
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

    fn scan(
        &self,
        mut arguments: Arguments<'_>,
        budget: &mut Budget,
        out: &mut Writer<'_>,
    ) -> Outcome {
        let cursor =
            arguments.next().and_then(|text| str::from_utf8(text).ok()?.parse::<u64>().ok());
        let cursor = cursor.ok_or("ERR invalid cursor")?.min(PLACES);
        let (mut pattern, mut count, mut wants_strings) = (&b"*"[..], 10, true);
        while let Some(option) = arguments.next() {
            let value = arguments.next().ok_or(SYNTAX)?;
            match &option.to_ascii_lowercase()[..] {
                b"match" => pattern = value,
                b"type" => wants_strings = value.eq_ignore_ascii_case(b"string"),
                b"count" => {
                    count = Some(integer(value).ok_or(NOT_INTEGER)?)
                        .filter(|&count| count > 0)
                        .ok_or(SYNTAX)?
                }
                _ => return Err(SYNTAX),
            }
        }
        let calls = (self.table.len() as u64).div_ceil(count as u64).clamp(1, MAX_CALLS as u64);
        let mut end = cursor + PLACES.div_ceil(calls);
        let places = if wants_strings { cursor..end } else { 0..0 };
        let mut found = self.matching(places, pattern, budget)?;
        let mut bytes = 0;
        let is_past_page = |(_, key): &&(u64, &[u8])| {
            bytes += key.len() + 16;
            bytes > PAGE_BYTES
        };
        if let Some(&(last, _)) = found.iter().find(is_past_page) {
            end = last + 1;
            found.retain(|&(place, _)| place < end);
        }
        out.array(2);
        out.bulk(itoa::Buffer::new().format(if end < PLACES { end } else { 0 }).as_bytes());
        write_keys(&found, out);
        Ok(())
    }
}

fn write_keys(keys: &[(u64, &[u8])], out: &mut Writer<'_>) {
    out.array(keys.len());
    keys.iter().for_each(|(_, key)| out.bulk(key));
}
