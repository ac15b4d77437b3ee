//! How to run a node.

use std::path::PathBuf;

use super::pin::{MAX_THREADS, PinMap, Threads};
use crate::cluster::{Address, Cluster, MAX_BATCH_SIZE};
use crate::net::Io;

/// How to run a node. Start from the default and set the fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NodeOptions {
    /// The directory that [`Node::init`](crate::Node::init) has prepared, if the cluster stores to disk.
    pub data: Option<PathBuf>,
    /// Which role runs on which core.
    pub pin: PinMap,
    /// Which kernel interface drives the sockets.
    pub io: Io,
    /// The most commands in a leader's batch, in place of the cluster file's.
    pub batch_size: Option<usize>,
    /// Where to listen, if not at the address that the others dial.
    pub listen: Option<String>,
    /// For a node without a data directory, what [`Node::init_joining`](crate::Node::init_joining)
    /// is for one with.
    pub join: bool,
    /// The threads that apply commands, up to 64, for a machine that [deals](crate::StateMachine::deal)
    /// them. The first is the replica's own, unless it is pinned to another core. The default is 1.
    pub executors: Option<usize>,
    /// Pinned threads never sleep. Each needs a core to itself.
    pub poll: bool,
}

impl NodeOptions {
    pub(super) fn check(&self, cluster: &Cluster, node: usize) -> Result<(), String> {
        if self.batch_size.is_some_and(|size| !(1..=MAX_BATCH_SIZE).contains(&size)) {
            return Err(format!("the batch size must be from 1 to {MAX_BATCH_SIZE}"));
        } else if self.executors.is_some_and(|count| !(1..=MAX_THREADS).contains(&count)) {
            return Err(format!("the executors must be from 1 to {MAX_THREADS}"));
        } else if self.join && self.data.is_some() {
            return Err(
                "a node with a data directory joins by `bpaxos init --join`; leave out --join here"
                    .to_owned(),
            );
        }
        let instances = cluster.membership.instances_on(node);
        let count = |role| instances.mask(role).count_ones() as usize;
        self.pin.check(count)?;
        let (executors, has_redis) =
            (self.executors.unwrap_or(1), cluster.nodes[node].redis.is_some());
        for entry in self.pin.idle_entries(&Threads { count, executors, loads: 0, has_redis }) {
            tracing::warn!("--pin {entry} has no effect: this node has no such thread");
        }
        self.listen.iter().try_for_each(|address| address.parse::<Address>().map(drop))
    }
}
