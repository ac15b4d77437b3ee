//! Opens a node's Redis port.

use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;

use super::listener::{Arrivals, Listener, MAX_CONNECTIONS};
use super::registry::Facts;
use super::thread::PortThread;
use crate::cluster::{Cluster, Storage};
use crate::net::listen;
use crate::node::{self, Node, NodeError};

const MAX_PASSWORD_BYTES: usize = 512;

/// The Redis port of a node that runs the [`kv::Store`](crate::store::Store).
///
/// Open it before the node starts, so that a port which is taken does not stop a running node.
pub struct RedisPort {
    listener: TcpListener,
    facts: Facts,
}

fn read_password(path: &Path) -> Result<Vec<u8>, NodeError> {
    let bytes = crate::util::read_at_most(path, 4096).map_err(|error| error.to_string());
    let text = bytes.and_then(|bytes| crate::cluster::decode_text(&bytes));
    let password = text.and_then(|text| match text.trim_end_matches('\n') {
        line if (1..=MAX_PASSWORD_BYTES).contains(&line.len()) && !line.contains('\n') => {
            Ok(line.as_bytes().to_vec())
        }
        _ => Err(format!("it must hold one line of 1 to {MAX_PASSWORD_BYTES} bytes")),
    });
    password.map_err(|problem| NodeError::Usage(format!("redis_password_file {path:?}: {problem}")))
}

impl RedisPort {
    /// Listens on the `redis` address of the node called `name`, if it has one.
    pub fn open(cluster: &Cluster, name: &str) -> Result<Option<RedisPort>, NodeError> {
        let Some(address) = &cluster.nodes[node::find(cluster, name)?].redis else {
            return Ok(None);
        };
        let is_guarded = cluster.has_redis_tls && cluster.redis_password_file.is_some();
        listen::check_exposure(cluster, address, is_guarded, "redis_tls and redis_password_file")
            .map_err(NodeError::Usage)?;
        let password = cluster.redis_password_file.as_deref().map(read_password).transpose()?;
        let (listener, mut facts) = (
            listen::for_key("redis", address).map_err(NodeError::Failed)?,
            Facts::new(password, cluster.storage == Storage::Disk),
        );
        (facts.port, facts.max_memory_bytes) =
            (listener.local_addr()?.port(), cluster.max_memory_bytes.unwrap_or(0));
        Ok(Some(RedisPort { listener, facts }))
    }

    /// Serves it until `node` ends: on the threads that [`NodeOptions::pin`](crate::NodeOptions::pin) names
    /// for it, or else on the one that is not pinned.
    pub fn serve(mut self, node: &mut Node) -> Result<(), NodeError> {
        // The node's own clients have the other quarter.
        let limit = MAX_CONNECTIONS.min(node::spare_descriptors() * 3 / 4).max(1);
        self.facts.max_clients = limit;
        let ((workers, loopback), facts) = (node.redis_workers()?, Arc::new(self.facts));
        let arrivals: Vec<_> =
            workers.iter().map(|worker| Arrivals::new(limit, worker.waker.clone())).collect();
        let mut first = Some((self.listener, Listener::new(arrivals.clone(), limit)));
        let unauthenticated_limit = limit.div_ceil(2 * workers.len());
        for (worker, arrivals) in workers.iter().zip(arrivals) {
            let (loopback, facts, (socket, listener)) =
                (loopback.clone(), Arc::clone(&facts), first.take().unzip());
            worker.host(move |reactor| {
                socket.map_or(Ok(()), |socket| reactor.listen(socket))?;
                Ok(Box::new(PortThread::new(
                    loopback,
                    facts,
                    (listener, arrivals),
                    unauthenticated_limit,
                )))
            });
        }
        Ok(())
    }
}
