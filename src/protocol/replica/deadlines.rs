//! Has the state machine woken when its deadline comes, and keeps the leaders told of the next one.

use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::limits::MAX_COUNTER;
use bpaxos_wire::message::{Schedule, TickRequest};

use super::execution::Execution;
use super::petition::Petition;
use crate::machine::Time;
use crate::protocol::support::stamper::GRACE_US;
use crate::protocol::{Config, Micros, NEVER, Outbox};

/// Deadlines this close to the last tick share the next.
const GAP_US: Micros = 4000;
/// The second replica asks this much later than the first, and the others as much again.
const STAGGER_US: Micros = 4000;

pub(super) struct Deadlines {
    replica: u8,
    pub time: Option<Time>,
    pub petition: Petition<TickRequest>,
    asked_us: u64,
    /// What the leaders were last told, and when. None if some leader may have missed it.
    pub told: Option<(Schedule, Micros)>,
}

fn due_us(execution: &Execution) -> u64 {
    execution.next_deadline_us().unwrap_or(MAX_COUNTER).min(MAX_COUNTER)
}

impl Deadlines {
    pub fn new(me: Instance, config: &Config) -> Deadlines {
        // Reads of a machine that keeps no time never wait for it.
        let time = (!config.has_time()).then(Time::default);
        Deadlines {
            replica: me.index,
            time,
            petition: Petition::new(me, config),
            asked_us: 0,
            told: None,
        }
    }

    /// The time from which on a read has to follow another tick.
    pub fn stale_from_us(execution: &Execution) -> u64 {
        due_us(execution).max(execution.ticked_us).saturating_add(GRACE_US)
    }

    /// Returns when the next turn is wanted.
    pub fn end_turn(
        &mut self,
        execution: &Execution,
        config: &Config,
        now: Micros,
        out: &mut Outbox,
    ) -> Micros {
        let (ticked_us, due_us) = (execution.ticked_us.min(MAX_COUNTER), due_us(execution));
        let report_at = self.report(
            Schedule { ticked_us: ticked_us.into(), due_us: due_us.into() },
            config,
            now,
            out,
        );
        let Some(Time { earliest_us, .. }) = self.time else { return report_at };
        // Work that the last wake-up has left goes on at once.
        let first_us =
            if due_us <= ticked_us { ticked_us + 1 } else { due_us.max(ticked_us + GAP_US) };
        let wait_us =
            (first_us + u64::from(self.replica.min(2)) * STAGGER_US).saturating_sub(earliest_us);
        if wait_us == 0 && self.asked_us <= ticked_us {
            self.asked_us = earliest_us;
        }
        let wanted =
            (self.asked_us > ticked_us).then(|| TickRequest { time_us: self.asked_us.into() });
        let ask_at = if wanted.is_some() { NEVER } else { now.saturating_add(wait_us) };
        report_at.min(ask_at).min(self.petition.end_turn(wanted, now, out))
    }

    fn report(
        &mut self,
        schedule: Schedule,
        config: &Config,
        now: Micros,
        out: &mut Outbox,
    ) -> Micros {
        let report_at = self.told.map_or(0, |(told, at)| {
            let is_news = told.ticked_us != schedule.ticked_us || schedule.due_us < told.due_us;
            at + if is_news { config.timing.progress_us / 2 } else { config.timing.idle_us }
        });
        if now < report_at {
            return report_at;
        }
        out.send_all(self.replica, config.membership.all(Role::Leader), &schedule, &[]);
        self.told = Some((schedule, now));
        now + config.timing.idle_us
    }
}
