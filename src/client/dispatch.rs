//! Chooses the leader for each request and the replica for each read, and gathers them into frames.

use bpaxos_wire::ids::{Instance, InstanceSet, Role, members};
use bpaxos_wire::message::{Reads, Requests};
use bpaxos_wire::request::{ALL_ANSWER, Entry, Request, Run};
use zerocopy::IntoBytes;

use super::stalls::Stalls;
use crate::protocol::support::config::Timing;
use crate::protocol::support::delays::Laggards;
use crate::protocol::{Config, Delays, Micros, Outbox};

/// Leaders take turns after at most this many commands, which keeps their batches large.
const TURN_COMMANDS: usize = 2048;

/// Which instances of a role are worth sharing the work out to.
#[derive(Default)]
struct Nearness {
    /// Those that the client reaches without a network.
    local: u64,
    distant: Laggards,
    silent: u64,
}

impl Nearness {
    fn review(
        &mut self,
        role: Role,
        reachable: u64,
        delays: &Delays,
        margin_us: Micros,
        now: Micros,
    ) {
        self.silent = delays.silent(role);
        let cost_us = |index: u8| Some(delays.of(role, index)?.network_us());
        let choice = (reachable, self.silent, 1);
        self.distant.review(choice, margin_us, cost_us, now, &delays.timing);
    }

    /// The best of `trusted`, or else all that are `reachable`.
    #[inline]
    fn best(&self, trusted: u64, reachable: u64) -> u64 {
        let heard = trusted & !self.silent;
        let tiers = [heard & self.local, heard & !self.distant.mask, heard, trusted];
        tiers.into_iter().find(|&mask| mask != 0).unwrap_or(reachable)
    }
}

/// The next of `mask` after `last`.
fn next_in(mask: u64, last: u8) -> Option<u8> {
    members(mask).find(|&index| index > last).or(members(mask).next())
}

pub(super) struct Dispatch {
    /// A limit on batches that hold this client's requests, or 0.
    pub batch_size: u32,
    /// Whether the leaders take runs. That goes by the epoch, so one leader tells for all.
    pub has_runs: bool,
    /// Those that every request gets.
    pub flags: u8,
    frame_bytes: usize,
    leaders: u64,
    pub suspected: u64,
    replicas: u64,
    all_replicas: u64,
    current: u8,
    /// Leaders that share one column would only fight over it, so the first one gets everything.
    takes_turns: bool,
    /// The commands that the current leader has had in its turn.
    in_turn: usize,
    /// The requests of the next frame to each leader.
    staged: Vec<Vec<u8>>,
    near_leaders: Nearness,
    pub stalls: Stalls,
    /// The replicas that take reads, and those of them that have lately failed one.
    readers: u64,
    shunned_readers: u64,
    shunned_until: Micros,
    shun_us: Micros,
    near_readers: Nearness,
    /// The replica that has the reads of this turn, their frame, and where its last run starts.
    reader: u8,
    staged_reads: Vec<u8>,
    run_start: usize,
    pub out: Outbox,
}

