//! One thread of the port, as a tenant of one of its node's workers.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::listener::{Arrivals, Listener};
use super::local::Facts;
use super::server::Server;
use crate::client::endpoint::Endpoint;
use crate::client::home::Host;
use crate::net::{Event, Reactor};
use crate::node::{Loopback, Tenant};
use crate::protocol::Micros;

/// A TLS handshake costs a signature, and the thread may have a shard to run too.
const HANDSHAKES_PER_TURN: usize = 8;

pub(super) struct PortThread {
    node: Loopback,
    facts: Arc<Facts>,
    /// Only the first thread accepts.
    listener: Option<Listener>,
    arrivals: Arc<Arrivals>,
    admissions_left: usize,
    stranger_room: usize,
    server: Server,
    client: Endpoint,
    now_us: Micros,
}

impl PortThread {
    pub fn new(
        node: Loopback,
        facts: Arc<Facts>,
        (listener, arrivals): (Option<Listener>, Arc<Arrivals>),
        stranger_room: usize,
    ) -> PortThread {
        let client =
            Endpoint::new(node.cluster(), Some(Box::new(node.clone())), arrivals.waker.clone());
        PortThread {
            node,
            facts,
            listener,
            arrivals,
            admissions_left: usize::MAX,
            stranger_room,
            server: Server::default(),
            client,
            now_us: 0,
        }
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
                return self
                    .client
                    .on_event(event, self.now_us, &mut |done| self.server.on_completion(done));
            }
        }
        None
    }

    fn end_turn(&mut self, reactor: &mut dyn Reactor) -> io::Result<Option<Duration>> {
        let (client, server, facts, now_us) =
            (&mut self.client, &mut self.server, &*self.facts, self.now_us);
        if self.node.is_stopping() {
            client.leave_home();
            client.core.close_all();
            // Sessions whose close does not get out expire later.
            client.end_turn(reactor, now_us, &mut |_| {});
            return Ok(None);
        }
        client.receive_from_home(now_us, &mut |done| server.on_completion(done));
        let tls = client.cluster.tls.as_ref().filter(|_| client.cluster.has_redis_tls);
        self.admissions_left =
            self.admissions_left.min(if tls.is_some() { HANDSHAKES_PER_TURN } else { usize::MAX });
        for arrival in std::iter::from_fn(|| self.arrivals.take()).take(self.admissions_left) {
            self.admissions_left -= 1;
            server.admit(arrival, (reactor, &mut client.core), (facts, tls), self.stranger_room);
        }
        server.turn(reactor, &mut client.core, facts, now_us);
        let due = client.end_turn(reactor, now_us, &mut |done| server.on_completion(done));
        let due = if self.admissions_left == 0 { now_us } else { due };
        Ok(Some(Duration::from_micros(due.min(server.due(now_us)).saturating_sub(now_us))))
    }
}
