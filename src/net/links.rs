//! One thread's connections, and which of them reaches each instance and each client.
//!
//! Frames for a peer that is unreachable, or whose queue is full, are dropped: the protocol resends.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bpaxos_wire::frame::Deframer;
use bpaxos_wire::handshake::Hello;
use bpaxos_wire::ids::{Instance, InstanceSet};
use bpaxos_wire::limits::MAX_INSTANCES;

use super::dial::{self, Answer};
use super::{Channel, Mailbox, Reactor, Token, Waker};
use crate::cluster::Cluster;

const FIRST_REDIAL: Duration = Duration::from_millis(2);
const LAST_REDIAL: Duration = Duration::from_millis(100);

/// The most that may wait for one node.
pub(crate) const PEER_QUEUE_BYTES: usize = 24 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Peer {
    /// A shard of another node, with the instances on it.
    Shard(InstanceSet),
    Client(u64),
}

impl Peer {
    /// Any instance of a shard.
    pub fn instance(&self) -> Option<Instance> {
        match self {
            Peer::Shard(instances) => instances.iter().next(),
            Peer::Client(_) => None,
        }
    }
}

pub(crate) struct Connection {
    pub peer: Peer,
    /// The position of a shard's node.
    pub node: Option<usize>,
    pub deframer: Deframer,
}

/// What has become of a dial.
pub(crate) enum News {
    /// With the tail of the welcome.
    Up(InstanceSet, Vec<u8>),
    /// It will be tried again. The same failure is reported only once.
    Failed { node: usize, error: io::Error },
}

/// The tails of a node's handshakes with other nodes.
pub(crate) trait Credentials: Send + Sync {
    fn present(&self) -> Vec<u8>;
    fn accept(&self, tail: &[u8]) -> io::Result<()>;
}

type Dials = Mailbox<(usize, io::Result<Answer>)>;

pub(crate) struct Links {
    cluster: Arc<Cluster>,
    /// How this end introduces itself.
    hello: Hello,
    pub credentials: Option<Weak<dyn Credentials>>,
    /// The instances that this end has to dial.
    wanted: InstanceSet,
    is_dialling: Vec<bool>,
    needs_dial: bool,
    dials: Arc<Dials>,
    connections: Vec<Option<Connection>>,
    routes: [[Option<Token>; MAX_INSTANCES]; 5],
    clients: HashMap<u64, Token>,
}

impl Links {
    pub fn new(cluster: Arc<Cluster>, hello: Hello, wanted: InstanceSet, waker: Waker) -> Links {
        Links {
            hello,
            credentials: None,
            wanted,
            is_dialling: vec![false; cluster.nodes.len()],
            needs_dial: true,
            dials: Mailbox::new(4 * cluster.nodes.len(), waker),
            connections: Vec::new(),
            routes: [[None; MAX_INSTANCES]; 5],
            clients: HashMap::new(),
            cluster,
        }
    }

    /// Closes every connection, and starts over as `next`.
    pub fn replace(&mut self, next: Links, reactor: &mut (impl Reactor + ?Sized)) {
        self.connections = std::mem::replace(self, next).connections;
        self.close_all(reactor);
    }

    /// The connections stay its own until they have ended, but lead to nobody.
    pub fn close_all(&mut self, reactor: &mut (impl Reactor + ?Sized)) {
        for (token, connection) in self.connections.iter_mut().enumerate() {
            if let Some(connection) = connection {
                (connection.peer, connection.node) = (Peer::Shard(InstanceSet::default()), None);
                reactor.close(token);
            }
        }
    }

