//! Drives one thread's share of a workload through a cluster, and times each command.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use super::point::{Point, Reads};
use super::workload::{Expectation, Generator, Order};
use crate::client::driver::Driver;
use crate::client::pool::SessionPool;
use crate::client::{ClientError, Session};
use crate::net::Reactor;
use crate::status::thread_cpu_ns;

const COMMAND_TIMEOUT_US: u64 = 20_000_000;
const LOADING_SESSIONS: usize = 8;
const LOADING_IN_FLIGHT: usize = 2048;
const LOADING_IN_FLIGHT_BYTES: usize = 16 << 20;
const MAX_LATENCY_NS: u64 = 3_600_000_000_000;

pub(super) fn histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, MAX_LATENCY_NS, 3).expect("the bounds are valid")
}

/// A place for one command in flight.
struct Slot {
    /// Its client's. Where clients share sessions, it takes only the reads that skip the log.
    session: Session,
    expected: Expectation,
    /// When its command was due, whether or not the client had room for it then.
    due_ns: u64,
}

/// What went wrong, at any time in the run.
#[derive(Default)]
pub(super) struct Faults {
    pub invalid_replies: u64,
    pub errors: u64,
    pub first_error: Option<ClientError>,
}

/// What the timed window held.
pub(super) struct Tally {
    pub latency_ns: Histogram<u64>,
    /// The commands that were due in it, and had no reply at its end.
    pub unanswered: u64,
    /// The longest time without any reply.
    pub longest_pause_ns: u64,
    /// The requests that were sent more than once, from the start of the warm-up to the end of the window.
    pub resent: u64,
    pub system_calls: u64,
    /// The share of the warm-up and the window in which this thread ran.
    pub busy: f64,
    /// This and the next are read at the end of the window.
    pub connections: usize,
    pub unacknowledged_bytes: usize,
}

pub(super) struct Load<'a> {
    driver: &'a mut Driver<dyn Reactor>,
    point: &'a Point,
    thread: usize,
    pub generator: Generator,
    slots: Vec<Slot>,
    pool: Option<SessionPool>,
    idle: VecDeque<u32>,
    /// The slots whose commands were answered in the last turn.
    answered: Vec<u32>,
    pub faults: Faults,
}

