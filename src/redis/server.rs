//! The port's thread: accepts connections, serves each in turn, and passes their scripts to the
//! native client.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use super::connection::{Again, Connection, Shared, tune};
use super::conversation::Conversation;
use super::local::Facts;
use super::permits::Permit;
use super::window::Next;
use crate::client::driver::{Driver, Handler};
use crate::cluster::tls::Tls;
use crate::net::slab::Slab;
use crate::net::{Channel, Event, Io, Reactor, Token};
use crate::node::Lifetime;
use crate::{ClientError, Cluster, Completion, Outcome, Session};

const MAX_CONNECTIONS: usize = 16_384;

/// How often the connections that wait for a time to pass are looked at.
const TICK_US: u64 = 10_000;

/// No script is sent while this much in replies is unsent.
const FULL_UNSENT_BYTES: usize = 96 << 20;

/// How often a script is sent again after a busy cluster has failed it, where that is safe.
const MAX_RETRIES: u8 = 8;

/// The last resort, for memory that waiting does not free, such as that of thousands of small
/// unfinished requests. It is checked whenever a sixteenth of it has passed.
const PORT_BYTES: usize = 256 << 20;

#[derive(Default)]
struct Port {
    connections: Slab<Connection>,
    by_token: HashMap<Token, usize>,
    /// Those with something to do, and those that are looked at again in the next turn.
    ready: Vec<usize>,
    polled: Vec<usize>,
    /// Those that are looked at again at the next tick, and its time.
    timed: BTreeSet<usize>,
    tick_at_us: u64,
    accepted: Vec<TcpStream>,
    /// With a password, the tokens and ids of the latest connections, oldest first.
    newcomers: VecDeque<(Token, u64)>,
    /// Sessions outlive connections, which saves a new one the round that opens it.
    spare_sessions: Vec<Session>,
    count: usize,
    last_id: u64,
    shared: Shared,
    /// Whether the cluster has answered a script in this turn, and when it did so before.
    has_answer: bool,
    answered_at_us: u64,
    /// Those whose script is to be sent again.
    retried: Vec<usize>,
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
            } else if let Ok(token) = tune(&stream)
                .and_then(|()| tls.map(|tls| tls.accept(false)).transpose())
                .and_then(|tls| driver.reactor.attach(Channel { stream, tls }))
            {
                driver.reactor.allow_half_close(token);
                (self.count, self.last_id) = (self.count + 1, self.last_id + 1);
                let session = self.spare_sessions.pop().unwrap_or_else(|| driver.core.open());
                let conversation = Conversation::new(self.last_id, crate::util::random(), facts);
                let key = self.connections.insert(Connection::new(token, session, conversation));
                self.by_token.insert(token, key);
                self.wake(key);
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
            let connection = self.connections.live(key);
            if connection.conversation.is_stranger(id) {
                connection.close(reactor);
            }
        }
    }

    fn serve(&mut self, reactor: &mut dyn Reactor, facts: &Facts, now_us: u64) {
        if std::mem::take(&mut self.has_answer) {
            self.answered_at_us = now_us;
            self.shared.window.excuse(now_us);
        }
        self.retried.drain(..).for_each(|key| self.shared.window.push(key, now_us));
        if now_us >= self.tick_at_us {
            self.tick_at_us = now_us + TICK_US;
            self.polled.extend(std::mem::take(&mut self.timed));
        }
        while let Some(key) = self.polled.pop() {
            self.wake(key);
        }
        self.ready.retain(|&key| {
            let connection = self.connections.live(key);
            let again = connection.serve(key, &mut self.shared, reactor, facts, now_us);
            connection.is_ready = matches!(again, Again::AtOnce);
            match again {
                Again::AtOnce => return true,
                Again::Soon => self.polled.push(key),
                Again::Later => drop(self.timed.insert(key)),
                Again::OnEvent => {}
                Again::Never => {
                    self.timed.remove(&key);
                    self.spare_sessions.push(self.connections.remove(key).session);
                    self.count -= 1;
                }
            }
            false
        });
        if self.shared.permits.review() {
            for key in self.by_token.values().copied().collect::<Vec<_>>() {
                self.wake(key);
            }
        }
        while let Some(key) = self.shared.permits.grant() {
            self.wake(key).permit = Permit::Granted;
        }
    }

    fn send_scripts(&mut self, driver: &mut Driver<dyn Reactor>, now_us: u64) {
        if self.shared.unsent_bytes >= FULL_UNSENT_BYTES {
            return self.shared.window.excuse(now_us);
        }
        while let Some(next) = self.shared.window.next(now_us) {
            let (key, deadline_us) = match next {
                Next::Send(key, deadline_us) => (key, deadline_us),
                Next::Fail(key) => {
                    self.finish(key, Err(ClientError::NotSent));
                    continue;
                }
            };
            let Connection { session, conversation, sent_at_us, .. } = self.connections.live(key);
            *sent_at_us = now_us;
            let script = &conversation.script;
            match driver.core.submit(*session, script, key as u64, deadline_us, now_us) {
                Ok(()) => self.shared.window.on_sent(script.len()),
                Err(error) => self.finish(key, Err(error)),
            }
        }
    }

    fn finish(&mut self, key: usize, result: Result<&[u8], ClientError>) {
        let connection = self.wake(key);
        connection.is_running = false;
        connection.conversation.on_result(result);
    }

    /// Over the limit, frees spare memory, and then closes the connections that hold the most.
    fn audit(&mut self, reactor: &mut dyn Reactor) {
        self.shared.unaudited_bytes = 0;
        let mut held_bytes = |token: Token, conversation: &Conversation| {
            conversation.held_bytes() + reactor.unsent_bytes(token)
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
            holders.push((held_bytes(token, conversation), key));
        }
        holders.sort_unstable();
        let mut total: usize = holders.iter().map(|(bytes, ..)| bytes).sum();
        while total > PORT_BYTES
            && let Some((bytes, key)) = holders.pop()
        {
            tracing::warn!(bytes, "closing a Redis connection that holds too much memory");
            self.connections.live(key).close(reactor);
            total -= bytes;
        }
    }
}

