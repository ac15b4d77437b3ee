//! The native client: many sessions over one connection to each leader and replica.

mod answers;
mod asynchronous;
pub(crate) mod core;
mod dispatch;
pub(crate) mod driver;
pub(crate) mod endpoint;
mod error;
mod hold;
mod lane;
mod line;
mod load;
pub(crate) mod local_node;
mod pace;
pub(crate) mod pool;
mod progress;
mod read_queue;
mod sessionless;
mod stalls;
pub(crate) mod survey;
mod window;

use std::collections::VecDeque;
use std::time::Duration;

pub use asynchronous::AsyncClient;
use driver::Driver;
pub use error::{ClientError, Outcome};

use crate::cluster::Cluster;
use crate::net::{Epoll, Secure, Waker};

/// A sequence of commands that run in the order of their submission, each at most once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Session {
    index: u32,
    generation: u32,
}

impl Session {
    /// Marks the completion of a request outside sessions.
    pub(crate) const NONE: Session = Session { index: u32::MAX, generation: 0 };
}

/// How a submitted command has ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Completion<'a> {
    /// The session that it was submitted to.
    pub session: Session,
    /// The tag that it was submitted with.
    pub tag: u64,
    /// The state machine's reply.
    pub result: Result<&'a [u8], ClientError>,
    /// Whether a replica has answered it from the log, which shows that the cluster can commit.
    pub(crate) is_logged: bool,
}

/// A connection to a cluster. It resends and fails over by itself, and needs no io_uring.
///
/// [`Client::call`] runs one command at a time. For more, [`Client::submit`] them to any number of
/// sessions and [`Client::poll`] for their completions. The client works only inside these calls.
///
/// ```no_run
/// use std::time::Duration;
/// use bpaxos::{Client, Cluster, kv::Command};
///
/// let timeout = Duration::from_secs(5);
/// let mut client = Client::connect(&Cluster::load("cluster.toml")?, timeout)?;
/// client.call(&Command::Set(b"colour", b"red").to_bytes()?, timeout)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Client {
    driver: Driver<Secure<Epoll>>,
    /// The session of [`Client::call`].
    own: Session,
    /// The tag of the latest call. An earlier one is still outstanding if its wait has failed.
    call_tag: u64,
    /// Completions that arrived during a call, for the next poll.
    set_aside: VecDeque<(Session, u64, Result<Vec<u8>, ClientError>)>,
}

impl Client {
    pub(crate) fn driver(
        cluster: &Cluster,
        timeout: Duration,
    ) -> Result<Driver<Secure<Epoll>>, ClientError> {
        let waker = Waker::new().map_err(|error| ClientError::Unreachable(error.to_string()))?;
        Client::driver_woken_by(cluster, waker, timeout)
    }

    fn driver_woken_by(
        cluster: &Cluster,
        waker: Waker,
        timeout: Duration,
    ) -> Result<Driver<Secure<Epoll>>, ClientError> {
        let mut driver = Driver::new(cluster, waker, |waker| Epoll::new(waker).map(Secure::new))
            .map_err(|error| ClientError::Unreachable(error.to_string()))?;
        driver.connect(timeout).map(|()| driver)
    }

    /// Connects to the cluster, waiting up to `timeout` for a leader and a replica.
    pub fn connect(cluster: &Cluster, timeout: Duration) -> Result<Client, ClientError> {
        let mut driver = Client::driver(cluster, timeout)?;
        Ok(Client { own: driver.core.open(), call_tag: 0, driver, set_aside: VecDeque::new() })
    }

    /// Runs `command` and returns its reply. Calls take effect in the order that they are made.
    pub fn call(&mut self, command: &[u8], timeout: Duration) -> Result<Vec<u8>, ClientError> {
        self.call_tag += 1;
        self.submit(self.own, command, self.call_tag, timeout)?;
        self.finish_call()
    }

    /// Like [`Client::call`], for a command whose [footprint](crate::StateMachine::footprint) has no
    /// writes. One replica answers it, and nothing is written to any log. It is as linearizable as a
    /// call: it sees every write that has had its reply.
    ///
    /// A command that does declare a write goes through the log after all, as do all commands while a
    /// cluster is at feature level 1.
    pub fn read(&mut self, command: &[u8], timeout: Duration) -> Result<Vec<u8>, ClientError> {
        self.call_tag += 1;
        self.submit_read(self.own, command, self.call_tag, timeout)?;
        self.finish_call()
    }

    fn finish_call(&mut self) -> Result<Vec<u8>, ClientError> {
        let mut outcome = None;
        loop {
            self.driver.turn(u64::MAX, &mut |Completion { session, tag, result, .. }| {
                let result = result.map(<[u8]>::to_vec);
                match session == self.own {
                    true if tag == self.call_tag => outcome = Some(result),
                    true => {}
                    false => self.set_aside.push_back((session, tag, result)),
                }
            })?;
            if let Some(outcome) = outcome {
                return outcome;
            }
        }
    }

    /// Makes a session. It costs nothing until its first command.
    pub fn open_session(&mut self) -> Session {
        self.driver.core.open()
    }

    /// Ends a session. Its outstanding commands get no completion, and may or may not run.
    pub fn close_session(&mut self, session: Session) {
        self.driver.core.close(session);
    }

    /// Queues `command` behind the others of `session`. Unless this fails, a later
    /// [`Client::poll`] gives exactly one [`Completion`] with `tag`, soon after `timeout` at the
    /// latest. Commands run in order, but their completions can overtake each other.
    pub fn submit(
        &mut self,
        session: Session,
        command: &[u8],
        tag: u64,
        timeout: Duration,
    ) -> Result<(), ClientError> {
        let (deadline, now) = (self.driver.deadline(timeout), self.driver.now());
        self.driver.core.submit(session, command, tag, deadline, now)
    }

    /// Like [`Client::submit`], for a [read](Client::read). It keeps its place in the session's order, so
    /// it goes through the log if commands before it still wait there, and those behind it wait for it.
    pub fn submit_read(
        &mut self,
        session: Session,
        command: &[u8],
        tag: u64,
        timeout: Duration,
    ) -> Result<(), ClientError> {
        let (deadline, now) = (self.driver.deadline(timeout), self.driver.now());
        self.driver.core.submit_read(session, command, tag, deadline, now)
    }

    /// Sends what is queued, and waits up to `timeout` for completions. Returns how many it passed
    /// to `on_completion`.
    pub fn poll(
        &mut self,
        timeout: Duration,
        mut on_completion: impl FnMut(Completion<'_>),
    ) -> Result<usize, ClientError> {
        let mut count = self.set_aside.len();
        for (session, tag, result) in self.set_aside.drain(..) {
            on_completion(Completion {
                session,
                tag,
                result: result.as_deref().map_err(Clone::clone),
                is_logged: false,
            });
        }
        let deadline = if count == 0 { self.driver.deadline(timeout) } else { 0 };
        loop {
            self.driver.turn(deadline, &mut |completion| {
                if completion.session != self.own {
                    count += 1;
                    on_completion(completion);
                }
            })?;
            if count > 0 || self.driver.now() >= deadline {
                return Ok(count);
            }
        }
    }
}
