//! Chooses which instances of a role to ask.
//!
//! It remembers who was late, so that a dead peer costs one timeout and not one for each command. Of
//! the others it passes over those that are measured to be slow.

use bpaxos_wire::ids::{Instance, Role, first};

use super::config::{Config, Micros};
use super::delays::{Delays, ENDLESS_US, Laggards};

#[derive(Clone, Debug, Hash)]
pub(crate) struct Peers {
    role: Role,
    count: u8,
    /// Preference starts here and wraps around.
    nearest: u8,
    wanted: usize,
    /// Any of these that can be trusted goes before all others.
    favoured: u64,
    reachable: u64,
    silent: u64,
    laggards: Laggards,
    suspected: u64,
    /// The suspects that have spoken since. They are trusted again at `pardon_at`.
    spoken: u64,
    pardon_at: Micros,
    shun_us: Micros,
    picked: u64,
}

impl Peers {
    /// Picks `wanted` instances of `role` for `asker`.
    pub fn new(config: &Config, asker: Instance, role: Role, wanted: usize) -> Peers {
        let mut peers = Peers {
            role,
            count: config.membership.count(role) as u8,
            nearest: config.membership.nearest(asker, role),
            wanted,
            favoured: 0,
            reachable: 0,
            silent: 0,
            laggards: Laggards::default(),
            suspected: 0,
            spoken: 0,
            pardon_at: 0,
            shun_us: config.timing.idle_us,
            picked: 0,
        };
        peers.repick();
        peers
    }

    /// Picks a bare quorum, or everyone if the cluster is not thrifty.
    pub fn quorum(config: &Config, asker: Instance, role: Role) -> Peers {
        let wanted = match config.is_thrifty {
            true => config.membership.quorum(role),
            false => config.membership.count(role),
        };
        Peers::new(config, asker, role, wanted)
    }

    pub fn favouring(self, favoured: u64) -> Peers {
        Peers { favoured, ..self }
    }

    /// The mask of those to ask.
    #[inline]
    pub fn picked(&self) -> u64 {
        self.picked
    }

    pub fn everyone(&self) -> u64 {
        first(self.count.into())
    }

    /// The one to ask, where one is wanted.
    pub fn one(&self) -> u8 {
        self.picked.trailing_zeros() as u8
    }

    /// The mask of those that are reachable and have answered in time.
    pub fn trusted(&self) -> u64 {
        self.reachable & !self.suspected & !self.silent
    }

    /// The mask of those that have no connection, or do not answer on it.
    pub fn missing(&self) -> u64 {
        self.everyone() & (!self.reachable | self.silent)
    }

    pub fn is_trusted(&self, index: u8) -> bool {
        self.trusted() >> index & 1 == 1
    }

    /// Returns whether `peer` is one of these.
    pub fn on_link(&mut self, peer: Instance, is_up: bool) -> bool {
        if peer.role == self.role {
            let bit = 1 << peer.index;
            self.reachable = if is_up { self.reachable | bit } else { self.reachable & !bit };
            self.suspected &= !bit;
            self.repick();
        }
        peer.role == self.role
    }

    pub fn on_delays(&mut self, delays: &Delays, now: Micros) {
        let cost_us = |index: u8| {
            let delay = delays.of(self.role, index)?;
            let disk_us = match self.role {
                Role::Acceptor => delay.disk_us,
                // A proposer is favoured for the acceptor beside it, which syncs while this node's does.
                _ if self.favoured != 0 => delay.disk_us.max(delays.own_disk_us),
                _ => 0,
            };
            Some(delay.network_us() + disk_us)
        };
        let votes = matches!(self.role, Role::Dependency | Role::Acceptor);
        let muted = delays.mask(self.role, |delay| delay.disk_us >= ENDLESS_US);
        self.silent =
            delays.silent(self.role) | muted & if votes { u64::MAX } else { self.favoured };
        // A suspect is asked nothing, so its node's pongs may be its only sign of life.
        self.spoken |= delays.mask(self.role, |delay| !delay.is_silent);
        let among = if self.favoured == 0 { u64::MAX } else { self.favoured };
        let choice = (self.reachable & among, self.silent, self.wanted);
        self.laggards.review(choice, delays.timing.margin_us(), cost_us, now, &delays.timing);
        self.repick();
    }

    #[inline]
    pub fn heard(&mut self, index: u8) {
        self.spoken |= 1 << index;
    }

    /// Those in `mask` did not answer in time.
    pub fn suspect(&mut self, mask: u64, now: Micros) {
        self.suspected |= mask;
        // With too few left to trust, the older suspects get another chance.
        if (self.trusted().count_ones() as usize) < self.wanted {
            self.suspected = mask;
        }
        self.spoken &= !mask;
        self.pardon_at = now + self.shun_us;
        self.repick();
    }

    /// Trusts again those that were only slow.
    pub fn pardon(&mut self, now: Micros) {
        if self.suspected & self.spoken != 0 && now >= self.pardon_at {
            self.suspected &= !self.spoken;
            self.repick();
        }
    }

    fn repick(&mut self) {
        self.picked = 0;
        let (trusted, quick) = (self.trusted(), self.trusted() & !self.laggards.mask);
        let good = [quick & self.favoured, trusted & self.favoured, quick, trusted];
        let rest = [self.reachable & !self.suspected, self.reachable, !self.suspected, u64::MAX];
        for tier in good.into_iter().chain(rest) {
            for step in 0..self.count {
                if (self.picked.count_ones() as usize) < self.wanted {
                    self.picked |= tier & 1 << ((self.nearest + step) % self.count);
                }
            }
        }
    }
}
