//! The client's part in reads that skip the log.
//!
//! A read skips it only if its session has nothing pending in it, so it follows the session's earlier
//! writes. Reads that a replica refuses go through the log after all, and so do those that get no reply.
//! Only a client with more reads than its window holds first tries other replicas.

use bpaxos_wire::request::{Entries, Reply, status};

use super::Core;
use crate::client::load::Load;
use crate::client::{ClientError, Completion, Session};
use crate::protocol::Micros;

/// After this many runs in a row without a reply, reads go to the log. There every replica runs them, which
/// is the last thing that a busy cluster needs.
const MAX_TRIES: u8 = 3;

impl Core {
    /// Like [`Core::submit`], for a command whose footprint has no writes.
    #[inline]
    pub fn submit_read(
        &mut self,
        session: Session,
        command: &[u8],
        tag: u64,
        deadline: Micros,
        now: Micros,
    ) -> Result<(), ClientError> {
        if self.line(session).is_none_or(|line| line.held().count > 0) {
            return self.submit(session, command, tag, deadline, now);
        }
        let line = self.admit(session, command, deadline)?;
        line.reads.get_or_insert_default().push(command, tag, deadline);
        self.enlist_reads(session.index);
        Ok(())
    }

    /// Whether one more read would have to wait for others to be answered.
    pub fn is_full_of_reads(&self) -> bool {
        self.pace.reads_in_flight + self.read_backlog.len() >= self.pace.read_window.limit()
    }

    #[inline]
    fn enlist_reads(&mut self, index: u32) {
        if !std::mem::replace(&mut self.lines[index as usize].is_read_backlogged, true) {
            self.read_backlog.push_back(index);
        }
    }

    /// Whether it reaches a replica that takes reads.
    pub fn has_readers(&self) -> bool {
        self.dispatch.has_readers()
    }

    /// Sends the next run of a line that has reads, unless one is in flight. Reads wait for the end of the
    /// turn, so that those of a pipeline form one run.
    pub(super) fn send_reads(&mut self, index: u32, now: Micros) {
        let line = &mut self.lines[index as usize];
        let reads =
            line.reads.as_mut().filter(|reads| reads.attempt.is_none() && !reads.is_empty());
        let Some(reads) = reads else { return };
        let Some(replica) = self.dispatch.pick_reader(now) else {
            return self.order_reads(index, now);
        };
        self.runs = self.runs.wrapping_add(1);
        let token = u64::from(self.runs) << 32 | u64::from(index);
        reads.start_run((token, replica), now, |request, command| {
            self.pace.on_sent(command.len());
            self.pace.reads_in_flight += 1;
            self.dispatch.send_read(request, command) && self.pace.has_room_in_bytes()
        });
        if !std::mem::replace(&mut line.is_watched, true) {
            self.watched.push(index);
        }
    }

    /// Forgets the run in flight, so that no reply to it counts any more.
    pub(super) fn end_run(&mut self, index: u32) {
        let reads = self.lines[index as usize].reads.as_mut();
        if let Some(run) = reads.and_then(|reads| reads.attempt.take()) {
            self.pace.release(run.load);
            self.pace.reads_in_flight -= run.load.count;
        }
    }

    /// Ends the run in flight, whose unanswered reads are going to be sent again.
    fn abandon_run(&mut self, index: u32) {
        let reads = self.lines[index as usize].reads.as_mut();
        self.resent += reads.map_or(0, |reads| reads.on_resent());
        self.end_run(index);
    }

    /// Goes on with the reads that have no reply, or else with the commands behind them.
    pub(super) fn repeat_reads(&mut self, index: u32) {
        self.abandon_run(index);
        match self.lines[index as usize].held_reads().count {
            0 => self.enlist(index),
            _ => self.enlist_reads(index),
        }
    }

    pub(super) fn order_reads(&mut self, index: u32, now: Micros) {
        self.abandon_run(index);
        self.lines[index as usize].order_reads();
        self.pump(index, false, now);
    }

    #[inline]
    pub fn on_results(
        &mut self,
        replies: Entries<'_, Reply>,
        now: Micros,
        sink: &mut impl FnMut(Completion<'_>),
    ) {
        for (reply, body) in replies {
            let (token, index) = (reply.session.get(), reply.session.get() as u32);
            let Some(line) = self.lines.get_mut(index as usize) else { continue };
            let Some(reads) =
                line.reads.as_mut().filter(|reads| reads.awaits(token, reply.sequence.get()))
            else {
                continue;
            };
            let run = reads.attempt.expect("it awaits a reply");
            self.replica_progress.on_reply(run.replica, run.sent_at, now);
            let result = match reply.status {
                status::OK => Ok(body),
                status::REPLY_TOO_LARGE => Err(ClientError::ReplyTooLarge),
                status::AGAIN => {
                    // The replica is there, but a read must not find it full for ever.
                    let since = *reads.crowded_out_since.get_or_insert(now);
                    match now.saturating_sub(since) < self.pace.read_wait_us(MAX_TRIES) {
                        true => self.repeat_reads(index),
                        false => self.order_reads(index, now),
                    }
                    continue;
                }
                _ => {
                    self.dispatch.shun_reader(run.replica, now);
                    self.order_reads(index, now);
                    continue;
                }
            };
            let (tag, bytes, is_last) = reads.answer();
            let has_more = !reads.is_empty() || line.has_unsent();
            let waited_us = now.saturating_sub(run.sent_at);
            self.pace.on_reply(body.len(), waited_us, false);
            self.pace.read_window.on_replies(1, waited_us);
            self.forget(Load { count: 1, bytes });
            sink(Completion { session: self.session(index), tag, result, is_logged: false });
            if is_last && has_more {
                self.repeat_reads(index);
            } else if is_last {
                self.end_run(index);
            }
        }
    }

    /// Sends a line's run to another replica if its own is gone, or makes no progress with it.
    pub(super) fn watch_reads(&mut self, index: u32, now: Micros) {
        let Some(reads) = &mut self.lines[index as usize].reads else { return };
        let Some(run) = &mut reads.attempt else { return };
        let replica = run.replica;
        let stalled_us =
            self.replica_progress.stalled_us(replica, run.sent_at, &mut run.progress_at, now);
        let wait_us = match self.dispatch.is_reader_silent(replica) {
            true => self.pace.silent_read_wait_us(),
            false => self.pace.read_wait_us(reads.tries),
        };
        if !self.dispatch.is_reader_connected(replica) {
            self.repeat_reads(index);
        } else if stalled_us >= wait_us {
            // The reads themselves may be what keeps it busy, so the next replica gets only a few at first.
            self.pace.read_window.restart();
            self.dispatch.shun_reader(replica, now);
            reads.tries += 1;
            // A few reads are late because one is slow. Another try would only tie up the next replica too.
            match reads.tries < MAX_TRIES && self.is_full_of_reads() {
                true => self.repeat_reads(index),
                false => self.order_reads(index, now),
            }
        }
    }
}
