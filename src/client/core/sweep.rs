//! What a client does about commands that are past their deadline, or make no [progress](crate::client::progress).

use bpaxos_wire::ids::members;

use super::{Core, failure};
use crate::client::progress::Progress;
use crate::client::sessionless::Purpose;
use crate::client::{ClientError, Completion, Session};
use crate::protocol::Micros;

const COMMANDS_PER_PING: u32 = 64;

impl Core {
    /// Fails what is overdue, and resends what is late through another leader. It mostly looks only at the
    /// lines that have something in flight, so sessions that wait or are idle cost nothing.
    pub(super) fn sweep(&mut self, now: Micros, sink: &mut impl FnMut(Completion<'_>)) {
        let absent_us = now.saturating_sub(self.swept_at + self.pace.timing.client_us / 2);
        self.leader_progress.absent_us = absent_us;
        self.replica_progress.absent_us = absent_us;
        self.swept_at = now;
        self.sweep_at = now + self.sweep_every_us;
        self.pace.on_sweep();
        self.dispatch.on_sweep(now, &self.pace.timing);
        let mut waiting_since = self.sessionless.waiting_since().unwrap_or(now);
        let urgent = if self.is_connected() { std::mem::take(&mut self.urgent) } else { 0 };
        let fail = |tag, error| sink(failure(Session::NONE, tag, error));
        let progress = &self.leader_progress;
        let late =
            self.sessionless.sweep(&mut self.dispatch, &self.pace, progress, urgent, now, fail);
        self.suspect(late);
        let was_held = self.hold.is_on();
        if self.hold.poll(now) && self.is_connected() {
            self.dispatch.ask_for_notice();
        }
        if was_held || now >= self.full_sweep_at {
            self.sweep_all_lines(was_held, now, sink);
        }
        let mut position = 0;
        while let Some(&index) = self.watched.get(position) {
            self.watch_reads(index, now);
            self.watch_commands(index, urgent, now);
            let line = &mut self.lines[index as usize];
            let since = match line.in_flight().count {
                0 => line.reads.as_ref().and_then(|reads| Some(reads.attempt?.sent_at)),
                _ => Some(line.waiting_since),
            };
            if let Some(since) = since {
                waiting_since = waiting_since.min(since);
                position += 1;
            } else {
                line.is_watched = false;
                self.watched.swap_remove(position);
            }
        }
        self.leader_progress = Progress::default();
        self.replica_progress = Progress::default();
        self.allow_ping(now.saturating_sub(waiting_since), now);
    }

    /// Fails the commands that are past their deadline, and those that a full log keeps out.
    fn sweep_all_lines(
        &mut self,
        was_held: bool,
        now: Micros,
        sink: &mut impl FnMut(Completion<'_>),
    ) {
        self.full_sweep_at = now + self.pace.timing.idle_us;
        for index in 0..self.lines.len() as u32 {
            let reads = &self.lines[index as usize].reads;
            if reads.as_ref().is_some_and(|reads| now >= reads.earliest_deadline()) {
                // As commands that were never sent, the overdue ones fail below.
                self.order_reads(index, now);
            }
            let session = self.session(index);
            let mut fail = |tag, error| sink(failure(session, tag, error));
            let expired = self.lines[index as usize].expire(now, &mut fail);
            self.forget(expired);
            if self.hold.is_on() {
                let line = &mut self.lines[index as usize];
                let refused = line.drop_unsent(|tag| fail(tag, ClientError::LogFull));
                self.forget(refused);
            } else if was_held {
                self.pump(index, false, now);
            }
            let deadline = self.lines[index as usize].earliest_deadline();
            self.full_sweep_at = self.full_sweep_at.min(deadline);
        }
    }

    /// Resends a line's commands if they are late, or went through a leader in `urgent`.
    fn watch_commands(&mut self, index: u32, urgent: u64, now: Micros) {
        let line = &mut self.lines[index as usize];
        let Some(sent_at) = line.oldest_sent_at() else { return };
        let stalled_us =
            self.leader_progress.stalled_us(line.leader, sent_at, &mut line.progress_at, now);
        let wait_us = match self.dispatch.is_silent(line.leader) {
            true => self.pace.silent_wait_us(),
            false => self.pace.wait_us(line.tries),
        };
        let is_late = stalled_us >= wait_us;
        if is_late || urgent >> line.leader & 1 == 1 {
            self.resend(index, is_late, now);
        }
    }

    /// A node may have thousands of clients, so they ping seldom unless a reply is overdue.
    fn allow_ping(&mut self, longest_wait_us: Micros, now: Micros) {
        let is_stale = self.unpinged > 0 && now >= self.pinged_at + self.pace.timing.idle_us;
        if is_stale || self.unpinged >= COMMANDS_PER_PING || self.pace.is_overdue(longest_wait_us) {
            (self.unpinged, self.pinged_at) = (0, now);
            self.gauge.on_work(now);
        }
    }

    fn resend(&mut self, index: u32, is_late: bool, now: Micros) {
        if !self.is_connected() {
            return;
        }
        let late = is_late.then_some(self.lines[index as usize].leader);
        self.suspect(late.map_or(0, |leader| 1 << leader));
        let line = &mut self.lines[index as usize];
        line.leader = self.dispatch.pick_again(late);
        self.resent += line.on_resent(now);
        line.tries = if is_late { line.tries.saturating_add(1) } else { 0 };
        for (request, command) in line.unanswered() {
            self.dispatch.send(line.leader, request, command, true);
        }
    }

    /// Whatever else waits at a new suspect moves too, without waiting for its own timeout.
    fn suspect(&mut self, leaders: u64) {
        let fresh = self.dispatch.suspect(leaders);
        self.urgent |= fresh;
        members(fresh).for_each(|leader| self.sessionless.add(Purpose::Probe(leader), &[]));
    }
}
