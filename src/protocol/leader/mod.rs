//! The leader: gives each batch of requests a vertex of its column, gathers the vertex's
//! dependencies, and hands it to a proposer.
//!
//! A vertex is proposed only with the union of a quorum of answers to that very batch. On the
//! [short route](short_route) the proposer adds the last of them.
//!
//! The log's limit is kept here, before a command has a vertex. An acceptor that refused a vote would
//! hold up the whole column, and with it the barrier that could make room.

mod learner;
mod short_route;
mod stream;
mod throttle;

use std::collections::VecDeque;
use std::sync::Arc;

use bpaxos_wire::U64;
use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::{DependencyReply, DependencyRequest, Marks, Message, Propose, fill};
use bpaxos_wire::request::{Reply, operation, status};
use learner::Announcement;
use stream::{Stream, Verdict};
use throttle::Throttle;
use zerocopy::IntoBytes;

use super::support::fill::FillReport;
use super::support::intake::{Batch, Intake, add_dependencies};
use super::support::peers::Peers;
use super::support::pool::PREFETCH_AHEAD;
use super::support::retry::Retry;
use super::support::stamper::Stamper;
use super::{Actor, Config, Delays, Event, Micros, Outbox};
use crate::machine::{Declare, Time};

/// While the log is short of room, a leader orders a barrier once in this many idle beats.
const FULL_BEATS_PER_BARRIER: u64 = 10;

#[derive(Clone, Debug, Hash)]
struct Vertex {
    batch: Batch,
    started_at: Micros,
    /// The dependency nodes that were asked, and those that have answered.
    asked: u64,
    answered: u64,
    /// On the short route: set once the batch has the vector that is proposed, and has the vote here.
    announcement: Option<Announcement>,
    has_own_vote: bool,
}

#[derive(Clone, Debug, Hash)]
pub(crate) struct Leader {
    index: u8,
    config: Arc<Config>,
    intake: Intake,
    /// Those in flight, from index `first` on. The proposer has the first `proposed` of them, and
    /// the rest await their dependencies.
    vertices: VecDeque<Vertex>,
    first: u64,
    proposed: usize,
    vertices_bytes: usize,
    throttle: Throttle,
    log_fill: FillReport,
    /// While the log is short of room, when it next orders a barrier.
    barrier_at: Option<Micros>,
    /// Goes ahead of its first requests, so that no two runs of a cluster share session ids.
    session_seed: Option<u64>,
    stream: Stream,
    dependency_nodes: Peers,
    dependency_retry: Retry,
}

impl Leader {
    pub fn new(index: u8, config: Arc<Config>, declare: Declare, seed: u64) -> Leader {
        let me = Instance { role: Role::Leader, index };
        Leader {
            index,
            intake: Intake::new(Arc::clone(&config), declare),
            vertices: VecDeque::new(),
            first: 0,
            proposed: 0,
            vertices_bytes: 0,
            throttle: Throttle::default(),
            log_fill: FillReport::default(),
            barrier_at: None,
            session_seed: (config.has_guards() && !config.is_durable).then_some(seed),
            stream: Stream::new(index, &config, seed),
            dependency_nodes: Peers::quorum(&config, me, Role::Dependency),
            dependency_retry: Retry::new(config.timing.retry_us),
            config,
        }
    }

    pub fn is_attached(&self) -> bool {
        self.stream.base.is_some()
    }

    pub fn is_idle(&self) -> bool {
        self.intake.is_empty() && self.vertices.is_empty()
    }

    fn is_throttled(&self) -> bool {
        self.throttle.bytes >= self.config.limits.unexecuted_bytes
    }

    /// Gives vertices to as many batches as the pipeline has room for.
    fn start_batches(&mut self, now: Micros, out: &mut Outbox) {
        while self.is_attached()
            && !self.is_throttled()
            && !self.stream.is_leaving()
            && let Some(batch) = self.intake.next(self.vertices.len(), self.vertices_bytes, out)
        {
            self.vertices_bytes += batch.weight();
            self.vertices.push_back(Vertex {
                batch,
                started_at: now,
                asked: 0,
                answered: 0,
                announcement: None,
                has_own_vote: false,
            });
            self.ask_dependencies(self.vertices.len() - 1, self.first_asked(), out);
        }
        self.propose_ready(out);
    }

    fn first_asked(&self) -> u64 {
        match self.stream.route.map(|route| route.own_dependency_node) {
            Some(own) if self.dependency_nodes.is_trusted(own) => 1 << own,
            _ => self.dependency_nodes.picked(),
        }
    }

    fn ask_dependencies(&mut self, position: usize, nodes: u64, out: &mut Outbox) {
        let Vertex { batch, asked, answered, .. } = &mut self.vertices[position];
        *asked |= nodes;
        let (stream, index) = (self.stream.id.into(), (self.first + position as u64).into());
        let request = DependencyRequest { stream, index, scope: batch.scope };
        out.send_all(self.index, nodes & !*answered, &request, &[batch.footprint()]);
    }

