//! A running node: where roles meet sockets, threads and storage.

mod admission;
mod clients;
mod context;
mod crew;
mod data;
mod door;
mod errands;
mod helpers;
mod herald;
mod home;
mod lifetime;
mod listeners;
mod metrics;
mod monitor;
pub(crate) mod pin;
mod reception;
mod report;
mod shard;
mod steward;
mod term;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

pub(crate) use clients::spare_descriptors;
use data::Data;
use home::Home;
pub(crate) use lifetime::Lifetime;
pub use pin::PinMap;
use steward::Steward;

use crate::cluster::tls::Tls;
use crate::cluster::{Address, Cluster, MAX_BATCH_SIZE};
use crate::machine::{MachineType, StateMachine};
use crate::net::Io;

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

/// How to run a node. Start from the default and set the fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NodeOptions {
    /// The directory that [`Node::init`] has prepared, if the cluster stores to disk.
    pub data: Option<PathBuf>,
    /// Which role runs on which core.
    pub pin: PinMap,
    /// Which kernel interface drives the sockets.
    pub io: Io,
    /// The most commands in a vertex, in place of the cluster file's.
    pub batch_size: Option<usize>,
    /// Where to listen, if not at the address that the others dial.
    pub listen: Option<String>,
    /// For a node without a data directory, what [`Node::init_joining`] is for one with.
    pub join: bool,
}

impl NodeOptions {
    fn check(&self, cluster: &Cluster, node: usize) -> Result<(), String> {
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

/// One node of a cluster, running on threads of its own. Dropping it stops it.
pub struct Node {
    home: Arc<Home>,
    threads: Vec<JoinHandle<()>>,
}

/// Stops a [`Node`] from any thread.
#[derive(Clone)]
pub struct Stopper(Arc<Home>);

impl Stopper {
    /// Asks the node to stop. [`Node::wait`] returns once it has.
    pub fn stop(&self) {
        self.0.stop(None);
    }
}

pub(crate) fn find(cluster: &Cluster, name: &str) -> Result<usize, NodeError> {
    cluster.find(name).map_err(|error| NodeError::Usage(error.to_string()))
}

impl Node {
    /// Starts the node called `name`, with `M` as the state machine. It returns once the node has
    /// read its data and listens; peers may come up before or after.
    pub fn start<M: StateMachine>(
        cluster: &Cluster,
        name: &str,
        options: NodeOptions,
    ) -> Result<Node, NodeError> {
        Node::start_machine(cluster, name, options, MachineType::of::<M>())
    }

    fn start_machine(
        cluster: &Cluster,
        name: &str,
        mut options: NodeOptions,
        machine: MachineType,
    ) -> Result<Node, NodeError> {
        let (_span, node) = (tracing::error_span!("node", ?name).entered(), find(cluster, name)?);
        let tls = cluster.tls.as_ref().map(|tls| Tls::new(&tls.directory, Some(name)));
        tls.as_ref().map(|tls| tls.accept(true)).transpose()?;
        options.check(cluster, node).map_err(NodeError::Usage)?;
        let data = Data::open(cluster, &cluster.nodes[node], &options)?;
        options.io = options.io.resolve()?;
        let (home, notices) = Home::new(Cluster { tls, ..cluster.clone() }, node, options, machine);
        let mut running = Node { home: Arc::clone(&home), threads: Vec::new() };
        let metrics = monitor::bind(&home)?;
        let steward = Steward::start(&home, data)?;
        running.threads.push(home.spawn("steward", |_| steward.run(notices))?);
        if let Some(listener) = metrics {
            running.threads.push(home.spawn("metrics", |home| {
                monitor::serve(home, listener)
                    .map_err(|error| format!("the metrics port has failed: {error}"))
            })?);
        }
        Ok(running)
    }

    /// Runs a service on a thread that ends with the node, and whose error stops it.
    pub(crate) fn attach(
        &mut self,
        name: &str,
        run: impl FnOnce(&Cluster, Io, &Lifetime) -> Result<(), String> + Send + 'static,
    ) -> Result<(), NodeError> {
        let _span = tracing::error_span!("node", name = ?self.home.me.name).entered();
        let cluster = self.home.view().cluster;
        self.threads
            .push(self.home.spawn(name, move |home| run(&cluster, home.options.io, &home.life))?);
        Ok(())
    }

    /// A handle that stops this node.
    pub fn stopper(&self) -> Stopper {
        Stopper(Arc::clone(&self.home))
    }

    /// Blocks until the node is stopped or fails.
    pub fn wait(mut self) -> Result<(), NodeError> {
        while self.home.life.sleep(Duration::from_secs(3600)) {}
        home::join(&mut self.threads);
        self.home.take_failure().map_or(Ok(()), |failure| Err(NodeError::Failed(failure)))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.home.stop(None);
        home::join(&mut self.threads);
    }
}
