//! How slow each node is, as a [`Gauge`](super::gauge::Gauge) has measured it, and who counts as slow.

use std::sync::Arc;

use bpaxos_wire::ids::{Instance, Role, members};

use super::config::{Config, Micros, Timing};

/// The cost of a peer that does not answer. Sums of it cannot overflow.
pub(crate) const ENDLESS_US: Micros = 1 << 48;
/// A peer that was found slow is passed over for this many idle beats, however it looks meanwhile.
const HOLD_BEATS: u64 = 4;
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

    /// The mask of the instances of `role` that are silent.
    pub fn silent(&self, role: Role) -> u64 {
        let is_silent = |index: &u8| self.of(role, *index).is_some_and(|delay| delay.is_silent);
        members(self.config.membership.all(role))
            .filter(is_silent)
            .fold(0, |mask, one| mask | 1 << one)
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

/// The instances of one role that are clearly slower than enough others.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Laggards {
    held_until: Vec<Micros>,
    pub mask: u64,
}

impl Laggards {
    /// Always leaves `wanted` of the `candidates`. `cost_us` is None for one that is not measured.
    pub fn review(
        &mut self,
        (candidates, wanted): (u64, usize),
        margin_us: Micros,
        cost_us: impl Fn(u8) -> Option<Micros>,
        now: Micros,
        timing: &Timing,
    ) {
        let measured = || members(candidates).filter_map(|index| Some((index, cost_us(index)?)));
        let is_enough = |limit: &Micros| measured().filter(|(_, us)| us <= limit).count() >= wanted;
        let best_us = measured().map(|(_, us)| us).filter(is_enough).min().unwrap_or(ENDLESS_US);
        self.held_until
            .resize(self.held_until.len().max(64 - candidates.leading_zeros() as usize), 0);
        let mut slow = 0;
        for (index, _) in measured().filter(|&(_, us)| is_slower(us, best_us, margin_us)) {
            self.held_until[usize::from(index)] = now + HOLD_BEATS * timing.idle_us;
            slow |= 1 << index;
        }
        let is_held = |index: &u8| now < self.held_until[usize::from(*index)];
        self.mask = members(candidates).filter(is_held).fold(0, |mask, index| mask | 1 << index);
        if ((candidates & !self.mask).count_ones() as usize) < wanted {
            members(self.mask & !slow).for_each(|index| self.held_until[usize::from(index)] = 0);
            self.mask = slow;
        }
    }
}

#[test]
fn a_slow_peer_is_passed_over_for_a_while_unless_the_others_are_slower_still() {
    let (mut laggards, timing) = (Laggards::default(), Timing::new(60_000));
    let mut review = |costs: [Micros; 3], now| {
        laggards.review((0b111, 2), 2000, |index| Some(costs[usize::from(index)]), now, &timing);
        laggards.mask
    };
    assert_eq!(review([0, 2300, 300], 0), 0, "within the margin");
    assert_eq!(review([0, 90_000, 80_000], 0), 0, "within a quarter");
    assert_eq!(review([0, 15_000, 300], 0), 0b010);
    assert_eq!(review([0, 300, 300], 3_999_999), 0b010);
    assert_eq!(review([0, 300, 300], 4_000_000), 0);
    assert_eq!(review([0, 15_000, 300], 5_000_000), 0b010);
    assert_eq!(review([0, 300, 15_000], 5_000_001), 0b100);
}
