//! Copies a checkpoint from another replica, one piece at a time.

use bpaxos_wire::ids::{Instance, Role, members};
use bpaxos_wire::message::{Chunk, ChunkRequest};

use super::jobs::Job;
use crate::protocol::support::retry::Retry;
use crate::protocol::{Config, Event, Micros, NEVER, Outbox};

#[derive(PartialEq)]
enum Step {
    Idle,
    Ask,
    Asked,
    Storing,
}

pub(super) struct Transfer {
    replica: u8,
    step: Step,
    source: u8,
    request: ChunkRequest,
    reachable: u64,
    pub retry: Retry,
    /// After a failure, such as a full disk, the next attempt waits until then.
    rest_until: Micros,
}

impl Transfer {
    pub fn new(replica: u8, config: &Config) -> Transfer {
        Transfer {
            replica,
            step: Step::Idle,
            source: replica,
            request: ChunkRequest::default(),
            reachable: 0,
            retry: Retry::new(config.timing.retry_us),
            rest_until: 0,
        }
    }

    pub fn on_link(&mut self, peer: Instance, is_up: bool) {
        if peer.role == Role::Replica {
            self.reachable = self.reachable & !(1 << peer.index) | u64::from(is_up) << peer.index;
        }
    }

    pub fn on_chunk(
        &mut self,
        from: u8,
        chunk: &Chunk,
        bytes: &[u8],
        out: &mut Outbox,
    ) -> Option<Job> {
        let follows_on =
            chunk.checkpoint == self.request.checkpoint && chunk.offset == self.request.offset;
        let is_newer = chunk.checkpoint > self.request.checkpoint && chunk.offset == 0;
        if self.step != Step::Asked || from != self.source || !(follows_on || is_newer) {
            return None;
        }
        if is_newer && self.request.offset != 0 {
            out.count(Event::TransferRestarted);
        }
        let offset = chunk.offset + bytes.len() as u64;
        self.request = ChunkRequest { checkpoint: chunk.checkpoint, offset };
        self.step = Step::Storing;
        self.retry.reset();
        Some(Job::Receive { chunk: *chunk, bytes: bytes.to_vec() })
    }

    pub fn is_storing(&self) -> bool {
        self.step == Step::Storing
    }

    pub fn on_stored(&mut self) {
        self.step = Step::Ask;
    }

    /// The next transfer starts no earlier than `rest_until`.
    pub fn finish(&mut self, rest_until: Micros) {
        self.step = Step::Idle;
        self.rest_until = rest_until;
    }

    /// `sources` is the mask of the replicas with a checkpoint that this one needs, if any.
    pub fn end_turn(&mut self, sources: u64, now: Micros, out: &mut Outbox) -> Micros {
        if self.is_storing() {
            return NEVER;
        }
        let is_lost = self.reachable >> self.source & 1 == 0 && sources & self.reachable != 0;
        if sources >> self.source & 1 == 0 || is_lost || self.retry.is_hopeless() {
            self.step = Step::Idle;
        }
        if self.step == Step::Idle {
            self.retry.reset();
            if now < self.rest_until {
                return self.rest_until;
            }
            // Two replicas' files differ in their bytes, so a new source means a new start.
            let fit =
                if sources & self.reachable == 0 { sources } else { sources & self.reachable };
            let after_last = members(fit).find(|&replica| replica > self.source);
            let Some(source) = after_last.or(members(fit).next()) else { return NEVER };
            (self.source, self.request, self.step) = (source, ChunkRequest::default(), Step::Ask);
        }
        if self.retry.poll(true, now) || self.step == Step::Ask {
            self.step = Step::Asked;
            out.send(self.replica, self.source, &self.request, &[]);
        }
        self.retry.due()
    }
}
