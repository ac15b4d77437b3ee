//! Gathers a leader's requests into batches, and holds those until the pipeline has room.

use std::collections::VecDeque;
use std::sync::Arc;

use bpaxos_wire::U64;
use bpaxos_wire::bytes::append;
use bpaxos_wire::limits::MAX_COMMAND_BYTES;
use bpaxos_wire::message::{Hashes, Message, Ride, WRITES_EVERYTHING};
use bpaxos_wire::request::{Entries, Entry, Group, Request, Run, Stamp, operation};
use zerocopy::{FromBytes, IntoBytes};

use super::config::VERTEX_OVERHEAD_BYTES;
use super::pool::{Payload, Pool};
use super::stamper::Stamper;
use crate::machine::{Declare, Footprint, MAX_KEYS};
use crate::protocol::{Config, Event, Outbox};

/// A closed batch.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Batch {
    /// The value, which starts with the dependency vector, and then the encoded footprint.
    pub bytes: Payload,
    value_length: usize,
    pub scope: u8,
    pub requests: usize,
    /// Until it has been considered for a stamp, whether it may read the time. None if it has no commands.
    reads_time: Option<bool>,
}

/// Raises each count of the vector at the start of `value` to that of `other`.
#[inline]
pub(crate) fn add_dependencies(value: &mut [u8], other: &[U64]) {
    if let Ok((vector, _)) = <[U64]>::mut_from_prefix_with_elems(value, other.len()) {
        vector.iter_mut().zip(other).for_each(|(count, other)| *count = (*count).max(*other));
    }
}

impl Batch {
    pub fn value(&self) -> &[u8] {
        &self.bytes[..self.value_length]
    }

    pub fn value_mut(&mut self) -> &mut [u8] {
        &mut self.bytes.to_mut()[..self.value_length]
    }

    /// The value, for [`Outbox::send_payload`].
    #[inline]
    pub fn payload(&self) -> (&Payload, usize) {
        (&self.bytes, self.value_length)
    }

    pub fn into_value(self) -> Vec<u8> {
        let mut value = self.bytes.into_vec();
        value.truncate(self.value_length);
        value
    }

    pub fn footprint(&self) -> &[u8] {
        &self.bytes[self.value_length..]
    }

    /// Appends `stamp` to the value. With a tick, the batch conflicts with everything.
    fn add_stamp(&mut self, stamp: &Stamp) {
        let request = Request {
            length: (size_of::<Stamp>() as u32).into(),
            operation: operation::STAMP,
            ..Request::default()
        };
        let group = Group {
            client: 0.into(),
            length: ((size_of::<Request>() + size_of::<Stamp>()) as u32).into(),
        };
        let (mut bytes, added) = (
            std::mem::replace(&mut self.bytes, Payload::new(Vec::new())).into_vec(),
            size_of::<Group>() + group.length(),
        );
        if stamp.ticks != 0 {
            self.scope = WRITES_EVERYTHING;
            bytes.truncate(self.value_length);
            Footprint::default().encode(&mut bytes);
        }
        [group.as_bytes(), request.as_bytes(), stamp.as_bytes()]
            .into_iter()
            .for_each(|part| bytes.extend_from_slice(part));
        bytes[self.value_length..].rotate_right(added);
        (self.bytes, self.value_length) = (Payload::new(bytes), self.value_length + added);
    }

    /// What it counts for in byte limits.
    pub fn weight(&self) -> usize {
        self.value_length + VERTEX_OVERHEAD_BYTES
    }
}

#[derive(Clone, Debug, Hash)]
pub(crate) struct Intake {
    config: Arc<Config>,
    declare: Declare,
    /// The open batch: its value, its footprint and its count of requests.
    value: Vec<u8>,
    footprint: Footprint,
    requests: usize,
    has_commands: bool,
    /// The lowest batch size that its clients asked for.
    size_limit: usize,
    /// The client of its last group, and where that group starts.
    group: Option<(u64, usize)>,
    waiting: VecDeque<Batch>,
    waiting_bytes: usize,
    /// A batch that is not full starts only while fewer vertices than this are in flight.
    pub eager_vertices: usize,
    /// A batch with fewer requests than this waits for one vertex more to end.
    pub least_requests: usize,
    pub pool: Pool,
    /// For a state machine that keeps time.
    pub stamper: Option<Stamper>,
}

