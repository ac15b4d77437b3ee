//! A running node: where roles meet sockets, threads and storage.

mod admission;
mod clients;
mod context;
mod crew;
mod door;
mod helpers;
mod metrics;
pub(crate) mod pin;
mod ports;
mod report;
mod shard;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use admission::Admission;
use bpaxos_wire::ids::{Instance, Role};
use context::{Address, Context};
use crew::Hand;
use helpers::{JobRunner, LogWriter};
pub use pin::PinMap;

use crate::baseline;
use crate::cluster::tls::Tls;
use crate::cluster::{self, Cluster, MAX_BATCH_SIZE, Member, Protocol, Storage};
use crate::machine::records::is_damage;
use crate::machine::{MachineType, StateMachine};
use crate::net::Io;
use crate::protocol::{Config, Outbox};
use crate::storage::directory::{Directory, VOTING_ROLES};
use crate::storage::log::Log;
use crate::storage::vault::Vault;
use crate::storage::{Folder, MemoryFolder};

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
}

/// One node of a cluster, running on threads of its own. Dropping it stops it.
pub struct Node {
    context: Arc<Context>,
    threads: Vec<JoinHandle<()>>,
    /// It stays locked until the threads have ended.
    directory: Option<Arc<Directory>>,
}

/// Stops a [`Node`] from any thread.
#[derive(Clone)]
pub struct Stopper(Arc<Context>);

impl Stopper {
    /// Asks the node to stop. [`Node::wait`] returns once it has.
    pub fn stop(&self) {
        self.0.stop(None);
    }
}

/// Leaders and proposers have nothing to store.
pub(crate) fn stores_data(member: &Member) -> bool {
    member.roles.iter().any(|role| !role.repeats())
}

fn find(cluster: &Cluster, name: &str) -> Result<usize, NodeError> {
    cluster.find(name).map_err(|error| NodeError::Usage(error.to_string()))
}

fn data_error(path: &Path) -> impl Fn(io::Error) -> NodeError {
    move |error| NodeError::Failed(format!("data directory {path:?}: {error}"))
}

fn no_disk() -> NodeError {
    let problem = "the cluster file says storage = \"memory\", so there is no data directory; \
                   leave it out, or set storage = \"disk\"";
    NodeError::Usage(problem.to_owned())
}

impl Node {
    /// Prepares the data directory of the node called `name`. Do this once, before its first start.
    pub fn init(cluster: &Cluster, name: &str, data: impl AsRef<Path>) -> Result<(), NodeError> {
        let (node, path) = (find(cluster, name)?, data.as_ref());
        if cluster.storage == Storage::Memory {
            return Err(no_disk());
        }
        Directory::init(path, cluster, node, crate::random()).map_err(data_error(path))
    }

    /// Starts the node called `name`, with `M` as the state machine. It returns once the node has
    /// read its data and listens; peers may come up before or after.
    pub fn start<M: StateMachine>(
        cluster: &Cluster,
        name: &str,
        options: NodeOptions,
    ) -> Result<Node, NodeError> {
        let _span = tracing::error_span!("node", ?name).entered();
        let (node, tls) = (
            find(cluster, name)?,
            cluster.tls.as_ref().map(|tls| Tls::new(&tls.directory, Some(name))),
        );
        tls.as_ref().map(|tls| tls.accept(true)).transpose()?;
        Node::start_machine(
            &Cluster { tls, ..cluster.clone() },
            node,
            &options,
            MachineType::of::<M>(),
        )
    }

