//! A report of how full a log is, on its way from acceptors through proposers to leaders.
//!
//! A report that the log is short of room is repeated, and lapses if it is not. So no lost message
//! and no dead sender can keep commands out.

use bpaxos_wire::message::fill::{FULL, ROOMY};

use super::config::{Config, Micros};

/// A report holds for this many idle beats.
const LAPSE_BEATS: u64 = 3;

#[derive(Clone, Copy, Debug, Default, Hash)]
pub(crate) struct FillReport {
    fill: u8,
    lapses_at: Micros,
}

impl FillReport {
    pub fn new(fill: u8, now: Micros, config: &Config) -> FillReport {
        FillReport { fill: fill.min(FULL), lapses_at: now + LAPSE_BEATS * config.timing.idle_us }
    }

    #[inline]
    pub fn at(&self, now: Micros) -> u8 {
        if now < self.lapses_at { self.fill } else { ROOMY }
    }
}
