//! What a program holds of a node: it prepares, starts and stops it.

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::audience::Listener;
use super::data::{self, Data};
use super::epochs::Driver;
use super::error::{NodeError, find};
use super::loopback::Loopback;
use super::monitor;
use super::options::NodeOptions;
use super::state::{self, NodeState};
use super::view::SharedView;
use super::worker::{Worker, Workers};
use crate::cluster::Cluster;
use crate::cluster::tls::Tls;
use crate::machine::{MachineType, StateMachine, name};
use crate::storage::label;

/// One node of a cluster, running on threads of its own. Dropping it stops it.
pub struct Node {
    state: Arc<NodeState>,
    view: SharedView,
    workers: Arc<Workers>,
    threads: Vec<JoinHandle<()>>,
}

/// Stops a [`Node`] from any thread.
#[derive(Clone)]
pub struct Stopper(Arc<NodeState>);

impl Stopper {
    /// Asks the node to stop. [`Node::wait`] returns once it has.
    pub fn stop(&self) {
        self.0.stop(None);
    }
}

impl Node {
    /// Prepares the data directory of the node called `name`. Do this once, before its first start.
    pub fn init(cluster: &Cluster, name: &str, data: impl AsRef<Path>) -> Result<(), NodeError> {
        data::prepare(cluster, name, data.as_ref(), false, |_| Ok(()))
    }

    /// Like [`Node::init`], for a cluster that runs already. Once started, the node waits until
    /// `bpaxos reconfigure` makes it a member.
    pub fn init_joining(
        cluster: &Cluster,
        name: &str,
        data: impl AsRef<Path>,
    ) -> Result<(), NodeError> {
        data::prepare(cluster, name, data.as_ref(), true, |_| Ok(()))
    }

    /// Like [`Node::init`], for a new cluster that starts from a file of `bpaxos backup`. Prepare
    /// each of its nodes from the same one.
    pub fn restore(
        cluster: &Cluster,
        name: &str,
        data: impl AsRef<Path>,
        backup: impl AsRef<Path>,
    ) -> Result<(), NodeError> {
        data::restore(cluster, name, data.as_ref(), backup.as_ref())
    }

    /// Starts the node called `name`, with `M` as the state machine. It returns once the node has
    /// read its data and listens; peers may come up before or after.
    pub fn start<M: StateMachine>(
        cluster: &Cluster,
        name: &str,
        options: NodeOptions,
    ) -> Result<Node, NodeError> {
        Node::start_machine(cluster, name, options, MachineType::of::<M>())
    }

    pub(crate) fn start_machine(
        cluster: &Cluster,
        name: &str,
        mut options: NodeOptions,
        machine: MachineType,
    ) -> Result<Node, NodeError> {
        let (_span, node) = (tracing::error_span!("node", ?name).entered(), find(cluster, name)?);
        let tls = cluster.tls.as_ref().map(|tls| Tls::new(&tls.directory, Some(name)));
        tls.as_ref().map(|tls| tls.accept(true)).transpose()?;
        options.check(cluster, node).map_err(NodeError::Usage)?;
        if machine.name.len() > name::MAX_BYTES {
            return Err(NodeError::Usage(format!(
                "the state machine's name is over {} bytes",
                name::MAX_BYTES
            )));
        }
        let (data, record) = Data::open(cluster, &cluster.nodes[node], &options)?;
        let unlabelled = data.check_label(&cluster.nodes[node], machine.name)?;
        options.io = options.io.resolve()?;
        let file = Cluster { tls, machine: None, ..cluster.clone() };
        let record = data.catch_up_with(&file, record)?;
        let view = SharedView::new(&file);
        let state = NodeState::new(file, node, options, machine, record, data.calls.clone());
        let (workers, threads) = (Workers::new(&state), Vec::new());
        let mut running = Node { state: Arc::clone(&state), view: view.clone(), workers, threads };
        let metrics = monitor::bind(&state)?;
        monitor::watch_disk(&state, data.directory.clone())?;
        let driver = Driver::start(&state, &view, &running.workers, data)?;
        // Only now, as the machine has shown that it can read the checkpoint.
        if let Some(Err(error)) =
            unlabelled.map(|folder| label::write(&*folder, state.machine.name))
        {
            tracing::warn!(%error, "cannot write {}; the next start tries again", label::LABEL);
        }
        running.threads.push(state.spawn("epochs", |_| driver.run())?);
        if let Some(listener) = metrics {
            running.threads.push(state.spawn("metrics", move |state| {
                monitor::serve(state, &view, listener)
                    .map_err(|error| format!("the metrics port has failed: {error}"))
            })?);
        }
        Ok(running)
    }

    /// The worker for each thread of the Redis port, and the way from there to the node's roles.
    pub(crate) fn redis_workers(&self) -> Result<(Vec<Arc<Worker>>, Loopback), NodeError> {
        let _span = tracing::error_span!("node", name = ?self.state.me.name).entered();
        let cores = self.state.options.pin.redis_cores().into_iter();
        let workers = cores.map(|core| self.workers.on(core, "redis")).collect::<Result<_, _>>()?;
        Ok((workers, Loopback { node: Arc::clone(&self.state), view: self.view.clone() }))
    }

    /// Hears the [events](StateMachine::take_events) of this node's replica from now on. A node without a
    /// replica has none.
    pub fn listen(&self) -> Listener {
        self.state.audience.join(None)
    }

    /// A handle that stops this node.
    pub fn stopper(&self) -> Stopper {
        Stopper(Arc::clone(&self.state))
    }

    /// Blocks until the node is stopped or fails.
    pub fn wait(mut self) -> Result<(), NodeError> {
        while self.state.life.sleep(Duration::from_secs(3600)) {}
        state::join(&mut self.threads);
        self.workers.join();
        self.state.take_failure().map_or(Ok(()), |failure| Err(NodeError::Failed(failure)))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.state.stop(None);
        state::join(&mut self.threads);
        self.workers.join();
    }
}
