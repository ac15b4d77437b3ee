//! The client's protocol, without I/O: sessions, resending, failover and deadlines.
//!
//! Every accepted command gets exactly one completion, unless its session is closed first.

mod reads;
mod sweep;

use std::collections::VecDeque;
use std::sync::Arc;

use bpaxos_wire::U64;
use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::limits::{MAX_COMMAND_BYTES, MAX_PIPELINE};
use bpaxos_wire::message::Pong;
use bpaxos_wire::request::{Entries, Reply, Request, operation, session_slot, status};
use zerocopy::FromBytes;

use super::dispatch::Dispatch;
use super::errands::{Errands, Purpose};
use super::hold::Hold;
use super::line::Line;
use super::load::Load;
use super::pace::Pace;
use super::{ClientError, Completion, Session};
use crate::protocol::support::gauge::{Gauge, Holder};
use crate::protocol::{Config, Micros, NEVER, Outbox};

const MAX_HELD_BYTES: usize = 1 << 30;

pub(crate) struct Core {
    lines: Vec<Line>,
    free: Vec<u32>,
    /// For each slot of the cluster's session table, the line that last had it.
    by_slot: Vec<u32>,
    /// The lines whose commands wait for room or for a connection, and those with reads to send.
    backlog: VecDeque<u32>,
    /// Counts the runs of reads that have been sent.
    runs: u32,
    held: Load,
    gauge: Gauge,
    /// The commands since it last let the gauge send a ping, and when that was.
    unpinged: u32,
    pinged_at: Micros,
    errands: Errands,
    dispatch: Dispatch,
    pace: Pace,
    /// The leaders whose outstanding requests are to be resent at once.
    urgent: u64,
    /// The replicas of a new epoch that have not been reached yet. Any may be the only one with state.
    unmet: u64,
    hold: Hold,
    sweep_at: Micros,
    sweep_every_us: Micros,
}

fn failure(session: Session, tag: u64, error: ClientError) -> Completion<'static> {
    Completion { session, tag, result: Err(error), is_logged: false }
}

fn routing(config: &Config, home: Option<usize>, seed: u64) -> (Dispatch, Gauge) {
    let instances = home.map(|node| config.membership.instances_on(node)).unwrap_or_default();
    let gauge = Gauge::new(Arc::new(config.clone()), Holder::Client { home });
    (Dispatch::new(config, instances, seed), gauge)
}

impl Core {
    /// `home` is the node that it reaches without a network, if any.
    pub fn new(config: &Config, home: Option<usize>, seed: u64) -> Core {
        let (dispatch, gauge) = routing(config, home, seed);
        Core {
            lines: Vec::new(),
            free: Vec::new(),
            by_slot: Vec::new(),
            backlog: VecDeque::new(),
            runs: 0,
            held: Load::default(),
            gauge,
            unpinged: 0,
            pinged_at: 0,
            errands: Errands::default(),
            dispatch,
            pace: Pace::new(config),
            urgent: 0,
            unmet: 0,
            hold: Hold::new(config),
            sweep_at: 0,
            sweep_every_us: config.timing.progress_us,
        }
    }

    /// Asks leaders to put at most `size` requests into a vertex with this client's.
    pub fn limit_batches(&mut self, size: usize) {
        self.dispatch.batch_size = size as u32;
    }

    /// Turns to the members of a later epoch, none of which is reachable yet. Sessions carry over,
    /// and whatever has no reply is sent again.
    pub fn move_to(&mut self, config: &Config, home: Option<usize>, seed: u64, now: Micros) {
        let batch_size = self.dispatch.batch_size;
        (self.dispatch, self.gauge) = routing(config, home, seed);
        self.dispatch.batch_size = batch_size;
        self.hold = Hold::new(config);
        (0..self.lines.len() as u32).for_each(|index| self.repeat_reads(index));
        self.unmet = config.membership.all(Role::Replica);
        self.lines
            .iter_mut()
            .for_each(|line| (line.leader, line.tries, line.resent_at) = (0, 0, now));
    }

    pub fn is_connected(&self) -> bool {
        self.dispatch.is_connected()
    }

    /// Whether a leader has lately said that the log is full.
    pub fn is_log_full(&self) -> bool {
        self.hold.is_on()
    }

