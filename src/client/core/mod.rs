//! The client's protocol, without I/O: sessions, resending, failover and deadlines.
//!
//! Every accepted command gets exactly one completion, unless its session is closed first.

mod reads;
mod replies;
mod sweep;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;

use bpaxos_wire::handshake::offer;
use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::limits::MAX_PIPELINE;
use bpaxos_wire::message::Pong;
use bpaxos_wire::request::{LONG, Request, operation};

use super::dispatch::Dispatch;
use super::hold::Hold;
use super::line::Line;
use super::load::Load;
use super::pace::Pace;
use super::progress::Progress;
use super::sessionless::{Purpose, SessionlessRequests};
use super::{ClientError, Completion, Session};
use crate::protocol::support::gauge::{Gauge, Holder};
use crate::protocol::{Config, Micros, NEVER, Outbox};

const MAX_HELD_BYTES: usize = 1 << 30;

pub(crate) struct Core {
    /// One for each session, by its index.
    lines: Vec<Line>,
    free: Vec<u32>,
    /// Even and random, so that another client's sessions fit none of these lines.
    first_generation: u32,
    /// For each slot of the cluster's session table, the line that last had it.
    by_slot: Vec<u32>,
    /// The lines whose commands wait for room or for a connection, and those with reads to send.
    backlog: VecDeque<u32>,
    read_backlog: VecDeque<u32>,
    /// The lines that have had something in flight since the last sweep.
    watched: Vec<u32>,
    leader_progress: Progress,
    replica_progress: Progress,
    /// The commands and reads that have been sent more than once.
    resent: u64,
    /// Counts the runs of reads that have been sent.
    runs: u32,
    held: Load,
    gauge: Gauge,
    /// The commands since it last let the gauge send a ping, and when that was.
    unpinged: u32,
    pinged_at: Micros,
    sessionless: SessionlessRequests,
    dispatch: Dispatch,
    pace: Pace,
    /// The leaders whose outstanding requests are to be resent at once.
    urgent: u64,
    /// The replicas of a new epoch that have not been reached yet. Any may be the only one with state.
    unmet: u64,
    hold: Hold,
    sweep_at: Micros,
    swept_at: Micros,
    /// When a sweep next looks at every line. No deadline is earlier.
    full_sweep_at: Micros,
    sweep_every_us: Micros,
}

fn failure(session: Session, tag: u64, error: ClientError) -> Completion<'static> {
    Completion { session, tag, result: Err(error), is_logged: false }
}

fn routing(config: &Config, local_node: Option<usize>, seed: u64) -> (Dispatch, Gauge) {
    let instances = local_node.map(|node| config.membership.instances_on(node)).unwrap_or_default();
    let gauge = Gauge::new(Arc::new(config.clone()), Holder::Client { local_node });
    (Dispatch::new(config, instances, seed), gauge)
}

impl Core {
    /// `local_node` is the node that it reaches without a network, if any.
    pub fn new(config: &Config, local_node: Option<usize>, seed: u64) -> Core {
        let (dispatch, gauge) = routing(config, local_node, seed);
        Core {
            lines: Vec::new(),
            free: Vec::new(),
            first_generation: (seed as u32) << 1,
            by_slot: Vec::new(),
            backlog: VecDeque::new(),
            read_backlog: VecDeque::new(),
            watched: Vec::new(),
            leader_progress: Progress::default(),
            replica_progress: Progress::default(),
            resent: 0,
            runs: 0,
            held: Load::default(),
            gauge,
            unpinged: 0,
            pinged_at: 0,
            sessionless: SessionlessRequests::default(),
            dispatch,
            pace: Pace::new(config),
            urgent: 0,
            unmet: 0,
            hold: Hold::new(config),
            sweep_at: 0,
            swept_at: 0,
            full_sweep_at: 0,
            sweep_every_us: config.timing.progress_us,
        }
    }

    /// Asks leaders to put at most `size` requests into a vertex with this client's.
    pub fn limit_batches(&mut self, size: usize) {
        self.dispatch.batch_size = size as u32;
    }

