//! The budget of work, for whatever can cost far more than the size of the command that asks for it.
//!
//! Work is counted in *units* of a few nanoseconds. Every charge follows from the script and from
//! the keys of its footprint, never from the table's layout, so all replicas fail alike. Each
//! command of a script, a transaction being one, gets the whole budget.

use std::collections::BTreeSet;

use super::glob;
use super::words::Outcome;
use crate::store::sources::Sha;
use crate::store::table::Table;

pub(super) const OVER_BUDGET: &str = "ERR over the budget of work for one command or transaction";

/// What one command may spend, besides its first pass over the keys.
const COMMAND_UNITS: u64 = 1 << 25;

/// A script stops after the command that takes its work past this.
const ENOUGH_UNITS: u64 = COMMAND_UNITS / 8;

/// Of copying or hashing.
const BYTES_PER_UNIT: u64 = 8;
const UNITS_PER_VISITED_KEY: u64 = 16;
const UNITS_PER_SORTED_KEY: u64 = 32;

/// A call of `SCAN` reads the whole of the pages in which it starts and stops. What they hold differs
/// among replicas, so this is the price of a full page of colliding keys.
const UNITS_PER_SCAN: u64 = 1 << 14;

/// What the pattern of a first pass may spend for free, which is enough for a plain one.
const PATTERN_UNITS_PER_KEY: u64 = 32;
const PATTERN_UNITS_PER_KEY_BYTE: u64 = 2;

/// Of listing a collection's elements, and of finding, drawing or adding one.
const UNITS_PER_ELEMENT: u64 = 4;
const UNITS_PER_LOOKUP: u64 = 16;

/// While any budget is left, one piece of work may overdraw it, and cost up to this. So a command alone
/// passes over millions of elements, and a transaction or a Lua script cannot do so for ever.
const MAX_OVERDRAFT_UNITS: u64 = 1 << 29;

/// Of reading two floating-point numbers exactly.
const UNITS_PER_SUM: u64 = 512;

/// Starting a Lua script, or compiling it if a replica has to.
const UNITS_PER_SCRIPT: u64 = 512;
const UNITS_PER_SOURCE_BYTE: u64 = 4;

/// Copying a value of up to this length costs no more than any other write.
const SHORT_VALUE_BYTES: usize = 1024;

pub(super) struct Budget {
    /// If not, work is counted, and nothing fails or stops.
    is_enforced: bool,
    /// By the whole script.
    spent_units: u64,
    /// For the current command, as are the fields below.
    left_units: u64,
    /// Whether it has made its one free pass over the keys.
    has_passed: bool,
    /// The keys whose copying it has paid for, and the SHA-1s of the scripts whose compiling it has.
    changed: BTreeSet<Vec<u8>>,
    /// One more member of that set, so that a command with one script allocates nothing.
    first_script: Option<Sha>,
}

impl Budget {
    pub fn new(is_enforced: bool) -> Budget {
        let changed = BTreeSet::new();
        Budget {
            is_enforced,
            spent_units: 0,
            left_units: 0,
            has_passed: false,
            changed,
            first_script: None,
        }
    }

    #[inline]
    pub fn start_command(&mut self) {
        self.left_units = if self.is_enforced { COMMAND_UNITS } else { u64::MAX };
        self.has_passed = false;
        self.first_script = None;
        if !self.changed.is_empty() {
            self.changed.clear();
        }
    }

    pub fn is_enforced(&self) -> bool {
        self.is_enforced
    }

    /// Whether the script should leave its other commands to be sent again.
    #[inline]
    pub fn has_done_enough(&self) -> bool {
        self.is_enforced && self.spent_units >= ENOUGH_UNITS
    }

    fn charge(&mut self, units: u64) -> Outcome {
        self.left_units = self.left_units.checked_sub(units).ok_or(OVER_BUDGET)?;
        self.spent_units += units;
        Ok(())
    }

    fn overdraw(&mut self, units: u64) -> Outcome {
        if self.left_units == 0 || units > MAX_OVERDRAFT_UNITS {
            return Err(OVER_BUDGET.into());
        }
        self.note(units);
        Ok(())
    }

    /// For work that has been done.
    fn note(&mut self, units: u64) {
        self.left_units = self.left_units.saturating_sub(units);
        self.spent_units += units;
    }

    /// For work that is counted afterwards.
    pub fn check(&mut self) -> Outcome {
        self.overdraw(0)
    }

    pub fn charge_elements(&mut self, count: usize) -> Outcome {
        self.overdraw((count as u64).saturating_mul(UNITS_PER_ELEMENT))
    }

    pub fn note_elements(&mut self, count: usize) {
        self.note(count as u64 * UNITS_PER_ELEMENT);
    }

    /// Lets `add` work out a long number, and pays by its digits.
    pub fn charge_digits(&mut self, add: impl FnOnce() -> Outcome<String>) -> Outcome<String> {
        self.overdraw(UNITS_PER_SUM)?;
        add()
            .inspect(|sum| self.note(sum.len() as u64 * UNITS_PER_LOOKUP))
            .inspect_err(|_| self.note(64 * UNITS_PER_SUM))
    }

