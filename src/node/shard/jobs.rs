//! The threads that do a role's slow reading and writing: checkpoints, and old votes.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender, bounded};

use crate::node::epoch_state::{EpochState, Mail};
use crate::protocol::replica::Job;
use crate::protocol::{Actor, VoteRead};
use crate::storage::log::VoteReader;

/// A replica has at most a save, a piece and a discard outstanding, and a piece for each peer. An
/// acceptor has fewer reads.
const MAX_JOBS: usize = 128;

/// The segments that were read are let go after this long without a read.
const CACHE_TIMEOUT: Duration = Duration::from_secs(2);

/// Runs a replica's jobs. Lending has its own thread, so that a long save holds up no peer.
pub(super) struct JobRunner {
    keeping: Sender<Job>,
    lending: Sender<Job>,
}

impl JobRunner {
    pub fn start(
        shard: usize,
        epoch: &Arc<EpochState>,
        threads: &mut Vec<JoinHandle<()>>,
    ) -> io::Result<JobRunner> {
        let mut lane = |name: &str| -> io::Result<Sender<Job>> {
            let (sender, jobs) = bounded(MAX_JOBS);
            threads.push(epoch.spawn(name, move |epoch| {
                let results = jobs
                    .iter()
                    .filter(|job| !epoch.life.is_over() || matches!(job, Job::Discard))
                    .filter_map(|job| epoch.checkpoints.run(job));
                results.for_each(|done| epoch.deliver(shard, Mail::Done(done)));
                Ok(())
            })?);
            Ok(sender)
        };
        Ok(JobRunner { keeping: lane("checkpoint")?, lending: lane("lend")? })
    }

    pub fn poll(&self, actor: &mut dyn Actor, epoch: &EpochState) {
        while let Some(epoch_event) = actor.take_epoch_event() {
            epoch
                .node
                .tell(|decider, _| decider.on_epoch_event(&epoch.config.charter, epoch_event));
        }
        while let Some(job) = actor.take_job() {
            let lane = if matches!(job, Job::Lend { .. }) { &self.lending } else { &self.keeping };
            // The lane is gone only when the node is stopping.
            let _ = lane.send(job);
        }
    }
}

/// Reads an acceptor's old votes from its log.
pub(super) struct VoteRunner(Sender<VoteRead>);

impl VoteRunner {
    pub fn start(
        mut reader: VoteReader,
        shard: usize,
        epoch: &Arc<EpochState>,
        threads: &mut Vec<JoinHandle<()>>,
    ) -> io::Result<VoteRunner> {
        let (sender, reads) = bounded(MAX_JOBS);
        threads.push(epoch.spawn("votes", move |epoch| {
            loop {
                let read = match reads.recv_timeout(CACHE_TIMEOUT) {
                    Err(RecvTimeoutError::Timeout) => {
                        reader.clear_cache();
                        reads.recv().ok()
                    }
                    outcome => outcome.ok(),
                };
                let Some(read) = read.filter(|_| !epoch.life.is_over()) else { return Ok(()) };
                let page = reader.read(&read);
                epoch.deliver(shard, Mail::Read(Box::new((read, page))));
            }
        })?);
        Ok(VoteRunner(sender))
    }

    pub fn poll(&self, actor: &mut dyn Actor) {
        while let Some(read) = actor.take_read() {
            // The thread is gone only when the node is stopping.
            let _ = self.0.send(read);
        }
    }
}
