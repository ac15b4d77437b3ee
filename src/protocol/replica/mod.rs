//! The replica: executes the graph of chosen vertices, and answers its share of the clients.
//!
//! [`graph`] decides the order and [`execution`] runs it. [`reader`] answers reads that skip the
//! log. The rest is for when things go wrong:
//! [`recovery`] for a vertex that is never chosen, [`catch_up`] for one that was missed, and
//! [`archive`] for one that is no longer kept. [`handover`] is for a change of members.

mod alarm;
mod archive;
mod barriers;
mod beats;
mod catch_up;
pub(crate) mod checkpoint;
mod deadlines;
mod digests;
mod execution;
mod graph;
mod handover;
mod jobs;
mod kept;
mod petition;
mod reader;
mod recovery;
mod replies;
mod sessions;
mod status;
#[cfg(test)]
mod tests;
mod transfer;

use std::sync::Arc;

use alarm::Alarm;
use archive::Archive;
use barriers::Barriers;
use beats::Beats;
use bpaxos_wire::U64;
use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::{
    AlarmRequest, BarrierRequest, Chosen, Forwarded, Gossip, Learned, Message, Progress,
};
use bpaxos_wire::request::Value;
use catch_up::CatchUp;
use checkpoint::Image;
use deadlines::Deadlines;
pub(crate) use digests::Standing;
use execution::{Duty, Execution, State};
use graph::Graph;
use handover::Handover;
pub(crate) use handover::{EpochEvent, FinalState};
pub(crate) use jobs::{Done, Job};
use petition::Petition;
use reader::{Reader, Source};
use recovery::Recovery;
pub(crate) use status::ReplicaStatus;
use zerocopy::IntoBytes;

use super::{Actor, Config, Delays, Event, Micros, NEVER, Outbox};
use crate::machine::{Executors, MachineType, Time};

/// What a vertex with just a request for a barrier counts for, rounded up.
const ECHO_BYTES: usize = 128;

pub(crate) struct Replica {
    index: u8,
    config: Arc<Config>,
    machine: MachineType,
    graph: Graph,
    /// For each column, how much of it is known to be chosen.
    chosen: Vec<u64>,
    /// Each peer's executed vector as of its last gossip.
    peer_marks: Vec<Vec<U64>>,
    execution: Execution,
    reader: Reader,
    recovery: Recovery,
    catch_up: CatchUp,
    archive: Archive,
    handover: Handover,
    barriers: Barriers,
    barrier_petition: Petition<BarrierRequest>,
    alarm: Alarm,
    alarm_petition: Petition<AlarmRequest>,
    deadlines: Deadlines,
    beats: Beats,
    /// Its state was replaced, so listeners have missed events.
    has_gap: bool,
}

impl Replica {
    pub fn new(index: u8, config: Arc<Config>, machine: MachineType, seed: u64) -> Replica {
        let me = Instance { role: Role::Replica, index };
        Replica {
            index,
            machine: machine.clone(),
            graph: Graph::new(&config),
            chosen: vec![0; config.columns()],
            peer_marks: vec![Vec::new(); config.membership.count(Role::Replica)],
            execution: Execution::new(index, &config, (machine.initial)()),
            reader: Reader::new(me, &config, machine.footprint, seed),
            recovery: Recovery::new(me, &config),
            catch_up: CatchUp::new(me, &config),
            archive: Archive::new(index, &config),
            handover: Handover::default(),
            barriers: Barriers::default(),
            barrier_petition: Petition::new(me, &config),
            alarm: Alarm::new(index, &config),
            alarm_petition: Petition::new(me, &config),
            deadlines: Deadlines::new(me, &config),
            beats: Beats::default(),
            has_gap: false,
            config,
        }
    }

    /// Whether it still lacks the state that its epoch starts from. Only epoch 0 starts from nothing.
    #[inline]
    fn is_blank(&self) -> bool {
        self.execution.state.barriers == 0 && self.config.identity.epoch != 0
    }

    fn learn_chosen(&mut self, column: usize, count: u64) {
        self.chosen[column] = self.chosen[column].max(count);
    }