    pub fn charge_lookups(&mut self, count: usize) -> Outcome {
        self.overdraw((count as u64).saturating_mul(UNITS_PER_LOOKUP))
    }

    /// For copying or reading a value once.
    #[inline]
    pub fn charge_bytes(&mut self, bytes: usize) -> Outcome {
        if bytes <= SHORT_VALUE_BYTES {
            Ok(())
        } else {
            self.overdraw(bytes as u64 / BYTES_PER_UNIT)
        }
    }

    pub fn note_bytes(&mut self, bytes: usize) {
        self.note(bytes as u64 / BYTES_PER_UNIT);
    }

    /// For one of many copies that a command holds at once.
    pub fn charge_copy(&mut self, bytes: usize) -> Outcome {
        self.charge(UNITS_PER_LOOKUP + bytes as u64 / BYTES_PER_UNIT)
    }

    fn has_paid_for(&self, name: &[u8]) -> bool {
        self.first_script.as_ref().is_some_and(|sha| sha == name) || self.changed.contains(name)
    }

    /// A command pays for compiling each of its scripts once.
    pub fn charge_script(&mut self, sha: &Sha, source_bytes: usize) -> Outcome {
        let is_first = !self.has_paid_for(sha);
        if self.first_script.is_none() {
            self.first_script = Some(*sha);
        } else if is_first {
            self.changed.insert(sha.to_vec());
        }
        self.charge(
            UNITS_PER_SCRIPT + u64::from(is_first) * source_bytes as u64 * UNITS_PER_SOURCE_BYTE,
        )
    }

    /// Lua counts down from this by itself, and reports what remains to [`Budget::keep_only`].
    pub fn left_units(&self) -> u64 {
        self.left_units
    }

    pub fn keep_only(&mut self, units: u64) {
        self.note(self.left_units.saturating_sub(units));
    }

    /// Pays for matching a member of a collection. What a plain pattern needs is free.
    pub fn matches(&mut self, pattern: &[u8], member: &[u8]) -> Outcome<bool> {
        self.charge_bytes(member.len())?;
        let mut units = self.left_units
            + PATTERN_UNITS_PER_KEY
            + member.len() as u64 * PATTERN_UNITS_PER_KEY_BYTE;
        let is_match = glob::matches_within(pattern, member, &mut units);
        self.keep_only(is_match.map_or(0, |_| units));
        Ok(is_match.ok_or(OVER_BUDGET)?)
    }

    /// The limit of a reply bounds it for one command, so it counts only for the script.
    #[inline]
    pub fn note_reply(&mut self, bytes: usize) {
        self.spent_units += bytes as u64 / BYTES_PER_UNIT;
    }

    /// A command's first change to a value may copy it. That leaves room, so later ones rarely do.
    pub fn charge_change(&mut self, key: &[u8], old_bytes: usize) -> Outcome {
        if old_bytes > SHORT_VALUE_BYTES && !self.has_paid_for(key) {
            self.charge(old_bytes as u64 / BYTES_PER_UNIT)?;
            self.changed.insert(key.to_vec());
        }
        Ok(())
    }

    pub fn charge_scan(&mut self) -> Outcome {
        self.charge(UNITS_PER_SCAN)
    }

    /// Pays for a key that `SCAN` examines. Returns whether it matches, and the pattern's work.
    pub fn match_scanned(&mut self, pattern: &[u8], key: &[u8]) -> Outcome<(bool, u64)> {
        let key_units = key.len() as u64 / BYTES_PER_UNIT;
        self.charge(UNITS_PER_VISITED_KEY + UNITS_PER_SORTED_KEY + key_units)?;
        let mut unused_units = self.left_units;
        let is_match = glob::matches_within(pattern, key, &mut unused_units);
        let units = self.left_units - is_match.map_or(0, |_| unused_units);
        self.charge(units)?;
        Ok((is_match.ok_or(OVER_BUDGET)?, units))
    }

    /// Pays for a pass over all keys. `pass` draws on the units that it is given for its pattern, and
    /// returns how many keys matched, or `None` if the units ran out.
    pub fn pass(&mut self, table: &Table, pass: impl FnOnce(&mut u64) -> Option<u64>) -> Outcome {
        let (keys, bytes) = (table.len() as u64, table.key_bytes() as u64);
        let visit_units = keys * UNITS_PER_VISITED_KEY + bytes / BYTES_PER_UNIT;
        let mut free_units = 0;
        if std::mem::replace(&mut self.has_passed, true) {
            self.charge(visit_units)?;
        } else {
            self.spent_units += visit_units;
            free_units = keys * PATTERN_UNITS_PER_KEY + bytes * PATTERN_UNITS_PER_KEY_BYTE;
        }
        let given_units = self.left_units.saturating_add(free_units);
        let mut unused_units = given_units;
        let matches = pass(&mut unused_units);
        // Where a pass gave up depends on the table's layout, so it is charged all that it had.
        let units = matches.map_or(given_units, |matches| {
            given_units - unused_units + matches * UNITS_PER_SORTED_KEY
        });
        self.spent_units = self.spent_units.saturating_add(units);
        self.left_units = self.left_units.saturating_sub(units.saturating_sub(free_units));
        matches.map(drop).ok_or(OVER_BUDGET.into())
    }
}
