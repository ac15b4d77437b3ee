//! Tries a node's directory each second, as a node that is not asked to vote may never touch it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::node::state::NodeState;
use crate::storage::directory::Directory;
use crate::util::locked;

const PROBE_REST: Duration = Duration::from_secs(1);

/// Nothing waits for its thread, which may hang with the disk.
pub(in crate::node) fn watch_disk(node: &Arc<NodeState>, directory: Directory) -> io::Result<()> {
    if node.disk_calls.is_none() {
        return Ok(());
    }
    let watch = move |node: &Arc<NodeState>| {
        let probe = || {
            let record = node.decider().record().clone();
            directory.probe(&record)
        };
        while node.life.sleep(PROBE_REST) {
            // The first may have looked for the logs of an epoch that has just ended.
            let error = probe().or_else(|_| probe()).err();
            let error = error.map(|error| format!("{:?}: {error}", directory.0.path("")));
            let before = std::mem::replace(&mut *locked(&node.disk_error), error.clone());
            if let (None, Some(error)) = (before, error) {
                tracing::error!(%error, "the data directory cannot be used");
            }
        }
        Ok(())
    };
    node.spawn("probe", watch).map(drop)
}