impl Dispatch {
    pub fn new(config: &Config, local: InstanceSet, seed: u64) -> Dispatch {
        let nearness = |role| Nearness { local: local.mask(role), ..Nearness::default() };
        Dispatch {
            batch_size: 0,
            has_runs: false,
            flags: 0,
            frame_bytes: config.limits.batch_bytes,
            leaders: 0,
            suspected: 0,
            replicas: 0,
            all_replicas: config.membership.all(Role::Replica),
            current: (seed % config.columns() as u64) as u8,
            takes_turns: config.columns() > 1,
            in_turn: 0,
            staged: vec![Vec::new(); config.membership.count(Role::Leader)],
            near_leaders: nearness(Role::Leader),
            stalls: Stalls::new(config.membership.count(Role::Leader)),
            readers: 0,
            shunned_readers: 0,
            shunned_until: 0,
            shun_us: config.timing.idle_us,
            near_readers: nearness(Role::Replica),
            reader: seed as u8 % 64,
            staged_reads: Vec::new(),
            run_start: 0,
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
        self.readers &= self.replicas;
    }

    pub fn add_reader(&mut self, replica: u8) {
        self.readers |= 1 << replica;
    }

    pub fn has_readers(&self) -> bool {
        self.readers != 0
    }

    /// Those within `margin_us` of the nearest share the work.
    pub fn on_delays(&mut self, delays: &Delays, margin_us: Micros, now: Micros) {
        self.near_leaders.review(Role::Leader, self.leaders, delays, margin_us, now);
        self.near_readers.review(Role::Replica, self.readers, delays, margin_us, now);
    }

    /// Whether `leader` does not answer pings, and another does.
    pub fn is_silent(&self, leader: u8) -> bool {
        self.near_leaders.silent >> leader & 1 == 1 && self.leaders & !self.near_leaders.silent != 0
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

    #[inline]
    fn best_leaders(&self, left_out: u64) -> u64 {
        let best = self.near_leaders.best(self.leaders & !self.suspected & !left_out, self.leaders);
        Some(best & !self.stalls.left_out).filter(|&steady| steady != 0).unwrap_or(best)
    }

    pub fn on_sweep(&mut self, now: Micros, timing: &Timing) {
        self.stalls.on_sweep(self.best_leaders(0), now, timing);
    }

    /// The leader for a request that may go to any.
    #[inline]
    pub fn pick(&mut self) -> u8 {
        let is_trusted = (self.leaders & !self.suspected) >> self.current & 1 == 1;
        match is_trusted && (1..TURN_COMMANDS).contains(&self.in_turn) {
            true => self.current,
            false => self.pick_anew(),
        }
    }

    fn pick_anew(&mut self) -> u8 {
        let best = self.best_leaders(0);
        if best >> self.current & 1 == 0 || self.in_turn >= TURN_COMMANDS {
            let next = next_in(best, if self.takes_turns { self.current } else { u8::MAX });
            (self.current, self.in_turn) = (next.unwrap_or(self.current), 0);
        }
        self.current
    }

    /// A request that was `late` at one leader goes to the next, so that it tries them all in turn.
    pub fn pick_again(&mut self, late: Option<u8>) -> u8 {
        match late {
            Some(leader) => next_in(self.best_leaders(1 << leader), leader).unwrap_or(leader),
            None => self.pick(),
        }
    }

    #[inline]
    fn flags_for(&self, is_repeat: bool) -> u8 {
        self.flags | if is_repeat || self.replicas != self.all_replicas { ALL_ANSWER } else { 0 }
    }

    #[inline(always)]
    pub fn send(&mut self, leader: u8, mut request: Request, command: &[u8], is_repeat: bool) {
        request.flags = self.flags_for(is_repeat);
        self.in_turn += 1;
        let staged = &mut self.staged[usize::from(leader)];
        request.put(command, staged);
        if staged.len() >= self.frame_bytes {
            self.seal(leader);
        }
    }

    /// Sends `count` new `commands` under one header.
    #[inline]
    pub fn send_run<'a>(
        &mut self,
        leader: u8,
        (mut request, count): (Request, usize),
        commands: impl Iterator<Item = &'a [u8]>,
    ) {
        request.flags = self.flags_for(false);
        let staged = &mut self.staged[usize::from(leader)];
        let (header_at, run_at) = (staged.len(), staged.len() + size_of::<Request>());
        staged.resize(run_at, 0);
        commands.for_each(|command| Run::put(command, staged));
        request.length = ((staged.len() - run_at) as u32).into();
        staged[header_at..run_at].copy_from_slice(request.as_bytes());
        self.in_turn += count;
        if staged.len() >= self.frame_bytes {
            self.seal(leader);
        }
    }

    /// The replica for the next run of reads, if any takes them. They take turns by the frame.
    #[inline]
    pub fn pick_reader(&mut self, now: Micros) -> Option<u8> {
        if self.staged_reads.len() >= self.frame_bytes {
            self.seal_reads();
        }
        self.run_start = self.staged_reads.len();
        if self.run_start == 0 {
            let shunned = if now < self.shunned_until { self.shunned_readers } else { 0 };
            let heard = self.heard_readers();
            self.reader = next_in(self.near_readers.best(heard & !shunned, heard), self.reader)?;
        }
        Some(self.reader)
    }

    /// Adds a read to the run that [`Dispatch::pick_reader`] has begun. Returns whether that has room left.
    #[inline]
    pub fn send_read(&mut self, request: Request, command: &[u8]) -> bool {
        Request { flags: self.flags, ..request }.put(command, &mut self.staged_reads);
        self.staged_reads.len() - self.run_start < self.frame_bytes
    }

    pub fn shun_reader(&mut self, replica: u8, now: Micros) {
        let still = if now < self.shunned_until { self.shunned_readers } else { 0 };
        (self.shunned_readers, self.shunned_until) = (still | 1 << replica, now + self.shun_us);
    }

    /// Those that answer pings, or else all that have a connection.
    fn heard_readers(&self) -> u64 {
        Some(self.readers & !self.near_readers.silent)
            .filter(|&heard| heard != 0)
            .unwrap_or(self.readers)
    }

    pub fn is_reader_connected(&self, replica: u8) -> bool {
        self.readers >> replica & 1 == 1
    }

    /// Whether `replica` does not answer pings, and another does.
    pub fn is_reader_silent(&self, replica: u8) -> bool {
        self.heard_readers() >> replica & 1 == 0
    }

    fn seal_reads(&mut self) {
        if !self.staged_reads.is_empty() {
            self.out.send(0, self.reader, &Reads {}, &[&self.staged_reads]);
            self.staged_reads.clear();
        }
    }

    /// A leader answers an empty frame only if the log is nearly full.
    pub fn ask_for_notice(&mut self) {
        self.out.send_all(0, self.leaders, &Requests::default(), &[]);
    }

    fn seal(&mut self, leader: u8) {
        let staged = &mut self.staged[usize::from(leader)];
        if !staged.is_empty() {
            let to = (Instance { role: Role::Leader, index: leader }.into(), leader);
            self.out.send_buffer(0, to, &Requests { batch_size: self.batch_size.into() }, staged);
        }
    }

    /// Moves all requests to the outbox. The next ones go to another leader.
    pub fn flush(&mut self) {
        (0..self.staged.len() as u8).for_each(|leader| self.seal(leader));
        self.seal_reads();
        if self.in_turn > 0 {
            self.in_turn = TURN_COMMANDS;
        }
    }
}
