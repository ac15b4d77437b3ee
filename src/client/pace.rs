//! How much a client keeps in flight, and how long it waits before it resends.

use super::load::Load;
use super::window::Window;
use crate::protocol::support::config::Timing;
use crate::protocol::{Config, Micros};

/// The bytes of requests, or of expected replies, that may be in flight. Far below what replicas
/// queue and keep, so that a client that reads its replies loses none.
const WINDOW_BYTES: usize = 8 << 20;
const HEADER_BYTES: usize = 32;
const MAX_DOUBLINGS: u8 = 3;
/// With this many commands in flight, a client can fill a link by itself.
const HEAVY_LOAD: usize = 1000;
/// The least that the windows allow. Reads have a low floor, as a replica runs all that it has in one go,
/// and does nothing else meanwhile.
pub(super) const MIN_COMMAND_WINDOW: usize = 4096;
pub(super) const MIN_READ_WINDOW: usize = 128;

pub(super) struct Pace {
    /// Commands and reads together, and how many of them are reads that skip the log.
    pub in_flight: Load,
    pub reads_in_flight: usize,
    /// Requests that open sessions count as commands here.
    pub command_window: Window,
    pub read_window: Window,
    /// The size that the next reply might have. It starts high, and follows recent traffic.
    expected_bytes: usize,
    /// It follows the measured network.
    pub timing: Timing,
    /// Reads that skip the log are much quicker, so they have their own.
    commands: Latency,
    reads: Latency,
}

#[derive(Default)]
struct Latency {
    recent_us: Micros,
    /// Follows that, but rises only while replies keep coming. One stall makes a whole round of them
    /// late, and a leader that is silent after it must not get a longer wait for that.
    usual_us: Micros,
    has_new_replies: bool,
}

impl Pace {
    pub fn new(config: &Config) -> Pace {
        Pace {
            in_flight: Load::default(),
            reads_in_flight: 0,
            command_window: Window::new(MIN_COMMAND_WINDOW),
            read_window: Window::new(MIN_READ_WINDOW),
            expected_bytes: WINDOW_BYTES / 8,
            timing: config.timing,
            commands: Latency::default(),
            reads: Latency::default(),
        }
    }

    /// `opens` are the requests in flight that open sessions.
    #[inline]
    pub fn has_room_for_command(&self, opens: usize) -> bool {
        self.in_flight.count - self.reads_in_flight + opens < self.command_window.limit()
            && self.has_room_in_bytes()
    }

    pub fn has_room_for_read(&self) -> bool {
        self.reads_in_flight < self.read_window.limit() && self.has_room_in_bytes()
    }

    /// The target is the cluster's timeout, which leaves room for the distances and the syncs.
    pub fn adapt_windows(&mut self) {
        self.command_window.adapt(self.timing.recovery_us);
        self.read_window.adapt(self.timing.recovery_us);
    }

    pub fn on_windows_filled(&mut self, opens: usize) {
        self.command_window.on_filled(self.in_flight.count - self.reads_in_flight + opens);
        self.read_window.on_filled(self.reads_in_flight);
    }

    #[inline]
    pub fn has_room_in_bytes(&self) -> bool {
        let Load { count, bytes } = self.in_flight;
        bytes.max(count * (self.expected_bytes + HEADER_BYTES)) < WINDOW_BYTES
    }

    /// How many more commands like the recent ones may be sent.
    pub fn room(&self) -> usize {
        WINDOW_BYTES
            .div_ceil(self.expected_bytes + HEADER_BYTES)
            .saturating_sub(self.in_flight.count)
    }

    #[inline]
    pub fn on_sent(&mut self, bytes: usize) {
        self.on_run_sent(Load { count: 1, bytes });
    }

    #[inline]
    pub fn on_run_sent(&mut self, run: Load) {
        self.in_flight.count += run.count;
        self.in_flight.bytes += run.bytes;
        self.expected_bytes = self.expected_bytes.max(run.bytes / run.count);
    }

    /// For each reply of a run, whose wait counts only once.
    #[inline]
    pub fn on_result(&mut self, bytes: usize) {
        self.expected_bytes = bytes.max(self.expected_bytes - self.expected_bytes / 16);
    }

    #[inline]
    pub fn on_reply(&mut self, bytes: usize, waited_us: Micros, is_logged: bool) {
        self.on_result(bytes);
        self.on_waited(waited_us, is_logged);
    }