    #[inline]
    fn on_chosen(&mut self, chosen: &Chosen, bytes: &[u8], out: &mut Outbox) {
        let (column, index) = (chosen.vertex.column.position(), chosen.vertex.index.get());
        self.learn_chosen(column, index + 1);
        self.beats.progress.has_news = true;
        let value = Value::read(bytes, self.chosen.len());
        if self.may_execute(out) && self.graph.pass_through(column, index, &value) {
            return self.execute(&value, Some(chosen.replier), out);
        }
        self.graph.insert(column, index, bytes, Some(chosen.replier));
    }

    #[inline]
    fn may_execute(&mut self, out: &mut Outbox) -> bool {
        self.execution.collect(out);
        self.execution.has_room_for_replies(out)
            && !self.execution.executors.is_full()
            && !self.is_blank()
    }

    #[inline]
    fn execute(&mut self, value: &Value<'_>, replier: Option<u8>, out: &mut Outbox) {
        let duty = match replier.filter(|_| self.archive.standing == Standing::Sound) {
            None => Duty::Silent,
            Some(replier) if replier == self.index => Duty::All,
            Some(_) => Duty::Flagged,
        };
        (self.beats.progress.has_news, self.beats.report.has_news) = (true, true);
        if self.handover.is_closed {
            return out.count(Event::LateVertexSkipped);
        }
        let is_barrier = self.execution.run(value, duty, out);
        while let Some(ticket) = self.execution.tickets.pop() {
            if let Some(time) = self.deadlines.time.filter(|_| self.may_ask()) {
                self.execution.cut(out).machine.stamp(time);
                let stale_from_us = Deadlines::stale_from_us(&self.execution);
                let machine = &mut *self.execution.state.machine;
                self.reader.on_ticket(ticket, machine, stale_from_us, out);
            }
        }
        if is_barrier {
            self.pass_barrier(out);
        }
    }

    fn pass_barrier(&mut self, out: &mut Outbox) {
        let Execution { state, successor, commands, .. } = &mut self.execution;
        self.barriers.on_passed(*commands, state.machine.size_bytes(), self.graph.executed());
        let Some(successor) = successor.take() else {
            return self.archive.save(Image::new(state, self.graph.executed()));
        };
        out.count(Event::EpochClosed);
        let empty = State::new((self.machine.initial)(), state.barriers);
        let (state, is_copy) = (std::mem::replace(state, empty), self.archive.copied_at.is_some());
        self.handover.close(successor, FinalState { state, commands: *commands, is_copy });
    }

    /// Takes over the state of the epoch before, unless a checkpoint from a peer has come first.
    fn inherit(&mut self, mut final_state: FinalState, out: &mut Outbox) {
        if self.is_blank() {
            out.count(Event::StateInherited);
            // Replicas are numbered anew, so each takes over a raised alarm, and clears its own.
            if final_state.state.alarms != 0 {
                final_state.state.alarms = self.config.membership.all(Role::Replica);
            }
            self.archive.copied_at = final_state.is_copy.then_some(final_state.state.barriers);
            self.execution.commands = final_state.commands;
            self.execution.install(final_state.state, out);
            self.archive.has_news = true;
            self.pass_barrier(out);
        }
    }

    /// Executes what the graph allows, up to the turn's limits. Returns whether there may be more.
    fn execute_ready(&mut self, out: &mut Outbox) -> bool {
        let mut bytes = 0;
        let has_more = loop {
            if bytes >= self.config.limits.turn_bytes || !self.may_execute(out) {
                break !self.is_blank();
            }
            let Some((_, vertex)) = self.graph.next(out) else { break false };
            bytes += vertex.value.len();
            self.execute(&Value::read(&vertex.value, self.chosen.len()), vertex.replier, out);
            self.graph.recycle(vertex);
        };
        self.execution.end_turn(out);
        has_more
    }

