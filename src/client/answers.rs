//! Brings the answers of an [`AsyncClient`](super::AsyncClient)'s thread to the tasks that await them.
//!
//! Calls that one thread has made in a row form a *group*, which shares its allocations and one lock. They are
//! mostly answered together, and their tasks then run in a row on one thread. So few cache lines change cores.
//!
//! A runtime wakes a task far more cheaply from one of its own threads. So the client's thread wakes one task
//! of a group, which *relays* the wake-up to the others. That task may never run, so the client's thread later
//! wakes whoever is left.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Poll, Waker};

use bpaxos_wire::ids::{first, members};
use prefetch_index::prefetch_index;

use super::ClientError;
use crate::protocol::{Micros, NEVER};
use crate::util::locked;

/// As many as a mask has bits.
pub(super) const GROUP_CALLS: usize = 64;

/// Fewer tasks than this are woken without a relay.
const MIN_RELAYED: u32 = 8;
/// After this long, the client's thread wakes those that no relay has reached.
const RELAY_PATIENCE_US: Micros = 5000;

/// About what a runtime's task takes, with a small future in it.
const TASK_BYTES: usize = 384;
const CACHE_LINE_BYTES: usize = 64;

/// A reply of up to this length is stored in place, and the thread that takes it allocates its buffer.
const SHORT_BYTES: usize = 22;

pub(super) type Answer = Result<Vec<u8>, ClientError>;

/// An answer on its way to its task.
pub(super) enum Stored {
    Short { length: u8, bytes: [u8; SHORT_BYTES] },
    Other(Box<Answer>),
}

impl Stored {
    #[inline]
    pub fn new(result: Result<&[u8], ClientError>) -> Stored {
        match result {
            Ok(reply) if reply.len() <= SHORT_BYTES => {
                let mut bytes = [0; SHORT_BYTES];
                bytes[..reply.len()].copy_from_slice(reply);
                Stored::Short { length: reply.len() as u8, bytes }
            }
            other => Stored::Other(Box::new(other.map(<[u8]>::to_vec))),
        }
    }
}

/// Both lists go by the index of a call.
#[derive(Default)]
struct Slots {
    /// Until the group is sealed, it has only the tasks that have polled again.
    tasks: Vec<Option<Waker>>,
    answers: Vec<Option<Stored>>,
    /// The mask of the calls that have an answer, and whose task has not been woken for it.
    unwoken: u64,
    /// No more answers will come.
    is_closed: bool,
}

/// No waker runs or is dropped under its lock, as either may drop a future.
#[derive(Default)]
struct Group(Mutex<Slots>);

pub(super) fn thread_ended() -> ClientError {
    ClientError::System("the client's thread has ended".to_owned())
}

/// In most runtimes a waker points to its task. Thousands of tasks do not fit into the cache, and to wake and
/// run them one by one would wait for each miss in turn. A prefetch is harmless whatever the address is.
#[inline]
fn prefetch_task(task: &Waker) {
    let origin = &[0u8][..];
    let distance = task.data().addr().wrapping_sub(origin.as_ptr().addr());
    for offset in (0..TASK_BYTES).step_by(CACHE_LINE_BYTES) {
        prefetch_index(origin, distance.wrapping_add(offset));
    }
}

/// Unlocks the group, and wakes the tasks in `mask`.
fn wake(mut group: MutexGuard<'_, Slots>, mask: u64) {
    group.unwoken &= !mask;
    let mut tasks = [const { None }; GROUP_CALLS];
    for index in members(mask).map(usize::from) {
        tasks[index] = group.tasks[index].take().inspect(prefetch_task);
    }
    drop(group);
    tasks.into_iter().flatten().for_each(Waker::wake);
}

#[inline]
fn wake_rest(group: MutexGuard<'_, Slots>) {
    match group.unwoken {
        0 => {}
        mask => wake(group, mask),
    }
}

/// A task's claim to the answer of one call.
pub(super) struct Ticket {
    /// None once the answer is taken.
    group: Option<Arc<Group>>,
    index: usize,
}

