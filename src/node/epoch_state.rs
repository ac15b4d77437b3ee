//! What the threads of one epoch share.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bpaxos_wire::ids::{Instance, InstanceSet, Role};
use crossbeam_channel::{Sender, bounded};
use crossbeam_queue::ArrayQueue;

use super::allegiance::Allegiance;
use super::executors::ExecutorThreads;
use super::lifetime::Lifetime;
use super::memory;
use super::state::NodeState;
use super::worker::{Worker, Workers};
use crate::cluster::{Cluster, Protocol, Storage};
use crate::machine::Notify;
use crate::net::links::{Credentials, Peer};
use crate::net::{Channel, Mailbox, Pipe, dial};
use crate::protocol::membership::{Refusal, Seat, Witness};
use crate::protocol::replica::Done;
use crate::protocol::{Config, VotePage, VoteRead};
use crate::status::ShardStatus;
use crate::storage::Folder;
use crate::storage::checkpoints::CheckpointFiles;
use crate::storage::log::Log;
use crate::util::locked;

const MAILBOX_CAPACITY: usize = 4096;
const STATUS_TIMEOUT: Duration = Duration::from_millis(500);

/// How long a handshake waits for what it has told to be on disk.
const SAVE_PATIENCE: Duration = Duration::from_millis(250);

pub(super) enum Mail {
    /// A connection whose hello has been checked, and the tail for its welcome.
    Connection(Channel, Peer, Vec<u8>),
    /// A client of this process, with its id.
    Pipe(u64, Pipe),
    /// One turn's frames from another shard of this node.
    Frames(Vec<u8>),
    /// A helper has written the block of the log at this position.
    Logged(usize, Box<Log>),
    LogFailing(usize, String),
    Done(Done),
    Read(Box<(VoteRead, io::Result<VotePage>)>),
    /// Asks it to bring its [`ShardAddress::status`] up to date.
    Status(Sender<()>),
    /// A client claims to be in a later epoch.
    Rumour,
    /// The epoch has ended. This frame tells a client so.
    Superseded(Vec<u8>),
}

/// A shard as the other threads see it.
pub(super) struct ShardAddress {
    pub instances: InstanceSet,
    pub core: Option<usize>,
    pub worker: Arc<Worker>,
    pub mailbox: Arc<Mailbox<Mail>>,
    /// The bytes of the frames in the mailbox.
    pub frame_bytes: AtomicUsize,
    /// Emptied buffers for more frames.
    pub spare: ArrayQueue<Vec<u8>>,
    /// Set by an executor whose results wait for the replica.
    pub has_results: Arc<AtomicBool>,
    /// As of its last answer.
    pub status: Mutex<ShardStatus>,
}

impl ShardAddress {
    /// What executors call to have the shard's roles run.
    pub fn notifier(&self) -> Notify {
        let (has_results, waker) = (Arc::clone(&self.has_results), self.worker.waker.clone());
        Arc::new(move || {
            has_results.store(true, Ordering::Release);
            waker.wake();
        })
    }
}

pub(super) struct EpochState {
    pub allegiance: Allegiance,
    pub node: Arc<NodeState>,
    pub seat: Seat,
    pub cluster: Arc<Cluster>,
    pub config: Arc<Config>,
    pub shards: Vec<ShardAddress>,
    pub executors: Option<Arc<ExecutorThreads>>,
    pub life: Lifetime,
    /// It stays empty without a replica.
    pub checkpoints: Arc<CheckpointFiles>,
    /// How far its own two logs are synced, and how far it has seen those of its peers come.
    pub log_ends: [AtomicU64; 2],
    pub witness: Mutex<Witness>,
    /// The two parts of its acceptor's [`DiskDelay`](crate::protocol::support::sync_clock::DiskDelay).
    pub disk_delay_us: [AtomicU64; 2],
    is_admitted: AtomicBool,
}

fn config(node: &NodeState, cluster: &Cluster) -> Config {
    let batch_size = node.options.batch_size.unwrap_or(cluster.batch_size);
    let (mut config, share_bytes) = (
        Config { batch_size, keeps_time: node.machine.keeps_time, ..Config::new(cluster) },
        memory::default_share_bytes(),
    );
    config.limits.memory_bytes = cluster.max_memory_bytes.unwrap_or(share_bytes);
    if cluster.storage == Storage::Memory && cluster.membership.count(Role::Acceptor) > 0 {
        config.limits.log_bytes = config.limits.log_bytes.min(share_bytes as usize);
    }
    config
}

