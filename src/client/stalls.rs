//! Finds the leaders whose commands stall much more often than those of the others.
//!
//! Pings miss a link that loses only a few packets: a command stalls until the next packet shows TCP the
//! gap, and that packet is the ping, which itself is answered at once.

use bpaxos_wire::ids::{mask_of, members};

use crate::protocol::Micros;
use crate::protocol::support::config::Timing;
use crate::protocol::support::delays::HOLD_BEATS;

/// A leader is left out once it has stalled this many times as often as another, and at least so often.
const STALL_RATIO: u32 = 3;

#[derive(Clone, Copy, Default)]
struct Record {
    /// The sweeps with a stall. The count is halved at each idle beat.
    stalls: u32,
    left_out_until: Micros,
}

pub(super) struct Stalls {
    records: Vec<Record>,
    since_sweep: u64,
    halve_at: Micros,
    pub left_out: u64,
}

impl Stalls {
    pub fn new(leaders: usize) -> Stalls {
        Stalls {
            records: vec![Record::default(); leaders],
            since_sweep: 0,
            halve_at: 0,
            left_out: 0,
        }
    }

    pub fn add(&mut self, leader: u8) {
        self.since_sweep |= 1 << leader;
    }

    /// `used` are the leaders that get commands, and so can be compared.
    pub fn on_sweep(&mut self, used: u64, now: Micros, timing: &Timing) {
        if now >= self.halve_at {
            self.halve_at = now + timing.idle_us;
            self.records.iter_mut().for_each(|record| record.stalls /= 2);
        }
        let stalled = members(std::mem::take(&mut self.since_sweep)).map(usize::from);
        stalled.clone().for_each(|leader| self.records[leader].stalls += 1);
        let fewest =
            members(used).map(|leader| self.records[usize::from(leader)].stalls).min().unwrap_or(0);
        for leader in stalled {
            if self.records[leader].stalls >= STALL_RATIO * (fewest + 1) {
                self.records[leader].left_out_until = now + HOLD_BEATS * timing.idle_us;
            }
        }
        let left_out = (0..).zip(&self.records).filter(|(_, record)| now < record.left_out_until);
        self.left_out = mask_of(left_out.map(|(leader, _)| leader));
    }
}

#[test]
fn a_leader_is_left_out_for_its_own_stalls_and_not_for_those_of_all() {
    let (mut stalls, timing) = (Stalls::new(3), Timing::new(60_000));
    let mut sweep = |leaders: &[u8], now| {
        leaders.iter().for_each(|&leader| stalls.add(leader));
        stalls.on_sweep(0b111, now, &timing);
        stalls.left_out
    };
    assert_eq!([1, 2, 3].map(|now| sweep(&[1, 1], now)), [0, 0, 0b010]);
    assert_eq!(sweep(&[], 4_000_003), 0);
    assert_eq!([1, 2, 3, 4].map(|step| sweep(&[0, 1, 2], 4_000_003 + step)), [0; 4]);
}
