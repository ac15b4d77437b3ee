//! What a node says about itself when asked. It travels as JSON.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::cluster::first_level;
use crate::protocol::replica::{ReplicaStatus, Standing};
use crate::protocol::support::histogram::Histogram;

/// A call to the disk that has taken this long counts as hanging.
const DISK_STALL_US: u64 = 3_000_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NodeStatus {
    pub version: String,
    pub io: String,
    pub batch_size: usize,
    /// It has no place in the latest epoch: it waits to join, or has been removed.
    pub is_outside: bool,
    /// False until enough peers have answered for it to vote.
    pub is_admitted: bool,
    /// The feature level of its latest epoch, and the highest that its program has.
    #[serde(default = "first_level")]
    pub level: u32,
    #[serde(default = "first_level")]
    pub newest_level: u32,
    /// Why it does not vote, while it is rejoining by itself.
    pub repair: Option<String>,
    /// Why its directory cannot be used.
    pub disk_error: Option<String>,
    /// The age of the oldest unfinished call to the disk, apart from the shards' own.
    pub disk_wait_us: u64,
    /// The CPU time of all its threads. Versions before 0.3.0 do not tell it.
    pub cpu_ns: Option<u64>,
    pub silent_shards: usize,
    /// Those that answered in time.
    pub shards: Vec<ShardStatus>,
    pub threads: Vec<ThreadStatus>,
}

/// A thread that does the work of roles.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ThreadStatus {
    pub roles: Vec<String>,
    pub core: Option<usize>,
    pub is_polling: bool,
    /// The time spent on the commands that were dealt to its executor, where there are several.
    pub executor_ns: u64,
}

impl ThreadStatus {
    pub fn role_names(&self) -> String {
        crate::util::printable(&self.roles.join("+"))
    }

    pub fn core_name(&self) -> String {
        let core = self.core.map_or("any".to_owned(), |core| core.to_string());
        if self.is_polling { core + ", polling" } else { core }
    }
}

/// The cores that a polling thread has to share with another of `threads`, which are of one host.
pub(crate) fn shared_polling_cores(threads: &[ThreadStatus]) -> BTreeSet<usize> {
    let is_shared =
        |core: &usize| threads.iter().filter(|other| other.core == Some(*core)).count() > 1;
    threads
        .iter()
        .filter(|thread| thread.is_polling)
        .filter_map(|thread| thread.core)
        .filter(is_shared)
        .collect()
}

/// Counts run from the start of the epoch, or of the process if that is later. Processor time and system
/// calls are those of its whole thread.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ShardStatus {
    pub instances: Vec<String>,
    pub core: Option<usize>,
    pub cpu_ns: u64,
    pub system_calls: u64,
    /// What it has sent or queued on its connections, and the other hosts have yet to acknowledge.
    pub unacknowledged_bytes: u64,
    pub clients: usize,
    /// The instances that it should have a connection to, and has not.
    pub unreachable: Vec<String>,
    /// Why a log cannot be written.
    pub disk_error: Option<String>,
    /// For how long a write of a log has been under way.
    pub sync_wait_us: u64,
    /// The votes that its acceptor may not drop yet.
    pub log_bytes: u64,
    /// Its acceptor's log, or one that its leaders need, has no room for new commands.
    pub is_log_full: bool,
    /// By role.
    pub traffic: BTreeMap<String, Traffic>,
    pub events: BTreeMap<String, u64>,
    pub queued_bytes: u64,
    pub batch_sizes: Histogram,
    pub commit_us: Histogram,
    pub sync_us: Histogram,
    pub replica: Option<ReplicaStatus>,
    /// The timeout that it works with, and by name the delays that it follows.
    pub timeout_us: u64,
    pub delays: BTreeMap<String, PeerDelay>,
}

/// What a shard has measured of a node.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PeerDelay {
    pub round_trip_us: u64,
    /// What slow round trips take on top of that, if there are many.
    pub jitter_us: u64,
    pub sync_us: u64,
    pub is_silent: bool,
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
    read_clock_ns(rustix::time::ClockId::ThreadCPUTime)
}

/// The CPU time of all threads of this process, those that have ended included.
pub(crate) fn process_cpu_ns() -> u64 {
    read_clock_ns(rustix::time::ClockId::ProcessCPUTime)
}

fn read_clock_ns(clock: rustix::time::ClockId) -> u64 {
    let time = rustix::time::clock_gettime(clock);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

impl NodeStatus {
    pub fn longest_disk_wait_us(&self) -> u64 {
        self.shards.iter().map(|shard| shard.sync_wait_us).fold(self.disk_wait_us, u64::max)
    }

    /// The name of the state that it is in and the reason, unless it is up. The worst comes first.
    pub fn ailment(&self) -> Option<(&'static str, String)> {
        let log_error = self.shards.iter().find_map(|shard| shard.disk_error.as_ref());
        let (replica, waited_us) = (self.replica(), self.longest_disk_wait_us());
        if let Some(error) = log_error.or(self.disk_error.as_ref()) {
            return Some(("disk-error", error.clone()));
        } else if waited_us >= DISK_STALL_US {
            let seconds = waited_us / 1_000_000;
            return Some(("disk-stalled", format!("its disk has not answered for {seconds} s")));
        } else if let Some(reason) = &self.repair {
            let problem = format!(
                "{reason}; it rejoins by itself once a quorum of the others and f+1 replicas run"
            );
            return Some(("repairing", problem));
        }
        let (state, problem) = match replica.map(|replica| replica.standing) {
            _ if self.is_outside => {
                ("outside", "it is not a member; `bpaxos reconfigure` makes it one")
            }
            _ if !self.is_admitted => ("waiting", "too few of its peers have started"),
            _ if self.silent_shards > 0 || self.shards.is_empty() => {
                ("stalled", "a shard does not answer")
            }
            Some(Standing::Diverged) => {
                ("diverged", "its digest is outvoted, so it answers nobody")
            }
            Some(Standing::Disputed) => ("disputed", "its digest differs from a peer's"),
            _ if replica.is_some_and(|replica| replica.is_checkpoint_failing) => (
                "checkpoint-error",
                "its replica cannot store or read a checkpoint; its log says why",
            ),
            _ if replica.is_some_and(|replica| replica.is_blank || replica.needs_copy) => {
                ("copying", "its replica waits for a copy of the state")
            }
            _ if self.shards.iter().any(|shard| shard.is_log_full) => {
                ("log-full", "the log is full until f+1 replicas have saved a checkpoint")
            }
            _ => return None,
        };
        Some((state, problem.to_owned()))
    }

    pub fn replica(&self) -> Option<&ReplicaStatus> {
        self.shards.iter().find_map(|shard| shard.replica.as_ref())
    }
}
