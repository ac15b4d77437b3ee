//! What a node says about itself when asked. It travels as JSON.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::protocol::replica::ReplicaStatus;
use crate::protocol::support::histogram::Histogram;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NodeStatus {
    pub version: String,
    pub io: String,
    pub batch_size: usize,
    /// It has no place in the latest epoch: it waits to join, or has been removed.
    pub is_outside: bool,
    /// False until enough peers have recorded its incarnation.
    pub is_admitted: bool,
    /// Those that answered in time.
    pub shards: Vec<ShardStatus>,
}

/// Counts run from the start of the process, or of the epoch if that is later.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ShardStatus {
    pub instances: Vec<String>,
    pub core: Option<usize>,
    pub cpu_ns: u64,
    pub system_calls: u64,
    pub clients: usize,
    /// The instances that it should have a connection to, and has not.
    pub unreachable: Vec<String>,
    /// Why a log cannot be written.
    pub disk_error: Option<String>,
    /// By role.
    pub traffic: BTreeMap<String, Traffic>,
    pub events: BTreeMap<String, u64>,
    pub queued_bytes: u64,
    pub batch_sizes: Histogram,
    pub commit_us: Histogram,
    pub sync_us: Histogram,
    pub replica: Option<ReplicaStatus>,
}

/// Frames sent and received.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Traffic {
    /// Those on a command's path, as the paper counts them.
    pub messages: u64,
    /// The rest: acknowledgements to leaders, heartbeats and recovery.
    pub control_messages: u64,
    pub bytes: u64,
    /// The part of `bytes` that has crossed the network.
    pub sent_bytes: u64,
    pub received_bytes: u64,
}

/// The processor time of the calling thread.
pub(crate) fn thread_cpu_ns() -> u64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

impl NodeStatus {
    pub fn outside(io: &str) -> NodeStatus {
        let (version, io) = (env!("CARGO_PKG_VERSION").to_owned(), io.to_owned());
        NodeStatus { version, io, is_outside: true, ..NodeStatus::default() }
    }

    pub fn replica(&self) -> Option<&ReplicaStatus> {
        self.shards.iter().find_map(|shard| shard.replica.as_ref())
    }
}
