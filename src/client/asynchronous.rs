//! A client for async code. It needs no particular runtime, as a thread of its own does the I/O.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_channel::oneshot;

use super::answers::{Answer, Answerer, GROUP_CALLS, Relays, Stored, Ticket, thread_ended};
use super::core::Core;
use super::driver::Driver;
use super::lane::{Batch, Call, Lane, MAX_CALLS};
use super::pool::SessionPool;
use super::{Client, ClientError, Completion, Session};
use crate::Cluster;
use crate::net::slab::Slab;
use crate::net::{Epoll, Secure, Waker};
use crate::protocol::{Micros, NEVER};

/// The sessions that writes share. They have room for all calls, and for the timed-out ones that still wait to be skipped.
const SHARED_SESSIONS: usize = 512;

/// Threads beyond this many share lanes.
const LANES: usize = 16;

/// With this many calls outstanding, new ones gather in their lane until there are as many again, a reply
/// comes, or [`GATHER_US`] have passed. Sending each at once would cost more than all else about a call.
const BUSY_CALLS: usize = 256;
const GATHER_US: Micros = 1000;

struct Shared {
    lanes: [Lane; LANES],
    waker: Waker,
    is_dropped: AtomicBool,
}

/// Ends the thread when the last clone of the client goes.
struct Handle(Arc<Shared>);

/// A connection to a cluster that any number of tasks can share by cloning it.
///
/// Calls that overlap run in any order, each at most once. A call that has returned a reply has
/// taken effect before any that starts later.
#[derive(Clone)]
pub struct AsyncClient(Arc<Handle>);

/// The lane of the calling thread.
#[inline]
fn own_lane() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static LANE: usize = THREADS.fetch_add(1, Ordering::Relaxed) % LANES);
    LANE.with(|lane| *lane)
}

impl AsyncClient {
    /// Connects to the cluster, waiting up to `timeout` for a leader and a replica.
    pub async fn connect(cluster: &Cluster, timeout: Duration) -> Result<AsyncClient, ClientError> {
        let unable = |error: std::io::Error| ClientError::Unreachable(error.to_string());
        let (cluster, (connected, outcome)) = (cluster.clone(), oneshot::channel());
        let shared = Arc::new(Shared {
            lanes: Default::default(),
            waker: Waker::new().map_err(unable)?,
            is_dropped: AtomicBool::new(false),
        });
        let client = AsyncClient(Arc::new(Handle(Arc::clone(&shared))));
        let run = move || match Client::driver_woken_by(&cluster, shared.waker.clone(), timeout) {
            Ok(driver) => connected.send(Ok(())).map(|()| serve(driver, &shared)),
            Err(error) => connected.send(Err(error)),
        };
        std::thread::Builder::new().name("bpaxos-client".to_owned()).spawn(run).map_err(unable)?;
        outcome.await.map_err(|_| thread_ended())?.map(|()| client)
    }

    /// Runs `command` and returns its reply. If the future is dropped, the command may still run.
    /// Up to 65,536 calls can be outstanding. Nothing is sent before the future is first polled.
    pub fn call(
        &self,
        command: impl Into<Vec<u8>>,
        timeout: Duration,
    ) -> impl Future<Output = Result<Vec<u8>, ClientError>> {
        self.send(command.into(), false, timeout)
    }

    /// Like [`AsyncClient::call`], for a [read that skips the log](Client::read).
    pub fn read(
        &self,
        command: impl Into<Vec<u8>>,
        timeout: Duration,
    ) -> impl Future<Output = Result<Vec<u8>, ClientError>> {
        self.send(command.into(), true, timeout)
    }

    #[inline]
    fn send(&self, command: Vec<u8>, is_read: bool, timeout: Duration) -> CallFuture<'_> {
        let Handle(shared) = &*self.0;
        let timeout_us = timeout.as_micros().try_into().unwrap_or(NEVER);
        CallFuture::New { shared, call: Call { is_read, timeout_us }, command }
    }
}

/// It is written out, and not an `async fn`, to keep the caller's task small.
enum CallFuture<'a> {
    New { shared: &'a Shared, call: Call, command: Vec<u8> },
    Waiting(Ticket),
    Refused,
}

impl Future for CallFuture<'_> {
    type Output = Answer;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Answer> {
        match &mut *self {
            CallFuture::New { shared, call, command } => {
                let task = context.waker().clone();
                let lane = &shared.lanes[own_lane()];
                let pushed = lane.push(*call, std::mem::take(command), task, &shared.waker);
                *self = CallFuture::Refused;
                *self = CallFuture::Waiting(pushed?);
                Poll::Pending
            }
            CallFuture::Waiting(ticket) => ticket.poll(context.waker()),
            CallFuture::Refused => panic!("a call is polled after it has failed"),
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.0.is_dropped.store(true, Ordering::SeqCst);
        self.0.waker.wake();
    }
}

