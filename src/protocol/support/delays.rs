//! How slow each node is, as a [`Gauge`](super::gauge::Gauge) has measured it, and who counts as slow.

use std::sync::Arc;

use bpaxos_wire::ids::{Instance, Role, mask_of, members};
use bpaxos_wire::limits::MAX_INSTANCES;

use super::config::{Config, Micros, Timing};

/// The cost of a peer that does not answer. Sums of it cannot overflow.
pub(crate) const ENDLESS_US: Micros = 1 << 48;
/// A peer that was found slow is passed over for this many idle beats, however it looks meanwhile.
pub(crate) const HOLD_BEATS: u64 = 4;
/// One more batch may be in flight for each so much of a round trip, up to the count.
const DISTANCE_PER_BATCH_US: Micros = 2000;
const MAX_DISTANT_BATCHES: u64 = 60;

#[derive(Clone, Copy, Debug, Default, Hash)]
pub(crate) struct Delay {
    /// The shortest recent round trip.
    pub distance_us: Micros,
    /// What the slow ones took on top of that, if they are many and much slower, as under loss.
    pub jitter_us: Micros,
    /// A sync of its acceptor.
    pub disk_us: Micros,
    /// It has owed an answer for too long.
    pub is_silent: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Delays {
    pub config: Arc<Config>,
    /// The timeouts that suit these delays.
    pub timing: Timing,
    /// By node. None for one that is unreachable, or has yet to be measured.
    pub nodes: Vec<Option<Delay>>,
    /// A sync of the acceptor on the node that has measured them.
    pub own_disk_us: Micros,
}

impl Delay {
    pub fn network_us(&self) -> Micros {
        self.distance_us + self.jitter_us
    }
}

impl Delays {
    pub fn of(&self, role: Role, index: u8) -> Option<Delay> {
        self.nodes[self.config.membership.node_of(Instance { role, index })]
    }

    /// The mask of the instances of `role` whose delay is known, and `holds`.
    pub fn mask(&self, role: Role, holds: impl Fn(Delay) -> bool) -> u64 {
        let all = members(self.config.membership.all(role));
        mask_of(all.filter(|&index| self.of(role, index).is_some_and(&holds)))
    }

    pub fn silent(&self, role: Role) -> u64 {
        self.mask(role, |delay| delay.is_silent)
    }

    /// How many batches may be in flight before one that is not full waits for another to end. Over a
    /// long link that wait would add a good part of a round trip.
    pub fn eager_batches(&self) -> usize {
        let heard = self.nodes.iter().flatten().filter(|delay| !delay.is_silent);
        let farthest_us = heard.map(|delay| delay.distance_us).max().unwrap_or(0);
        self.config.limits.eager_vertices
            + (farthest_us / DISTANCE_PER_BATCH_US).min(MAX_DISTANT_BATCHES) as usize
    }
}

/// Whether `cost_us` is so far above `best_us` that a change is worth it.
pub(crate) fn is_slower(cost_us: Micros, best_us: Micros, margin_us: Micros) -> bool {
    cost_us > best_us + best_us / 4 + margin_us
}

/// Until when a peer is passed over, and how slow it was.
#[derive(Clone, Copy, Debug, Default, Hash)]
struct Hold {
    until: Micros,
    cost_us: Micros,
}

/// The instances of one role that are clearly slower than enough others, or have lately been silent.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Laggards {
    holds: Vec<Hold>,
    pub mask: u64,
}

impl Laggards {
    /// Leaves `wanted` of those that are `reachable` and not `silent`, if there are so many. `cost_us` is
    /// None for one that is not measured.
    pub fn review(
        &mut self,
        (reachable, silent, wanted): (u64, u64, usize),
        margin_us: Micros,
        cost_us: impl Fn(u8) -> Option<Micros>,
        now: Micros,
        timing: &Timing,
    ) {
        let (candidates, until) = (reachable & !silent, now + HOLD_BEATS * timing.idle_us);
        self.holds
            .resize(self.holds.len().max(64 - reachable.leading_zeros() as usize), Hold::default());
        for (index, hold) in (0..).zip(&mut self.holds) {
            *hold = if now < hold.until { *hold } else { Hold::default() };
            hold.until = if (reachable & silent) >> index & 1 == 1 { until } else { hold.until };
        }
        // A peer may look fast only because it is spared, so it counts as no better than it was.
        let judged =
            |index: u8| Some((index, cost_us(index)?.max(self.holds[usize::from(index)].cost_us)));
        let mut places = [(0, 0); MAX_INSTANCES];
        let count = (places.iter_mut().zip(members(candidates).filter_map(judged)))
            .map(|(place, cost)| *place = cost)
            .count();
        let costs = &places[..count];
        let is_enough =
            |limit: &Micros| costs.iter().filter(|(_, us)| us <= limit).count() >= wanted;
        let best_us = costs.iter().map(|&(_, us)| us).filter(is_enough).min().unwrap_or(ENDLESS_US);
        let is_slow = |us: Micros| is_slower(us, best_us, margin_us);
        for (index, cost_us) in
            members(candidates).filter_map(|index| Some((index, cost_us(index)?)))
        {
            if is_slow(cost_us) {
                self.holds[usize::from(index)] = Hold { until, cost_us };
            }
        }
        self.mask = mask_of(
            members(candidates).filter(|&index| now < self.holds[usize::from(index)].until),
        );
        if ((candidates & !self.mask).count_ones() as usize) < wanted {
            let slow =
                mask_of(costs.iter().filter(|&&(_, us)| is_slow(us)).map(|&(index, _)| index));
            members(self.mask & !slow)
                .for_each(|index| self.holds[usize::from(index)] = Hold::default());
            self.mask &= slow;
        }
    }
}

#[test]
fn a_slow_peer_is_passed_over_for_a_while_unless_another_is_clearly_slower_than_it_was() {
    let (mut laggards, timing) = (Laggards::default(), Timing::new(60_000));
    let mut review = |costs: [Micros; 3], silent, now| {
        laggards.review(
            (0b111, silent, 2),
            2000,
            |index| Some(costs[usize::from(index)]),
            now,
            &timing,
        );
        laggards.mask
    };
    assert_eq!(review([0, 2300, 300], 0, 0), 0, "within the margin");
    assert_eq!(review([0, 90_000, 80_000], 0, 0), 0, "within a quarter");
    assert_eq!(review([0, 15_000, 300], 0, 0), 0b010);
    assert_eq!(review([0, 300, 300], 0, 3_999_999), 0b010);
    assert_eq!(review([0, 300, 300], 0, 4_000_000), 0);
    assert_eq!(review([0, 15_000, 300], 0, 5_000_000), 0b010);
    assert_eq!(review([0, 300, 15_000], 0, 5_000_001), 0b010, "the load makes either that slow");
    assert_eq!(review([0, 300, 30_000], 0, 5_000_002), 0b100);
    assert_eq!(review([0, 300, 300], 0b010, 10_000_000), 0);
    assert_eq!(review([0, 300, 300], 0, 10_000_001), 0b010, "it has only just spoken again");
}
