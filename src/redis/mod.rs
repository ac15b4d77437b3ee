//! The Redis-protocol port: one thread that serves its connections through a native client.
//!
//! Each connection has a session, which makes its commands run exactly once through any failover.

pub(crate) mod conversation;
pub(crate) mod local;
pub(crate) mod parser;
mod port;

use std::collections::{HashMap, VecDeque};
use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use conversation::Conversation;
use local::Facts;
use parser::Words;
pub use port::RedisPort;

use crate::client::driver::{Driver, Handler};
use crate::cluster::tls::Tls;
use crate::net::slab::Slab;
use crate::net::{Channel, Event, Io, Reactor, Token};
use crate::node::Lifetime;
use crate::{Cluster, Completion, Session};

const MAX_CONNECTIONS: usize = 16_384;
const DEADLINE_US: u64 = 5_000_000;

/// A connection's commands wait while this much is unsent. It is generous, because some clients
/// send a whole pipeline before they read any of it.
const UNSENT_BYTES: usize = 32 << 20;

/// For all connections together. It is checked whenever a sixteenth of it has passed.
const PORT_BYTES: usize = 256 << 20;

enum Socket {
    Attached(Token),
    /// Its peer has stopped sending. What it did send is still run, and answered if that is possible.
    Ended(Channel),
}

struct Connection {
    socket: Socket,
    session: Session,
    conversation: Conversation,
    is_in_flight: bool,
    is_paused: bool,
    is_ready: bool,
}

#[derive(Default)]
struct Port {
    connections: Slab<Connection>,
    by_token: HashMap<Token, usize>,
    /// Those with something to do, and those that wait for their peer to read.
    ready: Vec<usize>,
    blocked: Vec<usize>,
    accepted: Vec<TcpStream>,
    /// With a password, the tokens and ids of the latest connections, oldest first.
    newcomers: VecDeque<(Token, u64)>,
    /// Sessions outlive connections, which saves a new one the round that opens it.
    spare_sessions: Vec<Session>,
    count: usize,
    last_id: u64,
    unaudited_bytes: usize,
    words: Words,
}

impl Port {
    fn wake(&mut self, key: usize) -> &mut Connection {
        let connection = self.connections.live(key);
        if !std::mem::replace(&mut connection.is_ready, true) {
            self.ready.push(key);
        }
        connection
    }

    fn admit(
        &mut self,
        driver: &mut Driver<dyn Reactor>,
        limit: usize,
        facts: &Facts,
        tls: Option<&Tls>,
    ) {
        for mut stream in std::mem::take(&mut self.accepted) {
            if self.count >= limit {
                // A new socket has room for this. If its peer has gone, there is nobody to tell.
                let _ = stream.write_all(b"-ERR max number of clients reached\r\n");
            } else if let Ok(token) = stream
                .set_nodelay(true)
                .and_then(|()| socket2::SockRef::from(&stream).set_keepalive(true))
                .and_then(|()| tls.map(|tls| tls.accept(false)).transpose())
                .and_then(|tls| driver.reactor.attach(Channel { stream, tls }))
            {
                (self.count, self.last_id) = (self.count + 1, self.last_id + 1);
                let connection = Connection {
                    socket: Socket::Attached(token),
                    session: self.spare_sessions.pop().unwrap_or_else(|| driver.core.open()),
                    conversation: Conversation::new(self.last_id, crate::util::random(), facts),
                    is_in_flight: false,
                    is_paused: false,
                    is_ready: false,
                };
                self.by_token.insert(token, self.connections.insert(connection));
                self.newcomers.extend(facts.password.is_some().then_some((token, self.last_id)));
                self.dismiss_stranger(&mut *driver.reactor, limit.div_ceil(2));
            }
        }
    }

    /// Closes a connection that has not authenticated by the time that `room` more have come, so
    /// those without the password cannot keep the others out.
    fn dismiss_stranger(&mut self, reactor: &mut dyn Reactor, room: usize) {
        if self.newcomers.len() > room
            && let Some((token, id)) = self.newcomers.pop_front()
            && let Some(&key) = self.by_token.get(&token)
        {
            let conversation = &mut self.connections.live(key).conversation;
            if conversation.is_stranger(id) {
                conversation.is_over = true;
                reactor.close(token);
            }
        }
    }

