//! A client's [`Core`] with its connections, on a reactor that it may share with others. It follows the
//! cluster from epoch to epoch.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bpaxos_wire::WireError;
use bpaxos_wire::frame::Frame;
use bpaxos_wire::handshake::{Hello, purpose};
use bpaxos_wire::ids::{Instance, InstanceSet, Role};
use bpaxos_wire::message::Message;

use super::Completion;
use super::core::Core;
use super::local_node::{Host, LocalNode};
use crate::cluster::{Charter, Cluster};
use crate::net::links::{Links, News, PEER_QUEUE_BYTES};
use crate::net::{Event, Reactor, Token, Waker, dial};
use crate::protocol::{Config, Destination, Micros, NEVER};

pub(crate) struct Endpoint {
    pub core: Core,
    /// With the members of the latest epoch that it knows of.
    pub cluster: Arc<Cluster>,
    /// An epoch that a node has told of in this turn.
    told: Option<Charter>,
    id: u64,
    waker: Waker,
    links: Links,
    local: Option<LocalNode>,
    /// Why each unreachable node is so.
    pub(super) problems: BTreeMap<usize, io::Error>,
    broken: Vec<Token>,
    started: Instant,
}

/// The leaders and replicas, apart from those of node `local`.
fn dialled(cluster: &Cluster, local: Option<usize>) -> InstanceSet {
    let is_wanted = |instance: &Instance| {
        matches!(instance.role, Role::Leader | Role::Replica)
            && Some(cluster.membership.node_of(*instance)) != local
    };
    cluster.membership.instances().filter(is_wanted).collect()
}

fn links(cluster: &Arc<Cluster>, local: Option<usize>, id: u64, waker: &Waker) -> Links {
    let hello = Hello { sender: id.into(), ..dial::hello(cluster, purpose::CLIENT, 0) };
    Links::new(Arc::clone(cluster), hello, dialled(cluster, local), waker.clone())
}

fn hear(told: &mut Option<Charter>, charter: Charter) {
    *told = told.take().into_iter().chain([charter]).max_by_key(|charter| charter.epoch.number);
}