    pub fn tokens(&self) -> impl Iterator<Item = Token> + '_ {
        (0..self.connections.len()).filter(|&token| self.connections[token].is_some())
    }

    pub fn has_connections(&self) -> bool {
        self.tokens().next().is_some()
    }

    #[inline]
    pub fn route(&self, instance: Instance) -> Option<Token> {
        self.routes[instance.role as usize][usize::from(instance.index)]
    }

    #[inline]
    pub fn client(&self, id: u64) -> Option<Token> {
        self.clients.get(&id).copied()
    }

    pub fn clients(&self) -> impl ExactSizeIterator<Item = Token> + '_ {
        self.clients.values().copied()
    }

    #[inline]
    pub fn connection(&mut self, token: Token) -> Option<&mut Connection> {
        self.connections.get_mut(token)?.as_mut()
    }

    /// Takes a connection whose handshake is done. It replaces any older one to the same peer.
    pub fn add(
        &mut self,
        stream: Channel,
        peer: Peer,
        reactor: &mut (impl Reactor + ?Sized),
    ) -> io::Result<Token> {
        let token = reactor.attach(stream)?;
        if token >= self.connections.len() {
            self.connections.resize_with(token + 1, || None);
        }
        let node = peer.instance().map(|instance| self.cluster.membership.node_of(instance));
        self.connections[token] = Some(Connection { peer, node, deframer: Deframer::default() });
        match peer {
            Peer::Client(id) => {
                self.clients.insert(id, token).into_iter().for_each(|old| reactor.close(old))
            }
            Peer::Shard(instances) => {
                for Instance { role, index } in instances.iter() {
                    let old = self.routes[role as usize][usize::from(index)].replace(token);
                    old.into_iter().for_each(|old| reactor.close(old));
                }
            }
        }
        Ok(token)
    }

    /// Forgets a closed connection. Returns the instances that are unreachable now.
    pub fn remove(&mut self, token: Token) -> InstanceSet {
        match self.connections[token].take().map(|connection| connection.peer) {
            Some(Peer::Shard(instances)) => {
                self.needs_dial = true;
                let is_lost = |instance: &Instance| {
                    let route =
                        &mut self.routes[instance.role as usize][usize::from(instance.index)];
                    route.take_if(|routed| *routed == token).is_some()
                };
                return instances.iter().filter(is_lost).collect();
            }
            Some(Peer::Client(id)) if self.client(id) == Some(token) => {
                self.clients.remove(&id);
            }
            _ => {}
        }
        InstanceSet::default()
    }

    /// Dials whatever is missing, and takes the next dial that has ended.
    pub fn poll(&mut self, reactor: &mut (impl Reactor + ?Sized)) -> Option<News> {
        if std::mem::take(&mut self.needs_dial) {
            self.dial_missing();
        }
        let (node, outcome) = self.dials.take()?;
        let news = outcome.and_then(|Answer { stream, instances, tail }| {
            (self.is_dialling[node], self.needs_dial) = (false, true);
            let hosted = self.cluster.membership.instances_on(node);
            let instances =
                instances.iter().filter(|&instance| hosted.contains(instance)).collect();
            self.add(stream, Peer::Shard(instances), reactor).map(|_| News::Up(instances, tail))
        });
        Some(news.unwrap_or_else(|error| News::Failed { node, error }))
    }

    /// One dial at a time goes to a node, as its answer may cover several instances.
    fn dial_missing(&mut self) {
        for target in self.wanted.iter() {
            let node = self.cluster.membership.node_of(target);
            if self.route(target).is_some() || self.is_dialling[node] {
                continue;
            }
            let (target_role, target_index) = (target.role as u8, target.index);
            let hello =
                Hello { target_role, target_index, to_node: (node as u16).into(), ..self.hello };
            let (cluster, dials) = (Arc::clone(&self.cluster), Arc::downgrade(&self.dials));
            let credentials = self.credentials.clone();
            let dial = move || introduce(&cluster, &hello, credentials.as_ref());
            let thread = std::thread::Builder::new().name("dial".to_owned());
            self.is_dialling[node] =
                thread.spawn(move || keep_dialling(node, dial, &dials)).is_ok();
            self.needs_dial |= !self.is_dialling[node];
        }
    }
}

fn introduce(
    cluster: &Cluster,
    hello: &Hello,
    credentials: Option<&Weak<dyn Credentials>>,
) -> io::Result<Answer> {
    let Some(credentials) = credentials else {
        return dial::dial(cluster, hello, cluster.machine.unwrap_or_default().as_bytes());
    };
    let held = || credentials.upgrade().ok_or(io::ErrorKind::Interrupted);
    let own = held()?.present();
    let answer = dial::dial(cluster, hello, &own)?;
    held()?.accept(&answer.tail).map(|()| answer)
}

/// Runs until it has connected, or the links are gone.
fn keep_dialling(node: usize, dial: impl Fn() -> io::Result<Answer>, dials: &Weak<Dials>) {
    let (mut rest, mut reported) = (FIRST_REDIAL, String::new());
    loop {
        let outcome = dial();
        let Some(dials) = dials.upgrade() else { return };
        let problem = outcome.as_ref().err().map(io::Error::to_string);
        if problem.as_ref() != Some(&reported) && dials.post((node, outcome)).is_ok() {
            let Some(problem) = problem else { return };
            reported = problem;
        }
        drop(dials);
        std::thread::sleep(rest);
        // It grows slowly, as clients wait for these dials when an epoch starts.
        rest = LAST_REDIAL.min(rest * 9 / 8);
    }
}
