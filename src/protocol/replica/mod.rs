//! The replica: executes the graph of chosen vertices, and answers its share of the clients.
//!
//! [`graph`] decides the order and [`execution`] runs it. The rest is for when things go wrong:
//! [`recovery`] for a vertex that is never chosen, [`catch_up`] for one that was missed, and
//! [`archive`] for one that is no longer kept.

mod archive;
mod catch_up;
pub(crate) mod checkpoint;
mod digests;
mod execution;
mod graph;
mod jobs;
mod kept;
mod recovery;
mod sessions;
#[cfg(test)]
mod tests;
mod transfer;

use std::sync::Arc;

use archive::Archive;
use bpaxos_wire::U64;
use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::{BarrierRequest, Chosen, Gossip, Message, Progress};
use bpaxos_wire::request::Value;
use catch_up::CatchUp;
use checkpoint::Image;
pub(crate) use digests::Standing;
use execution::{Duty, Executor};
use graph::Graph;
pub(crate) use jobs::{Done, Job};
use recovery::Recovery;
use serde::{Deserialize, Serialize};
use zerocopy::IntoBytes;

use super::support::peers::Peers;
use super::support::retry::Retry;
use super::{Actor, Config, Event, Micros, NEVER, Outbox};
use crate::machine::MachineType;

/// A busy replica reports to acceptors and peers once for this many signs of life.
const PROGRESS_PER_REPORT: u64 = 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ReplicaStatus {
    pub standing: Standing,
    pub executed: Vec<u64>,
    /// The vertices that are known to be chosen, and are not executed yet.
    pub lag: u64,
    pub commands: u64,
    pub sessions: usize,
    pub checkpoint_bytes: u64,
    /// Barriers with their digests, newest first.
    pub digests: Vec<(u64, u64)>,
}

/// When something was last sent, and whether there is more to tell.
#[derive(Default)]
struct Beat {
    sent_at: Option<Micros>,
    has_news: bool,
}

impl Beat {
    fn due(&self, busy_us: Micros, idle_us: Micros) -> Micros {
        self.sent_at.map_or(0, |at| at + if self.has_news { busy_us } else { idle_us })
    }
}

pub(crate) struct Replica {
    index: u8,
    config: Arc<Config>,
    graph: Graph,
    /// For each column, how much of it is known to be chosen.
    chosen: Vec<u64>,
    /// Each peer's executed vector as of its last gossip.
    peer_marks: Vec<Vec<U64>>,
    executor: Executor,
    recovery: Recovery,
    catch_up: CatchUp,
    archive: Archive,
    leaders: Peers,
    barrier_retry: Retry,
    progress: Beat,
    report: Beat,
}

impl Replica {
    pub fn new(index: u8, config: Arc<Config>, machine: MachineType) -> Replica {
        let me = Instance { role: Role::Replica, index };
        Replica {
            index,
            graph: Graph::new(&config),
            chosen: vec![0; config.columns()],
            peer_marks: vec![Vec::new(); config.membership.count(Role::Replica)],
            executor: Executor::new(index, config.limits, (machine.initial)()),
            recovery: Recovery::new(me, &config),
            catch_up: CatchUp::new(me, &config),
            archive: Archive::new(index, &config),
            leaders: Peers::new(&config, me, Role::Leader, 1),
            barrier_retry: Retry::new(config.timing.client_us),
            progress: Beat::default(),
            report: Beat::default(),
            config,
        }
    }

    fn learn_chosen(&mut self, column: usize, count: u64) {
        self.chosen[column] = self.chosen[column].max(count);
    }

    #[inline]
    fn on_chosen(&mut self, chosen: &Chosen, bytes: &[u8], out: &mut Outbox) {
        let (column, index) = (chosen.vertex.column.position(), chosen.vertex.index.get());
        self.learn_chosen(column, index + 1);
        self.progress.has_news = true;
        let value = Value::read(bytes, self.chosen.len());
        if Executor::is_small(&value) {
            self.executor.prefetch(&value);
        } else if self.may_reply_more(out) && self.graph.pass_through(column, index, &value) {
            return self.execute(&value, Some(chosen.replier), out);
        }
        self.graph.insert(column, index, bytes, Some(chosen.replier));
    }

    fn may_reply_more(&self, out: &Outbox) -> bool {
        out.bytes() < self.config.limits.reply_bytes / 4
    }

    #[inline]
    fn execute(&mut self, value: &Value<'_>, replier: Option<u8>, out: &mut Outbox) {
        let duty = match replier.filter(|_| self.archive.standing == Standing::Sound) {
            None => Duty::Silent,
            Some(replier) if replier == self.index => Duty::All,
            Some(_) => Duty::Flagged,
        };
        (self.progress.has_news, self.report.has_news) = (true, true);
        if self.executor.run(value, duty, out) {
            self.archive.save(Image::new(&mut self.executor.state, self.graph.executed()));
            self.barrier_retry.reset();
        }
    }

    /// Executes what the graph allows, up to the turn's limits. Returns whether there may be more.
    fn execute_ready(&mut self, out: &mut Outbox) -> bool {
        let mut bytes = 0;
        while bytes < self.config.limits.turn_bytes && self.may_reply_more(out) {
            let Some((_, vertex)) = self.graph.next(out) else { return false };
            bytes += vertex.value.len();
            self.execute(&Value::read(&vertex.value, self.chosen.len()), vertex.replier, out);
            self.graph.recycle(vertex);
        }
        true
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
        if gossip.checkpoint.get() <= self.executor.state.barriers
            && self.graph.skip_to(covered.iter().map(|count| count.get()))
        {
            out.count(Event::NoopsSkipped);
        }
        self.archive.on_gossip(peer, gossip, out);
    }

