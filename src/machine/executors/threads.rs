//! What executors need of their threads, and a stand-in without threads for tests.

use std::sync::{Arc, Mutex};

use crate::util::locked;

/// Work that an executor does in its own time.
pub(crate) trait Task: Send + Sync {
    fn run(&self);
}

/// The threads of a replica's executors, which are numbered from 0.
pub(crate) trait Threads: Send + Sync {
    fn count(&self) -> usize;

    /// Whether executor 0 has no thread of its own, so that its work is done by whoever asks for it.
    fn is_first_the_caller(&self) -> bool;

    /// Calls `work` once with each executor's number, and returns when all calls have.
    fn run(&self, work: &(dyn Fn(usize) + Sync));

    /// Has `executor` run `task`, and does not wait for that. An executor that has no thread of its own
    /// may run it within this call.
    fn post(&self, executor: usize, task: Arc<dyn Task>);
}

/// Takes the executors' turns on the calling thread, in an order that follows from a seed.
pub(crate) struct InTurn {
    count: usize,
    posted: Mutex<(Vec<Arc<dyn Task>>, fastrand::Rng)>,
}

impl InTurn {
    pub fn new(count: usize, seed: u64) -> Arc<InTurn> {
        Arc::new(InTurn { count, posted: Mutex::new((Vec::new(), fastrand::Rng::with_seed(seed))) })
    }

    /// Lets some of the posted tasks run, so that executors fall behind by different amounts.
    pub fn step(&self) {
        let (tasks, random) = &mut *locked(&self.posted);
        tasks.extract_if(.., |_| random.u8(..3) == 0).for_each(|task| task.run());
    }

    #[cfg(test)]
    pub fn is_idle(&self) -> bool {
        locked(&self.posted).0.is_empty()
    }
}

impl Threads for InTurn {
    fn count(&self) -> usize {
        self.count
    }

    fn is_first_the_caller(&self) -> bool {
        locked(&self.posted).1.bool()
    }

    fn run(&self, work: &(dyn Fn(usize) + Sync)) {
        (0..self.count).rev().for_each(work);
    }

    fn post(&self, _executor: usize, task: Arc<dyn Task>) {
        self.step();
        locked(&self.posted).0.push(task);
    }
}
