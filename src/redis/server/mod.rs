//! The connections of one of the port's threads: serves each in turn, and passes their scripts to the
//! native client.

mod events;

use std::collections::{BTreeSet, VecDeque};
use std::net::TcpStream;

use super::connection::{Again, Connection, Shared, tune};
use super::conversation::Conversation;
use super::listener::Admission;
use super::permits::Permit;
use super::registry::Facts;
use super::subscribers::Subscribers;
use super::waiters::Waiters;
use super::window::Next;
use crate::client::core::Core;
use crate::client::pool::SessionPool;
use crate::cluster::tls::Tls;
use crate::net::slab::Slab;
use crate::net::{Channel, Event, Reactor, Token};
use crate::protocol::{Micros, NEVER};
use crate::util::locked;
use crate::{ClientError, Completion, Outcome, Session};

/// How often the connections that wait for a time to pass are looked at.
const TICK_US: u64 = 10_000;

/// No script is sent while this much in replies is unsent.
const FULL_UNSENT_BYTES: usize = 96 << 20;

/// How often a script is sent again after a busy cluster has failed it, where that is safe.
const MAX_RETRIES: u8 = 8;

/// `INFO` waits this long for the store's figures, and then goes without.
const OPTIONAL_US: u64 = 1_000_000;

/// Over this, the connections that hold the most are closed. It is for memory that waiting does not
/// free, such as that of thousands of small unfinished requests. It is checked each time a sixteenth
/// as many bytes have been received or answered.
const PORT_BYTES: usize = 256 << 20;

/// With at least this many scripts waiting, writes share a pool of sessions.
const POOL_FROM_SCRIPTS: usize = 8;
const SHARED_SESSIONS: usize = 256;
const WRITES_PER_SESSION: usize = 128;

#[derive(Default)]
pub(super) struct Server {
    connections: Slab<Connection>,
    /// For each token that is one of theirs, its key.
    by_token: Vec<Option<usize>>,
    /// Those with something to do, and those that are looked at again in the next turn.
    ready: Vec<usize>,
    polled: Vec<usize>,
    /// Those that are looked at again at the next tick, and its time.
    timed: BTreeSet<usize>,
    tick_at_us: u64,
    /// With a password, the tokens and ids of the latest connections, oldest first.
    newcomers: VecDeque<(Token, u64)>,
    /// Sessions outlive connections, which saves a new one the round that opens it.
    spare_sessions: Vec<Session>,
    pool: Option<SessionPool>,
    shared: Shared,
    /// Whether the cluster has answered a script in this turn.
    has_answer: bool,
    /// The same for one that it has committed, and when it did so before.
    has_commit: bool,
    committed_at_us: u64,
    /// Those whose script is to be sent again.
    retried: Vec<usize>,
    waiters: Waiters,
    subscribers: Subscribers,
    /// Whether some listen although no events come here, and when those were last seen to.
    is_polling: bool,
    polled_at_us: u64,
}

impl Server {
    fn wake(&mut self, key: usize) -> &mut Connection {
        let connection = self.connections.live(key);
        if !std::mem::replace(&mut connection.is_ready, true) {
            self.ready.push(key);
        }
        connection
    }

    fn key_of(&self, token: Token) -> Option<usize> {
        *self.by_token.get(token)?
    }

    fn attached(&self) -> Vec<(Token, usize)> {
        (0..self.by_token.len()).filter_map(|token| Some((token, self.key_of(token)?))).collect()
    }

    /// A connection has to give the password before `unauthenticated_limit` more have come.
    pub fn admit(
        &mut self,
        (stream, admission): (TcpStream, Admission),
        (reactor, core): (&mut dyn Reactor, &mut Core),
        (facts, tls): (&Facts, Option<&Tls>),
        unauthenticated_limit: usize,
    ) {
        let addresses = [stream.peer_addr(), stream.local_addr()]
            .map(|address| address.map_or(String::new(), |it| it.to_string()));
        let Ok(token) = tune(&stream)
            .and_then(|()| tls.map(|tls| tls.accept(false)).transpose())
            .and_then(|tls| reactor.attach(Channel { stream, tls }))
        else {
            return;
        };
        reactor.allow_half_close(token);
        let (id, session) =
            (admission.id, self.spare_sessions.pop().unwrap_or_else(|| core.open()));
        let conversation = Conversation::new(id, crate::util::random(), facts);
        locked(&conversation.profile.card).addresses = addresses;
        let key = self.connections.insert(Connection::new(token, admission, session, conversation));
        self.by_token.resize(self.by_token.len().max(token + 1), None);
        self.by_token[token] = Some(key);
        self.wake(key);
        self.newcomers.extend(facts.password.is_some().then_some((token, id)));
        self.close_unauthenticated(reactor, unauthenticated_limit);
    }