    /// Asks for the higher limits on commands and replies, until it moves to another epoch. This one must
    /// have them.
    pub fn allow_long(&mut self) {
        self.dispatch.flags = LONG;
    }

    /// Turns to the members of a later epoch, none of which is reachable yet. Sessions carry over,
    /// and whatever has no reply is sent again.
    pub fn move_to(&mut self, config: &Config, local_node: Option<usize>, seed: u64, now: Micros) {
        let batch_size = self.dispatch.batch_size;
        (self.dispatch, self.gauge) = routing(config, local_node, seed);
        self.dispatch.batch_size = batch_size;
        self.hold = Hold::new(config);
        (0..self.lines.len() as u32).for_each(|index| self.repeat_reads(index));
        self.unmet = config.membership.all(Role::Replica);
        self.lines
            .iter_mut()
            .for_each(|line| (line.leader, line.tries, line.progress_at) = (0, 0, now));
    }

    #[inline]
    pub fn is_connected(&self) -> bool {
        self.dispatch.is_connected()
    }

    /// Whether a leader has lately said that the log is full.
    pub fn is_log_full(&self) -> bool {
        self.hold.is_on()
    }

    /// How many commands, reads and requests that open sessions it has sent more than once.
    #[cfg(any(test, feature = "cli"))]
    pub fn resent(&self) -> u64 {
        self.resent + self.sessionless.resent_opens
    }

    /// The cluster hears of the session with its first command.
    pub fn open(&mut self) -> Session {
        let index = self.free.pop().unwrap_or_else(|| {
            let mut line = Line::default();
            line.generation = self.first_generation;
            self.lines.push(line);
            self.lines.len() as u32 - 1
        });
        // A line's generation is odd while it is in use.
        let line = &mut self.lines[index as usize];
        line.generation = line.generation.wrapping_add(1);
        self.session(index)
    }

    #[inline]
    fn session(&self, index: u32) -> Session {
        Session { index, generation: self.lines[index as usize].generation }
    }

    #[inline]
    fn line(&mut self, session: Session) -> Option<&mut Line> {
        self.lines
            .get_mut(session.index as usize)
            .filter(|line| line.generation == session.generation)
    }

    pub fn close(&mut self, session: Session) {
        if self.line(session).is_none() {
            return;
        }
        self.end_run(session.index);
        let line = std::mem::take(&mut self.lines[session.index as usize]);
        self.lines[session.index as usize].generation = line.generation.wrapping_add(1);
        self.lines[session.index as usize].is_watched = line.is_watched;
        self.free.push(session.index);
        self.pace.release(line.in_flight());
        self.forget(line.held());
        self.forget(line.held_reads());
        self.close_on_cluster(line.id);
    }

    pub fn close_all(&mut self) {
        for index in 0..self.lines.len() as u32 {
            if self.session(index).generation % 2 == 1 {
                self.close(self.session(index));
            }
        }
    }

    /// It is sent once. If it is lost, the session expires instead.
    fn close_on_cluster(&mut self, id: u64) {
        if id != 0 && self.is_connected() {
            let request =
                Request { session: id.into(), operation: operation::CLOSE, ..Request::default() };
            let leader = self.dispatch.pick();
            self.dispatch.send(leader, request, &[], false);
        }
    }

    #[inline]
    fn forget(&mut self, load: Load) {
        self.held =
            Load { count: self.held.count - load.count, bytes: self.held.bytes - load.bytes };
    }