impl<'a> Load<'a> {
    pub fn new(
        driver: &'a mut Driver<dyn Reactor>,
        point: &'a Point,
        seed: u64,
        thread: usize,
    ) -> Load<'a> {
        let (slots, pool, idle, answered, faults) = Default::default();
        let generator = Generator::new(point, seed, thread);
        Load { driver, point, thread, generator, slots, pool, idle, answered, faults }
    }

    fn open(&mut self, clients: usize, slots: usize, shared_sessions: Option<usize>) {
        let core = &mut self.driver.core;
        core.close_all();
        self.pool = shared_sessions.map(|count| SessionPool::new(count, crate::MAX_PIPELINE));
        self.pool.iter_mut().for_each(|pool| pool.open_all(core));
        let has_own = self.pool.is_none() || self.point.reads == Reads::Quorum;
        let sessions: Vec<Session> =
            (0..if has_own { clients } else { 1 }).map(|_| core.open()).collect();
        let slot = |&session| Slot { session, expected: Expectation::default(), due_ns: 0 };
        self.slots = sessions.iter().cycle().take(slots).map(slot).collect();
        self.idle = (0..slots as u32).collect();
    }

    /// Submits through the first idle slot, and returns that.
    #[inline(always)]
    fn submit(&mut self, order: Option<Order>, now_us: u64) -> Option<&mut Slot> {
        let number = *self.idle.front()?;
        let order = order.unwrap_or_else(|| self.generator.next());
        let (expected, command) = self.generator.command(order);
        let (core, slot) = (&mut self.driver.core, &mut self.slots[number as usize]);
        let (tag, deadline_us) = (number.into(), now_us + COMMAND_TIMEOUT_US);
        let outcome = match &mut self.pool {
            _ if expected.is_get && self.point.reads == Reads::Quorum => {
                core.submit_read(slot.session, command, tag, deadline_us, now_us)
            }
            Some(pool) => pool.submit(core, command, tag, deadline_us),
            None => core.submit(slot.session, command, tag, deadline_us, now_us),
        };
        // It is refused only while its session is full.
        if outcome.is_err() {
            self.generator.on_refused(expected);
            return None;
        }
        self.idle.pop_front();
        slot.expected = expected;
        Some(slot)
    }

    fn turn(&mut self, wait: Duration) -> Result<(), ClientError> {
        let Load { driver, generator, slots, idle, answered, faults, .. } = self;
        answered.clear();
        driver.turn(driver.deadline(wait), &mut |completion| {
            let number = completion.tag as u32;
            idle.push_back(number);
            match completion.result {
                Ok(reply) if generator.on_reply(&slots[number as usize].expected, reply) => {
                    answered.push(number)
                }
                Ok(_) => {
                    faults.invalid_replies += 1;
                    generator.audit.give_up();
                }
                Err(error) => {
                    faults.errors += 1;
                    faults.first_error.get_or_insert(error);
                    generator.audit.give_up();
                }
            }
        })
    }

    fn finish(&mut self) -> Result<(), ClientError> {
        while self.idle.len() < self.slots.len() {
            self.turn(Duration::from_secs(1))?;
        }
        Ok(())
    }

    /// Runs `orders` outside the timed window, until one fails.
    fn run_untimed(&mut self, orders: impl Iterator<Item = Order>) -> Result<(), ClientError> {
        let slots = LOADING_IN_FLIGHT.min(LOADING_IN_FLIGHT_BYTES / self.point.value_size.max(1));
        self.open(LOADING_SESSIONS, slots, None);
        let mut orders = orders.peekable();
        while orders.peek().is_some() && self.faults.errors == 0 {
            let now_us = self.driver.now();
            while orders.next_if(|&order| self.submit(Some(order), now_us).is_some()).is_some() {}
            self.turn(Duration::from_secs(1))?;
        }
        self.finish()
    }

    /// Sets every key once.
    pub fn fill(&mut self) -> Result<(), ClientError> {
        self.run_untimed((0..self.point.keys as u32).map(Order::Load))?;
        self.faults.first_error.clone().map_or(Ok(()), Err)
    }

    /// Gets the audited keys, which shows a lost set also in a workload without gets.
    pub fn read_back(&mut self) -> Result<(), ClientError> {
        self.run_untimed(self.generator.audit.keys().map(Order::Get))
    }

    /// Records the replies of a turn that has ended at `now_ns`. Returns how many were due in the window.
    #[inline]
    fn record(&self, now_ns: u64, window: &Range<u64>, latency_ns: &mut Histogram<u64>) -> u64 {
        let (due_ns, mut count) = (|number: &u32| self.slots[*number as usize].due_ns, 0);
        // Commands that were due together and answered together have one latency.
        for run in self.answered.chunk_by(|left, right| due_ns(left) == due_ns(right)) {
            latency_ns.saturating_record_n(now_ns - due_ns(&run[0]), run.len() as u64);
            count += if due_ns(&run[0]) >= window.start { run.len() as u64 } else { 0 };
        }
        count
    }

    /// Runs the warm-up and the timed window from `start`, and then waits for what is in flight.
    pub fn run(&mut self, start: Instant) -> Result<Tally, ClientError> {
        let (point, thread) = (self.point, self.thread);
        let (clients, sessions) = (
            point.share_of(point.clients, thread),
            point.sessions.map(|all| point.share_of(all, thread)),
        );
        self.open(clients, clients * point.pipeline, sessions);
        let clock_ns = || start.elapsed().as_nanos() as u64;
        let window =
            point.warmup.as_nanos() as u64..(point.warmup + point.duration).as_nanos() as u64;
        // In an open loop the threads take turns, and a command's time runs from when it was due.
        let gap_ns = point.rate.map(|rate| 1e9 / rate as f64);
        let planned_ns = |sent: u64| {
            gap_ns.map(|gap_ns| {
                ((sent * point.threads as u64 + thread as u64) as f64 * gap_ns) as u64
            })
        };
        let (mut latency_ns, mut longest_pause_ns, mut system_calls) = (histogram(), 0, 0);
        let (mut now_ns, mut last_reply_ns, mut sent, mut answered) =
            (clock_ns(), window.start, 0, 0);
        self.slots.iter_mut().for_each(|slot| slot.due_ns = now_ns);
        let cpu_ns = thread_cpu_ns();
        let resent_before = self.driver.core.resent();
        while now_ns < window.end {
            let now_us = self.driver.now();
            while planned_ns(sent).is_none_or(|due_ns| due_ns <= now_ns)
                && let Some(slot) = self.submit(None, now_us)
            {
                slot.due_ns = planned_ns(sent).unwrap_or(slot.due_ns);
                sent += 1;
            }
            let wake_ns = planned_ns(sent)
                .filter(|&due_ns| due_ns > now_ns)
                .map_or(window.end, |due_ns| due_ns.min(window.end));
            let calls_before = self.driver.reactor.system_calls();
            self.turn(Duration::from_nanos(wake_ns - now_ns))?;
            now_ns = clock_ns();
            if window.contains(&now_ns) {
                system_calls += self.driver.reactor.system_calls() - calls_before;
                answered += self.record(now_ns, &window, &mut latency_ns);
                if !self.answered.is_empty() {
                    longest_pause_ns = longest_pause_ns
                        .max(now_ns - std::mem::replace(&mut last_reply_ns, now_ns));
                }
            }
            if now_ns < window.end {
                self.answered
                    .iter()
                    .for_each(|&number| self.slots[number as usize].due_ns = now_ns);
            }
        }
        let planned_before = |ns: u64, gap_ns: f64| {
            ((ns as f64 / gap_ns - thread as f64) / point.threads as f64).ceil() as u64
        };
        let unanswered = match gap_ns {
            Some(gap_ns) => (planned_before(window.end, gap_ns)
                - planned_before(window.start, gap_ns))
            .saturating_sub(answered),
            None => self.slots.iter().filter(|slot| slot.due_ns >= window.start).count() as u64,
        };
        let tally = Tally {
            latency_ns,
            unanswered,
            longest_pause_ns: longest_pause_ns.max(window.end - last_reply_ns),
            resent: self.driver.core.resent() - resent_before,
            system_calls,
            busy: (thread_cpu_ns() - cpu_ns) as f64 / now_ns as f64,
            connections: self.driver.sockets().count(),
            unacknowledged_bytes: self.driver.unacknowledged_bytes(),
        };
        self.finish().map(|()| tally)
    }
}

impl Tally {
    /// Adds another thread's. The pause is then one that some thread has had.
    pub fn join(mut self, other: Tally) -> Tally {
        self.latency_ns += other.latency_ns;
        Tally {
            unanswered: self.unanswered + other.unanswered,
            longest_pause_ns: self.longest_pause_ns.max(other.longest_pause_ns),
            resent: self.resent + other.resent,
            system_calls: self.system_calls + other.system_calls,
            busy: self.busy.max(other.busy),
            connections: self.connections + other.connections,
            unacknowledged_bytes: self.unacknowledged_bytes + other.unacknowledged_bytes,
            ..self
        }
    }
}
