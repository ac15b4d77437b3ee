//! How to run a node.

use std::path::PathBuf;

use super::pin::PinMap;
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
    /// The most commands in a vertex, in place of the cluster file's.
    pub batch_size: Option<usize>,
    /// Where to listen, if not at the address that the others dial.
    pub listen: Option<String>,
    /// For a node without a data directory, what [`Node::init_joining`](crate::Node::init_joining)
    /// is for one with.
    pub join: bool,
}

impl NodeOptions {
    pub(super) fn check(&self, cluster: &Cluster, node: usize) -> Result<(), String> {
        if self.batch_size.is_some_and(|size| !(1..=MAX_BATCH_SIZE).contains(&size)) {
            return Err(format!("the batch size must be from 1 to {MAX_BATCH_SIZE}"));
        } else if self.join && self.data.is_some() {
            return Err(
                "a node with a data directory joins by `bpaxos init --join`; leave out --join here"
                    .to_owned(),
            );
        }
        let instances = cluster.membership.instances_on(node);
        self.pin.check(|role| instances.mask(role).count_ones() as usize)?;
        self.listen.iter().try_for_each(|address| address.parse::<Address>().map(drop))
    }
}
