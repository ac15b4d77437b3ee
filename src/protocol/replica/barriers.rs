//! Asks a leader for a barrier until one comes.

use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::BarrierRequest;

use crate::protocol::support::peers::Peers;
use crate::protocol::support::retry::Retry;
use crate::protocol::{Config, Micros, NEVER, Outbox};

/// However light the load, a command is in a checkpoint on disk after this many idle beats, or a
/// second for each megabyte of state if that is longer. It bounds what a stopped replica lacks.
const BEATS_PER_CHECKPOINT: u64 = 10;

pub(super) struct Barriers {
    replica: u8,
    pub leaders: Peers,
    retry: Retry,
    /// The count of commands at the last barrier, and since when there have been more.
    commands: u64,
    unsaved_since: Option<Micros>,
}

impl Barriers {
    pub fn new(me: Instance, config: &Config) -> Barriers {
        Barriers {
            replica: me.index,
            leaders: Peers::new(config, me, Role::Leader, 1),
            retry: Retry::new(config.timing.client_us),
            commands: 0,
            unsaved_since: None,
        }
    }

    pub fn on_passed(&mut self, commands: u64) {
        self.retry.reset();
        (self.commands, self.unsaved_since) = (commands, None);
    }

    /// Whether some of the `commands` so far have waited too long for a checkpoint.
    pub fn is_overdue(
        &mut self,
        commands: u64,
        checkpoint_bytes: u64,
        config: &Config,
        now: Micros,
    ) -> bool {
        let age_us = checkpoint_bytes.max(BEATS_PER_CHECKPOINT * config.timing.idle_us);
        config.is_durable
            && commands != self.commands
            && now > *self.unsaved_since.get_or_insert(now) + age_us
    }

    /// `wanted` is the number of the barrier to ask for, if any.
    pub fn end_turn(&mut self, wanted: Option<u64>, now: Micros, out: &mut Outbox) -> Micros {
        let is_first = self.retry.due() == NEVER;
        let is_again = self.retry.poll(wanted.is_some(), now);
        if is_again {
            self.leaders.suspect(self.leaders.picked(), now);
        }
        if let Some(number) = wanted.filter(|_| is_first || is_again) {
            out.send(
                self.replica,
                self.leaders.one(),
                &BarrierRequest { number: number.into() },
                &[],
            );
        }
        self.retry.due()
    }
}
