//! How a node is: its status, its health and its metrics.

mod disk;
mod http;
mod metrics;
mod status;

pub(super) use disk::watch_disk;
pub(super) use http::{bind, serve};
pub(super) use status::node_status;
