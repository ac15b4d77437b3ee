//! What a client does about commands that are late.

use bpaxos_wire::ids::members;

use super::{Core, failure};
use crate::client::load::Load;
use crate::client::sessionless::Purpose;
use crate::client::{ClientError, Completion, Session};
use crate::protocol::Micros;

const COMMANDS_PER_PING: u32 = 64;

impl Core {
    /// Fails what is overdue, and resends what is late through another leader.
    pub(super) fn sweep(&mut self, now: Micros, sink: &mut impl FnMut(Completion<'_>)) {
        self.sweep_at = now + self.sweep_every_us;
        self.pace.on_sweep();
        self.dispatch.on_sweep(now, &self.pace.timing);
        let mut longest_wait_us =
            self.sessionless.waiting_since().map_or(0, |since| now.saturating_sub(since));
        let urgent = if self.is_connected() { std::mem::take(&mut self.urgent) } else { 0 };
        let fail = |tag, error| sink(failure(Session::NONE, tag, error));
        let late = self.sessionless.sweep(&mut self.dispatch, &self.pace, urgent, now, fail);
        self.suspect(late);
        let was_held = self.hold.is_on();
        if self.hold.poll(now) && self.is_connected() {
            self.dispatch.ask_for_notice();
        }
        for index in 0..self.lines.len() as u32 {
            self.sweep_reads(index, now);
            let (session, line) = (self.session(index), &mut self.lines[index as usize]);
            let since = (line.in_flight().count > 0).then_some(line.waiting_since);
            let since = since.or_else(|| line.reads.as_ref()?.waiting_since);
            longest_wait_us = longest_wait_us.max(now.saturating_sub(since.unwrap_or(now)));
            let mut fail = |tag, error| sink(failure(session, tag, error));
            let mut gone = line.expire(now, &mut fail);
            if self.hold.is_on() {
                let refused = line.drop_unsent(|tag| fail(tag, ClientError::LogFull));
                gone =
                    Load { count: gone.count + refused.count, bytes: gone.bytes + refused.bytes };
            }
            let wait_us = match self.dispatch.is_silent(line.leader) {
                true => self.pace.silent_wait_us(),
                false => self.pace.wait_us(line.tries),
            };
            let is_late = now >= line.resent_at + wait_us;
            if line.in_flight().count > 0 && (is_late || urgent >> line.leader & 1 == 1) {
                self.resend(index, is_late, now);
            }
            self.forget(gone);
            if was_held && !self.hold.is_on() {
                self.pump(index, false, now);
            }
        }
        self.allow_ping(longest_wait_us, now);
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
        (line.leader, line.resent_at) = (self.dispatch.pick_again(late), now);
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