    /// Counts the answer that the proposer is going to add.
    fn has_quorum(&self, position: usize) -> bool {
        let to_come = self.stream.route.map_or(0, |route| 1 << route.far_dependency_node);
        let answers = (self.vertices[position].answered | to_come).count_ones() as usize;
        answers >= self.config.membership.quorum(Role::Dependency)
    }

    fn on_dependencies(
        &mut self,
        node: u8,
        reply: &DependencyReply,
        vector: &[U64],
        out: &mut Outbox,
    ) {
        self.dependency_nodes.heard(node);
        let position = reply.index.get().wrapping_sub(self.first) as usize;
        if reply.stream.get() == self.stream.id
            && (self.proposed..self.vertices.len()).contains(&position)
        {
            if let Some(later) = self.vertices.get(position + PREFETCH_AHEAD) {
                later.batch.bytes.prefetch();
            }
            let vertex = &mut self.vertices[position];
            vertex.answered |= 1 << node;
            add_dependencies(vertex.batch.value_mut(), vector);
            self.propose_ready(out);
        }
    }

    fn propose_ready(&mut self, out: &mut Outbox) {
        while self.proposed < self.vertices.len() && self.has_quorum(self.proposed) {
            self.propose(self.proposed, out);
            self.proposed += 1;
            self.dependency_retry.reset();
        }
    }

    fn propose(&self, position: usize, out: &mut Outbox) {
        if self.stream.route.is_some() {
            return self.offer(position, out);
        }
        let (stream, index) = (self.stream.id.into(), (self.first + position as u64).into());
        let (route, value) =
            ((self.index, 1 << self.stream.proposer), self.vertices[position].batch.payload());
        out.send_payload(route, &Propose { stream, index }, &[], value);
    }

    /// The oldest vertex still lacks answers: every vertex that does asks all the other nodes.
    fn widen(&mut self, now: Micros, out: &mut Outbox) {
        let oldest = &self.vertices[self.proposed];
        self.dependency_nodes.suspect(oldest.asked & !oldest.answered, now);
        out.count(Event::DependenciesWidened);
        for position in self.proposed..self.vertices.len() {
            if !self.has_quorum(position) {
                self.ask_dependencies(position, self.dependency_nodes.everyone(), out);
            }
        }
    }

    fn on_marks(&mut self, marks: &Marks, now: Micros, out: &mut Outbox) {
        let base = marks.base.get();
        match self.stream.base {
            None => {
                (self.stream.base, self.stream.received, self.first) = (Some(base), base, base);
                self.throttle.rebase(base);
                self.stream.on_progress();
            }
            // The proposer restarted, and a stray `Attach` opened the stream a second time.
            Some(known) if known != base => return self.renumber(out),
            Some(_) => {}
        }
        self.stream.on_answer();
        self.stream.received = self.stream.received.max(marks.next.get());
        // Marks name no ballot, so on the short route they cannot tell which vector is chosen.
        while self.stream.route.is_none() && self.first < marks.chosen.get() && self.proposed > 0 {
            self.retire_first(now, out);
        }
        self.on_executed(marks.executed.get());
    }

    /// The oldest vertex is chosen.
    #[inline]
    fn retire_first(&mut self, now: Micros, out: &mut Outbox) {
        let Vertex { batch, started_at, .. } =
            self.vertices.pop_front().expect("a vertex is proposed");
        out.commit_us.record(now - started_at);
        self.throttle.add(self.first, batch.weight());
        self.first += 1;
        self.proposed -= 1;
        self.vertices_bytes -= batch.weight();
        // On the short route a vertex spends its time in a sync, and a second would only queue behind that.
        // So it is left to grow until the clients of this one are likely to be back.
        let is_sync_bound = self.config.is_durable && self.stream.route.is_some();
        self.intake.least_requests = if is_sync_bound { batch.requests } else { 0 };
        self.intake.pool.recycle(batch.bytes);
        self.stream.on_chosen();
    }

    fn on_executed(&mut self, count: u64) {
        if self.throttle.release(count) && self.proposed == 0 {
            self.stream.on_progress();
        }
    }

    /// While the log is short of room, each frame of requests is answered with a notice of that.
    #[inline]
    fn on_requests(&mut self, client: u64, message: Message<'_>, now: Micros, out: &mut Outbox) {
        let log_fill = self.log_fill.at(now);
        if log_fill != fill::ROOMY {
            out.count(Event::ClientHeldBack);
            let notice = Reply { status: status::LOG_FULL, ..Reply::default() };
            out.reply(self.index, client, notice.as_bytes());
        }
        match message {
            Message::Requests(_, requests) if log_fill == fill::FULL => {
                self.intake.add_urgent(client, requests, out)
            }
            requests => {
                if let Some(seed) = self.session_seed.take() {
                    self.intake.add_own(operation::SEED, seed, out);
                }
                self.intake.on_message(client, requests, out);
            }
        }
    }