impl Ticket {
    #[inline]
    pub fn poll(&mut self, task: &Waker) -> Poll<Answer> {
        let mut group = locked(&self.group.as_ref().expect("a call is not polled after its end").0);
        let answer = group.answers.get_mut(self.index).and_then(Option::take);
        let is_pending = answer.is_none() && !group.is_closed;
        if self.index >= group.tasks.len() {
            group.tasks.resize(self.index + 1, None);
        }
        let outdated =
            std::mem::replace(&mut group.tasks[self.index], is_pending.then(|| task.clone()));
        wake_rest(group);
        drop(outdated);
        if is_pending {
            return Poll::Pending;
        }
        self.group = None;
        Poll::Ready(match answer {
            Some(Stored::Short { length, bytes }) => Ok(bytes[..length.into()].to_vec()),
            Some(Stored::Other(answer)) => *answer,
            None => Err(thread_ended()),
        })
    }
}

impl Drop for Ticket {
    #[inline]
    fn drop(&mut self) {
        if let Some(group) = &self.group {
            let mut group = locked(&group.0);
            let task = group.tasks.get_mut(self.index).and_then(Option::take);
            wake_rest(group);
            drop(task);
        }
    }
}

/// The answering side of a group. Dropping it fails the calls that have no answer, so that none hangs.
pub(super) struct Answerer {
    group: Arc<Group>,
    /// Until it is sealed, the task that has made each call. Here they need no lock.
    tasks: Vec<Option<Waker>>,
    unanswered: usize,
}

impl Answerer {
    pub fn with_capacity(calls: usize) -> Answerer {
        Answerer { group: Arc::default(), tasks: Vec::with_capacity(calls), unanswered: 0 }
    }

    /// Adds a call, whose index is the count of those before it.
    #[inline]
    pub fn add(&mut self, task: Waker) -> Ticket {
        self.tasks.push(Some(task));
        self.unanswered += 1;
        Ticket { group: Some(Arc::clone(&self.group)), index: self.tasks.len() - 1 }
    }

    /// It gets no more calls, and can be given answers from now on.
    pub fn seal(&mut self) {
        let mut group = locked(&self.group.0);
        group.answers.resize_with(self.tasks.len(), || None);
        std::mem::swap(&mut group.tasks, &mut self.tasks);
        for (first, later) in group.tasks.iter_mut().zip(&mut self.tasks) {
            if later.is_some() {
                std::mem::swap(first, later);
            }
        }
        drop(group);
        self.tasks.clear();
    }

    pub fn is_done(&self) -> bool {
        self.unanswered == 0
    }

    /// Leaves the answers to some calls, by index. The next [`Relays::start`] sees to their tasks.
    pub fn answer(&mut self, answers: impl Iterator<Item = (usize, Stored)>, relays: &mut Relays) {
        let mut group = locked(&self.group.0);
        // Otherwise a wake-up of this group is under way, and takes these along.
        if group.unwoken == 0 {
            relays.answered.push(Arc::clone(&self.group));
        }
        for (index, answer) in answers {
            group.answers[index] = Some(answer);
            group.unwoken |= 1 << index;
            self.unanswered -= 1;
        }
    }
}

impl Drop for Answerer {
    fn drop(&mut self) {
        if self.is_done() {
            return;
        } else if !self.tasks.is_empty() {
            self.seal();
        }
        let mut group = locked(&self.group.0);
        group.is_closed = true;
        let all = first(group.tasks.len());
        wake(group, all);
    }
}

/// The groups that have tasks to wake.
#[derive(Default)]
pub(super) struct Relays {
    answered: Vec<Arc<Group>>,
    /// Each with the time by which its relay should have happened.
    started: VecDeque<(Micros, Arc<Group>)>,
}

