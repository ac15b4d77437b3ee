//! A node's port: accepting, the handshake, and the requests that need no shard.

mod accept;
mod admin_requests;
mod bind;
mod handshake;
mod ports;

pub(super) use ports::Ports;
