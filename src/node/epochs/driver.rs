//! The thread that takes the decider's actions, one after another.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::peers;
use super::runtime::Runtime;
use crate::cluster::{Charter, KnownEpochs};
use crate::machine::records::is_damage;
use crate::node::data::{self, Data};
use crate::node::epoch_state::EpochState;
use crate::node::error::NodeError;
use crate::node::listener::Ports;
use crate::node::state::{self, NodeState};
use crate::node::view::{SharedView, View};
use crate::node::worker::Workers;
use crate::protocol::membership::{Action, Arrangement, Record};

const RETRY: Duration = Duration::from_millis(250);

pub(in crate::node) struct Driver {
    node: Arc<NodeState>,
    view: SharedView,
    workers: Arc<Workers>,
    data: Arc<Data>,
    ports: Ports,
    /// Oldest first.
    runtimes: Vec<Runtime>,
    /// The epochs that the view shows.
    shown: Option<KnownEpochs>,
    retiring: Vec<JoinHandle<()>>,
}

impl Driver {
    /// Returns once the node has read its data and listens.
    pub fn start(
        node: &Arc<NodeState>,
        view: &SharedView,
        workers: &Arc<Workers>,
        data: Data,
    ) -> Result<Driver, NodeError> {
        let mut driver = Driver {
            node: Arc::clone(node),
            view: view.clone(),
            workers: Arc::clone(workers),
            data: Arc::new(data),
            ports: Ports::bind(node, view)?,
            runtimes: Vec::new(),
            shown: None,
            retiring: Vec::new(),
        };
        driver.ports.follow_epochs();
        driver.catch_up()?;
        let is_stale = |known: &Charter| {
            !known.is_founding()
                && known.epoch.waypoint.is_none()
                && known.fingerprint() != node.file.charter().fingerprint()
        };
        match &driver.shown {
            None => tracing::info!("waiting for `bpaxos reconfigure` to make this node a member"),
            Some(known) if is_stale(&known.current) => tracing::warn!(
                "the cluster file has other members than the cluster; going by the cluster"
            ),
            Some(_) => {}
        }
        Ok(driver)
    }

    pub fn run(mut self) -> Result<(), String> {
        let (node, mut ports_tried_at) = (Arc::clone(&self.node), Instant::now());
        while !node.life.is_over() {
            if !self.ports.are_right && ports_tried_at.elapsed() >= RETRY {
                self.ports.follow_epochs();
                ports_tried_at = Instant::now();
            }
            self.catch_up().map_err(|error| error.to_string())?;
            // An input may have come since the last action.
            let mut decider = node.decider();
            if let Some(action) = decider.next(node.now(), &|address| self.ports.has(address)) {
                drop(decider);
                self.take(action).map_err(|error| error.to_string())?;
            } else {
                let rest = Duration::from_micros(decider.due().saturating_sub(node.now()));
                node.await_input(
                    decider,
                    rest.min(if self.ports.are_right { 60 * RETRY } else { RETRY }),
                );
            }
        }
        Ok(())
    }

    /// Takes every action that is due. Only then does it answer peers, as they ask what it has seen.
    fn catch_up(&mut self) -> Result<(), NodeError> {
        let node = Arc::clone(&self.node);
        loop {
            let action = node.decider().next(node.now(), &|address| self.ports.has(address));
            let Some(action) = action.filter(|_| !node.life.is_over()) else {
                return self.ports.serve();
            };
            self.take(action)?;
        }
    }

    fn runtime(&self, epoch: u64) -> Option<&Runtime> {
        self.runtimes.iter().find(|runtime| runtime.epoch() == epoch)
    }

    fn take(&mut self, action: Action) -> Result<(), NodeError> {
        match action {
            Action::Ask(ask) => peers::ask(&self.node, ask),
            Action::Greet { charter, node, roster } => {
                peers::greet(&self.node, charter, node, roster)
            }
            Action::Order(next) => peers::order(&self.node, self.view.get().cluster, next),
            Action::Halt(epoch) => drop(self.remove(&[epoch])),
            Action::Save(records) => self.save(&records.0, &records.1),
            Action::Arrange(arrangement) => self.arrange(arrangement)?,
            Action::Inherit(epoch, final_state) => {
                self.runtime(epoch).expect("the heir runs").inherit(final_state);
            }
            Action::Supersede(epoch, later) => {
                self.runtime(epoch).expect("that epoch runs").supersede(&later);
            }
            Action::Retire(epochs, record) => self.retire(&epochs, *record)?,
            Action::Admit(epoch) => self.runtime(epoch).expect("that epoch runs").state.admit(),
            Action::Warn(text) => tracing::warn!("{}", crate::util::printable(&text)),
            Action::Stop(problem) => return Err(NodeError::Failed(problem)),
        }
        Ok(())
    }

