//! What the threads of a node share, and how they stop together.

use std::io;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bpaxos_wire::ids::{Instance, InstanceSet};
use crossbeam::channel::Sender;
use crossbeam::queue::ArrayQueue;

use crate::cluster::Cluster;
use crate::net::links::Peer;
use crate::net::{Channel, Io, Mailbox, Waker};
use crate::protocol::Config;
use crate::protocol::replica::Done;
use crate::status::ShardStatus;
use crate::storage::log::Log;

const MAILBOX_CAPACITY: usize = 4096;
const WARNINGS_PER_MINUTE: u32 = 30;

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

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

impl Address {
    pub fn new(core: Option<usize>, instances: InstanceSet) -> io::Result<Address> {
        let mailbox = Mailbox::new(MAILBOX_CAPACITY, Waker::new()?);
        Ok(Address { instances, core, mailbox, frame_bytes: 0.into(), spare: ArrayQueue::new(16) })
    }
}

pub(super) struct Context {
    pub cluster: Arc<Cluster>,
    pub config: Arc<Config>,
    pub node: usize,
    pub io: Io,
    pub shards: Vec<Address>,
    pub door: Waker,
    pub redis: Waker,
    pub metrics: Waker,
    is_admitted: AtomicBool,
    is_stopping: AtomicBool,
    failure: Mutex<Option<String>>,
    stopped: Condvar,
    warnings: Mutex<(Instant, u32)>,
}

impl Context {
    pub fn new(
        cluster: &Cluster,
        config: Config,
        node: usize,
        io: Io,
        shards: Vec<Address>,
    ) -> io::Result<Context> {
        Ok(Context {
            cluster: Arc::new(cluster.clone()),
            config: Arc::new(config),
            node,
            io,
            shards,
            door: Waker::new()?,
            redis: Waker::new()?,
            metrics: Waker::new()?,
            is_admitted: false.into(),
            is_stopping: false.into(),
            failure: Mutex::default(),
            stopped: Condvar::new(),
            warnings: Mutex::new((Instant::now(), 0)),
        })
    }

    pub fn shard_of(&self, instance: Instance) -> Option<usize> {
        self.shards.iter().position(|shard| shard.instances.contains(instance))
    }

    fn wake_all(&self) {
        self.shards.iter().for_each(|shard| shard.mailbox.waker.wake());
        [&self.door, &self.redis, &self.metrics].into_iter().for_each(Waker::wake);
    }

    /// Until a node is admitted it has no connections, so none of its votes can count.
    pub fn is_admitted(&self) -> bool {
        self.is_admitted.load(Ordering::Acquire)
    }

    pub fn admit(&self) {
        self.is_admitted.store(true, Ordering::Release);
        self.wake_all();
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Acquire)
    }

    /// Tells every thread to end. The first failure is kept.
    pub fn stop(&self, failure: Option<String>) {
        let mut kept = lock(&self.failure);
        *kept = kept.take().or(failure);
        self.is_stopping.store(true, Ordering::Release);
        self.stopped.notify_all();
        self.wake_all();
    }

    pub fn take_failure(&self) -> Option<String> {
        lock(&self.failure).take()
    }

    /// Sleeps for `duration`. Returns false, at once, if the node stops.
    pub fn sleep(&self, duration: Duration) -> bool {
        drop(
            self.stopped.wait_timeout_while(lock(&self.failure), duration, |_| !self.is_stopping()),
        );
        !self.is_stopping()
    }

    /// Posts mail that must not be lost, waiting for room if need be.
    pub fn deliver(&self, shard: usize, mut mail: Mail) {
        while let Err(returned) = self.shards[shard].mailbox.post(mail)
            && self.sleep(Duration::from_millis(1))
        {
            mail = returned;
        }
    }

    /// Keeps whoever sends garbage from filling the log.
    pub fn may_warn(&self) -> bool {
        let mut warnings = lock(&self.warnings);
        if warnings.0.elapsed() >= Duration::from_secs(60) {
            *warnings = (Instant::now(), 0);
        }
        warnings.1 = warnings.1.saturating_add(1);
        warnings.1 <= WARNINGS_PER_MINUTE
    }

    /// Starts a thread whose error or panic stops the node.
    pub fn spawn(
        self: &Arc<Self>,
        name: &str,
        run: impl FnOnce(&Arc<Context>) -> Result<(), String> + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        let (context, panicked) = (Arc::clone(self), format!("thread {name:?} has panicked"));
        let span = tracing::Span::current();
        std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            let run = std::panic::AssertUnwindSafe(|| span.in_scope(|| run(&context)));
            if let Err(failure) = std::panic::catch_unwind(run).unwrap_or(Err(panicked)) {
                context.stop(Some(failure));
            }
        })
    }
}
