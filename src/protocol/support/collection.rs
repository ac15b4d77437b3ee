//! Decides which votes an acceptor may drop: those that f+1 replicas hold in a checkpoint.

use bpaxos_wire::U64;
use bpaxos_wire::ids::Role;
use bpaxos_wire::message::Holdings;

use crate::protocol::{Config, Micros};

/// For a live replica that is behind, votes are kept for up to this many checkpoint intervals.
/// Otherwise each checkpoint that it fetched under load would be out of date on arrival.
const HELD_INTERVALS: usize = 4;

#[derive(Clone, Debug, Hash)]
struct Report {
    executed: Vec<U64>,
    checkpoint: Vec<U64>,
    checkpoint_bytes: u64,
    heard_at: Micros,
}

#[derive(Clone, Debug, Hash)]
pub(crate) struct Collection {
    /// The latest from each replica.
    reports: Vec<Option<Report>>,
}

impl Collection {
    pub fn new(config: &Config) -> Collection {
        Collection { reports: vec![None; config.membership.count(Role::Replica)] }
    }

    pub fn report(
        &mut self,
        replica: usize,
        holdings: &Holdings,
        vectors: [&[U64]; 2],
        now: Micros,
    ) {
        let [executed, checkpoint] = vectors.map(<[U64]>::to_vec);
        let checkpoint_bytes = holdings.checkpoint_bytes.get();
        self.reports[replica] =
            Some(Report { executed, checkpoint, checkpoint_bytes, heard_at: now });
    }

    /// The votes of `column` below this are safe to drop.
    pub fn safe_mark(&self, column: usize, config: &Config) -> u64 {
        let marks = || self.reports.iter().flatten().map(|report| report.checkpoint[column].get());
        let is_held =
            |mark: &u64| marks().filter(|other| other >= mark).count() > config.membership.faults;
        marks().filter(is_held).max().unwrap_or(0)
    }

    /// The votes from this on are worth keeping for a replica, with `log_bytes` kept so far.
    pub fn needed_mark(
        &self,
        column: usize,
        log_bytes: usize,
        now: Micros,
        config: &Config,
    ) -> u64 {
        let reports = self.reports.iter().flatten();
        let state_bytes = reports.clone().map(|report| report.checkpoint_bytes).max().unwrap_or(0);
        let budget_bytes = HELD_INTERVALS * config.limits.checkpoint_interval_bytes(state_bytes);
        let is_live = |report: &&Report| now < report.heard_at + 2 * config.timing.idle_us;
        let needed = reports.filter(is_live).map(|report| report.executed[column].get()).min();
        needed.filter(|_| log_bytes < budget_bytes).unwrap_or(u64::MAX)
    }
}
