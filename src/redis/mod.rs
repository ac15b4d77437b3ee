//! The Redis-protocol port: each of its threads serves connections through a native client, which reaches
//! its own node through pipes.
//!
//! Each connection has a session, which makes its commands run exactly once through any failover.

mod connection;
pub(crate) mod conversation;
mod listener;
pub(crate) mod local;
pub(crate) mod parser;
mod permits;
mod port;
mod refusal;
mod server;
#[cfg(test)]
mod tests;
mod thread;
mod window;

pub use port::RedisPort;
