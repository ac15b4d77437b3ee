//! Times an acceptor's syncs, for its node's answers to pings.

use bpaxos_wire::limits::MAX_COUNTER;

use super::config::Micros;

/// What a node tells of its disk.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct DiskDelay {
    pub sync_us: Micros,
    /// How long the sync under way has taken, once that is overdue.
    pub stall_us: Micros,
}

impl DiskDelay {
    /// What a voter reports whose logs cannot be trusted.
    pub const MUTED: DiskDelay = DiskDelay { sync_us: 0, stall_us: MAX_COUNTER };
}

#[derive(Debug, Default)]
pub(crate) struct SyncClock {
    /// Newest first. Their median leaves out a sync that met a hiccup, or started a segment.
    recent_us: [Micros; 5],
    median_us: Micros,
    started_at: Option<Micros>,
}

impl SyncClock {
    pub fn start(&mut self, now: Micros) {
        self.started_at = Some(now);
    }

    pub fn stop(&mut self, now: Micros) {
        let Some(started_at) = self.started_at.take() else { return };
        self.recent_us.rotate_right(1);
        self.recent_us[0] = now - started_at;
        self.median_us = *{ self.recent_us }.select_nth_unstable(2).1;
    }

    pub fn read(&self, now: Micros, overdue_us: Micros) -> DiskDelay {
        let waited_us = self.started_at.map_or(0, |started_at| now - started_at);
        DiskDelay {
            sync_us: self.median_us,
            stall_us: if waited_us < overdue_us { 0 } else { waited_us },
        }
    }
}
