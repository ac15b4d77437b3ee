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
mod logs;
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
mod store;
mod util;

pub use bpaxos_wire::limits::{MAX_COMMAND_BYTES, MAX_PIPELINE, MAX_REPLY_BYTES};
pub use client::{AsyncClient, Client, ClientError, Completion, Outcome, Session};
pub use cluster::{Cluster, ClusterError};
pub use machine::{
    Conditions, Dealer, Flaw, Footprint, Part, RecordReader, RecordWriter, Snapshot, StateMachine,
    Time, check_machine,
};
pub use net::Io;
pub use node::{Heard, Listener, Node, NodeError, NodeOptions, PinMap, Stopper};
pub use redis::RedisPort;

/// A key-value store whose keys and values are any bytes.
///
/// ```
/// use bpaxos::StateMachine;
/// use bpaxos::kv::{Command, Reply, Store};
///
/// let mut store = Store::default();
/// store.apply(&Command::Set(b"colour", b"red").to_bytes()?, &mut Vec::new());
/// let mut reply = Vec::new();
/// store.apply(&Command::Get(b"colour").to_bytes()?, &mut reply);
/// assert_eq!(Reply::decode(&reply), Some(Reply::Value(b"red")));
/// # Ok::<(), bpaxos::kv::TooLarge>(())
/// ```
pub mod kv {
    pub use crate::store::{Command, MAX_KEY_BYTES, MAX_VALUE_BYTES, Reply, Store, TooLarge};
}