/// The calls that the client's thread has taken.
struct Calls<'a> {
    lanes: &'a [Lane],
    groups: Slab<Answerer>,
    /// The keys of the groups of the batch that is being submitted.
    keys: Vec<usize>,
    outstanding: usize,
    /// Those of this turn. They are handed over together, which takes each group's lock once.
    answers: Vec<(Tag, Stored)>,
    relays: Relays,
    pool: SessionPool,
    /// A read has a session to itself, as the reads of one session have to see one state.
    read_sessions: Vec<Session>,
}

/// Says where the answer to a command goes.
#[derive(Clone, Copy)]
struct Tag {
    group: usize,
    index: usize,
    is_read: bool,
}

impl Tag {
    fn encode(self) -> u64 {
        ((self.group * GROUP_CALLS + self.index) * 2 + usize::from(self.is_read)) as u64
    }

    fn decode(tag: u64) -> Tag {
        let place = tag as usize / 2;
        Tag { group: place / GROUP_CALLS, index: place % GROUP_CALLS, is_read: tag % 2 == 1 }
    }
}

impl Calls<'_> {
    fn submit(&mut self, batch: &mut Batch, core: &mut Core, now: Micros) {
        self.keys.clear();
        for mut group in batch.groups.drain(..) {
            group.seal();
            self.keys.push(self.groups.insert(group));
        }
        for (position, (Call { is_read, timeout_us }, command)) in batch.calls().enumerate() {
            let group = self.keys[position / GROUP_CALLS];
            let tag = Tag { group, index: position % GROUP_CALLS, is_read };
            let deadline = now.saturating_add(timeout_us);
            self.outstanding += 1;
            let submitted = if self.outstanding > MAX_CALLS {
                Err(ClientError::Busy)
            } else if is_read {
                let session = self.read_sessions.pop().unwrap_or_else(|| core.open());
                core.submit_read(session, command, tag.encode(), deadline, now)
                    .inspect_err(|_| self.read_sessions.push(session))
            } else {
                self.pool.submit(core, command, tag.encode(), deadline)
            };
            if let Err(error) = submitted {
                self.answer(tag, Err(error));
            }
        }
        batch.clear();
    }

    #[inline]
    fn on_completion(&mut self, Completion { session, tag, result, .. }: Completion<'_>) {
        let tag = Tag::decode(tag);
        if tag.is_read {
            self.read_sessions.push(session);
        }
        self.answer(tag, result);
    }

    #[inline]
    fn answer(&mut self, tag: Tag, result: Result<&[u8], ClientError>) {
        self.outstanding -= 1;
        self.answers.push((tag, Stored::new(result)));
    }

    /// Gives the answers to their tasks. Returns when to call it again.
    fn deliver(&mut self, now: Micros) -> Micros {
        let mut answers = self.answers.drain(..).peekable();
        while let Some(&(Tag { group: key, .. }, _)) = answers.peek() {
            let own = std::iter::from_fn(|| answers.next_if(|(tag, _)| tag.group == key));
            let group = self.groups.live(key);
            group.answer(own.map(|(tag, answer)| (tag.index, answer)), &mut self.relays);
            if group.is_done() {
                self.groups.remove(key);
            }
        }
        self.relays.start(now)
    }
}

/// If the thread panics, no call is left to hang.
impl Drop for Calls<'_> {
    fn drop(&mut self) {
        self.lanes.iter().for_each(Lane::close);
    }
}

fn serve(mut driver: Driver<Secure<Epoll>>, shared: &Shared) {
    let mut calls = Calls {
        lanes: &shared.lanes,
        groups: Slab::default(),
        keys: Vec::new(),
        outstanding: 0,
        answers: Vec::new(),
        relays: Relays::default(),
        pool: SessionPool::new(SHARED_SESSIONS, crate::MAX_PIPELINE),
        read_sessions: Vec::new(),
    };
    let mut batch = Batch::default();
    let mut is_busy = false;
    while !shared.is_dropped.load(Ordering::SeqCst) {
        let now = driver.now();
        let gathered_at = if is_busy { now + GATHER_US } else { NEVER };
        for lane in &shared.lanes {
            lane.take(&mut batch, if is_busy { BUSY_CALLS } else { 0 });
            calls.submit(&mut batch, &mut driver.core, now);
        }
        is_busy = calls.outstanding >= BUSY_CALLS;
        let wake_at = calls.deliver(now).min(gathered_at);
        if let Err(error) = driver.turn(wake_at, &mut |done| calls.on_completion(done)) {
            // The thread stays, so that later calls get an error and do not hang.
            tracing::error!(%error, "the client cannot wait on its sockets");
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}
