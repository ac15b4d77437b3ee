//! What all threads of a node share, whichever epoch they work for, and how they stop together.

use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bpaxos_wire::level;

use super::audience::Audience;
use super::lifetime::Lifetime;
use super::options::NodeOptions;
use crate::cluster::{Cluster, Member, Storage};
use crate::machine::MachineType;
use crate::protocol::Micros;
use crate::protocol::membership::{Decider, Record};
use crate::storage::watched::Calls;
use crate::util::{locked, random};

const WARNINGS_PER_MINUTE: u32 = 30;

pub(super) struct NodeState {
    /// The cluster file, with this node's certificate.
    pub file: Cluster,
    /// Its entry in that file.
    pub me: Member,
    pub options: NodeOptions,
    pub machine: MachineType,
    pub life: Lifetime,
    pub audience: Audience,
    /// The calls to its disk, if it has one.
    pub disk_calls: Option<Calls>,
    /// Why its directory is of no use, as far as that shows outside logs and checkpoints.
    pub disk_error: Mutex<Option<String>>,
    /// It is never held across I/O. `changed` tells that it has had an input.
    decider: Mutex<Decider>,
    changed: Condvar,
    started: Instant,
    failure: Mutex<Option<String>>,
    warnings: Mutex<(Instant, u32)>,
}

impl NodeState {
    pub fn new(
        file: Cluster,
        position: usize,
        options: NodeOptions,
        machine: MachineType,
        record: Record,
        disk_calls: Option<Calls>,
    ) -> Arc<NodeState> {
        Arc::new(NodeState {
            me: file.nodes[position].clone(),
            decider: Mutex::new(Decider::new(record, file.charter(), level::NEWEST, random(), 0)),
            file,
            options,
            machine,
            life: Lifetime::default(),
            audience: Audience::default(),
            disk_calls,
            disk_error: Mutex::default(),
            changed: Condvar::new(),
            started: Instant::now(),
            failure: Mutex::default(),
            warnings: Mutex::new((Instant::now(), 0)),
        })
    }

    pub fn now(&self) -> Micros {
        self.started.elapsed().as_micros() as Micros
    }

    pub fn decider(&self) -> MutexGuard<'_, Decider> {
        locked(&self.decider)
    }

    /// Gives the decider an input, and wakes whoever waits for one.
    pub fn tell<T>(&self, input: impl FnOnce(&mut Decider, Micros) -> T) -> T {
        let outcome = input(&mut self.decider(), self.now());
        self.changed.notify_all();
        outcome
    }

    /// Sleeps until the decider has had an input, the node stops, or `timeout` has passed.
    pub fn await_input(&self, decider: MutexGuard<'_, Decider>, timeout: Duration) {
        if !self.life.is_over() {
            drop(
                self.changed.wait_timeout(decider, timeout).unwrap_or_else(PoisonError::into_inner),
            );
        }
    }

    /// Whether it can keep what `member` has to in a cluster with this `storage`.
    pub fn suits(&self, member: &Member, storage: Storage) -> bool {
        self.disk_calls.is_some() || storage == Storage::Memory || !member.stores_data()
    }

    /// Tells every thread to end. The first failure is kept.
    pub fn stop(&self, failure: Option<String>) {
        let mut kept = locked(&self.failure);
        *kept = kept.take().or(failure);
        self.life.end();
        self.tell(|_, _| {});
    }

    pub fn take_failure(&self) -> Option<String> {
        locked(&self.failure).take()
    }

    /// Keeps whoever sends garbage from filling the log.
    pub fn may_warn(&self) -> bool {
        let mut warnings = locked(&self.warnings);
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
        run: impl FnOnce(&Arc<NodeState>) -> Result<(), String> + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        let (node, panicked) = (Arc::clone(self), format!("thread {name:?} has panicked"));
        let span = tracing::Span::current();
        std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            let run = std::panic::AssertUnwindSafe(|| span.in_scope(|| run(&node)));
            if let Err(failure) = std::panic::catch_unwind(run).unwrap_or(Err(panicked)) {
                node.stop(Some(failure));
            }
        })
    }
}

/// A thread's panic has been recorded as the node's failure.
pub(super) fn join(threads: &mut Vec<JoinHandle<()>>) {
    threads.drain(..).for_each(|thread| drop(thread.join()));
}
