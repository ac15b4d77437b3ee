//! The leader: puts requests into batches, gives each batch a vertex of its column, gathers the
//! vertex's dependencies and hands it to a proposer.
//!
//! A vertex is proposed only with the union of a quorum of answers to that very batch.

mod batch;
mod stream;

use std::collections::VecDeque;
use std::sync::Arc;

use batch::{Batch, OpenBatch};
use bpaxos_wire::U64;
use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::{DependencyReply, DependencyRequest, Marks, Message, Propose};
use bpaxos_wire::request::{Entries, Request, operation};
use stream::{Stream, Verdict};
use zerocopy::IntoBytes;

use super::support::peers::Peers;
use super::support::pool::Pool;
use super::support::retry::Retry;
use super::{Actor, Config, Event, Micros, Outbox};
use crate::machine::Footprint;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Leader {
    index: u8,
    config: Arc<Config>,
    declare: fn(&[u8], &mut Footprint),
    open: OpenBatch,
    /// Oldest first: `proposed` batches that the proposer has, more up to `started` that await
    /// their dependencies, and the rest, which await a vertex.
    batches: VecDeque<Batch>,
    proposed: usize,
    started: usize,
    /// The index of the oldest batch's vertex.
    first: u64,
    started_bytes: usize,
    waiting_bytes: usize,
    /// The weights of the vertices just below `first` that no replica is known to have executed.
    unexecuted: VecDeque<usize>,
    unexecuted_bytes: usize,
    stream: Stream,
    dependency_nodes: Peers,
    dependency_retry: Retry,
    pool: Pool,
}

impl Leader {
    pub fn new(
        index: u8,
        config: Arc<Config>,
        declare: fn(&[u8], &mut Footprint),
        seed: u64,
    ) -> Leader {
        let me = Instance { role: Role::Leader, index };
        Leader {
            index,
            declare,
            open: OpenBatch::default(),
            batches: VecDeque::new(),
            proposed: 0,
            started: 0,
            first: 0,
            started_bytes: 0,
            waiting_bytes: 0,
            unexecuted: VecDeque::new(),
            unexecuted_bytes: 0,
            stream: Stream::new(index, &config, seed),
            dependency_nodes: Peers::quorum(&config, me, Role::Dependency),
            dependency_retry: Retry::new(config.timing.retry_us),
            pool: Pool::new(4 * config.limits.window_bytes),
            config,
        }
    }

    fn on_requests(
        &mut self,
        client: u64,
        batch_size: usize,
        mut requests: Entries<'_, Request>,
        out: &mut Outbox,
    ) {
        if self.waiting_bytes >= self.config.limits.waiting_bytes {
            return out.count(Event::RequestsDropped);
        }
        let size_limit = match batch_size {
            0 => self.config.batch_size,
            wish => wish.min(self.config.batch_size),
        };
        while !requests.rest().is_empty() {
            if !self.open.has_room(size_limit, &self.config) {
                self.close_batch(out);
            }
            self.open.start_group(client, size_limit, &self.config);
            self.open.fill(&mut requests, &self.config, self.declare);
        }
        if !self.open.has_room(size_limit, &self.config) {
            self.close_batch(out);
        }
    }

    fn close_batch(&mut self, out: &mut Outbox) {
        out.count_many(Event::RequestBatched, self.open.requests());
        let batch = self.open.close(&mut self.pool);
        self.waiting_bytes += batch.weight();
        self.batches.push_back(batch);
    }

    /// Gives vertices to as many batches as the pipeline has room for.
    fn start_batches(&mut self, out: &mut Outbox) {
        let limits = self.config.limits;
        while self.stream.base.is_some()
            && self.started < limits.window_vertices
            && self.started_bytes < limits.window_bytes
            && self.unexecuted_bytes < limits.unexecuted_bytes
        {
            if self.started == self.batches.len() {
                if self.open.requests() == 0 || self.started >= limits.eager_vertices {
                    return;
                }
                self.close_batch(out);
            }
            let weight = self.batches[self.started].weight();
            self.waiting_bytes -= weight;
            self.started_bytes += weight;
            self.ask_dependencies(self.started, self.dependency_nodes.picked(), out);
            self.started += 1;
            out.count(Event::BatchStarted);
        }
    }

    fn ask_dependencies(&mut self, position: usize, nodes: u64, out: &mut Outbox) {
        let batch = &mut self.batches[position];
        batch.asked |= nodes;
        let (stream, index) = (self.stream.id.into(), (self.first + position as u64).into());
        let request = DependencyRequest { stream, index, scope: batch.scope };
        out.send_all(self.index, nodes & !batch.answered, &request, &[batch.footprint()]);
    }

