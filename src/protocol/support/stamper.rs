//! Decides what a leader's vertex says of the time.
//!
//! Replicas ask for a tick when something is due. If that is late, as after an outage, no command may run
//! ahead of it. So a vertex carries a tick of its own unless the leader knows that nothing is overdue.

use bpaxos_wire::message::Schedule;
use bpaxos_wire::request::Stamp;

use super::config::Micros;
use crate::machine::Time;

/// No command or read that starts this long after a deadline runs before the wake-up.
pub(crate) const GRACE_US: Micros = 10_000;

/// A schedule holds for this many idle beats.
const TRUSTED_BEATS: u64 = 3;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Stamper {
    /// None while too few clocks are known.
    pub time: Option<Time>,
    trusted_us: Micros,
    /// The time of its own last tick.
    own_tick_us: Option<Micros>,
    /// The latest tick that a replica has reported, the earliest deadline after it, and when that was.
    ticked_us: Micros,
    due_us: Micros,
    heard_at_us: Micros,
    /// The dependency nodes that do not answer.
    silent: u64,
}

impl Stamper {
    pub fn new(idle_us: Micros) -> Stamper {
        Stamper {
            time: None,
            trusted_us: TRUSTED_BEATS * idle_us,
            own_tick_us: None,
            ticked_us: Micros::MAX,
            due_us: 0,
            heard_at_us: 0,
            silent: 0,
        }
    }

    /// A dependency node has come or gone. The replica that reports may have been cut off with this leader,
    /// and know nothing of deadlines that the others have set.
    pub fn doubt(&mut self) {
        (self.own_tick_us, self.ticked_us, self.due_us) = (None, Micros::MAX, 0);
    }

    pub fn on_silence(&mut self, silent: u64) {
        if std::mem::replace(&mut self.silent, silent) != silent {
            self.doubt();
        }
    }

    /// A replica that has yet to execute this leader's first tick may still be replaying its log.
    pub fn on_schedule(&mut self, schedule: &Schedule) {
        let (ticked_us, due_us) = (schedule.ticked_us.get(), schedule.due_us.get());
        if ticked_us >= self.ticked_us {
            self.due_us = if ticked_us > self.ticked_us { due_us } else { self.due_us.min(due_us) };
            (self.ticked_us, self.heard_at_us) =
                (ticked_us, self.time.unwrap_or_default().earliest_us);
        }
    }

    /// The stamp for a vertex that starts at `time`, if it needs one. A tick costs nothing in one that
    /// conflicts with everything anyway.
    #[inline]
    pub fn stamp(
        &mut self,
        time: Time,
        reads_time: bool,
        writes_everything: bool,
    ) -> Option<Stamp> {
        let now_us = time.earliest_us;
        let is_overdue = now_us >= self.due_us.max(self.ticked_us).saturating_add(GRACE_US)
            || now_us >= self.heard_at_us + self.trusted_us;
        let ticks = writes_everything
            || self.own_tick_us.is_none_or(|own_us| is_overdue && now_us >= own_us + GRACE_US);
        if ticks && self.own_tick_us.replace(now_us).is_none() {
            self.ticked_us = now_us.saturating_sub(1);
        }
        (ticks || reads_time).then(|| Stamp {
            earliest_us: now_us.into(),
            latest_us: time.latest_us.into(),
            ticks: ticks.into(),
        })
    }
}
