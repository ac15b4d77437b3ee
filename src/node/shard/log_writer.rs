//! Gets one role's records written: through the ring where it can, and else on a helper thread.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{Sender, bounded};

use crate::net::{FileWrite, Reactor};
use crate::node::epoch_state::{EpochState, Mail};
use crate::protocol::{Actor, Micros, NEVER};
use crate::storage::log::{Log, MARK_SYNC_US, Obsolete};

const DISK_RETRY: Duration = Duration::from_millis(250);

pub(super) struct LogWriter {
    /// It is away while the helper has it.
    log: Option<Box<Log>>,
    pub is_busy: bool,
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
            is_busy: false,
            busy_since: Instant::now(),
            has_records: false,
            started_at: 0,
            error: None,
            helper,
        })
    }

    /// Where the log ends, unless the helper has it.
    pub fn end(&self) -> Option<u64> {
        self.log.as_ref().map(|log| log.end())
    }

    /// Whether the kernel has its block.
    pub fn is_on_ring(&self) -> bool {
        self.is_busy && self.log.is_some()
    }

    /// Starts the next group commit, if there are records and none is under way. Returns when it has
    /// to be called again at the latest.
    pub fn poll(
        &mut self,
        actor: &mut dyn Actor,
        (reactor, tag): (&mut dyn Reactor, usize),
        now: Micros,
    ) -> Micros {
        let Some(log) = self.log.as_mut().filter(|_| !self.is_busy) else { return NEVER };
        let mark_due = if log.has_unsynced_mark() { self.started_at + MARK_SYNC_US } else { NEVER };
        self.has_records = log.gather(actor);
        self.is_busy = self.has_records || (now >= mark_due && log.gather_mark());
        if !self.is_busy {
            return mark_due;
        }
        (self.busy_since, self.started_at) = (Instant::now(), now);
        if let Some((file, offset, synced)) = log.plain_target() {
            let bytes = std::mem::take(&mut log.block);
            let write = FileWrite { tag, file, offset, bytes, synced };
            let Err(write) = reactor.write_synced(write) else { return NEVER };
            log.block = write.bytes;
        }
        self.hand_to_helper();
        NEVER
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