    fn has_quorum(&self, position: usize) -> bool {
        let answers = self.batches[position].answered.count_ones() as usize;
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
        if reply.stream.get() != self.stream.id
            || !(self.proposed..self.started).contains(&position)
        {
            return;
        }
        self.batches[position].answered |= 1 << node;
        self.batches[position].add_dependencies(vector);
        while self.proposed < self.started && self.has_quorum(self.proposed) {
            self.propose(self.proposed, out);
            self.proposed += 1;
            self.dependency_retry.reset();
        }
    }

    fn propose(&self, position: usize, out: &mut Outbox) {
        let (stream, index) = (self.stream.id.into(), (self.first + position as u64).into());
        let value = self.batches[position].value();
        out.send(self.index, self.stream.proposer, &Propose { stream, index }, &[value]);
    }

    /// The oldest vertex still lacks answers: every vertex that does asks all the other nodes.
    fn widen(&mut self, now: Micros, out: &mut Outbox) {
        let oldest = &self.batches[self.proposed];
        self.dependency_nodes.suspect(oldest.asked & !oldest.answered, now);
        out.count(Event::DependenciesWidened);
        for position in self.proposed..self.started {
            if !self.has_quorum(position) {
                self.ask_dependencies(position, self.config.membership.all(Role::Dependency), out);
            }
        }
    }

    fn on_marks(&mut self, marks: &Marks, out: &mut Outbox) {
        let base = marks.base.get();
        match self.stream.base {
            None => {
                (self.stream.base, self.stream.received, self.first) = (Some(base), base, base);
                self.stream.on_progress();
            }
            // The proposer restarted, and a stray `Attach` opened the stream a second time.
            Some(known) if known != base => return self.renumber(out),
            Some(_) => {}
        }
        self.stream.on_answer();
        self.stream.received = self.stream.received.max(marks.next.get());
        while self.first < marks.chosen.get() && self.proposed > 0 {
            let batch = self.batches.pop_front().expect("a batch is proposed");
            self.first += 1;
            self.proposed -= 1;
            self.started -= 1;
            self.started_bytes -= batch.weight();
            self.unexecuted_bytes += batch.weight();
            self.unexecuted.push_back(batch.weight());
            batch.recycle(&mut self.pool);
            self.stream.on_progress();
        }
        while self.first - (self.unexecuted.len() as u64) < marks.executed.get()
            && let Some(weight) = self.unexecuted.pop_front()
        {
            self.unexecuted_bytes -= weight;
            if self.proposed == 0 {
                self.stream.on_progress();
            }
        }
    }

    /// Starts a new stream, in which the unconfirmed batches will get new vertices.
    fn renumber(&mut self, out: &mut Outbox) {
        out.count_many(Event::BatchRenumbered, self.started);
        for batch in self.batches.range_mut(..self.started) {
            (batch.asked, batch.answered) = (0, 0);
        }
        self.waiting_bytes += std::mem::take(&mut self.started_bytes);
        (self.proposed, self.started, self.unexecuted_bytes) = (0, 0, 0);
        self.unexecuted.clear();
        self.stream.restart(out);
    }

    fn watch_proposer(&mut self, now: Micros, out: &mut Outbox) {
        let is_throttled = self.unexecuted_bytes >= self.config.limits.unexecuted_bytes;
        match self.stream.watch(self.proposed > 0 || is_throttled, now) {
            Verdict::Wait => {}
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
    fn on_message(&mut self, from: u64, message: Message<'_>, _: Micros, out: &mut Outbox) {
        match message {
            Message::Requests(fixed, requests) => {
                self.on_requests(from, fixed.batch_size.get() as usize, requests, out);
            }
            Message::BarrierRequest(wish, ()) => {
                let (sequence, operation) = (wish.number, operation::NUMBERED_BARRIER);
                let request = Request { sequence, operation, ..Request::default() };
                self.on_requests(0, 0, Entries::new(request.as_bytes()), out);
            }
            Message::DependencyReply(reply, vector) => {
                self.on_dependencies(from as u8, reply, vector, out);
            }
            Message::Marks(marks, ()) => {
                self.stream.proposers.heard(from as u8);
                if marks.stream.get() == self.stream.id {
                    self.on_marks(marks, out);
                }
            }
            Message::Detached(end, ()) if end.stream.get() == self.stream.id => self.renumber(out),
            _ => {}
        }
    }

    fn on_link(&mut self, peer: Instance, is_up: bool, _: Micros) {
        self.stream.on_link(peer, is_up);
        if self.dependency_nodes.on_link(peer, is_up) {
            self.dependency_retry.hurry();
        }
    }

    fn end_turn(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        self.watch_proposer(now, out);
        self.dependency_nodes.pardon(now);
        self.start_batches(out);
        if self.dependency_retry.poll(self.proposed < self.started, now) {
            self.widen(now, out);
        }
        self.dependency_retry.due().min(self.stream.retry.due())
    }

    fn is_congested(&self) -> bool {
        self.waiting_bytes >= self.config.limits.congested_bytes
    }
}
