//! The Redis-protocol port: one thread that serves its connections through a native client.
//!
//! Each connection has a session, which makes its commands run exactly once through any failover.

mod connection;
pub(crate) mod conversation;
pub(crate) mod local;
pub(crate) mod parser;
mod permits;
mod port;
mod refusal;
mod server;
#[cfg(test)]
mod tests;
mod window;

pub use port::RedisPort;
