//! Starts a node's optional ports: the Redis protocol, and metrics.

use std::net::TcpListener;
use std::sync::Arc;
use std::thread::JoinHandle;

use super::context::Context;
use super::{NodeError, clients, door, metrics};
use crate::cluster::{Address, Cluster, Storage};
use crate::redis::{self, local::Facts};

const MAX_PASSWORD_BYTES: usize = 512;

fn bind(key: &str, address: &Address) -> Result<TcpListener, NodeError> {
    door::bind(address).map_err(|error| {
        NodeError::Failed(format!(
            "cannot listen on the {key} address {address}: {error}; give the node another"
        ))
    })
}

/// Refuses an address beyond loopback that is not guarded by what the `keys` set up.
pub(super) fn check_exposure(
    cluster: &Cluster,
    address: &Address,
    is_guarded: bool,
    keys: &str,
) -> Result<(), NodeError> {
    let is_exposed = || {
        address
            .resolve()
            .is_ok_and(|all| all.iter().any(|one| !one.ip().to_canonical().is_loopback()))
    };
    if is_guarded || cluster.is_insecure || !is_exposed() {
        return Ok(());
    }
    Err(NodeError::Usage(format!(
        "{address} is beyond loopback, where anyone could use it; set {keys} in the cluster file, or \
         insecure = true on a network that you trust"
    )))
}

fn read_password(path: &std::path::Path) -> Result<Vec<u8>, NodeError> {
    let bytes = crate::read_at_most(path, 4096).map_err(|error| error.to_string());
    let text = bytes.and_then(|bytes| crate::cluster::decode_text(&bytes));
    let password = text.and_then(|text| match text.trim_end_matches('\n') {
        line if (1..=MAX_PASSWORD_BYTES).contains(&line.len()) && !line.contains('\n') => {
            Ok(line.as_bytes().to_vec())
        }
        _ => Err(format!("it must hold one line of 1 to {MAX_PASSWORD_BYTES} bytes")),
    });
    password.map_err(|problem| NodeError::Usage(format!("redis_password_file {path:?}: {problem}")))
}

pub(super) fn start(
    context: &Arc<Context>,
    threads: &mut Vec<JoinHandle<()>>,
) -> Result<(), NodeError> {
    let (cluster, member) = (&context.cluster, &context.cluster.nodes[context.node]);
    if let Some(address) = &member.redis {
        let is_guarded = cluster.has_redis_tls && cluster.redis_password_file.is_some();
        check_exposure(cluster, address, is_guarded, "redis_tls and redis_password_file")?;
        let password = cluster.redis_password_file.as_deref().map(read_password).transpose()?;
        let (listener, facts) = (
            bind("redis", address)?,
            Facts { password, is_durable: cluster.storage == Storage::Disk },
        );
        threads.push(context.spawn("redis", move |context| {
            let (reactor, descriptors) =
                ((context.io, context.redis.clone()), clients::spare_descriptors() * 3 / 4);
            redis::serve(&context.cluster, listener, reactor, &facts, descriptors, || {
                context.is_stopping()
            })
            .map_err(|error| format!("the Redis port has failed: {error}"))
        })?);
    }
    if let Some(address) = &member.metrics {
        check_exposure(cluster, address, cluster.tls.is_some(), "tls_directory")?;
        let listener = bind("metrics", address)?;
        threads.push(context.spawn("metrics", move |context| {
            metrics::serve(context, listener)
                .map_err(|error| format!("the metrics port has failed: {error}"))
        })?);
    }
    Ok(())
}
