//! What the threads of one epoch share.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use bpaxos_wire::ids::{Instance, InstanceSet, Role};
use crossbeam::channel::Sender;
use crossbeam::queue::ArrayQueue;

use super::home::Home;
use super::lifetime::Lifetime;
use crate::cluster::{Cluster, Protocol};
use crate::net::links::Peer;
use crate::net::{Channel, Mailbox};
use crate::protocol::Config;
use crate::protocol::replica::Done;
use crate::status::ShardStatus;
use crate::storage::log::Log;

const MAILBOX_CAPACITY: usize = 4096;

pub(super) enum Mail {
    /// A connection whose hello has been checked, and the tail for its welcome.
    Connection(Channel, Peer, Vec<u8>),
    /// One turn's frames from another shard of this node.
    Frames(Vec<u8>),
    /// A helper has written the block of the log at this position.
    Logged(usize, Box<Log>),
    LogFailing(usize, String),
    Done(Done),
    Status(Sender<ShardStatus>),
    /// A client claims to be in a later epoch.
    Rumour,
    /// The epoch has ended. This frame tells a client so.
    Superseded(Vec<u8>),
}

/// A shard as the other threads see it.
pub(super) struct Address {
    pub instances: InstanceSet,
    pub core: Option<usize>,
    pub mailbox: Arc<Mailbox<Mail>>,
    /// The bytes of the frames in the mailbox.
    pub frame_bytes: AtomicUsize,
    /// Emptied buffers for more frames.
    pub spare: ArrayQueue<Vec<u8>>,
}

pub(super) struct Context {
    pub home: Arc<Home>,
    pub cluster: Arc<Cluster>,
    pub config: Arc<Config>,
    pub node: usize,
    pub shards: Vec<Address>,
    pub life: Lifetime,
    is_admitted: AtomicBool,
}

impl Context {
    pub fn new(home: &Arc<Home>, cluster: Cluster, node: usize) -> io::Result<Context> {
        let (instances, life) = (cluster.membership.instances_on(node), Lifetime::default());
        let mut shards = home.options.pin.shards(instances);
        // A baseline's node is one thread, as in the paper.
        if cluster.membership.protocol != Protocol::Bpaxos {
            shards = vec![(shards.into_iter().find_map(|(core, _)| core), instances)];
        }
        let address = |(core, instances)| {
            let mailbox = Mailbox::new(MAILBOX_CAPACITY, life.waker()?);
            let (frame_bytes, spare) = (0.into(), ArrayQueue::new(16));
            Ok(Address { instances, core, mailbox, frame_bytes, spare })
        };
        let batch_size = home.options.batch_size.unwrap_or(cluster.batch_size);
        Ok(Context {
            home: Arc::clone(home),
            config: Arc::new(Config { batch_size, ..Config::new(&cluster) }),
            cluster: Arc::new(cluster),
            node,
            shards: shards.into_iter().map(address).collect::<io::Result<_>>()?,
            life,
            is_admitted: false.into(),
        })
    }

    pub fn shard_of(&self, instance: Instance) -> Option<usize> {
        self.shards.iter().position(|shard| shard.instances.contains(instance))
    }

    /// The first that has an instance of `role`.
    pub fn shard_with(&self, role: Role) -> Option<usize> {
        self.shards.iter().position(|shard| shard.instances.mask(role) != 0)
    }

    /// Until a node is admitted it has no connections, so none of its votes can count.
    pub fn is_admitted(&self) -> bool {
        self.is_admitted.load(Ordering::Acquire)
    }

    pub fn admit(&self) {
        self.is_admitted.store(true, Ordering::Release);
        self.shards.iter().for_each(|shard| shard.mailbox.waker.wake());
    }

    /// Posts mail that must not be lost, waiting for room if need be.
    pub fn deliver(&self, shard: usize, mut mail: Mail) {
        while let Err(returned) = self.shards[shard].mailbox.post(mail)
            && !self.home.life.is_over()
            && self.life.sleep(Duration::from_millis(1))
        {
            mail = returned;
        }
    }

    /// Starts a thread whose error or panic stops the node.
    pub fn spawn(
        self: &Arc<Self>,
        name: &str,
        run: impl FnOnce(&Arc<Context>) -> Result<(), String> + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        let context = Arc::clone(self);
        self.home.spawn(name, move |_| run(&context))
    }
}