    /// The cluster hears of the session with its first command.
    pub fn open(&mut self) -> Session {
        let index = self.free.pop().unwrap_or_else(|| {
            self.lines.push(Line::default());
            self.lines.len() as u32 - 1
        });
        // A line's generation is odd while it is in use.
        let line = &mut self.lines[index as usize];
        line.generation = line.generation.wrapping_add(1);
        self.session(index)
    }

    fn session(&self, index: u32) -> Session {
        Session { index, generation: self.lines[index as usize].generation }
    }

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

    fn forget(&mut self, load: Load) {
        self.held =
            Load { count: self.held.count - load.count, bytes: self.held.bytes - load.bytes };
    }

    #[inline]
    pub fn submit(
        &mut self,
        session: Session,
        command: &[u8],
        tag: u64,
        deadline: Micros,
        now: Micros,
    ) -> Result<(), ClientError> {
        self.admit(session, command)?.push(command, tag, deadline);
        self.pump(session.index, self.backlog.is_empty(), now);
        Ok(())
    }

    /// Counts `command` as held, if there is room for it.
    #[inline(always)]
    fn admit(&mut self, session: Session, command: &[u8]) -> Result<&mut Line, ClientError> {
        let held_bytes = self.held.bytes + command.len();
        let line = self.line(session).ok_or(ClientError::SessionClosed)?;
        if command.len() > MAX_COMMAND_BYTES {
            return Err(ClientError::TooLarge(command.len()));
        } else if line.held().count + line.held_reads().count >= MAX_PIPELINE
            || held_bytes > MAX_HELD_BYTES
        {
            return Err(ClientError::Busy);
        }
        self.held = Load { count: self.held.count + 1, bytes: held_bytes };
        self.unpinged = self.unpinged.saturating_add(1);
        Ok(&mut self.lines[session.index as usize])
    }

    /// Orders a request outside sessions. Its completion has [`Session::NONE`].
    pub fn call(&mut self, operation: u8, body: &[u8], tag: u64, deadline: Micros) {
        self.add_errand(Purpose::Call { operation, tag, deadline }, body);
    }

    fn add_errand(&mut self, purpose: Purpose, body: &[u8]) {
        self.errands.add(purpose, body);
        self.sweep_at = 0;
    }

    /// Sends what a line has not sent yet, if it `has_turn` and there is room. Else it gets in line.
    #[inline(always)]
    fn pump(&mut self, index: u32, has_turn: bool, now: Micros) {
        let line = &mut self.lines[index as usize];
        if line.held_reads().count > 0 {
            return;
        } else if self.hold.is_on() {
            // The sweep fails them.
            self.sweep_at = 0;
            return;
        } else if line.id == 0 {
            if line.has_unsent() && !std::mem::replace(&mut line.is_opening, true) {
                self.add_errand(Purpose::Open(self.session(index)), &[]);
            }
            return;
        }
        while line.has_unsent() && has_turn && self.pace.has_room() && self.dispatch.is_connected()
        {
            if line.in_flight().count == 0 {
                (line.leader, line.tries) = (self.dispatch.pick(), 0);
                (line.waiting_since, line.resent_at) = (now, now);
            }
            let leader = line.leader;
            let (request, command) = line.send_next();
            self.pace.on_sent(command.len());
            self.dispatch.send(leader, request, command, false);
        }
        if line.has_unsent() {
            self.enlist(index);
        }
    }

    #[inline]
    fn enlist(&mut self, index: u32) {
        if !std::mem::replace(&mut self.lines[index as usize].is_backlogged, true) {
            self.backlog.push_back(index);
        }
    }

