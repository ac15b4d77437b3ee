//! What an operator does to a running cluster: look at it, back it up, and change its members.
//!
//! All of it is done as a client, works with any state machine, and keeps no state of its own. The
//! subcommands of `bpaxos` with the same names do the same.

pub(crate) mod backup;
pub(crate) mod plan;
pub(crate) mod reconfigure;
mod roll_call;
mod status;

use std::path::Path;
use std::time::Duration;

pub use status::{NodeReport, Status, status};

use crate::Cluster;
use crate::storage::backup::check_target;

/// Why a backup or a change of members has failed, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct AdminError(String);

/// Saves a copy of the state with every command that has had its reply, for
/// [`Node::restore`](crate::Node::restore). The file appears once it is whole, and replaces only an earlier backup.
/// `timeout` is for a replica's checkpoint.
pub fn backup(
    cluster: &Cluster,
    output: impl AsRef<Path>,
    timeout: Duration,
) -> Result<(), AdminError> {
    let output = output.as_ref();
    check_target(output).map_err(|error| AdminError(format!("output {output:?}: {error}")))?;
    backup::of_cluster(cluster, output, timeout).map(drop).map_err(AdminError)
}

/// Moves a running cluster to the nodes, roles, addresses and `faults` of `new`, and returns its new epoch.
///
/// Start each new node first, from [`Node::init_joining`](crate::Node::init_joining). `timeout` is for each
/// step, such as the copy of the state. After a failure the cluster keeps serving, and calling this
/// again resumes the change.
pub fn reconfigure(old: &Cluster, new: &Cluster, timeout: Duration) -> Result<u64, AdminError> {
    plan::check_files(old, new).map_err(AdminError)?;
    let change =
        reconfigure::Change { old, new, timeout, on_progress: &|step| tracing::info!("{step}") };
    let plan = change
        .prepare()
        .map_err(|problem| AdminError(format!("nothing was changed: {problem}")))?;
    change.run(plan).map_err(AdminError)
}
