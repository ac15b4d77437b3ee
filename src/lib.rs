//! Bipartisan Paxos: a replicated state machine on thread-per-core io_uring shards.
//!
//! Write a [`typed::Service`], or a [`StateMachine`] on bytes, or take the [`kv::Store`]. Describe a
//! [`Cluster`], run a [`Node`] for each of its entries, and send commands through a [`typed::Client`] or a
//! [`Client`]. [`testing::TestCluster`] does all that in one process.

// Much of the crate's inside serves only the command line or Lua. The default build checks for dead code.
#![cfg_attr(not(all(feature = "cli", feature = "lua")), allow(dead_code, unused_imports))]

pub mod admin;
mod baseline;
#[cfg(feature = "cli")]
mod bench;
#[cfg(feature = "cli")]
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
pub mod testing;
pub mod typed;
mod util;

#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct Manual;

pub use bpaxos_wire::limits::{MAX_COMMAND_BYTES, MAX_PIPELINE, MAX_REPLY_BYTES};
pub use client::{AsyncClient, Client, ClientError, Completion, Outcome, Session};
pub use cluster::{Cluster, ClusterBuilder, ClusterError};
pub use machine::{
    Conditions, Dealer, Flaw, Footprint, Part, RecordReader, RecordWriter, Router, Snapshot,
    StateMachine, Time, check_machine,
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