    /// Does what is due.
    pub fn turn(
        &mut self,
        reactor: &mut dyn Reactor,
        core: &mut Core,
        facts: &Facts,
        now_us: Micros,
    ) {
        self.watch_waiters(reactor, facts, now_us);
        self.serve(reactor, facts, now_us);
        self.send_scripts(core, facts, now_us);
        if self.shared.unaudited_bytes >= PORT_BYTES / 16 {
            self.audit(reactor);
        }
    }

    /// When the next turn is wanted.
    pub fn due(&self, now_us: Micros) -> Micros {
        let is_idle =
            self.polled.is_empty() && self.timed.is_empty() && !self.shared.window.has_waiting();
        match (self.ready.is_empty() && self.retried.is_empty(), is_idle) {
            (false, _) => now_us,
            (true, false) => now_us + TICK_US,
            (true, true) if self.is_polling => now_us + events::POLL_US,
            (true, true) => NEVER,
        }
        .min(self.waiters.next_deadline_us())
    }

    /// Closes a connection that has not authenticated by the time that `limit` more have come, so
    /// those without the password cannot keep the others out.
    fn close_unauthenticated(&mut self, reactor: &mut dyn Reactor, limit: usize) {
        if self.newcomers.len() > limit
            && let Some((token, id)) = self.newcomers.pop_front()
            && let Some(key) = self.key_of(token)
        {
            let connection = self.connections.live(key);
            if connection.conversation.is_unauthenticated(id) {
                connection.close(reactor);
            }
        }
    }

    fn serve(&mut self, reactor: &mut dyn Reactor, facts: &Facts, now_us: u64) {
        if std::mem::take(&mut self.has_answer) {
            self.shared.window.excuse(now_us);
        }
        if std::mem::take(&mut self.has_commit) {
            self.committed_at_us = now_us;
        }
        self.retried.drain(..).for_each(|key| self.shared.window.push(key, now_us));
        if now_us >= self.tick_at_us {
            self.tick_at_us = now_us + TICK_US;
            self.polled.extend(std::mem::take(&mut self.timed));
        }
        while let Some(key) = self.polled.pop() {
            self.wake(key);
        }
        let (count, now_s) =
            (self.ready.len(), if self.ready.is_empty() { 0 } else { facts.uptime_s() });
        for position in 0..count {
            let key = self.ready[position];
            let connection = self.connections.live(key);
            let again = connection.serve(key, &mut self.shared, reactor, facts, now_us);
            connection.is_ready = false;
            connection.conversation.update_card(now_s);
            if matches!(again, Again::Never) {
                connection.conversation.retire(facts);
            }
            self.follow_interests(key, facts, now_us);
            match again {
                Again::AtOnce => _ = self.wake(key),
                Again::Soon => self.polled.push(key),
                Again::Later => drop(self.timed.insert(key)),
                Again::OnEvent => {}
                Again::Never => {
                    self.timed.remove(&key);
                    self.spare_sessions.push(self.connections.remove(key).session);
                }
            }
        }
        self.ready.drain(..count);
        if self.shared.permits.review() {
            for (_, key) in self.attached() {
                self.wake(key);
            }
        }
        while let Some(key) = self.shared.permits.grant() {
            self.wake(key).permit = Permit::Granted;
        }
    }