    fn is_serving(&self) -> bool {
        let has_all = |(column, &count): (usize, &u64)| self.graph.end(column) >= count;
        self.archive.standing == Standing::Sound && self.chosen.iter().enumerate().all(has_all)
    }

    /// Asks for a barrier when the log or the session table has grown enough.
    fn request_barrier(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        let (limits, state) = (&self.config.limits, &self.executor.state);
        let interval_bytes = limits.checkpoint_interval_bytes(self.archive.stored.bytes);
        let is_wanted = self.executor.log_bytes >= interval_bytes
            || state.sessions.count() > limits.sessions
            || self.archive.save_again_at.is_some_and(|at| now >= at);
        let is_wanted = is_wanted && !self.archive.is_saving && self.is_serving();
        let is_first = is_wanted && self.barrier_retry.due() == NEVER;
        if self.barrier_retry.poll(is_wanted, now) {
            self.leaders.suspect(self.leaders.picked(), now);
        } else if !is_first {
            return self.barrier_retry.due();
        }
        let request = BarrierRequest { number: (state.barriers + 1).into() };
        out.send(self.index, self.leaders.one(), &request, &[]);
        self.barrier_retry.due()
    }

    fn send_beats(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        let timing = self.config.timing;
        let progress_due = |beat: &Beat| beat.due(timing.progress_us, timing.idle_us);
        let report_due =
            |beat: &Beat| beat.due(PROGRESS_PER_REPORT * timing.progress_us, timing.idle_us);
        let is_report_due = self.archive.has_news || now >= report_due(&self.report);
        if is_report_due || now >= progress_due(&self.progress) {
            let executed: Vec<U64> =
                self.graph.executed().iter().map(|&count| count.into()).collect();
            let progress = Progress { serving: self.is_serving().into() };
            let proposers = self.config.membership.all(Role::Proposer);
            out.send_all(self.index, proposers, &progress, &[executed.as_bytes()]);
            self.progress = Beat { sent_at: Some(now), has_news: false };
            if is_report_due {
                self.archive.report(&executed, &self.config, out);
                self.report = Beat { sent_at: Some(now), has_news: false };
            }
        }
        progress_due(&self.progress).min(report_due(&self.report))
    }
}

impl Actor for Replica {
    fn on_message(&mut self, from: u64, message: Message<'_>, _: Micros, out: &mut Outbox) {
        if self.archive.standing == Standing::Diverged {
            return;
        }
        match message {
            Message::Chosen(chosen, value) => self.on_chosen(chosen, value, out),
            Message::Heartbeat(heartbeat, ()) => {
                self.learn_chosen(heartbeat.column.position(), heartbeat.chosen.get());
                self.recovery.on_heartbeat(from as u8, heartbeat);
            }
            Message::Fetched(page, votes) => {
                self.catch_up.on_fetched(from as u8, page, votes, &mut self.graph, out);
            }
            Message::Gossip(gossip, vectors) => self.on_gossip(from as usize, gossip, vectors, out),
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
        self.recovery.on_link(peer, is_up);
        self.catch_up.on_link(peer, is_up);
        self.archive.transfer.on_link(peer, is_up);
        self.leaders.on_link(peer, is_up);
        self.archive.has_news |= is_up;
    }

    fn end_turn(&mut self, now: Micros, out: &mut Outbox) -> Micros {
        if self.archive.standing == Standing::Diverged {
            return self.send_beats(now, out);
        }
        let has_more = self.execute_ready(out);
        let fetch_due = self.catch_up.end_turn(&self.graph, &self.chosen, now, out);
        let sources = match self.catch_up.needs_checkpoint() {
            true => self.archive.sources(self.executor.state.barriers),
            false => 0,
        };
        let dues = [
            if has_more { now } else { NEVER },
            self.archive.transfer.end_turn(sources, now, out),
            fetch_due,
            self.recovery.end_turn(&self.graph, &self.chosen, &self.config, now, out),
            self.request_barrier(now, out),
            self.send_beats(now, out),
        ];
        dues.into_iter().fold(NEVER, Micros::min)
    }

    fn take_job(&mut self) -> Option<Job> {
        self.archive.jobs.pop_front()
    }

    fn on_done(&mut self, done: Done, now: Micros, out: &mut Outbox) {
        let Some((state, executed)) = self.archive.on_done(done, &self.config, now, out) else {
            return;
        };
        if state.barriers > self.executor.state.barriers {
            (self.executor.state, self.executor.log_bytes) = (*state, 0);
        }
        executed.iter().enumerate().for_each(|(column, &count)| self.learn_chosen(column, count));
        self.graph.skip_to(executed.into_iter());
    }

    fn replica_status(&self) -> Option<ReplicaStatus> {
        let digests = self.archive.digests.own.iter().filter(|digest| digest.barrier != 0);
        Some(ReplicaStatus {
            standing: self.archive.standing,
            executed: self.graph.executed().to_vec(),
            lag: (self.chosen.iter().zip(self.graph.executed()))
                .fold(0, |lag, (chosen, executed)| {
                    chosen.saturating_sub(*executed).saturating_add(lag)
                }),
            commands: self.executor.commands,
            sessions: self.executor.state.sessions.count(),
            checkpoint_bytes: self.archive.stored.bytes,
            digests: digests.map(|digest| (digest.barrier.get(), digest.value.get())).collect(),
        })
    }
}
