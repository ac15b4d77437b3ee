//! What all threads of a node share, whichever epoch they work for, and how they stop together.

use std::io;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, bounded};

use super::NodeOptions;
use super::lifetime::Lifetime;
use super::term::Term;
use crate::cluster::{Charter, Cluster, KnownEpochs, Member};
use crate::machine::MachineType;
use crate::protocol::replica::Tidings;
use crate::util::locked;

const MAX_NOTICES: usize = 64;
const WARNINGS_PER_MINUTE: u32 = 30;

/// What the steward is told.
pub(super) enum Notice {
    /// From a peer. It may be old news, or another cluster's.
    Heard(Box<KnownEpochs>),
    /// From this node's replica of the epoch with that charter.
    Told(Arc<Charter>, Box<Tidings>),
    Stop,
}

/// Where the node stands. Only the steward changes it.
#[derive(Clone)]
pub(super) struct View {
    /// With the members of the latest epoch that it knows of, or else those of its file.
    pub cluster: Arc<Cluster>,
    pub outlook: Option<Arc<KnownEpochs>>,
    /// The epochs in which it has a place, oldest first.
    pub terms: Vec<Arc<Term>>,
}

impl View {
    /// Its part in the latest epoch, unless it has yet to join or has been removed.
    pub fn current(&self) -> Option<&Arc<Term>> {
        self.terms.last().filter(|term| term.context.cluster.epoch == self.cluster.epoch)
    }
}

pub(super) struct Home {
    /// The cluster file, with this node's certificate.
    pub file: Cluster,
    /// Its entry in that file.
    pub me: Member,
    pub options: NodeOptions,
    pub machine: MachineType,
    pub life: Lifetime,
    pub notices: Sender<Notice>,
    view: Mutex<View>,
    failure: Mutex<Option<String>>,
    warnings: Mutex<(Instant, u32)>,
}

impl Home {
    pub fn new(
        file: Cluster,
        node: usize,
        options: NodeOptions,
        machine: MachineType,
    ) -> (Arc<Home>, Receiver<Notice>) {
        let (notices, receiver) = bounded(MAX_NOTICES);
        let view = View { cluster: Arc::new(file.clone()), outlook: None, terms: Vec::new() };
        let home = Home {
            me: file.nodes[node].clone(),
            file,
            options,
            machine,
            life: Lifetime::default(),
            notices,
            view: Mutex::new(view),
            failure: Mutex::default(),
            warnings: Mutex::new((Instant::now(), 0)),
        };
        (Arc::new(home), receiver)
    }

    pub fn view(&self) -> View {
        locked(&self.view).clone()
    }

    pub fn show(&self, view: View) {
        *locked(&self.view) = view;
    }

    /// If the steward is swamped the news is dropped, and will be heard again.
    pub fn hear(&self, outlook: KnownEpochs) {
        let _ = self.notices.try_send(Notice::Heard(Box::new(outlook)));
    }

    /// Tells every thread to end. The first failure is kept.
    pub fn stop(&self, failure: Option<String>) {
        let mut kept = locked(&self.failure);
        *kept = kept.take().or(failure);
        self.life.end();
        // Any notice that is there already wakes the steward just as well.
        let _ = self.notices.try_send(Notice::Stop);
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
        run: impl FnOnce(&Arc<Home>) -> Result<(), String> + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        let (home, panicked) = (Arc::clone(self), format!("thread {name:?} has panicked"));
        let span = tracing::Span::current();
        std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            let run = std::panic::AssertUnwindSafe(|| span.in_scope(|| run(&home)));
            if let Err(failure) = std::panic::catch_unwind(run).unwrap_or(Err(panicked)) {
                home.stop(Some(failure));
            }
        })
    }
}

/// A thread's panic has been recorded as the node's failure.
pub(super) fn join(threads: &mut Vec<JoinHandle<()>>) {
    threads.drain(..).for_each(|thread| drop(thread.join()));
}
