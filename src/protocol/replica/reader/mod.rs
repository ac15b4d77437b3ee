//! Answers reads from this replica alone, without the log, and keeps them linearizable.
//!
//! A *query* asks a majority of the dependency nodes for the last writers of some keys. Every write that
//! has run anywhere was answered by a majority, so the union of the answers covers it.
//!
//! - A run that reads **one key** waits until the replica has executed that union, and is then read.
//! - That would be wrong for **several keys**. While it waits the replica may run a later write to one of
//!   them, and lack an earlier write to another, as replicas run commuting writes in any order. So such a
//!   run is read *first*, and stands only if the query that follows finds nothing that it has not seen.
//! - If it does not stand it *rides*: a leader widens its next vertex by the run's keys, and the run is
//!   read when this replica executes that vertex.
//!
//! While a deadline is overdue, a run of one key also waits for its tick, and one of several rides.

mod batch;

use std::collections::VecDeque;
use std::sync::Arc;

use batch::Batch;
use bpaxos_wire::U64;
use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::{Query, Ride};
use bpaxos_wire::request::{Entries, Request};

use super::graph::Graph;
use crate::machine::{Declare, Footprint, Machine};
use crate::protocol::support::peers::Peers;
use crate::protocol::support::random::Random;
use crate::protocol::support::retry::Retry;
use crate::protocol::{Config, Delays, Event, Micros, NEVER, Outbox};

/// With this many batches under way, new reads gather in the next.
const MAX_FLIGHTS: usize = 128;
const MAX_SPARE_FLIGHTS: usize = 8;
/// The most batches that ride without trying a query first.
const MAX_DIRECT_RIDES: u32 = 16;

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    Querying,
    /// For the replica to execute the writers of its keys.
    Waiting,
    Riding,
    Done,
}

/// A batch under way.
#[derive(Default)]
struct Flight {
    batch: Batch,
    stage: Stage,
    /// Names its query, and is its ticket if it rides. It is random, so that nothing from an earlier
    /// life is taken for it.
    id: u64,
    started_at: Micros,
    /// When it started, by the agreed time.
    time_us: u64,
    /// For several keys, the executed vector at which they were read. Empty for one key.
    read_at: Vec<u64>,
    /// The leader whose vertex it rides on.
    leader: u8,
    /// The dependency nodes that were asked, those that have answered, and the union of their answers.
    asked: u64,
    answered: u64,
    writers: Vec<u64>,
}

/// What a reader needs of its replica.
pub(super) struct Source<'a> {
    pub machine: &'a mut dyn Machine,
    pub graph: &'a mut Graph,
    /// How many commands have run.
    pub commands: u64,
    /// The agreed time, and the one from which on a read has to follow a tick.
    pub time_us: u64,
    pub stale_from_us: u64,
}

pub(super) struct Reader {
    replica: u8,
    config: Arc<Config>,
    declare: Declare,
    /// The runs that have not started: those of one key, and those of several.
    open: [Batch; 2],
    /// Oldest first.
    flights: VecDeque<Flight>,
    spare: Vec<Flight>,
    held_bytes: usize,
    /// Under heavy writes no query would stand. After each that fails, twice as many batches ride at
    /// once, but only for as long as commands keep running.
    direct_rides: u32,
    direct_rides_left: u32,
    commands: u64,
    eager_queries: usize,
    /// By then a client has sent its reads through the log.
    patience_us: Micros,
    dependency_nodes: Peers,
    leaders: Peers,
    /// The timer runs for the oldest query, whose id is `timed_query`.
    retry: Retry,
    timed_query: Option<u64>,
    random: Random,
    keys: Footprint,
    tail: Vec<u8>,
}

fn covers(executed: &[u64], writers: &[u64]) -> bool {
    executed.iter().zip(writers).all(|(executed, wanted)| executed >= wanted)
}

impl Reader {
    pub fn new(me: Instance, config: &Arc<Config>, declare: Declare, seed: u64) -> Reader {
        Reader {
            replica: me.index,
            config: Arc::clone(config),
            declare,
            open: Default::default(),
            flights: VecDeque::new(),
            spare: Vec::new(),
            held_bytes: 0,
            direct_rides: 0,
            direct_rides_left: 0,
            commands: 0,
            eager_queries: config.limits.eager_vertices,
            patience_us: 4 * config.timing.client_us,
            dependency_nodes: Peers::quorum(config, me, Role::Dependency),
            leaders: Peers::new(config, me, Role::Leader, 1),
            retry: Retry::new(config.timing.retry_us),
            timed_query: None,
            random: Random::new(seed),
            keys: Footprint::default(),
            tail: Vec::new(),
        }
    }

    pub fn on_link(&mut self, peer: Instance, is_up: bool) {
        self.leaders.on_link(peer, is_up);
        if self.dependency_nodes.on_link(peer, is_up) {
            self.retry.hurry();
        }
    }

