//! Drives a workload through a cluster from one thread, and times each command.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use super::point::{Point, Reads};
use super::workload::{Expectation, Generator};
use crate::client::driver::Driver;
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
    session: Session,
    expected: Expectation,
    started_ns: u64,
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
    /// The longest time without any reply.
    pub longest_pause_ns: u64,
    pub system_calls: u64,
    /// The share of the warm-up and the window in which this thread ran.
    pub busy: f64,
}

pub(super) struct Load<'a> {
    driver: &'a mut Driver<dyn Reactor>,
    point: &'a Point,
    generator: Generator,
    slots: Vec<Slot>,
    idle: VecDeque<usize>,
    /// The slots whose commands were answered in the last turn.
    answered: Vec<usize>,
    pub faults: Faults,
}

impl<'a> Load<'a> {
    pub fn new(driver: &'a mut Driver<dyn Reactor>, point: &'a Point) -> Load<'a> {
        let (slots, idle, answered, faults) = Default::default();
        Load { driver, point, generator: Generator::new(point), slots, idle, answered, faults }
    }

    fn open(&mut self, sessions: usize, slots: usize) {
        self.slots.drain(..).for_each(|slot| self.driver.core.close(slot.session));
        let sessions: Vec<Session> = (0..sessions).map(|_| self.driver.core.open()).collect();
        let slot = |&session| Slot { session, expected: Expectation::default(), started_ns: 0 };
        self.slots = sessions.iter().cycle().take(slots).map(slot).collect();
        self.idle = (0..slots).collect();
    }

    /// Submits through the first idle slot: a set of `key`, or else the workload's next command.
    #[inline]
    fn submit(&mut self, key: Option<u32>, started_ns: u64, now_us: u64) -> bool {
        let Some(&number) = self.idle.front() else { return false };
        let (expected, command) = match key {
            Some(key) => self.generator.command(key, false),
            None => self.generator.next(),
        };
        let slot = &mut self.slots[number];
        (slot.expected, slot.started_ns) = (expected, started_ns);
        let deadline = now_us + COMMAND_TIMEOUT_US;
        // It is refused only while replies that overtook an earlier one still take up room.
        let (core, session, tag) = (&mut self.driver.core, slot.session, number as u64);
        let is_taken = match expected.is_get && self.point.reads == Reads::Quorum {
            true => core.submit_read(session, command, tag, deadline, now_us).is_ok(),
            false => core.submit(session, command, tag, deadline, now_us).is_ok(),
        };
        if is_taken {
            self.idle.pop_front();
        }
        is_taken
    }

    fn turn(&mut self, wait: Duration) -> Result<(), ClientError> {
        let Load { driver, generator, slots, idle, answered, faults, .. } = self;
        answered.clear();
        driver.turn(driver.deadline(wait), &mut |completion| {
            let number = completion.tag as usize;
            idle.push_back(number);
            match completion.result {
                Ok(reply) if generator.is_valid(slots[number].expected, reply) => {
                    answered.push(number)
                }
                Ok(_) => faults.invalid_replies += 1,
                Err(error) => {
                    faults.errors += 1;
                    faults.first_error.get_or_insert(error);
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

    /// Sets every key once.
    pub fn fill(&mut self) -> Result<(), ClientError> {
        let slots = LOADING_IN_FLIGHT.min(LOADING_IN_FLIGHT_BYTES / self.point.value_size.max(1));
        self.open(LOADING_SESSIONS, slots);
        let mut keys = (0..self.point.keys as u32).peekable();
        while keys.peek().is_some() && self.faults.errors == 0 {
            let now_us = self.driver.now();
            while keys.next_if(|&key| self.submit(Some(key), 0, now_us)).is_some() {}
            self.turn(Duration::from_secs(1))?;
        }
        self.finish()?;
        self.faults.first_error.clone().map_or(Ok(()), Err)
    }

    /// Runs the warm-up and the timed window from `start`, and then waits for what is in flight.
    pub fn run(&mut self, start: Instant) -> Result<Tally, ClientError> {
        let point = self.point;
        self.open(point.clients, point.clients * point.pipeline);
        let clock_ns = || start.elapsed().as_nanos() as u64;
        let window =
            point.warmup.as_nanos() as u64..(point.warmup + point.duration).as_nanos() as u64;
        let mut tally =
            Tally { latency_ns: histogram(), longest_pause_ns: 0, system_calls: 0, busy: 0.0 };
        let (mut now_ns, mut last_reply_ns, mut submitted) = (clock_ns(), window.start, 0u64);
        let cpu_ns = thread_cpu_ns();
        while now_ns < window.end {
            // In an open loop a command's time runs from when it was due, sent or not.
            let due_ns = |submitted: u64| match point.rate {
                Some(rate) => (submitted as f64 * 1e9 / rate as f64) as u64,
                None => now_ns,
            };
            let now_us = self.driver.now();
            while due_ns(submitted) <= now_ns && self.submit(None, due_ns(submitted), now_us) {
                submitted += 1;
            }
            let is_ahead = due_ns(submitted) > now_ns;
            let wake_ns = if is_ahead { due_ns(submitted).min(window.end) } else { window.end };
            let system_calls = self.driver.reactor.system_calls();
            self.turn(Duration::from_nanos(wake_ns - now_ns))?;
            now_ns = clock_ns();
            if window.contains(&now_ns) {
                tally.system_calls += self.driver.reactor.system_calls() - system_calls;
            }
            if window.contains(&now_ns) && !self.answered.is_empty() {
                tally.longest_pause_ns = tally.longest_pause_ns.max(now_ns - last_reply_ns);
                last_reply_ns = now_ns;
                // Commands that were submitted together and answered together have one latency.
                let started_ns = |number: &usize| self.slots[*number].started_ns;
                for run in
                    self.answered.chunk_by(|left, right| started_ns(left) == started_ns(right))
                {
                    tally
                        .latency_ns
                        .saturating_record_n(now_ns - started_ns(&run[0]), run.len() as u64);
                }
            }
        }
        tally.longest_pause_ns = tally.longest_pause_ns.max(window.end - last_reply_ns);
        tally.busy = (thread_cpu_ns() - cpu_ns) as f64 / now_ns as f64;
        self.finish().map(|()| tally)
    }
}
