//! Shares out the process's file descriptors, so that no crowd of clients can take those that the
//! node needs for its peers and its files.

use rustix::process::{Resource, getrlimit};

/// Up to half of all are kept from clients, and at most this many.
const MAX_RESERVED: usize = 1536;

/// Of those, this many are for the node's own rings, files and peers, however few there are.
const ESSENTIAL: usize = 46;

fn all() -> usize {
    getrlimit(Resource::Nofile).current.map_or(1 << 30, |limit| limit as usize)
}

fn reserved() -> usize {
    MAX_RESERVED.min(all() / 2)
}

/// Those for native and Redis clients.
pub(crate) fn spare_descriptors() -> usize {
    all() - reserved()
}

/// The connections that may await their hello.
pub(super) fn max_handshakes() -> usize {
    (reserved().saturating_sub(ESSENTIAL) / 2).clamp(4, 512)
}

pub(super) fn max_metrics_connections() -> usize {
    (reserved().saturating_sub(ESSENTIAL) / 6).clamp(2, 64)
}