    pub fn on_delays(&mut self, delays: &Delays, now: Micros) {
        (self.eager_queries, self.patience_us) =
            (delays.eager_batches(), 4 * delays.timing.client_us);
        self.dependency_nodes.on_delays(delays, now);
        self.leaders.on_delays(delays, now);
        self.retry.set_wait(delays.timing.retry_us);
    }

    /// Sorts the runs of a frame into the open batches. One that would write goes to the log, as do all
    /// unless the replica `may_answer`.
    pub fn on_reads(
        &mut self,
        client: u64,
        mut requests: Entries<'_, Request>,
        may_answer: bool,
        out: &mut Outbox,
    ) {
        while let Some((first, _)) = requests.clone().next() {
            let (start, mut rest) = (requests.rest(), requests.clone());
            self.keys.clear();
            while let Some((_, command)) =
                rest.next().filter(|(next, _)| next.session == first.session)
            {
                (self.declare)(command, &mut self.keys);
                requests = rest.clone();
            }
            let run = &start[..start.len() - requests.rest().len()];
            let held_bytes = self.held_bytes + self.open[0].bytes() + self.open[1].bytes();
            if may_answer && !self.keys.has_writes() && held_bytes < self.config.limits.read_bytes {
                self.open[usize::from(self.keys.reads_several_keys())].add(client, run, &self.keys);
            } else {
                batch::refuse(self.replica, client, run, out);
            }
        }
    }

    pub fn on_writers(&mut self, node: u8, id: u64, vector: &[U64]) {
        self.dependency_nodes.heard(node);
        let is_it = |flight: &&mut Flight| flight.id == id && flight.stage == Stage::Querying;
        if let Some(flight) = self.flights.iter_mut().find(is_it) {
            flight.answered |= 1 << node;
            flight
                .writers
                .iter_mut()
                .zip(vector)
                .for_each(|(own, other)| *own = other.get().max(*own));
        }
    }

    /// The replica has just executed a vertex with `ticket`. If its leader did not know that a tick was
    /// overdue, the batch rides again.
    pub fn on_ticket(
        &mut self,
        ticket: u64,
        machine: &mut dyn Machine,
        stale_from_us: u64,
        out: &mut Outbox,
    ) {
        let is_it = |flight: &Flight| flight.id == ticket && flight.stage == Stage::Riding;
        let Some(at) = self.flights.iter().position(is_it) else { return };
        let mut flight = std::mem::take(&mut self.flights[at]);
        if flight.time_us < stale_from_us {
            flight.serve(self.replica, machine, &self.config, out);
        } else {
            self.ride(&mut flight, out);
        }
        self.flights[at] = flight;
    }

    /// The replica may not answer any more.
    pub fn refuse_all(&mut self, out: &mut Outbox) {
        let flights = self.flights.drain(..).filter(|flight| flight.stage != Stage::Done);
        let batches = flights.map(|flight| flight.batch).chain(std::mem::take(&mut self.open));
        batches.for_each(|batch| batch.refuse(self.replica, out));
        self.held_bytes = 0;
        self.retry.reset();
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.flights.is_empty() && self.open.iter().all(Batch::is_empty)
    }

    pub fn end_turn(&mut self, mut source: Source<'_>, now: Micros, out: &mut Outbox) -> Micros {
        self.dependency_nodes.pardon(now);
        self.leaders.pardon(now);
        for _ in 0..self.flights.len() {
            let mut flight = self.flights.pop_front().expect("they were counted");
            self.advance(&mut flight, &mut source, now, out);
            if flight.stage != Stage::Done {
                self.flights.push_back(flight);
            } else if flight.batch.recycle(&self.config.limits)
                && self.spare.len() < MAX_SPARE_FLIGHTS
            {
                self.spare.push(flight);
            }
        }
        self.held_bytes = self.flights.iter().map(|flight| flight.batch.bytes()).sum();
        [false, true]
            .into_iter()
            .for_each(|has_several_keys| self.start(has_several_keys, &mut source, now, out));
        let oldest_query =
            self.flights.iter().find(|flight| flight.is_querying()).map(|flight| flight.id);
        if std::mem::replace(&mut self.timed_query, oldest_query) != oldest_query {
            self.retry.reset();
        }
        if self.retry.poll(oldest_query.is_some(), now) {
            self.widen(now, out);
        }
        let expiry =
            self.flights.front().map_or(NEVER, |oldest| oldest.started_at + self.patience_us);
        self.retry.due().min(expiry)
    }

