//! What all replicas agree on, besides the commands.

use bpaxos_wire::level;

/// What the cluster has agreed on. See [`StateMachine::set_conditions`](super::StateMachine).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conditions {
    /// The cluster's feature level, from 1. It rises once every node runs a version of bpaxos that
    /// has the next one. A command keeps the meaning of the level at which it was ordered.
    pub level: u32,
    /// Some replica's [`memory_bytes`](super::StateMachine::memory_bytes) are over its
    /// `max_memory`. Commands that would grow the state should fail.
    pub is_out_of_memory: bool,
}

/// Those of a new cluster.
impl Default for Conditions {
    fn default() -> Conditions {
        Conditions { level: level::NEWEST, is_out_of_memory: false }
    }
}

/// When a command was ordered, by the median of the voters' clocks, in microseconds since 1970. The two
/// bounds are equal while the clocks agree. They lie apart if those that can be reached disagree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Time {
    /// This has passed. Compare deadlines with it.
    pub earliest_us: u64,
    /// The command was not sent after this. Count durations from it, and none will end early.
    pub latest_us: u64,
}

impl Time {
    /// For tests of a state machine.
    pub fn at(now_us: u64) -> Time {
        Time { earliest_us: now_us, latest_us: now_us }
    }
}