    #[inline(always)]
    pub fn submit(
        &mut self,
        session: Session,
        command: &[u8],
        tag: u64,
        deadline: Micros,
        now: Micros,
    ) -> Result<(), ClientError> {
        let may_send = self.backlog.is_empty() && !self.hold.is_on() && self.can_send_command();
        let line = self.admit(session, command, deadline)?;
        if may_send && line.is_idle() {
            let request = line.send_lone(command, tag, deadline, now);
            let leader = self.start_flight(session.index, now);
            self.pace.on_sent(command.len());
            self.dispatch.send(leader, request, command, false);
            return Ok(());
        }
        line.push(command, tag, deadline);
        // Behind another command it waits for the end of the turn, so that a pipeline forms a run.
        let (is_first, is_backlogged) = (line.held().count == 1, line.is_backlogged);
        if !is_backlogged {
            self.pump(session.index, is_first && self.backlog.is_empty(), now);
        }
        Ok(())
    }

    /// Like [`Core::submit`], where more commands are likely to follow in this turn.
    #[inline]
    pub(super) fn gather(
        &mut self,
        session: Session,
        command: &[u8],
        tag: u64,
        deadline: Micros,
    ) -> Result<(), ClientError> {
        self.admit(session, command, deadline)?.push(command, tag, deadline);
        self.enlist(session.index);
        Ok(())
    }

    /// What an open session holds, and how much of that is not sent yet.
    #[inline]
    pub(super) fn load_of(&self, session: Session) -> (Load, Load) {
        let line = &self.lines[session.index as usize];
        (line.held(), line.unsent())
    }

    /// Counts `command` as held, if there is room for it.
    #[inline(always)]
    fn admit(
        &mut self,
        session: Session,
        command: &[u8],
        deadline: Micros,
    ) -> Result<&mut Line, ClientError> {
        let held_bytes = self.held.bytes + command.len();
        let (limit_bytes, _) =
            Request { flags: self.dispatch.flags, ..Request::default() }.limits();
        let line = self.line(session).ok_or(ClientError::SessionClosed)?;
        if command.len() > limit_bytes {
            return Err(ClientError::TooLarge(command.len()));
        } else if line.held().count + line.held_reads().count >= MAX_PIPELINE
            || held_bytes > MAX_HELD_BYTES
        {
            return Err(ClientError::Busy);
        }
        self.held = Load { count: self.held.count + 1, bytes: held_bytes };
        self.unpinged = self.unpinged.saturating_add(1);
        self.full_sweep_at = self.full_sweep_at.min(deadline);
        Ok(&mut self.lines[session.index as usize])
    }

    /// Orders a request outside sessions. Its completion has [`Session::NONE`].
    pub fn call(&mut self, operation: u8, body: &[u8], tag: u64, deadline: Micros) {
        self.sessionless.add(Purpose::Call { operation, tag, deadline }, body);
        self.sweep_at = 0;
    }

    #[inline(always)]
    fn can_send_command(&self) -> bool {
        self.pace.has_room_for_command(self.sessionless.opens) && self.is_connected()
    }

    /// Chooses the leader of a line that had nothing in flight, and starts its timers.
    #[inline(always)]
    fn start_flight(&mut self, index: u32, now: Micros) -> u8 {
        let line = &mut self.lines[index as usize];
        line.leader = self.dispatch.pick();
        line.tries = 0;
        (line.waiting_since, line.progress_at) = (now, now);
        if !std::mem::replace(&mut line.is_watched, true) {
            self.watched.push(index);
        }
        line.leader
    }

    /// Sends what a line has not sent yet, if it `has_turn` and there is room. The rest waits in the
    /// backlog.
    fn pump(&mut self, index: u32, has_turn: bool, now: Micros) {
        let line = &self.lines[index as usize];
        if line.held_reads().count > 0 {
            return;
        } else if self.hold.is_on() {
            // The sweep fails them.
            self.sweep_at = 0;
            return;
        } else if line.is_opening {
            return;
        }
        while self.lines[index as usize].has_unsent() {
            if !(has_turn && self.can_send_command()) {
                return self.enlist(index);
            }
            let line = &mut self.lines[index as usize];
            if line.id == 0 {
                line.is_opening = true;
                return self.sessionless.open(self.session(index), &mut self.dispatch, now);
            }
            let leader = match line.in_flight().count {
                0 => self.start_flight(index, now),
                _ => line.leader,
            };
            let line = &mut self.lines[index as usize];
            if line.unsent().count > 1
                && self.dispatch.has_runs
                && let Some((request, load, commands)) = line.send_run(self.pace.room(), now)
            {
                self.pace.on_run_sent(load);
                self.dispatch.send_run(leader, (request, load.count), commands);
                continue;
            }
            let (request, command) = line.send_next(now);
            self.pace.on_sent(command.len());
            self.dispatch.send(leader, request, command, false);
        }
    }