    fn start(
        &mut self,
        has_several_keys: bool,
        source: &mut Source<'_>,
        now: Micros,
        out: &mut Outbox,
    ) {
        let is_rival = |flight: &&Flight| {
            flight.is_querying() && flight.read_at.is_empty() != has_several_keys
        };
        let open = &mut self.open[usize::from(has_several_keys)];
        if open.is_empty()
            || self.flights.len() >= MAX_FLIGHTS
            || self.flights.iter().filter(is_rival).count() >= self.eager_queries
        {
            return;
        }
        let mut flight = self.spare.pop().unwrap_or_default();
        std::mem::swap(&mut flight.batch, open);
        (flight.stage, flight.id, flight.started_at) = (Stage::Querying, self.random.draw(), now);
        (flight.asked, flight.answered, flight.time_us) = (0, 0, source.time_us);
        let is_stale = source.time_us >= source.stale_from_us;
        out.count_many(Event::ReadsAwaitedTick, is_stale.into());
        flight.read_at.clear();
        flight.writers.clear();
        flight.writers.resize(self.config.columns(), 0);
        if has_several_keys && (is_stale || self.is_riding_due(source.commands)) {
            self.ride(&mut flight, out);
        } else {
            if has_several_keys {
                let limits = &self.config.limits;
                let room_bytes =
                    limits.read_bytes.saturating_sub(self.held_bytes).min(limits.reply_bytes / 4);
                flight.batch.run(source.machine, room_bytes.max(1), limits);
                flight.read_at.extend_from_slice(source.graph.executed());
            }
            flight.query(self.replica, self.dependency_nodes.picked(), &mut self.tail, out);
        }
        self.held_bytes += flight.batch.bytes();
        self.flights.push_back(flight);
    }

    fn is_riding_due(&mut self, commands: u64) -> bool {
        let has_writes = std::mem::replace(&mut self.commands, commands) != commands;
        let is_due = has_writes && self.direct_rides_left > 0;
        self.direct_rides_left -= u32::from(is_due);
        is_due
    }

    fn advance(
        &mut self,
        flight: &mut Flight,
        source: &mut Source<'_>,
        now: Micros,
        out: &mut Outbox,
    ) {
        let quorum = self.config.membership.quorum(Role::Dependency);
        if flight.is_querying() && flight.answered.count_ones() as usize >= quorum {
            // The answer can cover indexes that nobody has proposed, which only recovery settles.
            source.graph.want(flight.writers.iter().copied());
            if flight.read_at.is_empty() {
                out.count_many(
                    Event::ReadsWaited,
                    (!covers(source.graph.executed(), &flight.writers)).into(),
                );
                flight.stage = Stage::Waiting;
            } else if covers(&flight.read_at, &flight.writers) {
                flight.batch.send(self.replica, out);
                (flight.stage, self.direct_rides) = (Stage::Done, 0);
            } else {
                self.direct_rides_left = self.direct_rides;
                self.direct_rides = (2 * self.direct_rides).clamp(1, MAX_DIRECT_RIDES);
                self.ride(flight, out);
            }
        }
        if flight.stage == Stage::Waiting
            && flight.time_us < source.stale_from_us
            && covers(source.graph.executed(), &flight.writers)
        {
            flight.serve(self.replica, source.machine, &self.config, out);
        } else if flight.stage != Stage::Done && now >= flight.started_at + self.patience_us {
            if flight.stage == Stage::Riding {
                self.leaders.suspect(1 << flight.leader, now);
            }
            flight.batch.refuse(self.replica, out);
            flight.stage = Stage::Done;
        }
    }

    fn ride(&mut self, flight: &mut Flight, out: &mut Outbox) {
        out.count(Event::ReadsRode);
        (flight.stage, flight.leader) = (Stage::Riding, self.leaders.one());
        flight.batch.free_replies();
        let ride = Ride { ticket: flight.id.into(), scope: flight.batch.footprint.scope() };
        out.send(self.replica, flight.leader, &ride, &[flight.encode_keys(&mut self.tail)]);
    }

    /// The oldest query still lacks answers: every one that does asks all the other nodes.
    fn widen(&mut self, now: Micros, out: &mut Outbox) {
        out.count(Event::QueriesWidened);
        let mut queries = self.flights.iter_mut().filter(|flight| flight.is_querying()).peekable();
        let late = queries.peek().map_or(0, |oldest| oldest.asked & !oldest.answered);
        self.dependency_nodes.suspect(late, now);
        queries.for_each(|flight| {
            flight.query(self.replica, self.dependency_nodes.everyone(), &mut self.tail, out)
        });
    }
}

impl Flight {
    fn is_querying(&self) -> bool {
        self.stage == Stage::Querying
    }

    fn encode_keys<'a>(&self, buffer: &'a mut Vec<u8>) -> &'a [u8] {
        buffer.clear();
        self.batch.footprint.encode(buffer);
        buffer
    }

    fn query(&mut self, replica: u8, nodes: u64, buffer: &mut Vec<u8>, out: &mut Outbox) {
        self.asked |= nodes;
        let query = Query { id: self.id.into(), scope: self.batch.footprint.scope() };
        out.send_all(replica, nodes & !self.answered, &query, &[self.encode_keys(buffer)]);
    }

    fn serve(&mut self, replica: u8, machine: &mut dyn Machine, config: &Config, out: &mut Outbox) {
        let room_bytes = (config.limits.reply_bytes / 4).saturating_sub(out.bytes());
        self.batch.run(machine, room_bytes, &config.limits);
        self.batch.send(replica, out);
        self.stage = Stage::Done;
    }
}
