//! Runs of reads that share one query, and their replies.
//!
//! A run sees one state, and all its replies travel in one frame. So a client never mixes the replies
//! of two attempts.

use bpaxos_wire::message::Results;
use bpaxos_wire::request::{Entries, Entry, Group, Reply, Request, status};
use zerocopy::IntoBytes;

use crate::machine::{Footprint, Machine};
use crate::protocol::support::config::Limits;
use crate::protocol::{Destination, Event, Outbox};

/// Reads are prefetched so many at a time.
const LOOK_AHEAD: usize = 32;

#[derive(Default)]
pub(super) struct Batch {
    /// A group for each run.
    runs: Vec<u8>,
    pub footprint: Footprint,
    /// The frames of replies end to end, and for each its client and where it ends.
    replies: Vec<u8>,
    frames: Vec<(u64, usize)>,
    served: usize,
    result: Vec<u8>,
}

/// The reply that ends a run at `request`.
pub(super) fn ending(request: &Request, status: u8) -> Reply {
    Reply { session: request.session, sequence: request.sequence, length: 0.into(), status }
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.runs.len() + self.replies.len()
    }

    /// `run` is whole requests, and `keys` their footprint.
    pub fn add(&mut self, client: u64, run: &[u8], keys: &Footprint) {
        Group { client: client.into(), length: (run.len() as u32).into() }.put(run, &mut self.runs);
        self.footprint.absorb_reads(keys);
    }

    /// Runs the reads, and keeps their replies. Those that find no room in `room_bytes`, or in their
    /// run's frame, are to be sent again.
    pub fn run(&mut self, machine: &mut dyn Machine, room_bytes: usize, limits: &Limits) {
        self.forget_replies();
        let mut frame_start = 0;
        for (group, run) in Entries::<Group>::new(&self.runs) {
            let (client, run_start) = (group.client.get(), self.replies.len());
            let mut requests = Entries::<Request>::new(run);
            for position in 0.. {
                if position % LOOK_AHEAD == 0 {
                    machine.look_ahead(requests.clone(), LOOK_AHEAD);
                }
                let Some((request, command)) = requests.next() else { break };
                if self.replies.len() >= room_bytes.min(run_start + limits.page_bytes) {
                    ending(request, status::AGAIN).put(&[], &mut self.replies);
                    break;
                }
                self.result.clear();
                machine.run(command, &mut self.result);
                let (status, body) = match self.result.len() <= request.limits().1 {
                    true => (status::OK, &self.result[..]),
                    false => (status::REPLY_TOO_LARGE, &[][..]),
                };
                let length = (body.len() as u32).into();
                Reply { length, ..ending(request, status) }.put(body, &mut self.replies);
                self.served += 1;
            }
            match self.frames.last_mut() {
                Some((last, end))
                    if *last == client && run_start - frame_start < limits.page_bytes =>
                {
                    *end = self.replies.len()
                }
                _ => {
                    frame_start = run_start;
                    self.frames.push((client, self.replies.len()));
                }
            }
        }
    }

    /// For a batch that has to wait: only the bytes in use count towards the limit.
    pub fn free_replies(&mut self) {
        self.forget_replies();
        (self.replies, self.result) = Default::default();
    }

    fn forget_replies(&mut self) {
        self.replies.clear();
        self.frames.clear();
        self.served = 0;
    }

    pub fn send(&self, replica: u8, out: &mut Outbox) {
        out.count_many(Event::ReadServed, self.served);
        let mut start = 0;
        for &(client, end) in &self.frames {
            out.send_to(
                replica,
                Destination::Client(client),
                &Results {},
                &[&self.replies[start..end]],
            );
            start = end;
        }
    }

    /// Sends every run to the log.
    pub fn refuse(&self, replica: u8, out: &mut Outbox) {
        for (group, run) in Entries::<Group>::new(&self.runs) {
            refuse(replica, group.client.get(), run, out);
        }
    }

    /// Empties it for more reads. Returns whether it is small enough to be worth keeping.
    pub fn recycle(&mut self, limits: &Limits) -> bool {
        self.runs.clear();
        self.footprint.clear();
        self.forget_replies();
        self.runs.capacity() + self.replies.capacity() + self.result.capacity()
            <= 2 * limits.page_bytes
    }
}

pub(super) fn refuse(replica: u8, client: u64, run: &[u8], out: &mut Outbox) {
    if let Some((first, _)) = Entries::<Request>::new(run).next() {
        out.count(Event::ReadRefused);
        let reply = ending(first, status::UNSERVED);
        out.send_to(replica, Destination::Client(client), &Results {}, &[reply.as_bytes()]);
    }
}
