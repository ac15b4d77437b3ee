//! Lets a client in the node's own process reach its shards through pipes.

use std::sync::Arc;

use bpaxos_wire::ids::Role;

use super::audience::Listener;
use super::epoch_state::{Mail, ShardAddress};
use super::state::NodeState;
use super::view::SharedView;
use crate::client::local_node::{Host, Welcome};
use crate::cluster::Cluster;
use crate::net::{Pipe, Waker};

#[derive(Clone)]
pub(crate) struct Loopback {
    pub(super) node: Arc<NodeState>,
    pub(super) view: SharedView,
}

impl Loopback {
    pub fn listen(&self, waker: Waker) -> Listener {
        self.node.audience.join(Some(waker))
    }

    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.node.life.is_over()
    }
}

impl Host for Loopback {
    fn name(&self) -> &str {
        &self.node.me.name
    }

    fn cluster(&self) -> Arc<Cluster> {
        self.view.get().cluster
    }

    fn connect(&self, cluster: &Cluster, client: u64, waker: &Waker) -> Option<Welcome> {
        let view = self.view.get();
        let epoch = view.current().filter(|epoch| epoch.is_admitted() && !epoch.life.is_over())?;
        if epoch.config.identity != cluster.identity() {
            if cluster.epoch.number > view.cluster.epoch.number {
                epoch.sound();
            }
            return None;
        }
        let takes_clients = |shard: &&ShardAddress| {
            [Role::Leader, Role::Replica].into_iter().any(|role| shard.instances.mask(role) != 0)
        };
        let connect = |shard: &ShardAddress| {
            let [near, far] = Pipe::pair([waker.clone(), shard.mailbox.waker.clone()]);
            shard.mailbox.post(Mail::Pipe(client, far)).ok().map(|()| (shard.instances, near))
        };
        let pipes =
            epoch.shards.iter().filter(takes_clients).map(connect).collect::<Option<_>>()?;
        Some(Welcome { pipes, offers: epoch.config.offers() })
    }
}
