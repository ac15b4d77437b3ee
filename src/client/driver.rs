//! Runs a client's [`Core`] on a reactor, and follows the cluster from epoch to epoch.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bpaxos_wire::WireError;
use bpaxos_wire::handshake::{Hello, purpose};
use bpaxos_wire::ids::{Instance, InstanceSet, Role};
use bpaxos_wire::message::Message;

use super::core::Core;
use super::{ClientError, Completion};
use crate::cluster::{Charter, Cluster};
use crate::net::links::{Links, News, PEER_QUEUE_BYTES};
use crate::net::{Event, Reactor, Token, Waker, dial};
use crate::protocol::{Config, Destination, Micros};

/// Once it could work, a new client waits this long for the rest of its connections.
const STRAGGLER_WAIT: Duration = Duration::from_millis(100);

const ABSENCE_US: Micros = 5000;

/// Takes completions, and the events of any other sockets on the driver's reactor.
pub(crate) trait Handler {
    fn on_completion(&mut self, completion: Completion<'_>);
    fn on_other(&mut self, _event: Event<'_>) {}
}

impl<F: FnMut(Completion<'_>)> Handler for F {
    #[inline]
    fn on_completion(&mut self, completion: Completion<'_>) {
        self(completion);
    }
}

pub(crate) struct Driver<R: Reactor + ?Sized> {
    pub core: Core,
    /// With the members of the latest epoch that it knows of.
    pub cluster: Arc<Cluster>,
    /// An epoch that a node has told of in this turn.
    told: Option<Charter>,
    id: u64,
    waker: Waker,
    links: Links,
    /// Why each unreachable node is so.
    problems: BTreeMap<usize, io::Error>,
    broken: Vec<Token>,
    started: Instant,
    received_at: Micros,
    pub reactor: Box<R>,
}

fn wanted(cluster: &Cluster) -> InstanceSet {
    let is_wanted = |instance: &Instance| matches!(instance.role, Role::Leader | Role::Replica);
    cluster.membership.instances().filter(is_wanted).collect()
}

fn links(cluster: &Arc<Cluster>, id: u64, waker: &Waker) -> Links {
    let hello = Hello { sender: id.into(), ..dial::hello(cluster, purpose::CLIENT, 0) };
    Links::new(Arc::clone(cluster), hello, wanted(cluster), waker.clone())
}

fn hear(told: &mut Option<Charter>, charter: Charter) {
    *told = told.take().into_iter().chain([charter]).max_by_key(|charter| charter.epoch.number);
}

impl<R: Reactor + ?Sized> Driver<R> {
    pub fn new(
        cluster: &Cluster,
        waker: Waker,
        make: impl FnOnce(Waker) -> io::Result<Box<R>>,
    ) -> io::Result<Self> {
        let (id, cluster) = (crate::util::random(), Arc::new(cluster.clone()));
        Ok(Driver {
            core: Core::new(&Config::new(&cluster), id),
            links: links(&cluster, id, &waker),
            cluster,
            told: None,
            id,
            waker: waker.clone(),
            problems: BTreeMap::new(),
            broken: Vec::new(),
            started: Instant::now(),
            received_at: 0,
            reactor: make(waker)?,
        })
    }

    pub fn now(&self) -> Micros {
        self.started.elapsed().as_micros() as Micros
    }

    pub fn deadline(&self, timeout: Duration) -> Micros {
        self.now().saturating_add(timeout.as_micros().try_into().unwrap_or(Micros::MAX))
    }

    /// Waits until a leader and a replica are reachable.
    pub fn connect(&mut self, timeout: Duration) -> Result<(), ClientError> {
        let mut deadline = self.deadline(timeout);
        loop {
            let membership = &self.cluster.membership;
            let mut missing = (wanted(&self.cluster).iter())
                .filter(|&instance| self.links.route(instance).is_none())
                .map(|instance| self.problems.get(&membership.node_of(instance)));
            let is_hopeless = (wanted(&self.cluster).iter())
                .map(|instance| self.problems.get(&membership.node_of(instance)))
                .all(|problem| problem.is_some_and(|error| error.kind() == dial::MISMATCH));
            let is_over = self.now() >= deadline;
            if self.core.is_connected() {
                if is_over || missing.all(|problem| problem.is_some()) {
                    return Ok(());
                }
                deadline = deadline.min(self.deadline(STRAGGLER_WAIT));
            } else if is_over || is_hopeless {
                return Err(ClientError::Unreachable(self.describe_problems()));
            }
            self.turn(deadline, &mut |_| {})?;
        }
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
        self.turn_with(deadline, sink)
    }

    pub fn turn_with(
        &mut self,
        deadline: Micros,
        handler: &mut impl Handler,
    ) -> Result<(), ClientError> {
        // After a long absence, replies that wait in the sockets must not be taken for late.
        let was_absent = self.now() - self.received_at > ABSENCE_US;
        if was_absent {
            self.wait(0, handler)?;
        }
        let (now, mut has_news) = (self.now(), self.poll_links() || was_absent);
        let due = self.core.end_turn(now, &mut |completion| {
            has_news = true;
            handler.on_completion(completion);
        });
        for parcel in self.core.outbox().parcels() {
            let Destination::Instances(role, mask) = parcel.to else { continue };
            let leader = Instance { role, index: mask.trailing_zeros() as u8 };
            if let Some(token) = self.links.route(leader) {
                self.reactor.queue(token).offer(parcel.frame, parcel.shared, PEER_QUEUE_BYTES);
            }
        }
        self.core.outbox().clear();
        self.wait(if has_news { 0 } else { due.min(deadline).saturating_sub(now) }, handler)
    }

    fn wait(&mut self, wait_us: Micros, handler: &mut impl Handler) -> Result<(), ClientError> {
        (self.reactor.wait(Duration::from_micros(wait_us).min(Duration::from_secs(60))))
            .map_err(|error| ClientError::System(error.to_string()))?;
        self.receive(handler);
        Ok(())
    }

    /// A node that has not answered yet may still be in this client's epoch.
    fn weigh_problems(&mut self) {
        let nodes =
            wanted(&self.cluster).iter().map(|instance| self.cluster.membership.node_of(instance));
        let others = nodes.collect::<BTreeSet<usize>>().len() - self.problems.len();
        if let Some(later) = dial::later_epoch(&self.cluster.epoch, self.problems.values(), others)
        {
            hear(&mut self.told, later.clone());
        }
    }

    fn next_news(&mut self) -> Option<News> {
        if let Some(later) =
            self.told.take().filter(|told| told.epoch.may_follow(&self.cluster.epoch))
        {
            self.cluster = Arc::new(self.cluster.under(&later));
            self.core.move_to(&Config::new(&self.cluster), self.id, self.now());
            self.links.replace(links(&self.cluster, self.id, &self.waker), &mut *self.reactor);
            self.problems.clear();
        }
        self.links.poll(&mut *self.reactor)
    }

    fn poll_links(&mut self) -> bool {
        let mut has_news = false;
        while let Some(news) = self.next_news() {
            has_news = true;
            match news {
                News::Failed { node, error } => {
                    self.problems.insert(node, error);
                    self.weigh_problems();
                }
                News::Up(instances) => instances.iter().for_each(|instance| {
                    self.problems.remove(&self.cluster.membership.node_of(instance));
                    self.core.on_link(instance, true);
                }),
            }
        }
        has_news
    }

    fn receive(&mut self, handler: &mut impl Handler) {
        let (now, columns) = (self.now(), self.cluster.membership.columns());
        self.received_at = now;
        let Driver { core, links, told, broken, reactor, .. } = self;
        reactor.drain(&mut |event| match event {
            Event::Received(token, _) | Event::Closed(token, _)
                if links.connection(token).is_none() =>
            {
                handler.on_other(event)
            }
            Event::Accepted(_) => handler.on_other(event),
            Event::Received(token, bytes) if !broken.contains(&token) => {
                let Some(connection) = links.connection(token) else { return };
                let fed = connection.deframer.feed(bytes, |frame| {
                    match Message::decode(frame, columns)? {
                        Message::Replies(_, replies) => {
                            core.on_replies(replies, now, &mut |completion| {
                                handler.on_completion(completion)
                            });
                            Ok(())
                        }
                        Message::Moved(_, charter) => (Charter::decode(charter))
                            .map(|charter| hear(told, charter))
                            .map_err(|_| WireError::Malformed("charter")),
                        _ => Err(WireError::UnknownKind(frame.header.kind)),
                    }
                });
                broken.extend(fed.is_err().then_some(token));
            }
            Event::Closed(token, _) => {
                broken.retain(|&other| other != token);
                links.remove(token).iter().for_each(|instance| core.on_link(instance, false));
            }
            _ => {}
        });
        broken.drain(..).for_each(|token| reactor.close(token));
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
