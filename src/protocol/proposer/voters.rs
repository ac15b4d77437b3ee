//! Chooses the acceptors that a proposer asks.

use bpaxos_wire::ids::{Instance, Role, mask_of, members};

use super::room::Room;
use crate::protocol::support::delays::{Delay, ENDLESS_US, is_slower};
use crate::protocol::support::peers::Peers;
use crate::protocol::{Config, Delays, Event, Micros, Outbox};

#[derive(Clone, Debug, Hash)]
pub(super) struct Voters {
    pub peers: Peers,
    pub room: Room,
    delays: Vec<Delay>,
    margin_us: Micros,
    probe_at: Micros,
    is_probe_due: bool,
}

impl Voters {
    pub fn new(me: Instance, config: &Config) -> Voters {
        Voters {
            peers: Peers::quorum(config, me, Role::Acceptor),
            room: Room::new(config),
            delays: vec![Delay::default(); config.membership.count(Role::Acceptor)],
            margin_us: config.timing.margin_us(),
            probe_at: 0,
            is_probe_due: false,
        }
    }

    pub fn on_delays(&mut self, delays: &Delays, now: Micros) {
        self.peers.on_delays(delays, now);
        for (index, delay) in (0..).zip(&mut self.delays) {
            *delay = delays.of(Role::Acceptor, index).unwrap_or_default();
        }
        if now >= self.probe_at {
            (self.is_probe_due, self.probe_at) = (true, now + delays.timing.idle_us);
        }
    }

    pub fn review(&mut self, now: Micros, config: &Config) {
        self.peers.pardon(now);
        self.room.review(&self.peers, now, config);
    }

    /// The mask of the acceptors to ask, normally the proposer's and the leader's. The route passes the
    /// leader's node anyway, so its distance costs nothing. The third takes the place of one that is
    /// clearly slower. All are asked if the leader's is far away, or if the cluster is not thrifty.
    pub fn for_short_route(&self, [own, leaders]: [u8; 2], config: &Config) -> u64 {
        let cost_us = |index: u8| match self.delays[usize::from(index)] {
            _ if !self.peers.is_trusted(index) => ENDLESS_US,
            delay if index == leaders => delay.jitter_us + delay.disk_us,
            delay => delay.network_us() + delay.disk_us,
        };
        let (third, mut pair) = (3 - own - leaders, [own, leaders]);
        pair.sort_by_key(|&index| cost_us(index));
        let [faster, slower] = pair;
        let distance_us = |index: u8| self.delays[usize::from(index)].distance_us;
        // Other columns may wait for this vertex, and should not wait for a node that is much farther away.
        let is_remote = distance_us(leaders) > 2 * cost_us(third) + config.timing.progress_us;
        if is_slower(cost_us(slower), cost_us(third).max(cost_us(faster)), self.margin_us)
            && config.is_thrifty
        {
            1 << faster | 1 << third
        } else if is_remote || !config.is_thrifty {
            0b111
        } else {
            1 << faster | 1 << slower
        }
    }

    /// Those to ask for the next vertex: the `wanted` ones, unless logs are short of room. Now and then
    /// the slow ones are asked too, and not waited for.
    #[inline]
    pub fn ask(&mut self, wanted: u64, out: &mut Outbox) -> u64 {
        let probed =
            if std::mem::take(&mut self.is_probe_due) { self.slow_disks(wanted) } else { 0 };
        out.count_many(Event::AcceptorProbed, probed.count_ones() as usize);
        self.room.voters.unwrap_or(wanted | probed)
    }

    /// Those whose disk was slower than all `wanted` when it was last used. Only a vote can show that it no
    /// longer is.
    fn slow_disks(&self, wanted: u64) -> u64 {
        let disk_us = |index: u8| self.delays[usize::from(index)].disk_us;
        let wanted_us = members(wanted).map(disk_us).max().unwrap_or(0);
        let is_slow = |index: &u8| is_slower(disk_us(*index), wanted_us, self.margin_us);
        mask_of(members(self.peers.trusted()).filter(is_slow))
    }
}
