//! Chooses the acceptors that a proposer asks.

use bpaxos_wire::ids::{Instance, Role, members};

use super::room::Room;
use crate::protocol::support::delays::{Delay, ENDLESS_US, is_slower};
use crate::protocol::support::peers::Peers;
use crate::protocol::{Config, Delays, Event, Micros, Outbox};

#[derive(Clone, Debug, Hash)]
pub(super) struct Voters {
    pub peers: Peers,
    pub room: Room,
    delays: Vec<Delay>,
    /// Those whose disk was slow when it was last used. Only a vote can show that it no longer is.
    slow_disks: u64,
    probe_at: Micros,
    is_probe_due: bool,
}

impl Voters {
    pub fn new(me: Instance, config: &Config) -> Voters {
        Voters {
            peers: Peers::quorum(config, me, Role::Acceptor),
            room: Room::new(config),
            delays: vec![Delay::default(); config.membership.count(Role::Acceptor)],
            slow_disks: 0,
            probe_at: 0,
            is_probe_due: false,
        }
    }

    pub fn on_delays(&mut self, delays: &Delays, now: Micros) {
        self.peers.on_delays(delays, now);
        for (index, delay) in (0..).zip(&mut self.delays) {
            *delay = delays.of(Role::Acceptor, index).unwrap_or_default();
        }
        let is_slow = |index: &u8| {
            (delays.timing.margin_us()..ENDLESS_US)
                .contains(&self.delays[usize::from(*index)].disk_us)
        };
        self.slow_disks =
            members(self.peers.trusted()).filter(is_slow).fold(0, |mask, one| mask | 1 << one);
        if now >= self.probe_at {
            (self.is_probe_due, self.probe_at) = (true, now + delays.timing.idle_us);
        }
    }

    pub fn review(&mut self, now: Micros, config: &Config) {
        self.peers.pardon(now);
        self.room.review(&self.peers, now, config);
    }

    /// The three acceptors less one. The vote of the leader's own is on the way to the client anyway, so
    /// its distance costs nothing. The third is asked only in place of one that is clearly slower.
    pub fn for_short_route(&self, [own, leaders]: [u8; 2], config: &Config) -> u64 {
        let cost_us = |index: u8| match self.delays[usize::from(index)] {
            _ if !self.peers.is_trusted(index) => ENDLESS_US,
            delay if index == leaders => delay.jitter_us + delay.disk_us,
            delay => delay.network_us() + delay.disk_us,
        };
        let (third, slower) =
            (3 - own - leaders, std::cmp::max_by_key(own, leaders, |&one| cost_us(one)));
        match config.is_thrifty {
            false => 0b111,
            true if is_slower(cost_us(slower), cost_us(third), config.timing.margin_us()) => {
                0b111 & !(1 << slower)
            }
            true => 0b111 & !(1 << third),
        }
    }

    /// Those to ask for the next vertex: the `wanted` ones, unless logs are short of room. Now and then
    /// the slow ones are asked too, and not waited for.
    #[inline]
    pub fn ask(&mut self, wanted: u64, out: &mut Outbox) -> u64 {
        let probed = self.slow_disks & !wanted;
        match self.room.voters {
            Some(voters) => voters,
            None if probed != 0 && std::mem::take(&mut self.is_probe_due) => {
                out.count(Event::AcceptorProbed);
                wanted | probed
            }
            None => wanted,
        }
    }
}
