//! Decides when a checkpoint is due although the log is short: for its age, or as the state shrinks.

use crate::protocol::{Config, Micros};

/// However light the load, a command is in a checkpoint on disk after this many idle beats, or a
/// second for each megabyte of state if that is longer. It bounds what a stopped replica lacks.
const BEATS_PER_CHECKPOINT: u64 = 10;

/// A checkpoint below this size is not worth replacing for the room that it takes.
const SMALL_CHECKPOINT_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Barriers {
    /// The count of commands at the last barrier, and since when there have been more.
    commands: u64,
    unsaved_since: Option<Micros>,
    /// The machine's size and the executed vector at the last barrier.
    state_bytes: u64,
    pub executed: Vec<u64>,
}

pub(super) fn longest_age_us(checkpoint_bytes: u64, config: &Config) -> Micros {
    checkpoint_bytes.max(BEATS_PER_CHECKPOINT * config.timing.idle_us)
}

impl Barriers {
    pub fn on_passed(&mut self, commands: u64, state_bytes: u64, executed: &[u64]) {
        *self =
            Barriers { commands, unsaved_since: None, state_bytes, executed: executed.to_vec() };
    }

    /// Whether some of the `commands` so far have waited too long for a checkpoint.
    pub fn is_overdue(
        &mut self,
        commands: u64,
        checkpoint_bytes: u64,
        config: &Config,
        now: Micros,
    ) -> bool {
        config.is_durable
            && commands != self.commands
            && now
                > *self.unsaved_since.get_or_insert(now) + longest_age_us(checkpoint_bytes, config)
    }

    /// Whether a new checkpoint would free half of the room that the last one takes.
    pub fn has_shrunk(&self, state_bytes: u64, checkpoint_bytes: u64) -> bool {
        checkpoint_bytes > SMALL_CHECKPOINT_BYTES && state_bytes < self.state_bytes / 2
    }
}
