//! The threads that do a node's work: one for each core that something is pinned to, and one for the rest.
//!
//! A worker has one reactor, and drives its *tenants* on it: the shards of the epochs that run, and threads
//! of the Redis port. It outlives any epoch, so a command passes between the port and a shard of its worker
//! without a system call or a change of thread.

use std::io;
use std::sync::{Arc, Mutex, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use super::executors::ExecutorThreads;
use super::pin;
use super::state::{self, NodeState};
use crate::net::{Event, Reactor, Waker};
use crate::util::locked;

const LONGEST_SLEEP: Duration = Duration::from_secs(60);
/// Tenants answer each other for so many rounds before the sockets get their turn.
const MAX_ROUNDS: usize = 3;

pub(crate) trait Tenant {
    /// The worker has woken.
    fn begin_turn(&mut self);

    /// Takes an event of its own, and gives any other back.
    fn on_event<'a>(&mut self, event: Event<'a>) -> Option<Event<'a>>;

    /// Does what is due, and returns how long it may sleep. None once it has ended, which it has to when
    /// the node stops.
    fn end_turn(&mut self, reactor: &mut dyn Reactor) -> io::Result<Option<Duration>>;

    /// Queues what is least urgent. io_uring writes to sockets in the order in which they were first
    /// queued to.
    fn before_wait(&mut self, _reactor: &mut dyn Reactor) {}
}

/// Makes a tenant on its worker's thread.
type Lease = Box<dyn FnOnce(&mut dyn Reactor) -> io::Result<Box<dyn Tenant>> + Send>;

/// A worker as other threads see it.
pub(crate) struct Worker {
    core: Option<usize>,
    pub waker: Waker,
    /// None once the thread has ended.
    leases: Mutex<Option<Vec<Lease>>>,
}

pub(super) struct Workers {
    node: Arc<NodeState>,
    running: Mutex<Vec<(Arc<Worker>, JoinHandle<()>)>>,
    /// With the cores of the shards that they were placed beside. They end with the last epoch that has them.
    executors: Mutex<(Weak<ExecutorThreads>, Vec<usize>)>,
}

impl Workers {
    pub fn new(node: &Arc<NodeState>) -> Arc<Workers> {
        Arc::new(Workers {
            node: Arc::clone(node),
            running: Mutex::default(),
            executors: Mutex::default(),
        })
    }

    /// The worker of `core`. If there is none yet, its thread gets `name`.
    pub fn on(&self, core: Option<usize>, name: &str) -> io::Result<Arc<Worker>> {
        let mut running = locked(&self.running);
        if let Some((worker, _)) = running.iter().find(|(worker, _)| worker.core == core) {
            return Ok(Arc::clone(worker));
        }
        let worker = Arc::new(Worker {
            core,
            waker: self.node.life.waker()?,
            leases: Mutex::new(Some(Vec::new())),
        });
        let own = Closing(Arc::clone(&worker));
        let thread = self.node.spawn(name, move |node| {
            core.map_or(Ok(()), pin::pin_thread)?;
            own.0.run(node).map_err(|error| format!("a thread cannot wait on its sockets: {error}"))
        })?;
        running.push((Arc::clone(&worker), thread));
        Ok(worker)
    }

    /// The executors for a replica on `core`, if they have any threads. `taken` are the shards' cores.
    pub fn executors(
        &self,
        core: Option<usize>,
        taken: &[usize],
    ) -> io::Result<Option<Arc<ExecutorThreads>>> {
        let mut running = locked(&self.executors);
        let executors = match running.0.upgrade().filter(|_| running.1 == taken) {
            None => ExecutorThreads::start(&self.node, core, taken)?.map(Arc::new),
            shared => shared,
        };
        *running = (executors.as_ref().map_or(Weak::new(), Arc::downgrade), taken.to_vec());
        Ok(executors)
    }

    /// Waits for the threads, which end after the node's life and their tenants.
    pub fn join(&self) {
        let mut threads = locked(&self.running).drain(..).map(|(_, thread)| thread).collect();
        state::join(&mut threads);
    }
}

/// However a worker's thread ends, the leases that wait for it are dropped, so that nobody waits for them.
struct Closing(Arc<Worker>);

impl Drop for Closing {
    fn drop(&mut self) {
        let leases = locked(&self.0.leases).take();
        drop(leases);
    }
}

impl Worker {
    /// If the thread has ended, `make` is dropped.
    pub fn host(
        &self,
        make: impl FnOnce(&mut dyn Reactor) -> io::Result<Box<dyn Tenant>> + Send + 'static,
    ) {
        locked(&self.leases)
            .as_mut()
            .into_iter()
            .zip([make])
            .for_each(|(leases, make)| leases.push(Box::new(make)));
        self.waker.wake();
    }

    fn run(&self, node: &NodeState) -> io::Result<()> {
        crate::net::finish_turns_undisturbed();
        let is_polling = node.options.poll && self.core.is_some();
        let mut tenants: Vec<Box<dyn Tenant>> = Vec::new();
        let (mut reactor, mut sleep) =
            (node.options.io.reactor(self.waker.clone())?, Duration::ZERO);
        loop {
            tenants.iter_mut().for_each(|tenant| tenant.before_wait(&mut *reactor));
            reactor.wait(sleep)?;
            if tenants.is_empty() && node.life.is_over() {
                return Ok(());
            }
            self.waker.stay_awake();
            tenants.iter_mut().for_each(|tenant| tenant.begin_turn());
            reactor.drain(&mut |event| {
                drop(tenants.iter_mut().try_fold(event, |event, tenant| tenant.on_event(event)))
            });
            sleep = Duration::ZERO;
            for _ in 0..MAX_ROUNDS {
                let wanted = self.end_turns(&mut tenants, &mut *reactor)?;
                // It stays awake, so nobody spends a system call on waking it.
                if is_polling {
                    break;
                }
                if self.waker.may_sleep() {
                    sleep = if tenants.is_empty() && node.life.is_over() { sleep } else { wanted };
                    break;
                }
                self.waker.stay_awake();
            }
        }
    }

    fn end_turns(
        &self,
        tenants: &mut Vec<Box<dyn Tenant>>,
        reactor: &mut dyn Reactor,
    ) -> io::Result<Duration> {
        let leases = locked(&self.leases).as_mut().map(std::mem::take).unwrap_or_default();
        for make in leases {
            tenants.push(make(reactor)?);
        }
        let (mut sleep, mut position) = (LONGEST_SLEEP, 0);
        while let Some(tenant) = tenants.get_mut(position) {
            match tenant.end_turn(reactor)? {
                Some(wanted) => (sleep, position) = (sleep.min(wanted), position + 1),
                None => drop(tenants.remove(position)),
            }
        }
        Ok(sleep)
    }
}
