//! The Redis-protocol port: each of its threads serves connections through a native client, which reaches
//! its own node through pipes.
//!
//! Each connection has a session, which makes its commands run exactly once through any failover.

mod connection;
pub(crate) mod conversation;
mod info;
mod listener;
mod local;
pub(crate) mod parser;
mod permits;
mod port;
mod profile;
mod refusal;
pub(crate) mod registry;
mod server;
mod subscribers;
#[cfg(test)]
mod tests;
mod thread;
mod waiters;
mod window;

pub use port::RedisPort;
