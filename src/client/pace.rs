//! How much a client keeps in flight, and how long it waits before it resends.

use super::line::Load;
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
    least_wait_us: Micros,
    latency_us: Micros,
}

impl Pace {
    pub fn new(config: &Config) -> Pace {
        Pace {
            in_flight: Load::default(),
            expected_bytes: WINDOW_BYTES / 8,
            least_wait_us: config.timing.client_us,
            latency_us: 0,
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
        self.latency_us = (self.latency_us * 15 + waited_us.min(5 * self.least_wait_us)) / 16;
    }

    #[inline]
    pub fn release(&mut self, load: Load) {
        self.in_flight.count -= load.count;
        self.in_flight.bytes -= load.bytes;
    }

    /// It grows with the latency, so that resending does not add to an overload.
    pub fn wait_us(&self, tries: u8) -> Micros {
        (self.least_wait_us << tries.min(MAX_DOUBLINGS)).max(3 * self.latency_us)
    }
}
