//! Works out the median of the dependency nodes' clocks, so that a minority of wrong ones moves nothing.
//!
//! A pong bounds its sender's clock against the holder's steady one. While the sender is down the
//! bounds widen with the drift, and still decide between the others. With some clocks unknown the
//! median has two bounds: the latest time that a majority has reached, and the earliest that a
//! majority has not passed.

use bpaxos_wire::ids::{Instance, Role, members};
use bpaxos_wire::limits::MAX_COUNTER;

use super::config::{Config, Micros};
use crate::machine::Time;

/// Two clocks are taken to drift apart by up to one part in this many.
const DRIFT_PARTS: i64 = 2000;

/// A peer that was measured to within this counts as agreeing with the own clock, if it may. Over a long
/// link that is far more exact than either bound. The price: an own clock that is fast by less than a round
/// trip goes unnoticed.
const AGREEMENT_US: i64 = 400_000;

/// A peer that has not been measured for this long is down.
const FRESH_US: i64 = 3_000_000;

/// The holder's two clocks at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reading {
    /// Since 1970.
    pub wall_us: Micros,
    /// It is never set, and runs on while the holder does not.
    pub steady_us: Micros,
}

/// What to add to the steady clock for a peer's time, at least and at most.
#[derive(Clone, Copy)]
struct Offset {
    least_us: i64,
    most_us: i64,
    measured_at: i64,
}

pub(crate) struct Clocks {
    /// The host keeps it up to date.
    pub own: Reading,
    own_node: Option<usize>,
    voters: Vec<usize>,
    /// By node.
    offsets: Vec<Option<Offset>>,
    /// When a pong last contradicted an earlier one. The steady clock may have stood still then, as in a
    /// paused virtual machine, which would make every older offset wrong.
    jumped_at: i64,
    bounds: [Vec<i64>; 2],
}

impl Clocks {
    pub fn new(config: &Config, own_node: Option<usize>) -> Clocks {
        let node_of = |index| config.membership.node_of(Instance { role: Role::Dependency, index });
        let voters = members(config.membership.all(Role::Dependency)).map(node_of).collect();
        let offsets = vec![None; config.charter.nodes.len()];
        Clocks {
            own: Reading::default(),
            own_node,
            voters,
            offsets,
            jumped_at: 0,
            bounds: Default::default(),
        }
    }

    /// The clock of `node` showed `clock_us` at some moment since the steady time `sent_at`.
    pub fn on_pong(&mut self, node: usize, clock_us: Micros, sent_at: Micros) {
        if sent_at > self.own.steady_us {
            return;
        }
        let (clock_us, now) = (clock_us as i64, self.own.steady_us as i64);
        let mut new = Offset {
            least_us: clock_us - now,
            most_us: clock_us - sent_at as i64,
            measured_at: now,
        };
        // A slow pong says little. What an earlier one said stands, unless the clock has been set since.
        if let Some(old) = self.offsets[node] {
            let drift_us = (now - old.measured_at) / DRIFT_PARTS + 1;
            let (least_us, most_us) = (
                new.least_us.max(old.least_us - drift_us),
                new.most_us.min(old.most_us + drift_us),
            );
            if least_us <= most_us {
                (new.least_us, new.most_us) = (least_us, most_us);
            } else {
                self.jumped_at = now;
            }
        }
        self.offsets[node] = Some(new);
    }

    /// None until a majority of the clocks is known.
    pub fn time(&mut self) -> Option<Time> {
        let (now, [least, most]) = (self.own.steady_us as i64, &mut self.bounds);
        let own_us = self.own.wall_us.min(MAX_COUNTER) as i64 - now;
        least.clear();
        most.clear();
        for &node in &self.voters {
            let (least_us, most_us) = match self.offsets[node] {
                _ if Some(node) == self.own_node => (own_us, own_us),
                Some(Offset { least_us, most_us, measured_at })
                    if now - measured_at <= FRESH_US =>
                {
                    let agrees = (least_us..=most_us).contains(&own_us)
                        && most_us - least_us <= AGREEMENT_US;
                    if agrees { (own_us, own_us) } else { (least_us, most_us) }
                }
                Some(Offset { least_us, most_us, measured_at })
                    if measured_at >= self.jumped_at =>
                {
                    let drift_us = (now - measured_at) / DRIFT_PARTS;
                    (least_us - drift_us, most_us + drift_us)
                }
                _ => continue,
            };
            least.push(least_us);
            most.push(most_us);
        }
        let majority = self.voters.len() / 2 + 1;
        let earliest_us =
            *least.len().checked_sub(majority).map(|rank| least.select_nth_unstable(rank))?.1;
        let latest_us = *most.select_nth_unstable(majority - 1).1;
        let [earliest_us, latest_us] =
            [earliest_us, latest_us].map(|us| (us + now).clamp(0, MAX_COUNTER as i64) as u64);
        Some(Time { earliest_us, latest_us })
    }
}

#[test]
fn one_wrong_clock_never_makes_the_time_early() {
    const HOUR: i64 = 3_600_000_000;
    let config = Config::for_tests(1, &vec![Role::ALL.to_vec(); 3], true);
    // How far the two bounds lie from the true time, given each clock's error. Pongs take 100 µs.
    let errors_of = |own: i64, peers: &[i64]| {
        let (mut clocks, true_us) = (Clocks::new(&config, Some(0)), 100 * HOUR);
        clocks.own = Reading { wall_us: (true_us + own) as u64, steady_us: 5000 };
        (1..)
            .zip(peers)
            .for_each(|(node, error)| clocks.on_pong(node, (true_us + error - 50) as u64, 4900));
        clocks.time().map(|time| [time.earliest_us, time.latest_us].map(|us| us as i64 - true_us))
    };
    assert_eq!(errors_of(0, &[]), None);
    for wrong in [HOUR, -HOUR] {
        assert_eq!(errors_of(0, &[wrong, 0]), Some([0, 0]));
        assert_eq!(errors_of(wrong, &[0, 0]), Some([-50, 50]));
    }
    assert_eq!(errors_of(HOUR, &[0]), Some([-50, HOUR]));
    assert_eq!(errors_of(0, &[-HOUR]), Some([-HOUR - 50, 0]));
}

#[test]
fn a_dead_peer_does_not_let_the_own_clock_outvote_a_live_one() {
    const DAY: i64 = 86_400_000_000;
    let config = Config::for_tests(1, &vec![Role::ALL.to_vec(); 3], true);
    // Both own clocks gain 100 ppm for a day, or stand still for an hour.
    for error_us in [DAY / 10_000, -DAY / 24] {
        let mut clocks = Clocks::new(&config, Some(0));
        clocks.own = Reading { wall_us: DAY as u64, steady_us: 5000 };
        (1..3).for_each(|node| clocks.on_pong(node, DAY as u64, 5000));
        let (true_us, passed_us) = (2 * DAY as u64, (DAY + error_us) as u64);
        clocks.own = Reading { wall_us: DAY as u64 + passed_us, steady_us: 5000 + passed_us };
        clocks.on_pong(1, true_us, clocks.own.steady_us);
        let time = clocks.time().unwrap();
        assert!((time.earliest_us..=time.latest_us).contains(&true_us), "{error_us}: {time:?}");
    }
}
