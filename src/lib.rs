//! Bipartisan Paxos: a replicated state machine on thread-per-core io_uring shards.
//!
//! Describe a [`Cluster`] in a file, run a [`Node`] for each of its entries with your
//! [`StateMachine`] (or the [`kv::Store`]), and send commands through a [`Client`].

mod admin;
mod baseline;
mod bench;
#[doc(hidden)]
pub mod cli;
mod client;
mod cluster;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzzing;
mod machine;
mod net;
mod node;
#[cfg(feature = "parts")]
#[doc(hidden)]
pub mod parts;
mod protocol;
mod redis;
#[cfg(test)]
mod simulator;
mod status;
mod storage;

pub use bpaxos_wire::limits::{MAX_COMMAND_BYTES, MAX_PIPELINE, MAX_REPLY_BYTES};
pub use client::{AsyncClient, Client, ClientError, Completion, Outcome, Session};
pub use cluster::{Cluster, ClusterError};
pub use machine::{
    Flaw, Footprint, RecordReader, RecordWriter, Snapshot, StateMachine, check_machine, kv,
};
pub use net::Io;
pub use node::{Node, NodeError, NodeOptions, PinMap, Stopper};
pub use redis::RedisPort;

/// The way out for a node whose promises are gone.
const REPLACE_NODE: &str = "give it a new directory with `bpaxos init --join` and run `bpaxos \
                            reconfigure`; see \"Replace a node\" in docs/operations.md";

/// Text from outside with its control characters escaped, so that it stays on its line.
fn printable(text: &str) -> String {
    let escape =
        |c: char| if c.is_control() { c.escape_default().collect() } else { String::from(c) };
    text.chars().map(escape).collect()
}

/// The file at `path`. One over `limit_bytes` is an error.
fn read_at_most(path: &std::path::Path, limit_bytes: u64) -> std::io::Result<Vec<u8>> {
    use std::io::Read;
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(limit_bytes + 1).read_to_end(&mut bytes)?;
    let too_long =
        || std::io::Error::other(format!("it is over the limit of {} KiB", limit_bytes >> 10));
    (bytes.len() as u64 <= limit_bytes).then_some(bytes).ok_or_else(too_long)
}

/// Locks `mutex`, even if a thread has panicked with it: that panic is reported where it happened.
fn locked<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// A number from the system's random source. It is never 0.
fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(std::time::SystemTime::now()).max(1)
}

#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
