//! Holds a few requests of a burst back, so that the cache misses for their rows overlap.
//!
//! To the protocol, a request that waits here is one that the network has delayed.

use bpaxos_wire::U32;
use bpaxos_wire::message::{DependencyRequest, Hashes};

/// The first requests of a turn are answered at once, so that a lone one waits for nothing.
const BURST_REQUESTS: usize = 4;

/// It is full at either of these.
const MAX_REQUESTS: usize = 32;
const MAX_HASHES: usize = 64;

#[derive(Clone, Debug, Hash)]
struct Waiting {
    leader: u8,
    request: DependencyRequest,
    /// Those of its reads, its writes and its sessions.
    counts: [u32; 3],
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Backlog {
    in_turn: usize,
    requests: Vec<Waiting>,
    /// The footprints of those requests, end to end.
    hashes: Vec<U32>,
}

impl Backlog {
    /// Counts a request, and returns whether it is part of a burst.
    #[inline]
    pub fn is_burst(&mut self) -> bool {
        self.in_turn += 1;
        self.in_turn > BURST_REQUESTS
    }

    pub fn end_turn(&mut self) {
        self.in_turn = 0;
    }

    /// Returns whether it is full now.
    #[inline]
    pub fn push(&mut self, leader: u8, request: &DependencyRequest, hashes: Hashes<'_>) -> bool {
        let lists = [hashes.reads, hashes.writes, hashes.sessions];
        // The lists are too short for a call of `memcpy` to pay.
        lists.into_iter().flatten().for_each(|hash| self.hashes.push(*hash));
        let counts = lists.map(|list| list.len() as u32);
        self.requests.push(Waiting { leader, request: *request, counts });
        self.requests.len() >= MAX_REQUESTS || self.hashes.len() >= MAX_HASHES
    }

    /// Passes on each request with its leader, oldest first.
    #[inline]
    pub fn drain(&mut self, mut answer: impl FnMut(u8, &DependencyRequest, Hashes<'_>)) {
        let mut rest = &self.hashes[..];
        for Waiting { leader, request, counts } in &self.requests {
            let [reads, writes, sessions] =
                counts.map(|count| rest.split_off(..count as usize).expect("it was pushed"));
            answer(*leader, request, Hashes { reads, writes, sessions });
        }
        self.requests.clear();
        self.hashes.clear();
    }
}