    fn save(&mut self, before: &Record, next: &Record) {
        let outcome = self.data.directory.save(before, next);
        let was_failing = self.node.tell(|decider, now| {
            let was_failing = decider.is_save_failing();
            decider.on_saved(outcome.is_ok(), now);
            was_failing
        });
        match outcome {
            Ok(()) => self.ports.follow_epochs(),
            Err(error) => {
                if !was_failing {
                    tracing::error!(%error, "cannot record a change of members; trying again");
                }
                self.runtimes.iter().for_each(|runtime| runtime.state.checkpoints.free_spares());
            }
        }
    }

    fn arrange(&mut self, Arrangement { known, start }: Arrangement) -> Result<(), NodeError> {
        for seat in start {
            if !self.node.suits(seat.member(), seat.charter.storage) {
                return Err(NodeError::Usage(data::needs_directory(&self.node.me.name)));
            }
            let position = self.runtimes.partition_point(|other| other.epoch() < seat.epoch());
            match Runtime::start(
                &self.node,
                (&self.workers, &self.data),
                seat.clone(),
                self.runtimes[..position].last(),
            ) {
                Ok(runtime) => {
                    self.node.decider().on_started(seat, runtime.start);
                    self.runtimes.insert(position, runtime);
                }
                Err(error) if is_damage(&error) && seat.votes() => {
                    self.node.decider().on_damage(error.to_string());
                    break;
                }
                Err(error) => {
                    let path = self.data.directory.0.path("");
                    return Err(NodeError::Failed(format!("cannot start from {path:?}: {error}")));
                }
            }
        }
        let before = self.view.get().cluster.epoch.number;
        let cluster = Arc::new(self.node.file.under(&known.current));
        self.view.set(View { cluster, epochs: self.states() });
        if self.shown.as_ref() != Some(&known) {
            self.report(before, &known);
        }
        self.shown = Some(known);
        Ok(())
    }

    fn states(&self) -> Vec<Arc<EpochState>> {
        self.runtimes.iter().map(|runtime| Arc::clone(&runtime.state)).collect()
    }

    fn report(&self, epoch_before: u64, known: &KnownEpochs) {
        let (epoch, feature_level) = (known.current.epoch.number, known.current.epoch.level);
        match self.runtime(epoch).map(|runtime| &runtime.state.seat) {
            Some(seat) if epoch != epoch_before && !seat.is_muted => {
                let roles = seat.member().role_names().join(",");
                tracing::info!(epoch, feature_level, %roles, "a member of the cluster's latest epoch");
            }
            None if known.is_settled() => tracing::info!(
                epoch,
                "not a member: this node only tells clients who is, and can be stopped unless it is \
                 to join"
            ),
            _ => {}
        }
    }

    /// Takes the runtimes of `epochs` out of the view. They run until they are dropped.
    fn remove(&mut self, epochs: &[u64]) -> Vec<Runtime> {
        let over =
            self.runtimes.extract_if(.., |runtime| epochs.contains(&runtime.epoch())).collect();
        self.view.set(View { epochs: self.states(), ..self.view.get() });
        over
    }

    /// That can take as long as a checkpoint, and the next change must not wait for it.
    fn retire(&mut self, epochs: &[u64], record: Record) -> Result<(), NodeError> {
        self.retiring.retain(|thread| !thread.is_finished());
        let (over, data) = (self.remove(epochs), Arc::clone(&self.data));
        self.retiring.push(self.node.spawn("retire", move |node| {
            drop(over);
            let mut has_warned = false;
            let mut sweep = || {
                data.directory.sweep(&record).unwrap_or_else(|error| {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!(%error, "cannot remove the files of an earlier epoch");
                    }
                    false
                })
            };
            // Later news brings a sweep of its own.
            while !sweep()
                && node.life.sleep(RETRY)
                && node.decider().record().known == record.known
            {}
            Ok(())
        })?);
        Ok(())
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.view.set(View { epochs: Vec::new(), ..self.view.get() });
        self.node.life.end();
        self.runtimes.iter().for_each(|runtime| runtime.state.life.end());
        state::join(&mut self.retiring);
    }
}
