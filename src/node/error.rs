//! Why a node did not start, or has stopped.

use std::io;

use crate::cluster::Cluster;

/// Why a node did not start, or has stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// The name or the options do not fit the cluster or the machine.
    #[error("{0}")]
    Usage(String),
    /// Anything else: a port, a data directory, a peer's refusal.
    #[error("{0}")]
    Failed(String),
}

impl From<io::Error> for NodeError {
    fn from(error: io::Error) -> NodeError {
        NodeError::Failed(format!("cannot start the node: {error}"))
    }
}

/// The position of the node called `name`.
pub(crate) fn find(cluster: &Cluster, name: &str) -> Result<usize, NodeError> {
    cluster.find(name).map_err(|error| NodeError::Usage(error.to_string()))
}
