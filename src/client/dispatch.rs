//! Chooses the leader for each request, and gathers requests into frames.

use bpaxos_wire::ids::{Instance, Role, members};
use bpaxos_wire::message::Requests;
use bpaxos_wire::request::{ALL_ANSWER, Entry, Request};

use crate::protocol::{Config, Outbox};

/// Leaders take turns in runs of at most this many requests, which keeps their batches large.
const RUN_REQUESTS: usize = 2048;

pub(super) struct Dispatch {
    /// A limit on batches that hold this client's requests, or 0.
    pub batch_size: u32,
    frame_bytes: usize,
    leaders: u64,
    pub suspected: u64,
    replicas: u64,
    all_replicas: u64,
    current: u8,
    /// Leaders that share one column would only fight over it, so the first one gets everything.
    takes_turns: bool,
    run: usize,
    /// The requests of the next frame to each leader.
    staged: Vec<Vec<u8>>,
    pub out: Outbox,
}

impl Dispatch {
    pub fn new(config: &Config, seed: u64) -> Dispatch {
        Dispatch {
            batch_size: 0,
            frame_bytes: config.limits.batch_bytes,
            leaders: 0,
            suspected: 0,
            replicas: 0,
            all_replicas: config.membership.all(Role::Replica),
            current: (seed % config.columns() as u64) as u8,
            takes_turns: config.columns() > 1,
            run: 0,
            staged: vec![Vec::new(); config.membership.count(Role::Leader)],
            out: Outbox::default(),
        }
    }

    pub fn on_link(&mut self, peer: Instance, is_up: bool) {
        let mask = match peer.role {
            Role::Leader => &mut self.leaders,
            Role::Replica => &mut self.replicas,
            _ => return,
        };
        *mask = *mask & !(1 << peer.index) | u64::from(is_up) << peer.index;
        self.suspected &= self.leaders;
    }

    /// Whether a request could be sent, and be answered.
    #[inline]
    pub fn is_connected(&self) -> bool {
        self.leaders != 0 && self.replicas != 0
    }

    /// Shuns the leaders of `mask`. Returns those that are reachable and were trusted until now.
    pub fn suspect(&mut self, mask: u64) -> u64 {
        let fresh = mask & self.leaders & !self.suspected;
        self.suspected |= fresh;
        fresh
    }

    /// The next leader after `last`, among the trusted ones if there are any.
    fn after(&self, last: u8) -> u8 {
        let trusted = self.leaders & !self.suspected;
        let fit = if trusted == 0 { self.leaders } else { trusted };
        members(fit).find(|&leader| leader > last).or(members(fit).next()).unwrap_or(last)
    }

    /// The leader for a request that may go to any.
    #[inline]
    pub fn pick(&mut self) -> u8 {
        if (self.leaders & !self.suspected) >> self.current & 1 == 0 || self.run >= RUN_REQUESTS {
            (self.current, self.run) =
                (self.after(if self.takes_turns { self.current } else { u8::MAX }), 0);
        }
        self.current
    }

    /// A request that was `late` at one leader goes to the next, so that it tries them all in turn.
    pub fn pick_again(&mut self, late: Option<u8>) -> u8 {
        match late {
            Some(leader) => self.after(leader),
            None => self.pick(),
        }
    }

    #[inline(always)]
    pub fn send(&mut self, leader: u8, mut request: Request, command: &[u8], is_repeat: bool) {
        if is_repeat || self.replicas != self.all_replicas {
            request.flags = ALL_ANSWER;
        }
        self.run += 1;
        let staged = &mut self.staged[usize::from(leader)];
        request.put(command, staged);
        if staged.len() >= self.frame_bytes {
            self.seal(leader);
        }
    }

    /// A leader answers an empty frame only if the log is nearly full.
    pub fn ask_for_notice(&mut self) {
        self.out.send_all(0, self.leaders, &Requests::default(), &[]);
    }

    fn seal(&mut self, leader: u8) {
        let staged = &mut self.staged[usize::from(leader)];
        if !staged.is_empty() {
            self.out.send(0, leader, &Requests { batch_size: self.batch_size.into() }, &[staged]);
            staged.clear();
        }
    }

    /// Moves all requests to the outbox. The next ones go to another leader.
    pub fn flush(&mut self) {
        (0..self.staged.len() as u8).for_each(|leader| self.seal(leader));
        if self.run > 0 {
            self.run = RUN_REQUESTS;
        }
    }
}
