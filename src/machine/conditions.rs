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