    fn on_gossip(&mut self, peer: usize, gossip: &Gossip, vectors: [&[U64]; 2], out: &mut Outbox) {
        let [executed, covered] = vectors;
        // The vector before this one is used, as this one may cover vertices still on their way.
        let earlier = std::mem::replace(&mut self.peer_marks[peer], executed.to_vec());
        earlier
            .iter()
            .enumerate()
            .for_each(|(column, count)| self.learn_chosen(column, count.get()));
        // All commands before a barrier that this replica has passed have run here too. Whatever
        // else the peer's checkpoint covers is a no-op, which the acceptors may have dropped.
        if gossip.checkpoint.get() <= self.execution.state.barriers
            && self.graph.skip_to(covered.iter().map(|count| count.get()))
        {
            out.count(Event::NoopsSkipped);
        }
        self.archive.on_gossip(peer, gossip, out);
    }

    fn is_serving(&self) -> bool {
        let has_all = |(column, &count): (usize, &u64)| self.graph.end(column) >= count;
        self.archive.standing == Standing::Sound
            && !self.is_blank()
            && self.chosen.iter().enumerate().all(has_all)
    }

    /// Whether it holds a state that it may base requests and reads on. Past the closing barrier it
    /// holds an empty one.
    fn may_ask(&self) -> bool {
        self.archive.standing == Standing::Sound && !self.is_blank() && !self.handover.is_closed
    }

    /// What a checkpoint costs. The last one that was stored says nothing of that while saves fail.
    fn checkpoint_bytes(&self) -> u64 {
        let size = self.archive.is_failing().then(|| self.execution.memory_bytes());
        self.archive.stored.bytes.max(size.unwrap_or(0))
    }

    /// Tries a failed checkpoint again, if the state is still that of its barrier. Otherwise returns
    /// whether to ask for a new barrier, which makes every replica save: soon only if the log cannot
    /// be collected without this one.
    fn retry_save(&mut self, now: Micros, out: &mut Outbox) -> bool {
        let Some(waited_us) = self.archive.retry_due_since(now, &self.config) else { return false };
        if !self.execution.is_changed {
            out.count(Event::CheckpointRetried);
            self.archive.save(Image::new(self.execution.cut(out), &self.barriers.executed));
            return false;
        }
        let barriers = self.execution.state.barriers;
        let holders = self.archive.sources(barriers.saturating_sub(1)).count_ones() as usize;
        holders <= self.config.membership.faults
            || waited_us >= barriers::longest_age_us(self.checkpoint_bytes(), &self.config)
    }

    /// The next barrier, if there is a reason for it. In an epoch that has ended a barrier depends on
    /// the closing one, so asking for it leads this replica there. One that is behind asks too: under
    /// overload all are, and a number that has been used does nothing.
    fn wanted_barrier(&mut self, now: Micros, out: &mut Outbox) -> Option<BarrierRequest> {
        let needs_retry = self.may_ask() && self.retry_save(now, out);
        let Execution { state, log_bytes, commands, is_changed, .. } = &self.execution;
        // The other replicas' requests for the last barrier are no reason for the next.
        let echo_bytes = if *is_changed { 0 } else { self.peer_marks.len() * ECHO_BYTES };
        let (limits, stored_bytes) = (&self.config.limits, self.checkpoint_bytes());
        let has_reason = self.barriers.is_overdue(*commands, stored_bytes, &self.config, now)
            || log_bytes.saturating_sub(echo_bytes)
                >= limits.checkpoint_interval_bytes(stored_bytes)
            || self.barriers.has_shrunk(self.execution.memory_bytes(), stored_bytes)
            || state.sessions.count() > limits.sessions
            || self.handover.is_superseded
            || needs_retry;
        (has_reason && !self.archive.is_saving && self.may_ask())
            .then_some(BarrierRequest { number: (state.barriers + 1).into() })
    }

    fn wanted_alarm(&mut self, now: Micros) -> Option<AlarmRequest> {
        let may_ask = self.config.has_guards() && self.may_ask();
        let (alarms, state_bytes) = (self.execution.state.alarms, self.execution.memory_bytes());
        may_ask.then(|| self.alarm.wanted(alarms, state_bytes, now, &self.config))?
    }

