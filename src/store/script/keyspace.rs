//! The Redis commands that concern every key.
//!
//! Each replica lays its table out differently, so keys are listed in the order of a fixed hash.

use bpaxos_wire::hash::hash;

use super::glob::{self, MAX_PATTERN_BYTES};
use super::strings::{NOT_INTEGER, Outcome, SYNTAX, integer};
use super::{Arguments, Verb};
use crate::store::Store;
use crate::store::resp::Writer;

/// A cursor is a place among the hashes, of which there are this many.
const PLACES: u64 = 1 << 32;

/// Each call passes over the whole table, so it returns at least this share of it, up to the bytes.
const MAX_CALLS: usize = 16;
const PAGE_BYTES: usize = 1 << 20;

impl Store {
    pub(super) fn run_keyspace(
        &mut self,
        verb: Verb,
        mut arguments: Arguments<'_>,
        out: &mut Writer<'_>,
    ) -> Outcome {
        match verb {
            Verb::DbSize => out.count(self.table.len()),
            Verb::Scan => return self.scan(arguments, out),
            Verb::Keys => {
                write_keys(&self.matching(0..PLACES, arguments.next().ok_or(SYNTAX)?)?, out)
            }
            _ => {
                let is_mode = |word: &[u8]| {
                    word.eq_ignore_ascii_case(b"sync") || word.eq_ignore_ascii_case(b"async")
                };
                if !arguments.next().is_none_or(is_mode) || arguments.next().is_some() {
                    return Err(SYNTAX);
                }
                let old = std::mem::take(&mut self.table);
                self.watches.retain(|key| old.get(key).is_none());
                out.simple("OK");
            }
        }
        Ok(())
    }

    fn matching(
        &self,
        places: std::ops::Range<u64>,
        pattern: &[u8],
    ) -> Result<Vec<(u64, &[u8])>, &'static str> {
        if pattern.len() > MAX_PATTERN_BYTES {
            return Err("ERR the pattern is over the limit of 1024 bytes");
        }
        let mut found = Vec::new();
        self.table.for_each_key(|key| {
            let place = hash(key) % PLACES;
            found.extend(
                (places.contains(&place) && glob::matches(pattern, key)).then_some((place, key)),
            );
        });
        found.sort_unstable();
        Ok(found)
    }

    fn scan(&self, mut arguments: Arguments<'_>, out: &mut Writer<'_>) -> Outcome {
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
        let mut found = self.matching(if wants_strings { cursor..end } else { 0..0 }, pattern)?;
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
