//! One part of a split state, with the queue of work for it.
//!
//! The part's own executor works through that queue in order. So does the replica's thread when it has to
//! wait for the part anyway: whoever holds the part's lock takes the oldest share.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};

use super::dealer::Runner;
use super::share::Share;
use super::threads::Task;
use crate::machine::Machine;
use crate::util::locked;

/// The replica's thread tries a part's lock this often, some tens of microseconds, before it sleeps on it.
const SPINS: usize = 2000;

/// Tells the replica's thread that results wait for it.
pub(crate) type Notify = Arc<dyn Fn() + Send + Sync>;

/// Counts the shares of one job that have not come back.
pub(super) type Countdown = Arc<AtomicUsize>;

struct Owner {
    /// None while the state is whole.
    part: Option<Box<dyn Machine>>,
    runner: Runner,
    scratch: Vec<u32>,
}

#[repr(align(128))]
pub(super) struct Lane {
    number: u8,
    owner: Mutex<Owner>,
    /// The last share has filled its room for results. Nothing more runs until those have been taken. It
    /// changes only under the lock of `owner`.
    is_paused: AtomicBool,
    waiting: Mutex<VecDeque<(Share, Countdown)>>,
    finished: Mutex<VecDeque<Share>>,
    /// Whether its executor has been asked to run it, and has not begun.
    is_posted: AtomicBool,
    /// The room for the results of one share.
    limit_bytes: usize,
    notify: Notify,
}

/// Counts a share down when it is dropped. So the replica's thread hears also of one that has panicked.
struct Ending<'a> {
    countdown: Countdown,
    on_job_done: &'a dyn Fn(),
}

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        if self.countdown.fetch_sub(1, Ordering::AcqRel) == 1 {
            (self.on_job_done)();
        }
    }
}

impl Owner {
    /// Applies what is left of `share`, as far as there is room for the results.
    fn apply(&mut self, share: &mut Share, limit_bytes: usize) {
        let part = self.part.as_mut().expect("a lane has work only while the state is split");
        share.apply(&mut **part, &mut self.runner, limit_bytes);
    }
}

impl Lane {
    pub fn new(number: u8, runner: Runner, limit_bytes: usize, notify: Notify) -> Lane {
        Lane {
            number,
            owner: Mutex::new(Owner { part: None, runner, scratch: Vec::new() }),
            is_paused: AtomicBool::new(false),
            waiting: Mutex::default(),
            finished: Mutex::default(),
            is_posted: AtomicBool::new(false),
            limit_bytes,
            notify,
        }
    }

    /// A part in which a command has panicked is half changed, so nobody may go on with it.
    fn owner(&self) -> MutexGuard<'_, Owner> {
        for _ in 0..SPINS {
            match self.owner.try_lock() {
                Ok(owner) => return owner,
                Err(TryLockError::WouldBlock) => std::hint::spin_loop(),
                Err(TryLockError::Poisoned(_)) => break,
            }
        }
        self.owner.lock().expect("an executor has panicked")
    }

    pub fn give_part(&self, part: Box<dyn Machine>) {
        self.owner().part = Some(part);
    }

    pub fn take_part(&self) -> Box<dyn Machine> {
        self.owner().part.take().expect("the state is split")
    }

    pub fn push(&self, share: Share, countdown: Countdown) {
        locked(&self.waiting).push_back((share, countdown));
    }

    /// Returns whether its executor has to be asked to run it, which it need not be twice.
    pub fn needs_posting(&self) -> bool {
        !self.is_posted.swap(true, Ordering::AcqRel)
    }

    /// Runs the shares that wait. `on_job_done` is called for each that was the last of its job.
    pub fn work(&self, on_job_done: &dyn Fn()) {
        let mut owner = self.owner();
        while !self.is_paused() {
            let Some((mut share, countdown)) = locked(&self.waiting).pop_front() else { return };
            let _ending = Ending { countdown, on_job_done };
            share.pick(self.number, &mut owner.scratch);
            owner.apply(&mut share, self.limit_bytes);
            if self.is_full(&share) {
                self.is_paused.store(true, Ordering::Relaxed);
            }
            locked(&self.finished).push_back(share);
        }
    }

    /// The oldest share that has come back. The countdown of its job has ended.
    pub fn take_finished(&self) -> Share {
        locked(&self.finished).pop_front().expect("an executor has panicked")
    }

    /// Whether `share` may have been stopped for lack of room. The lane is then paused.
    pub fn is_full(&self, share: &Share) -> bool {
        share.results.held_bytes() >= self.limit_bytes
    }

    /// Goes on with the share that has paused the lane, all of whose results have been taken.
    #[cold]
    pub fn refill(&self, share: &mut Share) {
        share.results.clear();
        share.taken = 0;
        self.owner().apply(share, self.limit_bytes);
    }

    /// The share that has paused the lane is done with.
    pub fn resume(&self) {
        let _owner = self.owner();
        self.is_paused.store(false, Ordering::Relaxed);
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused.load(Ordering::Relaxed)
    }
}

impl Task for Lane {
    fn run(&self) {
        self.is_posted.swap(false, Ordering::AcqRel);
        self.work(&*self.notify);
    }
}
