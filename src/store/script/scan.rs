//! `SCAN`: each call examines the next few keys in the order of their places in the table.
//!
//! Where a call stops, and what it is charged, follow from the set of keys alone. So all replicas
//! give the same reply, and each can take up another's cursor.

use std::ops::ControlFlow;

use super::budget::Budget;
use super::glob;
use super::words::{Outcome, SYNTAX, int};
use crate::store::entry::Kind;
use crate::store::hasher::PATH_MASK;
use crate::store::table::Table;

/// A cursor is this plus the path at which to go on. Those below it are of the first feature level.
pub(super) const FIRST_CURSOR: u64 = 1 << 32;

/// A call stops once it has examined this much, where each key counts with its framing.
pub(super) const BATCH_BYTES: usize = 1 << 20;
pub(super) const FRAMING_BYTES: usize = 16;

/// A call stops once its pattern has done this much work.
const BATCH_PATTERN_UNITS: u64 = 1 << 22;

/// A call crosses no more places than would hold a few times this many `COUNT`s of evenly spread
/// keys. That bounds the empty slots that it reads, and adds few calls to an iteration.
const SPAN_COUNTS: u64 = 16;

/// Some clients keep the cursor in a double. To keep it below 2^53, a call examines up to
/// [`SPARE_KEYS`] more rather than stop between two places that share this many bits.
const SHORT_CURSOR_BITS: u32 = 52;
const SPARE_KEYS: u64 = 4;

/// The arguments of `SCAN`, or of the scan of a collection.
pub(super) struct Scan<'a> {
    pub cursor: u64,
    pub pattern: &'a [u8],
    /// At least 1.
    pub count: u64,
    /// Those of `TYPE`, which has none for a name that it does not know.
    pub kind: Option<Option<Kind>>,
}

/// The next cursor, and the keys to list.
pub(super) type Batch<'a> = (u64, Vec<&'a [u8]>);

impl Scan<'_> {
    pub fn parse<'a>(words: &[&'a [u8]], takes_type: bool) -> Outcome<Scan<'a>> {
        let mut arguments = words.iter().copied();
        let cursor = arguments.next().and_then(|text| str::from_utf8(text).ok()?.parse().ok());
        let cursor = cursor.ok_or("ERR invalid cursor")?;
        let mut scan = Scan { cursor, pattern: b"*", count: 10, kind: None };
        while let Some(option) = arguments.next() {
            let value = arguments.next().ok_or(SYNTAX)?;
            match &option.to_ascii_lowercase()[..] {
                b"match" => scan.pattern = value,
                b"type" if takes_type => scan.kind = Some(Kind::named(value)),
                b"count" => {
                    let count = u64::try_from(int(value)?).ok();
                    scan.count = count.filter(|&count| count > 0).ok_or(SYNTAX)?;
                }
                _ => return Err(SYNTAX.into()),
            }
        }
        glob::check_length(scan.pattern)?;
        Ok(scan)
    }

    /// The last place that a call from `start` may reach. A round one follows, for a short cursor.
    fn last_place(&self, start: u64, table: &Table) -> u64 {
        let count = self.count.min((BATCH_BYTES / FRAMING_BYTES) as u64);
        let spans = (table.len() as u64 / (count * SPAN_COUNTS)).max(1);
        let span_mask = u64::MAX >> spans.ilog2();
        start.saturating_add(span_mask) | span_mask
    }

    pub fn run<'a>(&self, table: &'a Table, budget: &mut Budget) -> Outcome<Batch<'a>> {
        if self.kind == Some(None) {
            return Ok((0, Vec::new()));
        }
        budget.charge_scan()?;
        // A cursor of the first level tells nothing in this order, so its iteration starts again.
        let start = (self.cursor.saturating_sub(FIRST_CURSOR) & PATH_MASK).reverse_bits();
        let last = self.last_place(start, table);
        let (mut found, mut previous) = (Vec::new(), start);
        let (mut keys, mut bytes, mut pattern_units, mut spare_keys) = (0, 0, 0, 0);
        let stop = table.walk(start..=last, |place, key| {
            if keys >= self.count || bytes >= BATCH_BYTES || pattern_units >= BATCH_PATTERN_UNITS {
                let shared_bits = (place ^ previous).leading_zeros();
                // No cursor lies between keys with one place.
                let may_stop = shared_bits < SHORT_CURSOR_BITS
                    || place != previous && spare_keys >= SPARE_KEYS;
                if may_stop {
                    let roundest = place & u64::MAX << (63 - shared_bits);
                    return ControlFlow::Break(Ok(roundest));
                }
                spare_keys += 1;
            }
            match budget.match_scanned(self.pattern, key) {
                Ok((is_match, units)) => {
                    found.extend(is_match.then_some(key));
                    pattern_units += units;
                }
                Err(error) => return ControlFlow::Break(Err(error)),
            }
            (keys, bytes, previous) = (keys + 1, bytes + key.len() + FRAMING_BYTES, place);
            ControlFlow::Continue(())
        });
        let next = stop.break_value().transpose()?.or(last.checked_add(1));
        Ok((next.map_or(0, |place| FIRST_CURSOR + place.reverse_bits()), found))
    }
}
