//! A client for async code. It needs no particular runtime, as a thread of its own does the I/O.

use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot::{self, Sender};

use super::driver::Driver;
use super::pool::SessionPool;
use super::{Client, ClientError, Completion};
use crate::Cluster;
use crate::net::slab::Slab;
use crate::net::{Epoll, Mailbox, Secure, Waker};

const MAX_CALLS: usize = 65_536;
/// The sessions that writes share. They have room for all calls, and for the timed-out ones that still wait to be skipped.
const SHARED_SESSIONS: usize = 512;

struct Call {
    command: Vec<u8>,
    is_read: bool,
    timeout: Duration,
    answer: Sender<Result<Vec<u8>, ClientError>>,
}

/// Wakes the thread when the last handle goes, so that it ends.
struct Handle(Option<Arc<Mailbox<Call>>>);

/// A connection to a cluster that any number of tasks can share by cloning it.
///
/// Calls that overlap run in any order, each at most once. A call that has returned a reply has
/// taken effect before any that starts later.
#[derive(Clone)]
pub struct AsyncClient(Arc<Handle>);

fn thread_ended<E>(_: E) -> ClientError {
    ClientError::System("the client's thread has ended".to_owned())
}

impl AsyncClient {
    /// Connects to the cluster, waiting up to `timeout` for a leader and a replica.
    pub async fn connect(cluster: &Cluster, timeout: Duration) -> Result<AsyncClient, ClientError> {
        let unable = |error: std::io::Error| ClientError::Unreachable(error.to_string());
        let (cluster, (connected, outcome)) = (cluster.clone(), oneshot::channel());
        let calls = Mailbox::new(MAX_CALLS, Waker::new().map_err(unable)?);
        let client = AsyncClient(Arc::new(Handle(Some(Arc::clone(&calls)))));
        let run = move || match Client::driver_woken_by(&cluster, calls.waker.clone(), timeout) {
            Ok(driver) => connected.send(Ok(())).map(|()| serve(driver, &calls)),
            Err(error) => connected.send(Err(error)),
        };
        std::thread::Builder::new().name("bpaxos-client".to_owned()).spawn(run).map_err(unable)?;
        outcome.await.map_err(thread_ended)?.map(|()| client)
    }

    /// Runs `command` and returns its reply. If the future is dropped, the command may still run.
    /// Up to 65,536 calls can be outstanding.
    pub async fn call(
        &self,
        command: impl Into<Vec<u8>>,
        timeout: Duration,
    ) -> Result<Vec<u8>, ClientError> {
        self.send(command.into(), false, timeout).await
    }

    /// Like [`AsyncClient::call`], for a [read that skips the log](Client::read).
    pub async fn read(
        &self,
        command: impl Into<Vec<u8>>,
        timeout: Duration,
    ) -> Result<Vec<u8>, ClientError> {
        self.send(command.into(), true, timeout).await
    }

    async fn send(
        &self,
        command: Vec<u8>,
        is_read: bool,
        timeout: Duration,
    ) -> Result<Vec<u8>, ClientError> {
        let (answer, outcome) = oneshot::channel();
        let calls = self.0.0.as_ref().expect("it is taken only by the drop");
        calls.post(Call { command, is_read, timeout, answer }).map_err(|_| ClientError::Busy)?;
        outcome.await.map_err(thread_ended)?
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.0.take().map(|calls| calls.waker.clone()).iter().for_each(Waker::wake);
    }
}

/// A read has a session to itself, as the reads of one session have to see one state. An answer that nobody
/// awaits any more is dropped.
fn serve(mut driver: Driver<Secure<Epoll>>, calls: &Arc<Mailbox<Call>>) {
    let (mut answers, mut idle) = (Slab::default(), Vec::new());
    let mut pool = SessionPool::new(SHARED_SESSIONS, crate::MAX_PIPELINE);
    while Arc::strong_count(calls) > 1 {
        while let Some(Call { command, is_read, timeout, answer }) = calls.take() {
            let (deadline, now) = (driver.deadline(timeout), driver.now());
            let (tag, core) = (answers.insert((answer, is_read)) as u64, &mut driver.core);
            let submitted = if answers.count() > MAX_CALLS {
                Err(ClientError::Busy)
            } else if is_read {
                let session = idle.pop().unwrap_or_else(|| core.open());
                core.submit_read(session, &command, tag, deadline, now)
                    .inspect_err(|_| idle.push(session))
            } else {
                pool.submit(core, &command, tag, deadline)
            };
            if let Err(error) = submitted {
                drop(answers.remove(tag as usize).0.send(Err(error)));
            }
        }
        let turned = driver.turn(u64::MAX, &mut |Completion { session, tag, result, .. }| {
            let (answer, is_read) = answers.remove(tag as usize);
            idle.extend(is_read.then_some(session));
            drop(answer.send(result.map(<[u8]>::to_vec)));
        });
        if let Err(error) = turned {
            // The thread stays, so that later calls get an error and do not hang.
            tracing::error!(%error, "the client cannot wait on its sockets");
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}