    /// Returns whether the connection has more to do at once.
    fn serve(
        &mut self,
        key: usize,
        driver: &mut Driver<dyn Reactor>,
        facts: &Facts,
        now_us: u64,
    ) -> bool {
        let Connection { socket, session, conversation, is_in_flight, is_paused, is_ready } =
            self.connections.live(key);
        let is_blocked = matches!(*socket, Socket::Attached(token) if driver.reactor.queue(token).bytes() >= UNSENT_BYTES.min(16 * conversation.limit_bytes()));
        let mut has_more = false;
        if !*is_in_flight && !is_blocked {
            has_more = conversation.advance(&mut self.words, facts);
            if !conversation.script.is_empty() {
                match driver.core.submit(
                    *session,
                    &conversation.script,
                    key as u64,
                    now_us + DEADLINE_US,
                    now_us,
                ) {
                    Ok(()) => *is_in_flight = true,
                    Err(error) => {
                        conversation.on_result(Err(error));
                        has_more = true;
                    }
                }
            }
        }
        self.unaudited_bytes += conversation.output.len();
        *is_ready = has_more;
        match socket {
            Socket::Attached(token) => {
                let queue = driver.reactor.queue(*token);
                if !conversation.output.is_empty() {
                    queue.push(&conversation.output);
                }
                let (is_sent, is_full) =
                    (queue.is_empty(), conversation.input.len() >= 2 * conversation.limit_bytes());
                if std::mem::replace(is_paused, is_full) != is_full {
                    driver.reactor.set_paused(*token, is_full);
                }
                if conversation.is_over && is_sent {
                    driver.reactor.close(*token);
                } else if conversation.is_over || is_blocked {
                    self.blocked.push(key);
                }
            }
            Socket::Ended(stream) => {
                conversation.is_over |= stream.write_all(&conversation.output).is_err()
            }
        }
        conversation.output.clear();
        if matches!(socket, Socket::Ended(_)) && !*is_in_flight && !has_more {
            self.spare_sessions.push(self.connections.remove(key).session);
            self.count -= 1;
        }
        has_more
    }

    /// Over the limit, frees spare memory, and then closes the connections that hold the most.
    fn audit(&mut self, reactor: &mut dyn Reactor) {
        self.unaudited_bytes = 0;
        let mut held_bytes = |token: Token, conversation: &Conversation| {
            conversation.held_bytes() + reactor.queue(token).bytes()
        };
        let total: usize = self
            .by_token
            .iter()
            .map(|(&token, &key)| held_bytes(token, &self.connections.live(key).conversation))
            .sum();
        let mut holders = Vec::new();
        for (&token, &key) in self.by_token.iter().filter(|_| total > PORT_BYTES) {
            let conversation = &mut self.connections.live(key).conversation;
            [&mut conversation.input, &mut conversation.output, &mut conversation.script]
                .into_iter()
                .for_each(Vec::shrink_to_fit);
            holders.push((held_bytes(token, conversation), token, key));
        }
        holders.sort_unstable();
        let mut total: usize = holders.iter().map(|(bytes, ..)| bytes).sum();
        while total > PORT_BYTES * 3 / 4
            && let Some((bytes, token, key)) = holders.pop()
        {
            tracing::warn!(bytes, "closing a Redis connection that holds too much memory");
            self.connections.live(key).conversation.is_over = true;
            reactor.close(token);
            total -= bytes;
        }
    }
}

impl Handler for Port {
    fn on_completion(&mut self, completion: Completion<'_>) {
        let connection = self.wake(completion.tag as usize);
        connection.is_in_flight = false;
        connection.conversation.on_result(completion.result);
    }

    fn on_other(&mut self, event: Event<'_>) {
        match event {
            Event::Accepted(stream) => self.accepted.push(stream),
            Event::Received(token, bytes) => {
                self.unaudited_bytes += bytes.len();
                self.wake(self.by_token[&token]).conversation.input.extend_from_slice(bytes);
            }
            Event::Closed(token, stream) => {
                let key = self.by_token.remove(&token).expect("the port attached it");
                self.blocked.retain(|&other| other != key);
                let connection = self.wake(key);
                connection.conversation.is_over |= stream.stream.set_nonblocking(true).is_err();
                connection.socket = Socket::Ended(stream);
            }
            Event::Written(..) => {}
        }
    }
}

fn serve(
    cluster: &Cluster,
    listener: TcpListener,
    io: Io,
    life: &Lifetime,
    facts: &Facts,
    descriptors: usize,
) -> io::Result<()> {
    crate::net::finish_turns_undisturbed();
    let (mut driver, mut port) =
        (Driver::new(cluster, life.waker()?, |waker| io.reactor(waker))?, Port::default());
    driver.reactor.listen(listener)?;
    while !life.is_over() {
        let wait = match (port.ready.is_empty(), port.blocked.is_empty()) {
            (false, _) => Duration::ZERO,
            (true, false) => Duration::from_millis(10),
            (true, true) => Duration::from_secs(60),
        };
        driver.turn_with(driver.deadline(wait), &mut port).map_err(io::Error::other)?;
        port.admit(
            &mut driver,
            MAX_CONNECTIONS.min(descriptors),
            facts,
            cluster.tls.as_ref().filter(|_| cluster.has_redis_tls),
        );
        while let Some(key) = port.blocked.pop() {
            port.wake(key);
        }
        let (mut ready, now_us) = (std::mem::take(&mut port.ready), driver.now());
        ready.retain(|&key| port.serve(key, &mut driver, facts, now_us));
        port.ready = ready;
        if port.unaudited_bytes >= PORT_BYTES / 16 {
            port.audit(&mut *driver.reactor);
        }
    }
    Ok(())
}