    fn start_machine(
        cluster: &Cluster,
        node: usize,
        options: &NodeOptions,
        machine: MachineType,
    ) -> Result<Node, NodeError> {
        let (member, instances) = (&cluster.nodes[node], cluster.membership.instances_on(node));
        let config = Config {
            batch_size: options.batch_size.unwrap_or(cluster.batch_size),
            ..Config::new(cluster)
        };
        if !(1..=MAX_BATCH_SIZE).contains(&config.batch_size) {
            return Err(NodeError::Usage(format!(
                "the batch size must be from 1 to {MAX_BATCH_SIZE}"
            )));
        }
        options
            .pin
            .check(|role| instances.mask(role).count_ones() as usize)
            .map_err(NodeError::Usage)?;
        let listen = options.listen.as_deref().map(str::parse::<cluster::Address>).transpose();
        let listen = listen.map_err(NodeError::Usage)?.unwrap_or_else(|| member.address.clone());
        ports::check_exposure(cluster, &listen, cluster.tls.is_some(), "tls_directory")?;
        let directory = open_directory(cluster, node, options)?;
        let listener = door::bind(&listen).map_err(|error| {
            let fix = match error.kind() {
                io::ErrorKind::AddrInUse => "stop what uses that port, or give the node another",
                _ => "give the node an address of this machine, or use --listen",
            };
            NodeError::Failed(format!(
                "node {:?} cannot listen on {listen}: {error}; {fix}",
                member.name
            ))
        })?;
        let shards = match cluster.membership.protocol {
            Protocol::Bpaxos => options.pin.shards(instances),
            // A baseline's node is one thread, as in the paper.
            _ => vec![(
                options.pin.shards(instances).into_iter().find_map(|(core, _)| core),
                instances,
            )],
        };
        let shards = shards.into_iter();
        let shards = shards
            .map(|(core, instances)| Address::new(core, instances))
            .collect::<io::Result<_>>()?;
        let context = Arc::new(Context::new(cluster, config, node, options.io.resolve()?, shards)?);
        let mut running = Node { context: Arc::clone(&context), threads: Vec::new(), directory };

        // Every file is read before any role runs, so a node with a damaged log casts no vote.
        let mut crews = Vec::new();
        for (number, address) in context.shards.iter().enumerate() {
            let (mut hands, mut out) = (Vec::new(), Outbox::default());
            for instance in address.instances.iter() {
                hands.extend(running.hire(instance, (number, hands.len()), machine, &mut out)?);
            }
            crews.push((hands, out));
        }
        ports::start(&context, &mut running.threads)?;
        let admission = Admission::new(&context, running.directory.clone());
        for (number, (hands, out)) in crews.into_iter().enumerate() {
            let name = if hands.len() > 2 { "shard" } else { hands[0].instance.role.name() };
            let credentials = Arc::downgrade(&admission);
            running.threads.push(context.spawn(name, move |context| {
                shard::run(context, number, hands, out, credentials)
            })?);
        }
        admission.greet_peers(&context)?;
        running.threads.push(context.spawn("door", move |context| {
            door::run(context, listener, &admission)
                .map_err(|error| format!("cannot accept connections: {error}"))
        })?);
        tracing::info!(address = %listen, io = %context.io.name(), shards = context.shards.len(), "listening");
        Ok(running)
    }

    /// Makes one role, with what it has stored. `place` is its shard and its position there.
    fn hire(
        &mut self,
        instance: Instance,
        place: (usize, usize),
        machine: MachineType,
        out: &mut Outbox,
    ) -> Result<Option<Hand>, NodeError> {
        let (context, threads) = (&self.context, &mut self.threads);
        let Some(mut actor) = baseline::start(instance, &context.config, machine, crate::random())
        else {
            return Ok(None);
        };
        let (mut log, mut jobs) = (None, None);
        if let Some(directory) =
            self.directory.as_ref().filter(|_| VOTING_ROLES.contains(&instance.role))
        {
            let replay = &mut |segment, records: &[u8]| actor.replay(segment, records);
            let opened =
                Log::open(Arc::clone(&directory.folder), instance.role, directory.owner, replay);
            let opened = opened.map_err(|error| match is_damage(&error) {
                true => NodeError::Failed(format!(
                    "{error}. This node will not vote: {}",
                    crate::REPLACE_NODE
                )),
                false => NodeError::Failed(format!(
                    "cannot open the log in {:?}: {error}",
                    directory.folder.path("")
                )),
            })?;
            log = Some(LogWriter::start(opened, place, context, threads)?);
        } else if instance.role == Role::Replica {
            let folder: Arc<dyn Folder> = match &self.directory {
                Some(directory) => Arc::clone(&directory.folder),
                None => Arc::new(MemoryFolder::default()),
            };
            let vault = Vault::new(folder, Arc::clone(&context.config), machine);
            vault.load()?.into_iter().for_each(|loaded| actor.on_done(loaded, 0, out));
            jobs = Some(JobRunner::start(vault, place.0, context, threads)?);
        }
        Ok(Some(Hand { instance, actor, log, jobs }))
    }

    /// A handle that stops this node.
    pub fn stopper(&self) -> Stopper {
        Stopper(Arc::clone(&self.context))
    }

    /// Blocks until the node is stopped or fails.
    pub fn wait(mut self) -> Result<(), NodeError> {
        while self.context.sleep(Duration::from_secs(3600)) {}
        self.join();
        self.context.take_failure().map_or(Ok(()), |failure| Err(NodeError::Failed(failure)))
    }

    fn join(&mut self) {
        // A thread's panic has been recorded as the node's failure.
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.context.stop(None);
        self.join();
    }
}

fn open_directory(
    cluster: &Cluster,
    node: usize,
    options: &NodeOptions,
) -> Result<Option<Arc<Directory>>, NodeError> {
    let member = &cluster.nodes[node];
    match (cluster.storage, &options.data) {
        (Storage::Memory, None) => Ok(None),
        (Storage::Memory, Some(_)) => Err(no_disk()),
        (Storage::Disk, _) if !stores_data(member) => Ok(None),
        (Storage::Disk, None) => Err(NodeError::Usage(format!(
            "node {:?} stores to disk: prepare a directory with `bpaxos init` and pass it as --data, \
             or set storage = \"memory\" in the cluster file",
            member.name
        ))),
        (Storage::Disk, Some(path)) => {
            Ok(Some(Arc::new(Directory::open(path, cluster, node).map_err(data_error(path))?)))
        }
    }
}