    /// The connection to `peer` is up, and takes pings and reads.
    pub fn on_short_paths(&mut self, peer: Instance, now: Micros) {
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

    fn line_of(&self, id: u64) -> Option<u32> {
        let index = *self.by_slot.get(session_slot(id))?;
        (self.lines.get(index as usize)?.id == id).then_some(index)
    }

    #[inline]
    pub fn on_replies(
        &mut self,
        replies: Entries<'_, Reply>,
        now: Micros,
        sink: &mut impl FnMut(Completion<'_>),
    ) {
        for (reply, body) in replies {
            if reply.session == 0 {
                self.on_errand_reply(reply, body, now, sink);
                continue;
            }
            let Some(index) = self.line_of(reply.session.get()) else { continue };
            let (session, line) = (self.session(index), &mut self.lines[index as usize]);
            if reply.status == status::EXPIRED {
                self.lose_session(index, now, sink);
                continue;
            }
            if let Some(tag) = line.answer(reply.sequence.get()) {
                let waited_us = now.saturating_sub(line.waiting_since);
                self.pace.on_reply(body.len(), waited_us, true);
                if line.tries == 0 && self.pace.is_stall(waited_us) {
                    self.dispatch.stalls.add(line.leader);
                }
                let result = match reply.status {
                    status::OK => Ok(body),
                    status::REPLY_TOO_LARGE => Err(ClientError::ReplyTooLarge),
                    _ => Err(ClientError::ReplyLost),
                };
                sink(Completion { session, tag, result, is_logged: true });
            }
            let retired = line.retire();
            if retired.count > 0 {
                (line.waiting_since, line.resent_at, line.tries) = (now, now, 0);
                self.pace.release(retired);
                self.forget(retired);
            }
        }
    }

    fn on_errand_reply(
        &mut self,
        reply: &Reply,
        body: &[u8],
        now: Micros,
        sink: &mut impl FnMut(Completion<'_>),
    ) {
        if reply.status == status::LOG_FULL {
            self.sweep_at = if self.hold.is_on() { self.sweep_at } else { 0 };
            return self.hold.on_notice(now);
        }
        // An open that found the table full stays an errand, and is tried again.
        let Ok(number) = U64::read_from_bytes(body).map(U64::get) else { return };
        if reply.status != status::OK {
            return;
        }
        match self.errands.finish(reply.sequence.get()) {
            Some(Purpose::Call { tag, .. }) => {
                sink(Completion { session: Session::NONE, tag, result: Ok(body), is_logged: true });
            }
            Some(Purpose::Probe(leader)) => {
                // This one works, so nothing needs to wait for the other suspects.
                self.dispatch.suspected &= !(1 << leader);
                self.urgent |= self.dispatch.suspected;
            }
            Some(Purpose::Open(session)) if self.line(session).is_some() => {
                self.on_opened(session.index, number, now, sink);
            }
            // A resent open, or one for a session that is closed already, made one too many.
            _ if self.line_of(number).is_none() => self.close_on_cluster(number),
            _ => {}
        }
    }

    fn on_opened(
        &mut self,
        index: u32,
        id: u64,
        now: Micros,
        sink: &mut impl FnMut(Completion<'_>),
    ) {
        let slot = session_slot(id);
        self.by_slot.resize(self.by_slot.len().max(slot + 1), 0);
        let rival = self.by_slot[slot];
        let rival_id = self.lines[rival as usize].id;
        self.lines[index as usize].is_opening = false;
        // Two sessions in one slot: one of them has expired, and ids only rise.
        if rival_id != 0 && session_slot(rival_id) == slot {
            if rival_id > id {
                return self.pump(index, false, now);
            }
            self.lose_session(rival, now, sink);
        }
        (self.lines[index as usize].id, self.by_slot[slot]) = (id, index);
        self.pump(index, false, now);
    }

    fn lose_session(&mut self, index: u32, now: Micros, sink: &mut impl FnMut(Completion<'_>)) {
        let session = self.session(index);
        let lost = self.lines[index as usize]
            .lose_session(|tag, error| sink(failure(session, tag, error)));
        self.pace.release(lost);
        self.forget(lost);
        self.pump(index, false, now);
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
        while self.pace.has_room()
            && self.is_connected()
            && let Some(index) = self.backlog.pop_front()
        {
            let line = &mut self.lines[index as usize];
            line.is_backlogged = false;
            match line.held_reads().count {
                0 => self.pump(index, true, now),
                _ => self.send_reads(index, now),
            }
        }
        self.dispatch.flush();
        let is_idle = self.held.count == 0 && self.errands.is_empty() && !self.hold.is_on();
        self.gauge.due().min(if is_idle { NEVER } else { self.sweep_at })
    }

    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.dispatch.out
    }
}
