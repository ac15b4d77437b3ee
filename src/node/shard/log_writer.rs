//! Gets one role's records written, on a helper thread.
//!
//! The helper writes, syncs and adds the mark in one go. Through the ring that would take two trips to a
//! kernel worker.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};

use crate::node::epoch_state::{EpochState, Mail};
use crate::protocol::{Actor, Micros, NEVER};
use crate::storage::log::{Log, MARK_SYNC_US, Obsolete};

const DISK_RETRY: Duration = Duration::from_millis(250);

pub(super) struct LogWriter {
    /// It is away while the helper has it.
    log: Option<Box<Log>>,
    pub busy_since: Instant,
    /// Whether the last write had records, and not just a mark, and when it was started.
    pub has_records: bool,
    started_at: Micros,
    /// Why the block under way cannot be written.
    pub error: Option<String>,
    helper: Sender<Box<Log>>,
}

impl LogWriter {
    pub fn start(
        log: Log,
        (shard, position): (usize, usize),
        epoch: &Arc<EpochState>,
        threads: &mut Vec<JoinHandle<()>>,
    ) -> io::Result<LogWriter> {
        let (helper, logs) = bounded::<Box<Log>>(1);
        threads.push(epoch.spawn("log", move |epoch| {
            for mut log in logs {
                let Some(obsolete) = write_patiently(&mut log, (shard, position), epoch) else {
                    break;
                };
                epoch.deliver(shard, Mail::Logged(position, log));
                obsolete.remove();
            }
            Ok(())
        })?);
        Ok(LogWriter {
            log: Some(Box::new(log)),
            busy_since: Instant::now(),
            has_records: false,
            started_at: 0,
            error: None,
            helper,
        })
    }

    pub fn is_busy(&self) -> bool {
        self.log.is_none()
    }

    /// Where the log ends, unless the helper has it.
    pub fn end(&self) -> Option<u64> {
        self.log.as_ref().map(|log| log.end())
    }

    /// Starts the next group commit, if there are records and none is under way. Returns when it has
    /// to be called again at the latest.
    pub fn poll(&mut self, actor: &mut dyn Actor, now: Micros) -> Micros {
        let Some(log) = &mut self.log else { return NEVER };
        let mark_due = if log.has_unsynced_mark() { self.started_at + MARK_SYNC_US } else { NEVER };
        self.has_records = log.gather(actor);
        if !(self.has_records || (now >= mark_due && log.gather_mark())) {
            return mark_due;
        }
        (self.busy_since, self.started_at) = (Instant::now(), now);
        // The helper is gone only when the node is stopping.
        let _ = self.log.take().map(|log| self.helper.send(log));
        NEVER
    }

    pub fn on_logged(&mut self, log: Box<Log>) {
        (self.log, self.error) = (Some(log), None);
    }

    pub fn close(self) {
        if let Some(Err(error)) = self.log.map(|log| log.close()) {
            tracing::warn!(%error, "cannot mark the end of the log; nothing is lost");
        }
    }
}

/// Tries until the block is on disk, or the node stops. Nothing is acknowledged meanwhile.
fn write_patiently(
    log: &mut Log,
    (shard, position): (usize, usize),
    epoch: &EpochState,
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
                epoch.deliver(
                    shard,
                    Mail::LogFailing(position, format!("{:?}: {error}", log.path())),
                );
            }
            Err(_) => {}
        }
        if !epoch.life.sleep(DISK_RETRY) {
            return None;
        }
    }
}