impl Relays {
    /// Wakes a task of each group that has new answers, and all of one whose relay is overdue. Returns when
    /// to call it again.
    pub fn start(&mut self, now: Micros) -> Micros {
        for shared in self.answered.drain(..) {
            let group = locked(&shared.0);
            let is_awaited = |index: &u8| group.tasks[usize::from(*index)].is_some();
            let starter = members(group.unwoken).find(is_awaited);
            match starter {
                Some(starter) if group.unwoken.count_ones() >= MIN_RELAYED => {
                    wake(group, 1 << starter);
                    self.started.push_back((now + RELAY_PATIENCE_US, shared));
                }
                _ => wake_rest(group),
            }
        }
        while let Some((_, group)) = self.started.pop_front_if(|(due, _)| now >= *due) {
            wake_rest(locked(&group.0));
        }
        self.started.front().map_or(NEVER, |(due, _)| *due)
    }
}

impl Drop for Relays {
    fn drop(&mut self) {
        let started = self.started.iter().map(|(_, group)| group);
        self.answered.iter().chain(started).for_each(|group| wake_rest(locked(&group.0)));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};
    use std::task::Wake;

    use super::*;

    /// Counts its wake-ups.
    #[derive(Default)]
    struct Task(AtomicUsize);

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
    }

    impl Task {
        fn wakes(&self) -> usize {
            self.0.load(Ordering::Relaxed)
        }
    }

    /// A full group, in which the first `answered` calls have a reply that is as long as their index.
    fn group(answered: usize) -> (Answerer, Relays, Vec<Ticket>, Arc<Task>) {
        let (mut answerer, mut relays) = (Answerer::with_capacity(0), Relays::default());
        let task = Arc::<Task>::default();
        let tickets = (0..GROUP_CALLS).map(|_| answerer.add(Arc::clone(&task).into())).collect();
        answerer.seal();
        let answers = (0..answered).map(|index| (index, Stored::new(Ok(&vec![7; index]))));
        answerer.answer(answers, &mut relays);
        (answerer, relays, tickets, task)
    }

    #[test]
    fn one_task_wakes_the_others_and_each_gets_its_own_answer() {
        let (_, mut relays, mut tickets, task) = group(GROUP_CALLS);
        relays.start(0);
        assert_eq!(task.wakes(), 1);
        for (index, ticket) in tickets.iter_mut().enumerate() {
            assert_eq!(ticket.poll(Waker::noop()), Poll::Ready(Ok(vec![7; index])));
            assert_eq!(task.wakes(), GROUP_CALLS);
        }
    }

    #[test]
    fn a_task_that_never_runs_does_not_keep_the_others_asleep() {
        let (mut answerer, mut relays, _tickets, task) = group(20);
        let due = relays.start(0);
        answerer.answer([(20, Stored::new(Err(ClientError::Busy)))].into_iter(), &mut relays);
        assert_eq!((relays.start(due), task.wakes()), (NEVER, 21));
    }

    #[test]
    fn dropped_futures_hold_up_no_relay() {
        let (_, mut relays, mut tickets, task) = group(GROUP_CALLS);
        relays.start(0);
        tickets.remove(0);
        assert_eq!(task.wakes(), GROUP_CALLS);
    }

    #[test]
    fn a_future_that_has_moved_wakes_its_new_task() {
        let (mut answerer, mut relays) = (Answerer::with_capacity(0), Relays::default());
        let [old, new] = [(); 2].map(|()| Arc::<Task>::default());
        let mut tickets = [(); 3].map(|()| answerer.add(Arc::clone(&old).into()));
        assert!(tickets[1].poll(&Arc::clone(&new).into()).is_pending());
        answerer.seal();
        assert!(tickets[2].poll(&Arc::clone(&new).into()).is_pending());
        answerer.answer((0..3).map(|index| (index, Stored::new(Ok(b"")))), &mut relays);
        assert_eq!((relays.start(0), old.wakes(), new.wakes()), (NEVER, 1, 2));
    }

    #[test]
    fn the_end_of_the_thread_fails_the_calls_without_an_answer() {
        let (answerer, _relays, mut tickets, task) = group(1);
        drop(answerer);
        assert_eq!(task.wakes(), GROUP_CALLS);
        assert_eq!(tickets[0].poll(Waker::noop()), Poll::Ready(Ok(Vec::new())));
        assert_eq!(tickets[1].poll(Waker::noop()), Poll::Ready(Err(thread_ended())));
    }
}
