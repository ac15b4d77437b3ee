//! What a replica says about itself. It travels as JSON.

use serde::{Deserialize, Serialize};

use super::digests::Standing;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ReplicaStatus {
    pub standing: Standing,
    /// It has yet to get the state that its epoch starts from.
    #[serde(default)]
    pub is_blank: bool,
    pub executed: Vec<u64>,
    /// The vertices that are known to be chosen, and are not executed yet.
    pub lag: u64,
    pub commands: u64,
    pub sessions: usize,
    pub checkpoint_bytes: u64,
    /// Barriers with their digests, newest first.
    pub digests: Vec<(u64, u64)>,
    /// It is too far behind for the log, and waits for a peer's checkpoint.
    #[serde(default)]
    pub needs_copy: bool,
    /// Its last checkpoint could not be stored, or cannot be read.
    #[serde(default)]
    pub is_checkpoint_failing: bool,
    /// Its state was copied from a peer, and its digests are no votes yet.
    #[serde(default)]
    pub is_copy: bool,
    /// The size of its state in memory, and the size at which it raises its alarm.
    #[serde(default)]
    pub memory_bytes: u64,
    #[serde(default)]
    pub max_memory_bytes: u64,
    /// Some replica's alarm is raised.
    #[serde(default)]
    pub is_out_of_memory: bool,
}
