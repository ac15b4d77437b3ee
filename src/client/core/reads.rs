//! The client's part in reads that skip the log.
//!
//! A read skips it only if its session has nothing pending in it, so it follows the session's earlier
//! writes. Whatever goes wrong, the remedy is to send the reads through the log after all.

use bpaxos_wire::request::{Entries, Reply, status};

use super::Core;
use crate::client::load::Load;
use crate::client::{ClientError, Completion, Session};
use crate::protocol::Micros;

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
        self.admit(session, command)?.reads.get_or_insert_default().push(command, tag, deadline);
        self.enlist(session.index);
        Ok(())
    }

    /// Whether it reaches a replica that takes reads.
    pub fn has_readers(&self) -> bool {
        self.dispatch.has_readers()
    }

    /// Sends the next run of a line that has reads, unless one is in flight. Reads wait for the end of the
    /// turn, so that those of a pipeline form one run.
    pub(super) fn send_reads(&mut self, index: u32, now: Micros) {
        let reads = self.lines[index as usize].reads.as_mut();
        let Some(reads) = reads.filter(|reads| reads.attempt.is_none()) else { return };
        let Some(replica) = self.dispatch.pick_reader(now) else {
            return self.order_reads(index, now);
        };
        self.runs = self.runs.wrapping_add(1);
        let token = u64::from(self.runs) << 32 | u64::from(index);
        reads.start_run((token, replica), now, |request, command| {
            self.pace.on_sent(command.len());
            self.dispatch.send_read(request, command) && self.pace.has_room()
        });
    }

    /// Forgets the run in flight, so that no reply to it counts any more.
    pub(super) fn end_run(&mut self, index: u32) {
        let reads = self.lines[index as usize].reads.as_mut();
        self.pace.release(
            reads.and_then(|reads| reads.attempt.take()).map_or(Load::default(), |run| run.load),
        );
    }

    /// Goes on with the reads that have no reply.
    pub(super) fn repeat_reads(&mut self, index: u32) {
        self.end_run(index);
        self.enlist(index);
    }

    fn order_reads(&mut self, index: u32, now: Micros) {
        self.end_run(index);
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
            let (run, since) = reads.attempt.zip(reads.waiting_since).expect("it awaits a reply");
            let result = match reply.status {
                status::OK => Ok(body),
                status::REPLY_TOO_LARGE => Err(ClientError::ReplyTooLarge),
                status::AGAIN => {
                    reads.waiting_since.take_if(|_| reply.sequence > 0);
                    self.repeat_reads(index);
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
            self.pace.on_reply(body.len(), now.saturating_sub(since), false);
            self.forget(Load { count: 1, bytes });
            sink(Completion { session: self.session(index), tag, result, is_logged: false });
            if is_last && has_more {
                self.repeat_reads(index);
            } else if is_last {
                self.end_run(index);
            }
        }
    }

    /// Reads that are late go to the log, where they also fail if their deadline has passed. Those at a
    /// replica that is gone are sent to another.
    pub(super) fn sweep_reads(&mut self, index: u32, now: Micros) {
        let Some(reads) = &self.lines[index as usize].reads else { return };
        let is_overdue = reads.iter().any(|(read, _)| now >= read.deadline);
        let is_late =
            reads.waiting_since.is_some_and(|since| now >= since + self.pace.read_wait_us());
        match reads.attempt {
            _ if is_overdue => self.order_reads(index, now),
            Some(run) if is_late => {
                self.dispatch.shun_reader(run.replica, now);
                self.order_reads(index, now);
            }
            Some(run) if self.dispatch.is_reader_gone(run.replica) => self.repeat_reads(index),
            _ => {}
        }
    }
}
