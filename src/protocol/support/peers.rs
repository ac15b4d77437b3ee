//! Chooses which instances of a role to ask.
//!
//! It remembers who was slow, so that a dead peer costs one timeout and not one for each command.

use bpaxos_wire::ids::{Instance, Role, first};

use super::config::{Config, Micros};

#[derive(Clone, Debug, Hash)]
pub(crate) struct Peers {
    role: Role,
    count: u8,
    /// Preference starts here and wraps around.
    nearest: u8,
    wanted: usize,
    reachable: u64,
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
            reachable: 0,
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
        self.reachable & !self.suspected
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

    #[inline]
    pub fn heard(&mut self, index: u8) {
        self.spoken |= 1 << index;
    }

    /// Those in `mask` did not answer in time.
    pub fn suspect(&mut self, mask: u64, now: Micros) {
        self.suspected |= mask;
        // With too few left to trust, the older suspects get another chance.
        if ((self.reachable & !self.suspected).count_ones() as usize) < self.wanted {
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
        for tier in [self.reachable & !self.suspected, self.reachable, !self.suspected, u64::MAX] {
            for step in 0..self.count {
                if (self.picked.count_ones() as usize) < self.wanted {
                    self.picked |= tier & 1 << ((self.nearest + step) % self.count);
                }
            }
        }
    }
}
