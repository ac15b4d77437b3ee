//! How much a client keeps in flight, and how long it waits before it resends.

use super::load::Load;
use crate::protocol::support::config::Timing;
use crate::protocol::{Config, Micros};

/// The bytes of requests, or of expected replies, that may be in flight. Far below what replicas
/// queue and keep, so that a client that reads its replies loses none.
const WINDOW_BYTES: usize = 8 << 20;
const HEADER_BYTES: usize = 32;
const MAX_DOUBLINGS: u8 = 3;

pub(super) struct Pace {
    pub in_flight: Load,
    /// The size that the next reply might have. It starts high, and follows recent traffic.
    expected_bytes: usize,
    /// It follows the measured network.
    pub timing: Timing,
    latency_us: Micros,
    /// Follows the latency, but rises only while replies keep coming. One stall makes a whole round of
    /// them late, and a leader that is silent after it must not get a longer wait for that.
    usual_latency_us: Micros,
    has_new_replies: bool,
}

impl Pace {
    pub fn new(config: &Config) -> Pace {
        Pace {
            in_flight: Load::default(),
            expected_bytes: WINDOW_BYTES / 8,
            timing: config.timing,
            latency_us: 0,
            usual_latency_us: 0,
            has_new_replies: false,
        }
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        let Load { count, bytes } = self.in_flight;
        bytes.max(count * (self.expected_bytes + HEADER_BYTES)) < WINDOW_BYTES
    }

    #[inline]
    pub fn on_sent(&mut self, bytes: usize) {
        self.in_flight.count += 1;
        self.in_flight.bytes += bytes;
        self.expected_bytes = self.expected_bytes.max(bytes);
    }

    #[inline]
    pub fn on_reply(&mut self, bytes: usize, waited_us: Micros) {
        self.expected_bytes = bytes.max(self.expected_bytes - self.expected_bytes / 16);
        self.latency_us = (self.latency_us * 15 + waited_us.min(5 * self.timing.client_us)) / 16;
        self.has_new_replies = true;
    }

    pub fn on_sweep(&mut self) {
        if std::mem::take(&mut self.has_new_replies) {
            let ceiling_us = self.usual_latency_us.max(self.timing.client_us / 6) * 5 / 4;
            self.usual_latency_us = self.latency_us.min(ceiling_us);
        }
    }

    #[inline]
    pub fn release(&mut self, load: Load) {
        self.in_flight.count -= load.count;
        self.in_flight.bytes -= load.bytes;
    }

    /// It grows with the latency, so that resending does not add to an overload.
    pub fn wait_us(&self, tries: u8) -> Micros {
        (self.timing.client_us << tries.min(MAX_DOUBLINGS)).max(3 * self.usual_latency_us)
    }

    /// The same for a leader that does not even answer pings.
    pub fn silent_wait_us(&self) -> Micros {
        self.timing.retry_us.max(3 * self.usual_latency_us)
    }
}

#[test]
fn one_stall_leaves_the_wait_as_it_is_and_a_lasting_overload_lengthens_it() {
    let nodes = vec![bpaxos_wire::ids::Role::ALL.to_vec(); 3];
    let mut pace = Pace::new(&Config::for_tests(1, &nodes, false));
    let mut wait_after = |sweeps: usize, replies: usize, latency_us: Micros| {
        for _ in 0..sweeps {
            (0..replies).for_each(|_| pace.on_reply(0, latency_us));
            pace.on_sweep();
        }
        pace.wait_us(0)
    };
    assert_eq!(wait_after(3, 1000, 110_000), 100_000);
    assert_eq!(wait_after(20, 0, 0), 100_000);
    assert!(wait_after(10, 1000, 110_000) > 320_000);
    assert_eq!(wait_after(1, 1000, 2000), 100_000);
}
