//! A client's way to the node in whose process it runs: pipes to its shards, in place of sockets.

use std::sync::Arc;

use bpaxos_wire::ids::{Instance, InstanceSet};

use crate::cluster::Cluster;
use crate::net::{Pipe, Waker};
use crate::protocol::Micros;

/// The wait between attempts to connect grows from the first of these to the second.
const FIRST_RETRY_US: Micros = 2000;
const MAX_RETRY_US: Micros = 100_000;
/// For a node that has nothing to connect to in this epoch.
const IDLE_RETRY_US: Micros = 1_000_000;

/// What a node lets a client of its own process do.
pub(crate) trait Host: Send {
    fn name(&self) -> &str;

    /// With the members of the latest epoch that it knows of.
    fn cluster(&self) -> Arc<Cluster>;

    /// Connects to each shard with a leader or a replica. None unless it runs in the epoch of `cluster`,
    /// and takes clients.
    fn connect(&self, cluster: &Cluster, client: u64, waker: &Waker) -> Option<Welcome>;
}

pub(crate) struct Welcome {
    pub pipes: Vec<(InstanceSet, Pipe)>,
    pub offers: u8,
}

pub(super) struct LocalNode {
    pub host: Box<dyn Host>,
    pub pipes: Vec<(InstanceSet, Pipe)>,
    /// When to connect, unless it has.
    pub connect_at: Option<Micros>,
    retry_us: Micros,
}

impl LocalNode {
    pub fn new(host: Box<dyn Host>) -> LocalNode {
        LocalNode { host, pipes: Vec::new(), connect_at: Some(0), retry_us: FIRST_RETRY_US }
    }

    /// Its node's position in `cluster`.
    pub fn node(&self, cluster: &Cluster) -> Option<usize> {
        cluster.nodes.iter().position(|node| node.name == self.host.name())
    }

    #[inline]
    pub fn route(&self, instance: Instance) -> Option<&Pipe> {
        self.pipes.iter().find(|(instances, _)| instances.contains(instance)).map(|(_, pipe)| pipe)
    }

    /// Returns the instances that it has reached until now.
    pub fn disconnect(&mut self) -> InstanceSet {
        (self.connect_at, self.retry_us) = (Some(0), FIRST_RETRY_US);
        self.pipes.drain(..).flat_map(|(instances, _)| instances.iter()).collect()
    }

    /// Returns the instances that it reaches now, and what they offer.
    pub fn connect(
        &mut self,
        cluster: &Cluster,
        client: u64,
        waker: &Waker,
        now: Micros,
    ) -> (InstanceSet, u8) {
        let Some(Welcome { pipes, offers }) = self.host.connect(cluster, client, waker) else {
            self.connect_at = Some(now + self.retry_us);
            let longest_us =
                if self.node(cluster).is_some() { MAX_RETRY_US } else { IDLE_RETRY_US };
            self.retry_us = longest_us.min(self.retry_us * 9 / 8);
            return Default::default();
        };
        // Without a pipe, only asking again can tell it of a later epoch.
        (self.connect_at, self.pipes) = (pipes.is_empty().then_some(now + IDLE_RETRY_US), pipes);
        (self.pipes.iter().flat_map(|(instances, _)| instances.iter()).collect(), offers)
    }
}