impl EpochState {
    /// `elder` holds the checkpoints of the epoch before, if that runs.
    pub fn new(
        node: &Arc<NodeState>,
        workers: &Workers,
        seat: Seat,
        folder: Arc<dyn Folder>,
        elder: Weak<CheckpointFiles>,
        witness: Witness,
    ) -> io::Result<EpochState> {
        let cluster = node.file.under(&seat.charter);
        let (instances, life) = (cluster.membership.instances_on(seat.node), Lifetime::default());
        let mut shards = node.options.pin.shards(instances);
        // A baseline's node is one thread, as in the paper.
        if cluster.membership.protocol != Protocol::Bpaxos {
            shards = vec![(shards.into_iter().find_map(|(core, _)| core), instances)];
        }
        let taken: Vec<usize> = shards.iter().filter_map(|(core, _)| *core).collect();
        let replica = shards.iter().find(|(_, instances)| instances.mask(Role::Replica) != 0);
        let executors =
            replica.map(|(core, _)| workers.executors(*core, &taken)).transpose()?.flatten();
        let address = |(core, instances): (_, InstanceSet)| {
            let first = instances.iter().next().filter(|_| instances.iter().count() <= 2);
            let worker = workers.on(core, first.map_or("shard", |first| first.role.name()))?;
            let mailbox = Mailbox::new(MAILBOX_CAPACITY, life.watch(worker.waker.clone()));
            let (frame_bytes, spare, status) = (0.into(), ArrayQueue::new(16), Mutex::default());
            let has_results = Arc::default();
            Ok(ShardAddress {
                instances,
                core,
                worker,
                mailbox,
                frame_bytes,
                spare,
                has_results,
                status,
            })
        };
        let config = Arc::new(config(node, &cluster));
        let checkpoints = CheckpointFiles::new(folder, Arc::clone(&config), node.machine.clone());
        Ok(EpochState {
            allegiance: Allegiance::new(&seat, node.machine.name),
            node: Arc::clone(node),
            seat,
            config,
            cluster: Arc::new(cluster),
            shards: shards.into_iter().map(address).collect::<io::Result<_>>()?,
            executors,
            life,
            checkpoints: Arc::new(checkpoints.after(elder)),
            log_ends: Default::default(),
            witness: Mutex::new(witness),
            disk_delay_us: Default::default(),
            is_admitted: false.into(),
        })
    }

    /// Asks every shard, and returns the status of those that answer in time.
    pub fn ask_shards(&self) -> Vec<ShardStatus> {
        let ask = |shard| {
            let ((sender, answer), shard): (_, &ShardAddress) = (bounded(1), shard);
            shard.mailbox.post(Mail::Status(sender)).ok().map(|()| (shard, answer))
        };
        let answers: Vec<_> = self.shards.iter().filter_map(ask).collect();
        let deadline = Instant::now() + STATUS_TIMEOUT;
        let in_time = answers.iter().filter(|(_, answer)| answer.recv_deadline(deadline).is_ok());
        in_time.map(|(shard, _)| locked(&shard.status).clone()).collect()
    }

    /// Has one of its leaders find out whether the epoch has ended.
    pub fn sound(&self) {
        if let Some(shard) = self.shard_with(Role::Leader) {
            // If the shard is swamped, the client dials again.
            let _ = self.shards[shard].mailbox.post(Mail::Rumour);
        }
    }

    pub fn shard_of(&self, instance: Instance) -> Option<usize> {
        self.shards.iter().position(|shard| shard.instances.contains(instance))
    }

    /// The first that has an instance of `role`.
    pub fn shard_with(&self, role: Role) -> Option<usize> {
        self.shards.iter().position(|shard| shard.instances.mask(role) != 0)
    }

    /// Until a node is admitted it has no connections, so none of its votes can count, and it adds
    /// nothing to its logs, which would hide that they have gone back in time.
    pub fn is_admitted(&self) -> bool {
        self.is_admitted.load(Ordering::Acquire)
    }

    pub fn roster(&self) -> Vec<u8> {
        self.node.decider().roster(&self.seat.charter)
    }

    pub fn admit(&self) {
        self.is_admitted.store(true, Ordering::Release);
        self.shards.iter().for_each(|shard| shard.mailbox.waker.wake());
    }

    /// Posts mail that must not be lost, waiting for room if need be.
    pub fn deliver(&self, shard: usize, mut mail: Mail) {
        while let Err(returned) = self.shards[shard].mailbox.post(mail)
            && !self.node.life.is_over()
            && self.life.sleep(Duration::from_millis(1))
        {
            mail = returned;
        }
    }

    /// Starts a thread whose error or panic stops the node.
    pub fn spawn(
        self: &Arc<Self>,
        name: &str,
        run: impl FnOnce(&Arc<EpochState>) -> Result<(), String> + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        let epoch = Arc::clone(self);
        self.node.spawn(name, move |_| run(&epoch))
    }
}

impl Credentials for EpochState {
    fn present(&self) -> Vec<u8> {
        self.allegiance.append(self.roster())
    }

    fn accept(&self, tail: &[u8]) -> io::Result<()> {
        let (tail, machine) = self.allegiance.split(tail);
        let deadline = Instant::now() + SAVE_PATIENCE;
        let mut outcome = self.node.tell(|decider, _| decider.on_roster(&self.seat.charter, tail));
        while outcome == Err(Refusal::Saving) && Instant::now() < deadline {
            let mut decider = self.node.decider();
            outcome = decider.on_roster(&self.seat.charter, tail);
            if outcome == Err(Refusal::Saving) {
                self.node.await_input(decider, SAVE_PATIENCE / 10);
            }
        }
        outcome.map_err(|refusal| match refusal {
            Refusal::Saving => io::Error::new(dial::BUSY, "it has yet to record this peer"),
            Refusal::Mismatch(problem) => io::Error::new(dial::MISMATCH, problem),
        })?;
        machine.map_or(Ok(()), |name| self.allegiance.check_peer(name))
    }
}