    fn send_scripts(&mut self, core: &mut Core, facts: &Facts, now_us: u64) {
        if self.shared.unsent_bytes >= FULL_UNSENT_BYTES {
            return self.shared.window.excuse(now_us);
        }
        let is_crowded = self.shared.window.waiting_count() >= POOL_FROM_SCRIPTS;
        while let Some(next) = self.shared.window.next(!core.is_full_of_reads(), now_us) {
            let (key, deadline_us) = match next {
                Next::Send(key, deadline_us) => (key, deadline_us),
                Next::Fail(key) => {
                    self.finish(key, Err(ClientError::NotSent), facts);
                    continue;
                }
            };
            let Connection { session, open_write, has_committed, conversation, sent_at_us, .. } =
                self.connections.live(key);
            let is_read_only = conversation.is_script_read_only();
            // `INFO` has to get through an overload, or give up within its own short deadline.
            if is_read_only && core.is_full_of_reads() && !conversation.is_script_optional() {
                self.shared.window.defer(key, deadline_us);
                continue;
            }
            *sent_at_us = now_us;
            let deadline_us = if conversation.is_script_optional() {
                deadline_us.min(now_us + OPTIONAL_US)
            } else {
                deadline_us
            };
            let (script, tag, own) =
                (&conversation.script, key as u64, open_write.unwrap_or(*session));
            let submitted = if is_read_only {
                core.submit_read(own, script, tag, deadline_us, now_us)
            } else if is_crowded && *has_committed && open_write.is_none() {
                let pool =
                    self.pool.get_or_insert(SessionPool::new(SHARED_SESSIONS, WRITES_PER_SESSION));
                pool.submit(core, script, tag, deadline_us)
            } else {
                core.submit(own, script, tag, deadline_us, now_us)
            };
            match submitted {
                Ok(()) => self.shared.window.on_sent(script.len()),
                Err(error) => self.finish(key, Err(error), facts),
            }
        }
    }

    fn finish(&mut self, key: usize, result: Result<&[u8], ClientError>, facts: &Facts) {
        let connection = self.wake(key);
        connection.is_running = false;
        connection.conversation.on_result(result, facts);
        // No event may come between a reply and what follows from it. No wait starts here, so no time is needed.
        self.follow_interests(key, facts, 0);
    }

    /// Over the limit, frees spare memory, and then closes the connections that hold the most.
    fn audit(&mut self, reactor: &mut dyn Reactor) {
        self.shared.unaudited_bytes = 0;
        let mut held_bytes = |token: Token, conversation: &Conversation| {
            conversation.held_bytes() + reactor.unsent_bytes(token)
        };
        let attached = self.attached();
        let total: usize = attached
            .iter()
            .map(|&(token, key)| held_bytes(token, &self.connections.live(key).conversation))
            .sum();
        let mut holders = Vec::new();
        for (token, key) in attached.into_iter().filter(|_| total > PORT_BYTES) {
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

    pub fn on_completion(
        &mut self,
        Completion { session, tag, result, is_logged }: Completion<'_>,
        facts: &Facts,
    ) {
        let key = tag as usize;
        let Connection { conversation, open_write, has_committed, sent_at_us, retries, .. } =
            self.connections.live(key);
        let reply_bytes = result.as_ref().ok().map(|reply| reply.len());
        self.shared.window.on_ended(conversation.script.len(), reply_bytes);
        let outcome = result.as_ref().map_or_else(ClientError::outcome, |_| Outcome::Executed);
        match outcome {
            Outcome::Executed => *open_write = None,
            Outcome::Unknown if !conversation.is_script_read_only() => *open_write = Some(session),
            _ => {}
        }
        self.has_answer |= outcome == Outcome::Executed;
        self.has_commit |= is_logged;
        *has_committed |= is_logged;
        // Nobody knows that replies will be large before the first ones come. By then more may be
        // on their way than replicas keep, or can send in time.
        let is_cluster_up = self.has_commit || self.committed_at_us > *sent_at_us;
        if result.is_err()
            && is_cluster_up
            && *retries < MAX_RETRIES
            && (outcome == Outcome::NotExecuted || conversation.is_script_read_only())
        {
            *retries += 1;
            return self.retried.push(key);
        }
        self.finish(key, result, facts);
    }

    /// Takes an event of one of its connections, and gives any other back.
    #[inline]
    pub fn on_event<'a>(&mut self, event: Event<'a>) -> Option<Event<'a>> {
        let (Event::Received(token, _) | Event::Closed(token, _)) = event else {
            return Some(event);
        };
        let Some(key) = self.key_of(token) else { return Some(event) };
        if let Event::Received(_, bytes) = event {
            self.shared.unaudited_bytes += bytes.len();
            self.wake(key).on_received(bytes);
        } else {
            self.by_token[token] = None;
            self.wake(key).on_closed();
        }
        None
    }
}
