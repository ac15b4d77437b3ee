//! The threads of a replica's executors. They run the tasks that are posted to them, and work on data that
//! the replica's thread lends them.
//!
//! [`Team::run`] returns only when no other thread is in its work any more, also after a panic.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::Thread;
use std::time::{Duration, Instant};

use crossbeam_queue::SegQueue;

use crate::machine::{Task, Threads};
use crate::util::locked;

/// Work that its thread has not begun after this long is done by the caller. It waits without yielding
/// for as long.
const PATIENCE: Duration = Duration::from_micros(100);

// A seat's state. Only the caller leaves `IDLE`, and only the seat's thread leaves `TAKEN`.
const IDLE: u8 = 0;
const OFFERED: u8 = 1;
const TAKEN: u8 = 2;

type Work<'a> = &'a (dyn Fn(usize) + Sync);

#[derive(Default)]
#[repr(align(128))]
struct Seat {
    state: AtomicU8,
    /// Without one, the caller does this executor's work.
    thread: OnceLock<Thread>,
    /// A replica posts no task again before it has begun, so there is at most one for each epoch.
    tasks: SegQueue<Arc<dyn Task>>,
    busy_ns: AtomicU64,
}

pub(crate) struct Team {
    seats: Vec<Seat>,
    /// Points to the caller's [`Work`].
    work: AtomicPtr<()>,
    /// The replicas of two epochs can share the team.
    caller: Mutex<()>,
    has_panicked: AtomicBool,
    is_dismissed: AtomicBool,
}

impl Seat {
    fn timed(&self, work: impl FnOnce()) {
        let start = Instant::now();
        work();
        self.busy_ns.fetch_add(start.elapsed().as_nanos() as u64, Ordering::Relaxed);
    }

    fn change(&self, from: u8, to: u8) -> bool {
        self.state.load(Ordering::Relaxed) == from
            && self.state.compare_exchange(from, to, Ordering::AcqRel, Ordering::Relaxed).is_ok()
    }
}

impl Team {
    pub fn new(count: usize) -> Team {
        let (work, caller, has_panicked, is_dismissed) = Default::default();
        Team {
            seats: (0..count).map(|_| Seat::default()).collect(),
            work,
            caller,
            has_panicked,
            is_dismissed,
        }
    }

    /// Makes the calling thread executor `number`, until the team is dismissed and the thread unparked. It
    /// sleeps once it has had no work for `spin`.
    pub fn serve(&self, number: usize, spin: Duration) {
        let (seat, mut idle_since) = (&self.seats[number], Instant::now());
        seat.thread.get_or_init(std::thread::current);
        while !self.is_dismissed.load(Ordering::Acquire) {
            if seat.change(OFFERED, TAKEN) {
                // SAFETY: `run` has stored the pointer before the offer. It neither returns, unwinds nor
                // stores another until this seat is idle again, so the work and what it borrows are alive.
                let work = unsafe { *self.work.load(Ordering::Acquire).cast::<Work<'_>>() };
                self.perform(work, number);
                seat.state.store(IDLE, Ordering::Release);
                idle_since = Instant::now();
            } else if let Some(task) = seat.tasks.pop() {
                seat.timed(|| task.run());
                idle_since = Instant::now();
            } else if idle_since.elapsed() < spin {
                std::hint::spin_loop();
            } else {
                std::thread::park();
                idle_since = Instant::now();
            }
        }
    }

    pub fn dismiss(&self) {
        self.is_dismissed.store(true, Ordering::Release);
    }

    /// The time that has gone into the work of executor `number`.
    pub fn busy_ns(&self, number: usize) -> u64 {
        self.seats[number].busy_ns.load(Ordering::Relaxed)
    }

    fn perform(&self, work: Work<'_>, number: usize) {
        self.seats[number].timed(|| {
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| work(number))) {
                self.has_panicked.store(true, Ordering::Release);
                // Dropping it could panic again.
                std::mem::forget(panic);
            }
        });
    }
}

impl Threads for Team {
    fn count(&self) -> usize {
        self.seats.len()
    }

    fn is_first_the_caller(&self) -> bool {
        self.seats[0].thread.get().is_none()
    }

    fn post(&self, executor: usize, task: Arc<dyn Task>) {
        let seat = &self.seats[executor];
        match seat.thread.get() {
            Some(thread) => {
                seat.tasks.push(task);
                thread.unpark();
            }
            None => seat.timed(|| task.run()),
        }
    }

    fn run(&self, work: Work<'_>) {
        let (_caller, start, mut offered) = (locked(&self.caller), Instant::now(), 0u64);
        self.work.store((&raw const work).cast_mut().cast(), Ordering::Release);
        for (number, seat) in self.seats.iter().enumerate() {
            if let Some(thread) = seat.thread.get() {
                seat.state.store(OFFERED, Ordering::Release);
                thread.unpark();
                offered |= 1 << number;
            }
        }
        (0..self.seats.len())
            .filter(|number| offered >> number & 1 == 0)
            .for_each(|number| self.perform(work, number));
        for (number, seat) in self.seats.iter().enumerate() {
            while seat.state.load(Ordering::Acquire) != IDLE {
                if start.elapsed() < PATIENCE {
                    std::hint::spin_loop();
                } else if seat.change(OFFERED, IDLE) {
                    self.perform(work, number);
                } else {
                    std::thread::yield_now();
                }
            }
        }
        assert!(!self.has_panicked.load(Ordering::Acquire), "an executor has panicked");
    }
}

#[test]
fn each_executor_works_once_in_a_round_whether_it_spins_sleeps_or_is_missing() {
    let team = &Team::new(4);
    std::thread::scope(|scope| {
        let threads = [(1, Duration::ZERO), (2, PATIENCE)]
            .map(|(number, spin)| scope.spawn(move || team.serve(number, spin)));
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            for _ in 0..2000 {
                let counts = [0; 4].map(AtomicU64::new);
                team.run(&|number| _ = counts[number].fetch_add(1, Ordering::Relaxed));
                assert_eq!(counts.map(AtomicU64::into_inner), [1; 4]);
            }
            catch_unwind(AssertUnwindSafe(|| team.run(&|number| assert_ne!(number, 2)))).is_err()
        }));
        team.dismiss();
        threads.iter().for_each(|thread| thread.thread().unpark());
        assert!(outcome.unwrap(), "a panic reaches the caller");
    });
}
