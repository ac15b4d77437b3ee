//! Passes the events of a node's replica to the listeners in its process.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::time::Duration;

use crate::net::Waker;
use crate::util::locked;

const QUEUE_BYTES: usize = 64 << 20;
/// What an event counts for besides its length.
const EVENT_OVERHEAD_BYTES: usize = 64;

/// What a [`Listener`] hears.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Heard {
    /// One from [`StateMachine::take_events`](crate::StateMachine::take_events).
    Event(Arc<[u8]>),
    /// Some were missed: the listener fell 64 MiB behind, or the replica went on from a checkpoint.
    Gap,
}

#[derive(Default)]
struct Queue {
    /// With their bytes.
    heard: Mutex<(VecDeque<Heard>, usize)>,
    has_news: AtomicBool,
    arrived: Condvar,
    waker: Option<Waker>,
}

/// Hears the events of one node's replica, in the order in which that has run their commands. A node that
/// restarts runs the commands since its last checkpoint again, and their events come again.
pub struct Listener(Arc<Queue>);

impl Heard {
    fn weight(&self) -> usize {
        EVENT_OVERHEAD_BYTES + if let Heard::Event(event) = self { event.len() } else { 0 }
    }
}

impl Listener {
    /// The next, unless none comes within `timeout`.
    pub fn next(&self, timeout: Duration) -> Option<Heard> {
        let waited =
            self.0
                .arrived
                .wait_timeout_while(locked(&self.0.heard), timeout, |(heard, _)| heard.is_empty());
        let (heard, bytes) = &mut *waited.unwrap_or_else(PoisonError::into_inner).0;
        heard.pop_front().inspect(|next| *bytes -= next.weight())
    }

    #[inline]
    pub(crate) fn take_all(&self) -> VecDeque<Heard> {
        if !self.0.has_news.load(Ordering::Acquire) {
            return VecDeque::new();
        }
        let mut heard = locked(&self.0.heard);
        self.0.has_news.store(false, Ordering::Release);
        std::mem::take(&mut *heard).0
    }
}

#[derive(Default)]
pub(super) struct Audience(Mutex<Vec<Weak<Queue>>>);

impl Audience {
    /// `waker` is for a listener that sleeps in a reactor.
    pub fn join(&self, waker: Option<Waker>) -> Listener {
        let (queue, mut queues) = (Arc::new(Queue { waker, ..Queue::default() }), locked(&self.0));
        queues.retain(|queue| queue.strong_count() > 0);
        queues.push(Arc::downgrade(&queue));
        Listener(queue)
    }

    pub fn tell(&self, news: &[Heard]) {
        for queue in locked(&self.0).iter().filter_map(Weak::upgrade) {
            let mut guard = locked(&queue.heard);
            let (heard, bytes) = &mut *guard;
            for next in news {
                let next = if *bytes < QUEUE_BYTES { next } else { &Heard::Gap };
                if *next != Heard::Gap || heard.back() != Some(next) {
                    *bytes += next.weight();
                    heard.push_back(next.clone());
                }
            }
            queue.has_news.store(true, Ordering::Release);
            drop(guard);
            queue.waker.as_ref().map_or_else(|| queue.arrived.notify_all(), Waker::wake);
        }
    }
}

#[test]
fn a_listener_that_falls_behind_hears_one_gap_and_then_goes_on() {
    let (audience, event) = (Audience::default(), Heard::Event(vec![0; QUEUE_BYTES / 2].into()));
    let listener = audience.join(None);
    audience.tell(&[0; 5].map(|_| event.clone()));
    assert!(listener.next(Duration::ZERO) == Some(event.clone()));
    audience.tell(std::slice::from_ref(&event));
    assert!(listener.take_all() == [event.clone(), Heard::Gap, event]);
    assert_eq!(listener.next(Duration::ZERO), None);
}
