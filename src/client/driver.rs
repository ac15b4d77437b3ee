//! Runs a client's [`Endpoint`] on a reactor of its own.

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use super::endpoint::Endpoint;
use super::{ClientError, Completion};
use crate::cluster::Cluster;
use crate::net::{Reactor, Waker, dial};
use crate::protocol::Micros;

/// Once it could work, a new client waits this long for the rest of its connections.
const STRAGGLER_WAIT: Duration = Duration::from_millis(100);

/// A caller that has not run a turn for this long counts as absent.
const ABSENCE_US: Micros = 5000;

pub(crate) struct Driver<R: Reactor + ?Sized> {
    endpoint: Endpoint,
    received_at: Micros,
    /// It never sleeps.
    pub is_polling: bool,
    pub reactor: Box<R>,
}

impl<R: Reactor + ?Sized> Deref for Driver<R> {
    type Target = Endpoint;

    fn deref(&self) -> &Endpoint {
        &self.endpoint
    }
}

impl<R: Reactor + ?Sized> DerefMut for Driver<R> {
    fn deref_mut(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }
}

impl<R: Reactor + ?Sized> Driver<R> {
    pub fn new(
        cluster: &Cluster,
        waker: Waker,
        make: impl FnOnce(Waker) -> io::Result<Box<R>>,
    ) -> io::Result<Self> {
        let endpoint = Endpoint::new(Arc::new(cluster.clone()), None, waker.clone());
        Ok(Driver { endpoint, received_at: 0, is_polling: false, reactor: make(waker)? })
    }

    /// Waits until a leader and a replica are reachable.
    pub fn connect(&mut self, timeout: Duration) -> Result<(), ClientError> {
        let mut deadline = self.deadline(timeout);
        loop {
            let is_settled =
                self.targets().all(|(node, is_up)| is_up || self.problems.contains_key(&node));
            let is_hopeless = (self.targets().map(|(node, _)| self.problems.get(&node)))
                .all(|problem| problem.is_some_and(|error| error.kind() == dial::MISMATCH));
            let is_over = self.now() >= deadline;
            if self.core.is_connected() {
                if is_over || is_settled {
                    return Ok(());
                }
                deadline = deadline.min(self.deadline(STRAGGLER_WAIT));
            } else if is_over || is_hopeless {
                return Err(ClientError::Unreachable(self.describe_problems()));
            }
            self.turn(deadline, &mut |_| {})?;
        }
    }

    /// What it has sent, and the nodes' hosts have yet to acknowledge.
    pub fn unacknowledged_bytes(&mut self) -> usize {
        self.endpoint.sockets().map(|token| self.reactor.unacknowledged_bytes(token)).sum()
    }

    fn describe_problems(&self) -> String {
        let describe = |(&node, error): (&usize, &io::Error)| self.cluster.nodes[node].blame(error);
        match self.problems.is_empty() {
            true => "no node has answered".to_owned(),
            false => self.problems.iter().map(describe).collect::<Vec<_>>().join("; "),
        }
    }

    /// Sends what has been submitted, waits for news until `deadline`, and delivers completions.
    pub fn turn(
        &mut self,
        deadline: Micros,
        sink: &mut impl FnMut(Completion<'_>),
    ) -> Result<(), ClientError> {
        // After a long absence, replies that wait in the sockets must not be taken for late.
        let was_absent = self.now() - self.received_at > ABSENCE_US;
        let mut waited = Ok(());
        if was_absent {
            self.endpoint.core.on_absence(self.endpoint.now());
            waited = self.wait(0, sink);
        }
        // Commands have to time out even if no wait works.
        let now = self.now();
        let due = self.endpoint.end_turn(&mut *self.reactor, now, sink);
        waited?;
        self.wait(
            if was_absent || self.is_polling { 0 } else { due.min(deadline).saturating_sub(now) },
            sink,
        )
    }

    fn wait(
        &mut self,
        wait_us: Micros,
        sink: &mut impl FnMut(Completion<'_>),
    ) -> Result<(), ClientError> {
        (self.reactor.wait(Duration::from_micros(wait_us).min(Duration::from_secs(60))))
            .map_err(|error| ClientError::System(error.to_string()))?;
        let now = self.now();
        self.received_at = now;
        self.reactor.drain(&mut |event| drop(self.endpoint.on_event(event, now, sink)));
        Ok(())
    }

    /// Orders a ping or a barrier, and waits for the number that it answers with. Completions of
    /// commands that are outstanding meanwhile are dropped.
    pub fn call(&mut self, operation: u8, timeout: Duration) -> Result<u64, ClientError> {
        let (deadline, mut outcome) = (self.deadline(timeout), None);
        self.core.call(operation, &[], 0, deadline);
        loop {
            self.turn(Micros::MAX, &mut |completion| {
                if completion.session == super::Session::NONE {
                    let number = |body: &[u8]| body.try_into().map_or(0, u64::from_le_bytes);
                    outcome = Some(completion.result.map(number));
                }
            })?;
            if let Some(outcome) = outcome {
                return outcome;
            }
        }
    }
}

impl<R: Reactor + ?Sized> Drop for Driver<R> {
    fn drop(&mut self) {
        self.core.close_all();
        // Sessions whose close does not get out expire later.
        let _ = self.turn(0, &mut |_| {});
    }
}