    /// Replicas ask for barriers by what they have executed. An acceptor's log can hold more than that,
    /// such as repeated votes, so one that stays full gets a barrier from here.
    fn relieve_log(&mut self, now: Micros, out: &mut Outbox) {
        if self.log_fill.at(now) == fill::ROOMY {
            self.barrier_at = None;
        } else if self.barrier_at.is_none_or(|at| now >= at) {
            let next_at = now + FULL_BEATS_PER_BARRIER * self.config.timing.idle_us;
            if self.barrier_at.replace(next_at).is_some() {
                self.intake.add_own(operation::BARRIER, 0, out);
            }
        }
    }

    /// Starts a new stream, in which the unconfirmed batches will get new vertices.
    fn renumber(&mut self, out: &mut Outbox) {
        out.count_many(Event::BatchRenumbered, self.vertices.len());
        for (index, vertex) in (self.first..).zip(self.vertices.range(..self.proposed)) {
            self.throttle.add(index, vertex.batch.weight());
        }
        self.vertices.drain(..).rev().for_each(|vertex| self.intake.put_back(vertex.batch));
        (self.proposed, self.vertices_bytes) = (0, 0);
        self.stream.restart(&self.config, out);
    }

    fn watch_proposer(&mut self, now: Micros, out: &mut Outbox) {
        match self.stream.watch(self.proposed > 0 || self.is_throttled(), now) {
            Verdict::Leave if self.vertices.is_empty() => {
                out.count(Event::ProposerLeft);
                self.renumber(out);
            }
            Verdict::Wait | Verdict::Leave => {}
            Verdict::Resend => {
                for position in
                    self.stream.received.saturating_sub(self.first) as usize..self.proposed
                {
                    self.propose(position, out);
                    out.count(Event::ProposalsResent);
                }
            }
            Verdict::Restart => self.renumber(out),
        }
        self.stream.send_attach(out);
    }
}

impl Actor for Leader {
    fn on_message(&mut self, from: u64, message: Message<'_>, now: Micros, out: &mut Outbox) {
        match message {
            Message::DependencyReply(reply, vector) => {
                self.on_dependencies(from as u8, reply, vector, out)
            }
            Message::Marks(marks, ()) => {
                self.stream.proposers.heard(from as u8);
                if marks.stream.get() == self.stream.id {
                    self.on_marks(marks, now, out);
                }
            }
            Message::Proposed(proposed, vector) if proposed.stream.get() == self.stream.id => {
                self.on_proposed(proposed, vector, now, out)
            }
            Message::Voted(vote, ()) => self.on_voted(from as u8, vote, now, out),
            Message::Tally(tally, ()) if tally.stream.get() == self.stream.id => {
                self.on_tally(tally, now, out)
            }
            Message::Ride(ride, hashes) if self.log_fill.at(now) != fill::FULL => {
                self.intake.add_ride(ride, hashes, out)
            }
            Message::Detached(end, ()) if end.stream.get() == self.stream.id => {
                if self.proposed > 0 {
                    self.stream.on_detached(now);
                }
                self.renumber(out);
            }
            Message::LogRoom(room, ()) if from == u64::from(self.stream.proposer) => {
                self.log_fill = FillReport::new(room.fill, now, &self.config);
            }
            Message::Requests(..) => self.on_requests(from, message, now, out),
            other => self.intake.on_message(from, other, out),
        }
    }

    fn on_link(&mut self, peer: Instance, is_up: bool, _: Micros) {
        self.stream.on_link(peer, is_up);
        if self.dependency_nodes.on_link(peer, is_up) {
            self.dependency_retry.hurry();
            self.intake.stamper.iter_mut().for_each(Stamper::doubt);
        }
    }

    fn on_delays(&mut self, delays: &Delays, now: Micros) {
        self.intake.eager_vertices = delays.eager_batches();
        let silent = delays.silent(Role::Dependency);
        self.intake.stamper.iter_mut().for_each(|stamper| stamper.on_silence(silent));
        self.stream.proposers.on_delays(delays, now);
        self.dependency_nodes.on_delays(delays, now);
        self.stream.retry.set_wait(delays.timing.retry_us);
        self.dependency_retry.set_wait(delays.timing.retry_us);
    }

    fn on_time(&mut self, time: Option<Time>) {
        self.intake.stamper.iter_mut().for_each(|stamper| stamper.time = time);
    }

    fn end_turn(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        self.watch_proposer(now, out);
        self.dependency_nodes.pardon(now);
        self.relieve_log(now, out);
        self.start_batches(now, out);
        if self.dependency_retry.poll(self.proposed < self.vertices.len(), now) {
            self.widen(now, out);
        }
        self.dependency_retry.due().min(self.stream.retry.due())
    }

    fn log_status(&self, now: Micros) -> Option<(usize, u8)> {
        Some((0, self.log_fill.at(now)))
    }

    fn queued_bytes(&self) -> usize {
        self.intake.waiting_bytes()
    }
}