impl Handler for Port {
    fn on_completion(&mut self, Completion { tag, result, .. }: Completion<'_>) {
        let key = tag as usize;
        let Connection { conversation, sent_at_us, retries, .. } = self.connections.live(key);
        let reply_bytes = result.as_ref().ok().map(|reply| reply.len());
        self.shared.window.on_ended(conversation.script.len(), reply_bytes);
        let outcome = result.as_ref().map_or_else(ClientError::outcome, |_| Outcome::Executed);
        self.has_answer |= outcome == Outcome::Executed;
        // Nobody knows that replies will be large before the first ones come. By then more may be
        // on their way than replicas keep, or can send in time.
        let is_cluster_up = self.has_answer || self.answered_at_us > *sent_at_us;
        if result.is_err()
            && is_cluster_up
            && *retries < MAX_RETRIES
            && (outcome == Outcome::NotExecuted || conversation.is_script_read_only())
        {
            *retries += 1;
            return self.retried.push(key);
        }
        self.finish(key, result);
    }

    fn on_other(&mut self, event: Event<'_>) {
        match event {
            Event::Accepted(stream) => self.accepted.push(stream),
            Event::Received(token, bytes) => {
                self.shared.unaudited_bytes += bytes.len();
                self.wake(self.by_token[&token]).on_received(bytes);
            }
            Event::Closed(token, _) => {
                let key = self.by_token.remove(&token).expect("the port attached it");
                self.wake(key).on_closed();
            }
            Event::Written(..) => {}
        }
    }
}

pub(super) fn serve(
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
        let is_idle =
            port.polled.is_empty() && port.timed.is_empty() && !port.shared.window.has_waiting();
        let wait = match (port.ready.is_empty(), is_idle) {
            (false, _) => Duration::ZERO,
            (true, false) => Duration::from_micros(TICK_US),
            (true, true) => Duration::from_secs(60),
        };
        driver.turn_with(driver.deadline(wait), &mut port).map_err(io::Error::other)?;
        port.admit(
            &mut driver,
            MAX_CONNECTIONS.min(descriptors),
            facts,
            cluster.tls.as_ref().filter(|_| cluster.has_redis_tls),
        );
        let now_us = driver.now();
        port.serve(&mut *driver.reactor, facts, now_us);
        port.send_scripts(&mut driver, now_us);
        if port.shared.unaudited_bytes >= PORT_BYTES / 16 {
            port.audit(&mut *driver.reactor);
        }
    }
    Ok(())
}
