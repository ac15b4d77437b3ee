//! What a proposer knows of the replicas: who is fit to answer clients, and how far they have come.

use bpaxos_wire::U64;
use bpaxos_wire::ids::{Instance, Role};

use crate::protocol::support::delays::Laggards;
use crate::protocol::{Config, Delays, Micros, NEVER};

#[derive(Clone, Debug, Hash)]
pub(super) struct Audience {
    reachable: u64,
    silent: u64,
    /// Those that are much farther away than the nearest.
    distant: Laggards,
    patience_us: Micros,
    /// Those that have said that they are behind.
    unfit: u64,
    /// For each replica, when it was first sent a vertex after its last sign of life.
    owes_since: Vec<Micros>,
    /// Whether every replica owes a sign of life, so that `owes_since` is up to date.
    all_owe: bool,
    fit: u64,
    repliers: u64,
    /// With a single column, the leader's own replica answers all clients.
    preferred: u64,
    /// For each column, the most that any replica has executed.
    pub executed: Vec<u64>,
}

impl Audience {
    pub fn new(me: Instance, config: &Config) -> Audience {
        Audience {
            reachable: 0,
            silent: 0,
            distant: Laggards::default(),
            patience_us: config.timing.recovery_us,
            fit: 0,
            unfit: 0,
            owes_since: vec![NEVER; config.membership.count(Role::Replica)],
            all_owe: false,
            repliers: 1,
            preferred: if config.columns() == 1 {
                1 << config.membership.nearest(me, Role::Replica)
            } else {
                u64::MAX
            },
            executed: vec![0; config.columns()],
        }
    }

    pub fn on_link(&mut self, replica: u8, is_up: bool) {
        self.reachable = self.reachable & !(1 << replica) | u64::from(is_up) << replica;
    }

    pub fn on_delays(&mut self, delays: &Delays, now: Micros) {
        (self.silent, self.patience_us) = (delays.silent(Role::Replica), delays.timing.recovery_us);
        let cost_us = |replica: u8| Some(delays.of(Role::Replica, replica)?.network_us());
        // The margin is wide, as sharing the replies out is worth more than a little time.
        self.distant.review(
            (self.reachable, self.silent, 1),
            delays.timing.progress_us,
            cost_us,
            now,
            &delays.timing,
        );
    }

    /// The mask of those that its announcements are likely to reach.
    pub fn heard(&self) -> u64 {
        self.reachable & !self.silent
    }

    pub fn on_progress(&mut self, replica: u8, is_serving: bool, executed: &[U64]) {
        self.unfit = self.unfit & !(1 << replica) | u64::from(!is_serving) << replica;
        self.owes_since[usize::from(replica)] = NEVER;
        self.all_owe = false;
        for (most, count) in self.executed.iter_mut().zip(executed) {
            *most = (*most).max(count.get());
        }
    }

    /// Decides who answers clients from now on.
    pub fn review(&mut self, now: Micros) {
        let live = (self.owes_since.iter().enumerate())
            .filter(|(_, since)| now.saturating_sub(**since) < self.patience_us)
            .fold(0, |mask, (replica, _)| mask | 1 << replica);
        let reachable = self.reachable;
        let fit = self.heard() & live & !self.unfit;
        let near = fit & self.preferred & !self.distant.mask;
        let tiers = [near, fit, reachable & live, reachable];
        self.fit = fit;
        self.repliers = tiers.into_iter().find(|&mask| mask != 0).unwrap_or(1);
    }

    /// A vertex is being announced, so each replica owes a sign of life.
    #[inline]
    pub fn on_announced(&mut self, now: Micros) {
        if !std::mem::replace(&mut self.all_owe, true) {
            self.owes_since.iter_mut().for_each(|since| *since = (*since).min(now));
        }
    }

    /// The replica that answers the clients of a vertex. They take turns.
    #[inline]
    pub fn replier(&self, turn: u64) -> u8 {
        let place = turn as u32 % self.repliers.count_ones();
        (0..place).fold(self.repliers, |mask, _| mask & (mask - 1)).trailing_zeros() as u8
    }

    pub fn is_fit(&self, replica: u8) -> bool {
        self.fit >> replica & 1 == 1
    }
}
