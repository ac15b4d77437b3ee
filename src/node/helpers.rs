//! The threads that do a shard's blocking disk work.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{Sender, bounded};

use super::context::{Context, Mail};
use super::home::Notice;
use crate::net::{FileWrite, Reactor};
use crate::protocol::Actor;
use crate::protocol::replica::Job;
use crate::storage::checkpoints::CheckpointFiles;
use crate::storage::log::{Log, Obsolete};

const DISK_RETRY: Duration = Duration::from_millis(250);

/// A replica has at most a save, a piece and a discard outstanding, and a piece for each peer.
const MAX_JOBS: usize = 128;

/// Gets one role's records written: through the ring where it can, and else on a helper thread.
pub(super) struct LogWriter {
    /// The role's place among those of its shard.
    position: usize,
    /// It is away while the helper has it.
    log: Option<Box<Log>>,
    pub is_busy: bool,
    pub busy_since: Instant,
    /// Why the block under way cannot be written.
    pub error: Option<String>,
    helper: Sender<Box<Log>>,
}

impl LogWriter {
    pub fn start(
        log: Log,
        (shard, position): (usize, usize),
        context: &Arc<Context>,
        threads: &mut Vec<JoinHandle<()>>,
    ) -> io::Result<LogWriter> {
        let (helper, logs) = bounded::<Box<Log>>(1);
        threads.push(context.spawn("log", move |context| {
            for mut log in logs {
                let Some(obsolete) = write_patiently(&mut log, (shard, position), context) else {
                    break;
                };
                context.deliver(shard, Mail::Logged(position, log));
                obsolete.remove();
            }
            Ok(())
        })?);
        Ok(LogWriter {
            position,
            log: Some(Box::new(log)),
            is_busy: false,
            busy_since: Instant::now(),
            error: None,
            helper,
        })
    }

    /// Starts the next group commit, if there are records and none is under way.
    pub fn poll(&mut self, actor: &mut dyn Actor, reactor: &mut dyn Reactor) {
        let Some(log) = self.log.as_mut().filter(|_| !self.is_busy) else { return };
        self.is_busy = log.gather(actor);
        if !self.is_busy {
            return;
        }
        self.busy_since = Instant::now();
        if let Some((file, offset)) = log.plain_target() {
            let write = FileWrite {
                tag: self.position,
                file,
                offset,
                bytes: std::mem::take(&mut log.block),
            };
            let Err(write) = reactor.write_synced(write) else { return };
            log.block = write.bytes;
        }
        self.hand_to_helper();
    }

    fn hand_to_helper(&mut self) {
        // The helper is gone only when the node is stopping.
        let _ = self.log.take().map(|log| self.helper.send(log));
    }

    /// The ring's write has ended. Returns whether the block is on disk; if not, the helper retries.
    pub fn on_written(&mut self, block: Vec<u8>, result: io::Result<()>) -> bool {
        let log = self.log.as_mut().expect("the ring was writing its block");
        log.block = block;
        log.on_written(result.is_ok());
        self.is_busy = result.is_err();
        if self.is_busy {
            self.hand_to_helper();
        }
        !self.is_busy
    }

    pub fn on_logged(&mut self, log: Box<Log>) {
        (self.log, self.is_busy, self.error) = (Some(log), false, None);
    }

    pub fn close(self) {
        if let Some(Err(error)) = self.log.filter(|_| !self.is_busy).map(|log| log.close()) {
            tracing::warn!(%error, "cannot mark the end of the log; nothing is lost");
        }
    }
}

/// Tries until the block is on disk, or the node stops. Nothing is acknowledged meanwhile.
fn write_patiently(
    log: &mut Log,
    (shard, position): (usize, usize),
    context: &Context,
) -> Option<Obsolete> {
    let mut has_failed = false;
    loop {
        match log.write() {
            Ok(obsolete) => {
                if has_failed {
                    tracing::info!(path = ?log.path(), "the log can be written again");
                }
                return Some(obsolete);
            }
            Err(error) if !std::mem::replace(&mut has_failed, true) => {
                tracing::error!(
                    path = ?log.path(), %error,
                    "cannot write the log; acknowledging nothing until there is room or the disk works"
                );
                context.deliver(
                    shard,
                    Mail::LogFailing(position, format!("{:?}: {error}", log.path())),
                );
            }
            Err(_) => {}
        }
        if !context.life.sleep(DISK_RETRY) {
            return None;
        }
    }
}

/// Runs a replica's jobs. Lending has its own thread, so that a long save holds up no peer.
pub(super) struct JobRunner {
    keeping: Sender<Job>,
    lending: Sender<Job>,
}

impl JobRunner {
    pub fn start(
        checkpoints: &Arc<CheckpointFiles>,
        shard: usize,
        context: &Arc<Context>,
        threads: &mut Vec<JoinHandle<()>>,
    ) -> io::Result<JobRunner> {
        let mut lane = |name: &str| -> io::Result<Sender<Job>> {
            let ((sender, jobs), checkpoints) = (bounded(MAX_JOBS), Arc::clone(checkpoints));
            threads.push(context.spawn(name, move |context| {
                let results = jobs
                    .iter()
                    .filter(|job| !context.life.is_over() || matches!(job, Job::Discard))
                    .filter_map(|job| checkpoints.run(job));
                results.for_each(|done| context.deliver(shard, Mail::Done(done)));
                Ok(())
            })?);
            Ok(sender)
        };
        Ok(JobRunner { keeping: lane("checkpoint")?, lending: lane("lend")? })
    }

    pub fn poll(&self, actor: &mut dyn Actor, context: &Context) {
        while let Some(tidings) = actor.take_tidings() {
            // The steward is gone only when the node is stopping.
            let charter = Arc::clone(&context.config.charter);
            let _ = context.home.notices.send(Notice::Told(charter, Box::new(tidings)));
        }
        while let Some(job) = actor.take_job() {
            let lane = if matches!(job, Job::Lend { .. }) { &self.lending } else { &self.keeping };
            // The lane is gone only when the node is stopping.
            let _ = lane.send(job);
        }
    }
}