#[inline]
fn on_frame(
    frame: Frame<'_>,
    (core, told): (&mut Core, &mut Option<Charter>),
    now: Micros,
    sink: &mut impl FnMut(Completion<'_>),
) -> Result<(), WireError> {
    // No frame for a client holds a vector, so the count of columns does not matter.
    match Message::decode(frame, 0)? {
        Message::Replies(_, replies) => core.on_replies(replies, now, sink),
        Message::Results(_, replies) => core.on_results(replies, now, sink),
        Message::Pong(pong, ()) => core.on_pong(pong, now),
        Message::Moved(_, charter) => {
            hear(told, Charter::decode(charter).map_err(|_| WireError::Malformed("charter"))?)
        }
        _ => return Err(WireError::UnknownKind(frame.header.kind)),
    }
    Ok(())
}

impl Endpoint {
    /// `host` is the node of this process, if there is one.
    pub fn new(cluster: Arc<Cluster>, host: Option<Box<dyn Host>>, waker: Waker) -> Endpoint {
        let (id, local) = (crate::util::random(), host.map(LocalNode::new));
        let node = local.as_ref().and_then(|local| local.node(&cluster));
        Endpoint {
            core: Core::new(&Config::new(&cluster), node, id),
            links: links(&cluster, node, id, &waker),
            cluster,
            told: None,
            id,
            waker,
            local,
            problems: BTreeMap::new(),
            broken: Vec::new(),
            started: Instant::now(),
        }
    }

    pub fn now(&self) -> Micros {
        self.started.elapsed().as_micros() as Micros
    }

    pub fn deadline(&self, timeout: Duration) -> Micros {
        self.now().saturating_add(timeout.as_micros().try_into().unwrap_or(Micros::MAX))
    }

    fn local_node(&self) -> Option<usize> {
        self.local.as_ref()?.node(&self.cluster)
    }

    /// Its connections to nodes.
    pub fn sockets(&self) -> impl Iterator<Item = Token> + '_ {
        self.links.tokens()
    }

    /// For each leader and replica that it dials, its node and whether it has a connection.
    pub(super) fn targets(&self) -> impl Iterator<Item = (usize, bool)> {
        let target = |instance| {
            (self.cluster.membership.node_of(instance), self.links.route(instance).is_some())
        };
        dialled(&self.cluster, self.local_node()).iter().map(target)
    }

    /// Takes an event of one of its connections, and gives any other back.
    #[inline]
    pub fn on_event<'a>(
        &mut self,
        event: Event<'a>,
        now: Micros,
        sink: &mut impl FnMut(Completion<'_>),
    ) -> Option<Event<'a>> {
        let Endpoint { core, links, told, broken, .. } = self;
        let (Event::Received(token, _) | Event::Closed(token, _)) = event else {
            return Some(event);
        };
        let Some(connection) = links.connection(token) else { return Some(event) };
        match event {
            Event::Received(..) if broken.contains(&token) => {}
            Event::Received(_, bytes) => {
                connection.node.into_iter().for_each(|node| core.on_heard(node));
                let fed = connection
                    .deframer
                    .feed(bytes, |frame| on_frame(frame, (core, told), now, sink));
                broken.extend(fed.is_err().then_some(token));
            }
            _ => {
                broken.retain(|&other| other != token);
                links.remove(token).iter().for_each(|instance| core.on_link(instance, false, now));
            }
        }
        None
    }

    /// Takes what the node of this process has sent.
    #[inline]
    pub fn receive_local(&mut self, now: Micros, sink: &mut impl FnMut(Completion<'_>)) {
        let Endpoint { core, local: Some(local), told, .. } = self else { return };
        for (_, pipe) in &mut local.pipes {
            let mut frames = pipe.receive();
            while let Ok(Some(frame)) = Frame::take(&mut frames) {
                on_frame(frame, (core, told), now, sink)
                    .expect("its own node has written the frame");
            }
        }
        if local.pipes.iter().any(|(_, pipe)| pipe.is_closed()) {
            local.disconnect().iter().for_each(|instance| core.on_link(instance, false, now));
        }
    }

    /// The node of this process is stopping, so whatever is still to be said goes to the others.
    pub fn disconnect_local(&mut self) {
        let (lost, now) = (self.local.take().map(|mut local| local.disconnect()), self.now());
        lost.unwrap_or_default()
            .iter()
            .for_each(|instance| self.core.on_link(instance, false, now));
    }

    /// Queues what has been submitted. Returns when the next turn is wanted: at once if a connection has
    /// come up or failed, or a command has ended.
    pub fn end_turn(
        &mut self,
        reactor: &mut (impl Reactor + ?Sized),
        now: Micros,
        sink: &mut impl FnMut(Completion<'_>),
    ) -> Micros {
        self.broken.drain(..).for_each(|token| reactor.close(token));
        let mut has_news = self.poll_local(now) | self.poll_links(reactor, now);
        let due = self.core.end_turn(now, &mut |completion| {
            has_news = true;
            sink(completion);
        });
        for parcel in self.core.outbox().parcels() {
            let Destination::Instances(role, mask) = parcel.to else { continue };
            let receiver = Instance { role, index: mask.trailing_zeros() as u8 };
            if let Some(token) = self.links.route(receiver) {
                reactor.queue(token).offer(parcel.head, parcel.tail, PEER_QUEUE_BYTES);
            } else if let Some(pipe) = self.local.as_ref().and_then(|local| local.route(receiver)) {
                pipe.offer(&parcel.parts(), PEER_QUEUE_BYTES);
            }
        }
        self.core.outbox().clear();
        let connect_at = self.local.as_ref().and_then(|local| local.connect_at);
        if has_news { now } else { due.min(connect_at.unwrap_or(NEVER)) }
    }

    fn on_up(&mut self, instances: InstanceSet, offers: u8, now: Micros) {
        for instance in instances.iter() {
            self.problems.remove(&self.cluster.membership.node_of(instance));
            self.core.on_link(instance, true, now);
            self.core.on_offers(instance, offers, now);
        }
    }

    fn poll_local(&mut self, now: Micros) -> bool {
        let Some(local) =
            self.local.as_mut().filter(|local| local.connect_at.is_some_and(|at| now >= at))
        else {
            return false;
        };
        let latest = local.host.cluster();
        if latest.epoch.number > self.cluster.epoch.number {
            hear(&mut self.told, latest.charter());
        }
        let (instances, offers) = local.connect(&self.cluster, self.id, &self.waker, now);
        self.on_up(instances, offers, now);
        instances != InstanceSet::default()
    }

    /// A node that has not answered yet may still be in this client's epoch.
    fn weigh_problems(&mut self) {
        let nodes: BTreeSet<usize> = self.targets().map(|(node, _)| node).collect();
        let others = nodes.len() - self.problems.len() + usize::from(self.local_node().is_some());
        if let Some(later) = dial::later_epoch(&self.cluster.epoch, self.problems.values(), others)
        {
            hear(&mut self.told, later.clone());
        }
    }

    fn next_news(&mut self, reactor: &mut (impl Reactor + ?Sized), now: Micros) -> Option<News> {
        if let Some(later) =
            self.told.take().filter(|told| told.epoch.may_follow(&self.cluster.epoch))
        {
            self.cluster = Arc::new(self.cluster.under(&later));
            let local = self.local_node();
            self.core.move_to(&Config::new(&self.cluster), local, self.id, now);
            self.links.replace(links(&self.cluster, local, self.id, &self.waker), reactor);
            self.local.as_mut().map(LocalNode::disconnect);
            self.problems.clear();
        }
        self.links.poll(reactor)
    }

    fn poll_links(&mut self, reactor: &mut (impl Reactor + ?Sized), now: Micros) -> bool {
        let mut has_news = false;
        while let Some(news) = self.next_news(reactor, now) {
            has_news = true;
            match news {
                News::Failed { node, error } => {
                    self.problems.insert(node, error);
                    self.weigh_problems();
                }
                News::Up(instances, tail) => {
                    self.on_up(instances, tail.first().copied().unwrap_or(0), now);
                }
            }
        }
        has_news
    }
}