    #[inline]
    fn enlist(&mut self, index: u32) {
        if !std::mem::replace(&mut self.lines[index as usize].is_backlogged, true) {
            self.backlog.push_back(index);
        }
    }

    /// Sends what waits, as far as there is room. Commands and reads take turns, as they share the limit in bytes.
    fn send_backlogs(&mut self, now: Micros) {
        self.pace.adapt_windows();
        let mut goes_on = self.is_connected();
        while std::mem::take(&mut goes_on) {
            if self.can_send_command()
                && let Some(index) = self.backlog.pop_front()
            {
                self.lines[index as usize].is_backlogged = false;
                self.pump(index, true, now);
                goes_on = true;
            }
            if self.pace.has_room_for_read()
                && let Some(index) = self.read_backlog.pop_front()
            {
                self.lines[index as usize].is_read_backlogged = false;
                self.send_reads(index, now);
                goes_on = true;
            }
        }
        self.pace.on_windows_filled(self.sessionless.opens);
    }

    /// The connection to `peer` is up, and has these [`offer`]s.
    pub fn on_offers(&mut self, peer: Instance, offers: u8, now: Micros) {
        if peer.role == Role::Leader {
            self.dispatch.has_runs = offers & offer::RUNS != 0;
        }
        if offers & offer::SHORT_PATHS == 0 {
            return;
        }
        if matches!(peer.role, Role::Leader | Role::Replica) {
            self.gauge.on_link(peer, true, now);
        }
        if peer.role == Role::Replica {
            self.dispatch.add_reader(peer.index);
        }
    }

    pub fn on_pong(&mut self, pong: &Pong, now: Micros) {
        self.gauge.on_pong(pong, now);
    }

    /// Something has come from `node`.
    pub fn on_heard(&mut self, node: usize) {
        self.gauge.on_heard(node);
    }

    /// Its caller has left it alone for a while.
    pub fn on_absence(&mut self, now: Micros) {
        self.gauge.on_absence(now);
    }

    pub fn on_link(&mut self, peer: Instance, is_up: bool, now: Micros) {
        let was_connected = self.is_connected();
        if !is_up {
            self.gauge.on_link(peer, false, now);
        }
        self.dispatch.on_link(peer, is_up);
        self.urgent |= match peer.role {
            _ if !was_connected => u64::MAX,
            Role::Leader if !is_up => 1 << peer.index,
            Role::Replica if !is_up || self.unmet >> peer.index & 1 == 1 => u64::MAX,
            _ => 0,
        };
        self.unmet &= !(u64::from(peer.role == Role::Replica && is_up) << peer.index);
        self.sweep_at = 0;
    }

    /// Does what is due, and returns when the next turn is wanted. The frames are in the outbox.
    pub fn end_turn(&mut self, now: Micros, sink: &mut impl FnMut(Completion<'_>)) -> Micros {
        self.gauge.end_turn(now, &mut self.dispatch.out);
        if let Some(delays) = self.gauge.take_news() {
            self.pace.timing = delays.timing;
            self.dispatch.on_delays(delays, self.pace.margin_us(), now);
        }
        if now >= self.sweep_at {
            self.sweep(now, sink);
        }
        self.send_backlogs(now);
        self.dispatch.flush();
        let is_idle = self.held.count == 0 && self.sessionless.is_empty() && !self.hold.is_on();
        self.gauge.due().min(if is_idle { NEVER } else { self.sweep_at })
    }

    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.dispatch.out
    }
}
