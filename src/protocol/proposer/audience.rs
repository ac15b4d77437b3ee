//! What a proposer knows of the replicas: who is fit to answer clients, and how far they have come.

use bpaxos_wire::U64;
use bpaxos_wire::ids::{Instance, Role};

use crate::protocol::{Config, Micros, NEVER};

#[derive(Clone, Debug, Hash)]
pub(super) struct Audience {
    reachable: u64,
    /// Those that have said that they are behind.
    unfit: u64,
    /// For each replica, when it was first sent a vertex after its last sign of life.
    owes_since: Vec<Micros>,
    /// Whether every replica owes one, so that `owes_since` is up to date.
    all_owe: bool,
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

    pub fn on_progress(&mut self, replica: u8, is_serving: bool, executed: &[U64]) {
        self.unfit = self.unfit & !(1 << replica) | u64::from(!is_serving) << replica;
        self.owes_since[usize::from(replica)] = NEVER;
        self.all_owe = false;
        for (most, count) in self.executed.iter_mut().zip(executed) {
            *most = (*most).max(count.get());
        }
    }

    /// Decides who answers clients from now on.
    pub fn review(&mut self, now: Micros, config: &Config) {
        let live = (self.owes_since.iter().enumerate())
            .filter(|(_, since)| now.saturating_sub(**since) < config.timing.recovery_us)
            .fold(0, |mask, (replica, _)| mask | 1 << replica);
        let reachable = self.reachable;
        let fit = reachable & live & !self.unfit;
        let tiers = [fit & self.preferred, fit, reachable & live, reachable];
        self.repliers = tiers.into_iter().find(|&mask| mask != 0).unwrap_or(1);
    }

    /// The replica that answers the clients of a vertex that is being announced. They take turns.
    #[inline]
    pub fn replier(&mut self, turn: u64, now: Micros) -> u8 {
        if !std::mem::replace(&mut self.all_owe, true) {
            self.owes_since.iter_mut().for_each(|since| *since = (*since).min(now));
        }
        let place = turn as u32 % self.repliers.count_ones();
        (0..place).fold(self.repliers, |mask, _| mask & (mask - 1)).trailing_zeros() as u8
    }
}