    fn serve_reads(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        if self.reader.is_idle() {
            return NEVER;
        }
        let Some(time) = self.deadlines.time.filter(|_| self.may_ask()) else {
            self.reader.refuse_all(out);
            return NEVER;
        };
        // A read has to see just what the graph counts as executed.
        self.execution.cut(out);
        let (time_us, stale_from_us) =
            (time.earliest_us, Deadlines::stale_from_us(&self.execution));
        let Execution { state: State { machine, .. }, commands, .. } = &mut self.execution;
        machine.stamp(time);
        let source = Source {
            machine: &mut **machine,
            graph: &mut self.graph,
            commands: *commands,
            time_us,
            stale_from_us,
        };
        self.reader.end_turn(source, now, out)
    }

    fn send_beats(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        if let Some(reports) = self.beats.take(self.archive.has_news, &self.config.timing, now) {
            let executed: Vec<U64> =
                self.graph.executed().iter().map(|&count| count.into()).collect();
            let progress = Progress { serving: self.is_serving().into() };
            let proposers = self.config.membership.all(Role::Proposer);
            out.send_all(self.index, proposers, &progress, &[executed.as_bytes()]);
            if reports {
                self.archive.report(&executed, &self.config, out);
            }
        }
        self.beats.due(&self.config.timing)
    }
}

impl Actor for Replica {
    fn on_message(&mut self, from: u64, message: Message<'_>, now: Micros, out: &mut Outbox) {
        match message {
            Message::Reads(_, requests) => {
                let may_answer = self.config.has_short_paths() && self.may_ask();
                self.reader.on_reads(from, requests, may_answer, out)
            }
            _ if self.archive.standing == Standing::Diverged => {}
            Message::Chosen(chosen, value) => self.on_chosen(chosen, value, out),
            Message::Learned(&Learned { vertex, replier }, value)
            | Message::Forwarded(&Forwarded { vertex, replier }, value) => {
                self.on_chosen(&Chosen { vertex, replier }, value, out)
            }
            Message::Writers(answer, vector) => {
                self.reader.on_writers(from as u8, answer.id.get(), vector)
            }
            Message::Heartbeat(heartbeat, ()) => {
                self.learn_chosen(heartbeat.column.position(), heartbeat.chosen.get());
                self.recovery.on_heartbeat(from as u8, heartbeat);
            }
            Message::Fetched(page, votes) => {
                self.catch_up.on_fetched(from as u8, page, votes, &mut self.graph, out);
            }
            Message::Gossip(gossip, vectors) => {
                let is_level = vectors[0]
                    .iter()
                    .zip(self.graph.executed())
                    .all(|(its, own)| its.get() >= *own);
                if is_level || self.peer_marks[from as usize] != vectors[0] {
                    self.alarm.on_keeping_up(from as usize, now);
                }
                self.on_gossip(from as usize, gossip, vectors, out);
            }
            Message::ChunkRequest(request, ()) => {
                self.archive.on_chunk_request(from as u8, request)
            }
            Message::Chunk(chunk, bytes) => {
                let job = self.archive.transfer.on_chunk(from as u8, chunk, bytes, out);
                self.archive.jobs.extend(job);
            }
            _ => {}
        }
    }

    fn on_link(&mut self, peer: Instance, is_up: bool, _: Micros) {
        self.reader.on_link(peer, is_up);
        self.recovery.on_link(peer, is_up);
        self.catch_up.on_link(peer, is_up);
        self.archive.transfer.on_link(peer, is_up);
        self.barrier_petition.leaders.on_link(peer, is_up);
        self.alarm_petition.leaders.on_link(peer, is_up);
        self.deadlines.petition.leaders.on_link(peer, is_up);
        self.deadlines.told.take_if(|_| is_up && peer.role == Role::Leader);
        self.archive.has_news |= is_up;
    }

    fn on_delays(&mut self, delays: &Delays, now: Micros) {
        self.reader.on_delays(delays, now);
        self.recovery.on_delays(delays, now);
        self.catch_up.on_delays(delays, now);
        self.archive.transfer.retry.set_wait(delays.timing.retry_us);
        self.barrier_petition.on_delays(delays, now);
        self.alarm_petition.on_delays(delays, now);
        self.deadlines.petition.on_delays(delays, now);
    }