    #[inline]
    pub fn on_waited(&mut self, waited_us: Micros, is_logged: bool) {
        let latency = if is_logged { &mut self.commands } else { &mut self.reads };
        latency.recent_us =
            (latency.recent_us * 15 + waited_us.min(5 * self.timing.client_us)) / 16;
        latency.has_new_replies = true;
    }

    pub fn on_sweep(&mut self) {
        for latency in [&mut self.commands, &mut self.reads] {
            if std::mem::take(&mut latency.has_new_replies) {
                let ceiling_us = latency.usual_us.max(self.timing.client_us / 6) * 5 / 4;
                latency.usual_us = latency.recent_us.min(ceiling_us);
            }
        }
    }

    #[inline]
    pub fn release(&mut self, load: Load) {
        self.in_flight.count -= load.count;
        self.in_flight.bytes -= load.bytes;
    }

    /// For how long a request may make no [progress](super::progress). It grows with the latency, as a client
    /// with few requests does not see the queue move that others have filled.
    pub fn wait_us(&self, tries: u8) -> Micros {
        (self.timing.client_us << tries.min(MAX_DOUBLINGS)).max(3 * self.commands.usual_us)
    }

    /// Whether a reply should have come by now.
    pub fn is_overdue(&self, waited_us: Micros) -> bool {
        waited_us
            >= self.timing.progress_us.max(2 * self.commands.usual_us.max(self.reads.usual_us))
    }

    /// Whether a command has taken far longer than usual.
    #[inline]
    pub fn is_stall(&self, waited_us: Micros) -> bool {
        waited_us >= self.timing.progress_us.max(8 * self.commands.usual_us)
    }

    /// Nodes whose delays differ by less than this count as equally near. Under a heavy load, pings
    /// wait behind the client's own commands, and leaving out the node with the longest queue only
    /// lengthens the others.
    pub fn margin_us(&self) -> Micros {
        let latency_us = self.commands.recent_us.max(self.reads.recent_us);
        let queued_us = if self.in_flight.count >= HEAVY_LOAD { 2 * latency_us } else { 0 };
        self.timing.progress_us.max(queued_us)
    }

    /// The same as [`Pace::wait_us`] for a read.
    pub fn read_wait_us(&self, tries: u8) -> Micros {
        (self.timing.client_us << tries.min(MAX_DOUBLINGS)).max(3 * self.reads.usual_us)
    }

    /// The wait for a replica that does not even answer pings.
    pub fn silent_read_wait_us(&self) -> Micros {
        self.timing.retry_us.max(3 * self.reads.usual_us)
    }

    /// The wait for a leader that does not even answer pings.
    pub fn silent_wait_us(&self) -> Micros {
        self.timing.retry_us.max(3 * self.commands.usual_us)
    }
}

#[test]
fn one_stall_leaves_the_wait_as_it_is_and_a_lasting_overload_lengthens_it() {
    let nodes = vec![bpaxos_wire::ids::Role::ALL.to_vec(); 3];
    let mut pace = Pace::new(&Config::for_tests(1, &nodes, false));
    let mut wait_after = |sweeps: usize, replies: usize, latency_us: Micros| {
        for _ in 0..sweeps {
            (0..replies).for_each(|_| pace.on_reply(0, latency_us, true));
            pace.on_sweep();
        }
        pace.wait_us(0)
    };
    assert_eq!(wait_after(3, 1000, 110_000), 100_000);
    assert_eq!(wait_after(20, 0, 0), 100_000);
    assert!(wait_after(10, 1000, 110_000) > 320_000);
    assert_eq!(wait_after(1, 1000, 2000), 100_000);
}

#[test]
fn only_a_heavy_load_widens_the_margin_between_nodes() {
    let nodes = vec![bpaxos_wire::ids::Role::ALL.to_vec(); 3];
    let mut pace = Pace::new(&Config::for_tests(1, &nodes, false));
    (0..1000).for_each(|_| pace.on_reply(0, 40_000, true));
    assert_eq!(pace.margin_us(), pace.timing.progress_us);
    (0..HEAVY_LOAD).for_each(|_| pace.on_sent(8));
    assert!((79_000..=80_000).contains(&pace.margin_us()));
}
