//! One thread of the port, as a tenant of one of its node's workers.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::listener::{Arrivals, Listener};
use super::registry::Facts;
use super::server::Server;
use crate::client::endpoint::Endpoint;
use crate::client::local_node::Host;
use crate::cluster::Cluster;
use crate::net::{Event, Reactor};
use crate::node::{Loopback, Tenant};
use crate::protocol::{Config, Micros};

/// A TLS handshake costs a signature, and the thread may have a shard to run too.
const HANDSHAKES_PER_TURN: usize = 8;

pub(super) struct PortThread {
    node: Loopback,
    facts: Arc<Facts>,
    /// Only the first thread accepts.
    listener: Option<Listener>,
    arrivals: Arc<Arrivals>,
    admissions_left: usize,
    unauthenticated_limit: usize,
    server: Server,
    client: Endpoint,
    events: crate::Listener,
    /// The one that the facts were last brought in line with.
    cluster: Option<Arc<Cluster>>,
    now_us: Micros,
}

impl PortThread {
    pub fn new(
        node: Loopback,
        facts: Arc<Facts>,
        (listener, arrivals): (Option<Listener>, Arc<Arrivals>),
        unauthenticated_limit: usize,
    ) -> PortThread {
        let client =
            Endpoint::new(node.cluster(), Some(Box::new(node.clone())), arrivals.waker.clone());
        let mut thread = PortThread {
            events: node.listen(arrivals.waker.clone()),
            cluster: None,
            node,
            facts,
            listener,
            arrivals,
            admissions_left: usize::MAX,
            unauthenticated_limit,
            server: Server::default(),
            client,
            now_us: 0,
        };
        thread.follow_epoch();
        thread
    }

    #[inline]
    fn follow_epoch(&mut self) {
        let cluster = &self.client.cluster;
        if self.cluster.as_ref().is_some_and(|known| Arc::ptr_eq(known, cluster)) {
            return;
        }
        let is_wide = Config::new(cluster).has_applications();
        let has_replica =
            cluster.nodes.iter().any(|node| node.name == self.node.name() && node.is_replica());
        self.facts.is_wide.store(is_wide, Ordering::Relaxed);
        self.facts.has_replica.store(has_replica, Ordering::Relaxed);
        if is_wide {
            self.client.core.allow_long();
        }
        self.cluster = Some(Arc::clone(cluster));
    }
}

impl Tenant for PortThread {
    fn begin_turn(&mut self) {
        (self.now_us, self.admissions_left) = (self.client.now(), usize::MAX);
    }

    #[inline]
    fn on_event<'a>(&mut self, event: Event<'a>) -> Option<Event<'a>> {
        match (self.server.on_event(event)?, &mut self.listener) {
            (Event::Accepted(stream), Some(listener)) => listener.deal(stream),
            (event, _) => {
                return self.client.on_event(event, self.now_us, &mut |done| {
                    self.server.on_completion(done, &self.facts)
                });
            }
        }
        None
    }

    fn end_turn(&mut self, reactor: &mut dyn Reactor) -> io::Result<Option<Duration>> {
        self.follow_epoch();
        let (client, server, facts, now_us) =
            (&mut self.client, &mut self.server, &*self.facts, self.now_us);
        if self.node.is_stopping() {
            client.disconnect_local();
            client.core.close_all();
            // Sessions whose close does not get out expire later.
            client.end_turn(reactor, now_us, &mut |_| {});
            return Ok(None);
        }
        client.receive_local(now_us, &mut |done| server.on_completion(done, facts));
        let tls = client.cluster.tls.as_ref().filter(|_| client.cluster.has_redis_tls);
        self.admissions_left =
            self.admissions_left.min(if tls.is_some() { HANDSHAKES_PER_TURN } else { usize::MAX });
        for arrival in std::iter::from_fn(|| self.arrivals.take()).take(self.admissions_left) {
            self.admissions_left -= 1;
            server.admit(
                arrival,
                (reactor, &mut client.core),
                (facts, tls),
                self.unauthenticated_limit,
            );
        }
        self.events.take_all().iter().for_each(|heard| server.hear(heard, reactor));
        server.turn(reactor, &mut client.core, facts, now_us);
        let due = client.end_turn(reactor, now_us, &mut |done| server.on_completion(done, facts));
        let due = if self.admissions_left == 0 { now_us } else { due };
        Ok(Some(Duration::from_micros(due.min(server.due(now_us)).saturating_sub(now_us))))
    }
}