    fn on_time(&mut self, time: Option<Time>) {
        self.deadlines.time = time;
    }

    fn take_events(&mut self, sink: &mut dyn FnMut(Option<&[u8]>)) {
        if std::mem::take(&mut self.has_gap) {
            sink(None);
        }
        let Execution { executors, state, .. } = &mut self.execution;
        executors.take_events(&mut *state.machine, &mut |event| sink(Some(event)));
    }

    fn end_turn(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        if self.archive.standing == Standing::Diverged {
            self.execution.cut(out);
            return self.serve_reads(now, out).min(self.send_beats(now, out));
        }
        let has_more = self.execute_ready(out);
        let read_due = self.serve_reads(now, out);
        let fetch_due = self.catch_up.end_turn(&self.graph, &self.chosen, now, out);
        let sources = match self.catch_up.needs_checkpoint() || self.is_blank() {
            true => self.archive.sources(self.execution.state.barriers),
            false => 0,
        };
        let (barrier, alarm) = (self.wanted_barrier(now, out), self.wanted_alarm(now));
        let dues = [
            if self.execution.wants_turn(has_more) { now } else { NEVER },
            self.archive.transfer.end_turn(sources, now, out),
            read_due,
            fetch_due,
            self.recovery.end_turn(&self.graph, &self.chosen, &self.config, now, out),
            self.barrier_petition.end_turn(barrier, now, out),
            self.alarm_petition.end_turn(alarm, now, out),
            self.send_beats(now, out),
            match self.config.has_time() && self.may_ask() {
                true => self.deadlines.end_turn(&self.execution, &self.config, now, out),
                false => NEVER,
            },
        ];
        dues.into_iter().fold(NEVER, Micros::min)
    }

    fn use_executors(&mut self, executors: Executors) {
        self.execution.cut(&mut Outbox::default());
        self.execution.executors = executors;
    }

    fn take_job(&mut self) -> Option<Job> {
        self.archive.jobs.pop_front()
    }

    fn on_done(&mut self, done: Done, now: Micros, out: &mut Outbox) {
        if let Done::Inherited(final_state) = done {
            return self.inherit(*final_state, out);
        }
        let Some((state, executed)) = self.archive.on_done(done, &self.config, now, out) else {
            return;
        };
        if state.barriers > self.execution.state.barriers {
            self.execution.install(*state, out);
            let state_bytes = self.execution.memory_bytes();
            self.barriers.on_passed(self.execution.commands, state_bytes, &executed);
            self.has_gap = true;
        }
        executed.iter().enumerate().for_each(|(column, &count)| self.learn_chosen(column, count));
        self.graph.skip_to(executed.into_iter());
    }

    /// A state that is in doubt is not passed on.
    fn take_epoch_event(&mut self) -> Option<EpochEvent> {
        let is_settled = || self.archive.holders() > self.config.membership.faults;
        (self.archive.standing == Standing::Sound)
            .then(|| self.handover.take_epoch_event(is_settled))?
    }

    fn on_superseded(&mut self) {
        self.handover.is_superseded = true;
    }

    fn replica_status(&self) -> Option<ReplicaStatus> {
        Some(ReplicaStatus {
            standing: self.archive.standing,
            is_blank: self.is_blank(),
            executed: self.graph.executed().to_vec(),
            lag: (self.chosen.iter().zip(self.graph.executed()))
                .fold(0, |lag, (chosen, executed)| {
                    chosen.saturating_sub(*executed).saturating_add(lag)
                }),
            commands: self.execution.commands,
            sessions: self.execution.state.sessions.count(),
            checkpoint_bytes: self.archive.stored.bytes,
            digests: self.archive.digests.list(),
            needs_copy: self.catch_up.needs_checkpoint(),
            is_checkpoint_failing: self.archive.is_failing(),
            is_copy: self.archive.copied_at.is_some(),
            memory_bytes: self.execution.memory_bytes(),
            max_memory_bytes: self.config.limits.memory_bytes,
            is_out_of_memory: self.execution.state.alarms != 0,
        })
    }
}