impl Intake {
    pub fn new(config: Arc<Config>, declare: Declare) -> Intake {
        Intake {
            declare,
            value: Vec::new(),
            footprint: Footprint::default(),
            requests: 0,
            has_commands: false,
            stamper: config.has_time().then(|| Stamper::new(config.timing.idle_us)),
            size_limit: 0,
            group: None,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            eager_vertices: config.limits.eager_vertices,
            least_requests: 0,
            pool: Pool::new(4 * config.limits.window_bytes),
            config,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.requests == 0 && self.waiting.is_empty()
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    /// Takes a client's requests or a replica's, and ignores anything else.
    #[inline]
    pub fn on_message(&mut self, from: u64, message: Message<'_>, out: &mut Outbox) {
        match message {
            // Nodes of the first level could not take such a vertex.
            Message::Requests(_, requests)
                if !self.config.has_applications()
                    && requests.clone().any(|(_, body)| body.len() > MAX_COMMAND_BYTES) =>
            {
                out.count(Event::CommandsRefused)
            }
            Message::TickRequest(wish, ()) if self.stamper.is_some() => {
                self.add_own(operation::TICK, wish.time_us.get(), out)
            }
            Message::Schedule(schedule, ()) => {
                self.stamper.iter_mut().for_each(|stamper| stamper.on_schedule(schedule))
            }
            Message::Requests(fixed, requests) => {
                self.add(from, fixed.batch_size.get() as usize, requests, out)
            }
            Message::BarrierRequest(wish, ()) => {
                self.add_own(operation::NUMBERED_BARRIER, wish.number.get(), out)
            }
            Message::AlarmRequest(wish, ()) if self.config.has_guards() => {
                let change = 2 * u64::from(wish.replica) + u64::from(wish.raised != 0);
                self.add_own(operation::ALARM, change, out);
            }
            _ => {}
        }
    }

    /// Adds a request that the cluster makes for itself.
    pub fn add_own(&mut self, operation: u8, sequence: u64, out: &mut Outbox) {
        let request = Request { sequence: sequence.into(), operation, ..Request::default() };
        self.add(0, 0, Entries::new(request.as_bytes()), out);
    }

    /// Adds a replica's ticket, with the keys of the reads that wait for it.
    pub fn add_ride(&mut self, ride: &Ride, hashes: Hashes<'_>, out: &mut Outbox) {
        let is_listed = ride.scope == 0 && hashes.reads.len() <= MAX_KEYS;
        let keys = if is_listed { hashes.reads.as_bytes() } else { &[] };
        let (length, operation) = ((1 + keys.len() as u32).into(), operation::RIDE);
        let request = Request { sequence: ride.ticket, length, operation, ..Request::default() };
        let entry = [request.as_bytes(), &[u8::from(!is_listed)], keys].concat();
        self.add(0, 0, Entries::new(&entry), out);
    }

    /// Takes only those of a client's `requests` that have room in a full log: the ones that test the
    /// cluster, or can bring it to a checkpoint.
    pub fn add_urgent(&mut self, client: u64, requests: Entries<'_, Request>, out: &mut Outbox) {
        for (request, body) in requests {
            match request.operation {
                operation::PING | operation::BARRIER | operation::END_EPOCH => {
                    self.add(client, 0, Entries::new(&[request.as_bytes(), body].concat()), out)
                }
                _ => out.count(Event::CommandsRefused),
            }
        }
    }

    fn add(
        &mut self,
        client: u64,
        batch_size: usize,
        mut requests: Entries<'_, Request>,
        out: &mut Outbox,
    ) {
        let size_limit = match batch_size {
            0 => self.config.batch_size,
            wish => wish.min(self.config.batch_size),
        };
        if self.requests >= size_limit {
            self.close(out);
        }
        while let Some((request, body)) = requests.clone().next() {
            if self.waiting_bytes >= self.config.limits.waiting_bytes {
                return out.count(Event::RequestsDropped);
            } else if request.operation == operation::RUN {
                requests.next();
                self.add_run((client, size_limit), *request, Run::new(body), out);
            } else {
                self.start_group(client, size_limit);
                self.fill(&mut requests);
                self.close_if_full(out);
            }
        }
    }

    /// A batch holds as many commands with runs as without, so a run is cut where one ends.
    fn add_run(
        &mut self,
        (client, size_limit): (u64, usize),
        mut request: Request,
        mut run: Run<'_>,
        out: &mut Outbox,
    ) {
        // Replicas of the first level would pass over it.
        if !self.config.has_runs() {
            return out.count(Event::CommandsRefused);
        }
        while !run.rest().is_empty() {
            self.start_group(client, size_limit);
            let (all, room, before) = (run.rest(), self.room_bytes(), self.requests);
            while run.next().is_some() {
                self.requests += 1;
                if self.requests >= self.size_limit || all.len() - run.rest().len() >= room {
                    break;
                }
            }
            let taken = &all[..all.len() - run.rest().len()];
            self.has_commands = true;
            self.footprint.request(&request, taken, self.declare);
            Request { length: (taken.len() as u32).into(), ..request }.put(taken, &mut self.value);
            request = request.skip(self.requests - before);
            out.count_many(Event::RunCut, (!run.rest().is_empty()).into());
            self.close_if_full(out);
        }
    }

    fn room_bytes(&self) -> usize {
        self.config.limits.batch_bytes.saturating_sub(self.value.len())
    }

    #[inline]
    fn close_if_full(&mut self, out: &mut Outbox) {
        if self.requests >= self.size_limit || self.room_bytes() == 0 {
            self.close(out);
        }
    }

    /// Makes `client` the sender of the requests that are added next.
    fn start_group(&mut self, client: u64, size_limit: usize) {
        if self.value.is_empty() {
            self.value.resize(self.config.columns() * size_of::<U64>(), 0);
            self.size_limit = size_limit;
        }
        self.size_limit = self.size_limit.min(size_limit);
        if self.group.is_none_or(|(last, _)| last != client) {
            self.end_group();
            self.group = Some((client, self.value.len()));
            self.value.extend_from_slice(Group::default().as_bytes());
        }
    }

    fn end_group(&mut self) {
        if let Some((client, start)) = self.group.take() {
            let (header, requests) = self.value[start..].split_at_mut(size_of::<Group>());
            let group = Group { client: client.into(), length: (requests.len() as u32).into() };
            header.copy_from_slice(group.as_bytes());
        }
    }

    /// Moves requests into the open batch until it is full, or a run comes.
    fn fill(&mut self, requests: &mut Entries<'_, Request>) {
        let (all, room, mut ahead) = (requests.rest(), self.room_bytes(), requests.clone());
        while let Some((request, command)) =
            ahead.next().filter(|(request, _)| request.operation != operation::RUN)
        {
            *requests = ahead.clone();
            self.requests += 1;
            self.has_commands |= matches!(request.operation, operation::COMMAND | operation::RIDE);
            self.footprint.request(request, command, self.declare);
            if self.requests >= self.size_limit || all.len() - requests.rest().len() >= room {
                break;
            }
        }
        append(&mut self.value, &all[..all.len() - requests.rest().len()]);
    }

    fn close(&mut self, out: &mut Outbox) {
        self.end_group();
        out.batch_sizes.record(self.requests as u64);
        let requests = std::mem::take(&mut self.requests);
        out.count_many(Event::RequestBatched, requests);
        let mut bytes = std::mem::replace(&mut self.value, self.pool.take());
        let (value_length, scope) = (bytes.len(), self.footprint.scope());
        out.count_many(Event::BatchUnlisted, (scope != 0).into());
        let reads_time =
            std::mem::take(&mut self.has_commands).then(|| self.footprint.may_read_time());
        self.footprint.encode(&mut bytes);
        self.footprint.clear();
        let batch = Batch { bytes: Payload::new(bytes), value_length, scope, requests, reads_time };
        self.waiting_bytes += batch.weight();
        self.waiting.push_back(batch);
    }

    /// The next batch, if a pipeline that holds these `vertices` and `bytes` has room. A batch that
    /// is not full is closed only for a pipeline that is nearly empty, so no client waits on a timer.
    #[inline]
    pub fn next(&mut self, vertices: usize, bytes: usize, out: &mut Outbox) -> Option<Batch> {
        let limits = &self.config.limits;
        if vertices >= limits.window_vertices || bytes >= limits.window_bytes {
            return None;
        } else if self.waiting.is_empty() && self.requests > 0 && self.is_eager(vertices) {
            self.close(out);
        }
        let lacks_time = self.stamper.as_ref().is_some_and(|stamper| stamper.time.is_none());
        let mut batch =
            self.waiting.pop_front_if(|batch| !lacks_time || batch.reads_time.is_none())?;
        self.waiting_bytes -= batch.weight();
        if let (Some(stamper), Some(reads_time)) = (&mut self.stamper, batch.reads_time.take())
            && let Some(stamp) =
                stamper.stamp(stamper.time?, reads_time, batch.scope == WRITES_EVERYTHING)
        {
            out.count_many(
                Event::TickCarried,
                (stamp.ticks != 0 && batch.scope != WRITES_EVERYTHING).into(),
            );
            batch.add_stamp(&stamp);
        }
        out.count(Event::BatchStarted);
        Some(batch)
    }

    fn is_eager(&self, vertices: usize) -> bool {
        let is_small = self.requests < self.least_requests;
        vertices == 0 || vertices + usize::from(is_small) < self.eager_vertices
    }

    /// Makes `batch` the next one again.
    pub fn put_back(&mut self, batch: Batch) {
        self.waiting_bytes += batch.weight();
        self.waiting.push_front(batch);
    }
}
