//! One connection: moves bytes between its socket and its conversation, as far as memory allows.
//!
//! When memory is short a connection is made to wait. It is closed only if its peer has stopped in
//! the middle of a large request or reply, and so keeps memory that others need.
//!
//! Replies leave only through the reactor's queue, and none is sent once that has been dropped. So
//! the stream of replies can end early, but never has a hole.

use std::io;
use std::net::TcpStream;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};

use super::conversation::{Conversation, MAX_NARROW_REQUEST_BYTES};
use super::listener::Admission;
use super::local::KEEPALIVE_S;
use super::parser::Words;
use super::permits::{Permit, Permits};
use super::registry::Facts;
use super::window::Window;
use crate::Session;
use crate::net::{Reactor, Token};

/// From this size on, a connection's requests or unsent replies count towards the port's limits.
const LARGE_BYTES: usize = 64 << 10;

/// A connection's commands wait while this much is unsent. It is generous, because some clients
/// send a whole pipeline before they read any of it.
const UNSENT_BYTES: usize = 32 << 20;

/// With this much unsent on the whole port, they wait as soon as `LARGE_BYTES` are.
const CROWDED_UNSENT_BYTES: usize = 64 << 20;

/// A peer has stalled if it takes this long to move `LARGE_BYTES`.
const STALL_US: u64 = 5_000_000;

/// After its last reply has gone out, a connection waits this long for its peer to close.
const LINGER_US: u64 = 2_000_000;

/// A permit goes to the next connection if no large request has begun after this long.
const IDLE_PERMIT_US: u64 = 5000;

/// How often a connection keeps its permit because its next large request has begun to arrive. In
/// the queue that part would only take up memory.
const MAX_EXTENSIONS: u8 = 15;

/// What all connections of the port use together.
#[derive(Default)]
pub(super) struct Shared {
    pub permits: Permits,
    pub window: Window,
    pub unsent_bytes: usize,
    /// The bytes received and answered since the port last added up its memory.
    pub unaudited_bytes: usize,
    words: Words,
}

enum Socket {
    Attached(Token),
    /// Its last reply is queued. With the time at which something was last unsent.
    Finishing(Token, u64),
    Closed,
}

/// When a connection wants to be served again.
pub(super) enum Again {
    AtOnce,
    /// It waits for something that causes no event, such as its peer reading.
    Soon,
    /// It waits for a time to pass, which need not be looked at in every turn.
    Later,
    OnEvent,
    /// It has ended, and holds no part of [`Shared`].
    Never,
}

/// Tells a slow peer from one that has stopped.
#[derive(Default)]
struct Progress {
    since_us: u64,
    bytes: usize,
}

impl Progress {
    fn restart(&mut self, now_us: u64) {
        *self = Progress { since_us: now_us, bytes: 0 };
    }

    fn has_stalled(&mut self, now_us: u64) -> bool {
        if self.bytes >= LARGE_BYTES {
            self.restart(now_us);
        }
        now_us - self.since_us >= STALL_US
    }
}

pub(super) struct Connection {
    socket: Socket,
    _admission: Admission,
    pub session: Session,
    /// Whether one of its scripts has committed. Until then none goes to a shared session: without a
    /// quorum its own does not open, so a new connection can be told that its command has not run.
    pub has_committed: bool,
    /// The session of a write whose outcome is unknown. Until one has run, scripts follow it there, so that it
    /// cannot run after them.
    pub open_write: Option<Session>,
    pub conversation: Conversation,
    pub permit: Permit,
    /// Its script waits in the window, or is in flight.
    pub is_running: bool,
    /// When that script was last sent, and how often it has been sent again.
    pub sent_at_us: u64,
    pub retries: u8,
    pub is_ready: bool,
    /// What has arrived since the conversation ended.
    ignored_bytes: usize,
    is_paused: bool,
    /// Its latest requests were large, so the next ones may be too.
    is_heavy: bool,
    extensions: u8,
    /// Its parts of the port's totals.
    request_bytes: usize,
    unsent_bytes: usize,
    receiving: Progress,
    sending: Progress,
}

/// As in Redis, a peer that has vanished is found by three probes over a second [`KEEPALIVE_S`].
pub(super) fn tune(stream: &TcpStream) -> io::Result<()> {
    let time = Duration::from_secs(KEEPALIVE_S);
    let probes = TcpKeepalive::new().with_time(time).with_interval(time / 3).with_retries(3);
    stream.set_nodelay(true)?;
    SockRef::from(stream).set_tcp_keepalive(&probes)
}

/// Makes `part` of `total` equal to `bytes`, or to 0 if those are few.
fn recount(total: &mut usize, part: &mut usize, bytes: usize) {
    let bytes = if bytes < LARGE_BYTES { 0 } else { bytes };
    *total = *total - std::mem::replace(part, bytes) + bytes;
}

impl Connection {
    pub fn new(
        token: Token,
        admission: Admission,
        session: Session,
        conversation: Conversation,
    ) -> Connection {
        Connection {
            socket: Socket::Attached(token),
            _admission: admission,
            session,
            has_committed: false,
            open_write: None,
            conversation,
            permit: Permit::None,
            is_running: false,
            sent_at_us: 0,
            retries: 0,
            is_ready: false,
            ignored_bytes: 0,
            is_paused: false,
            is_heavy: false,
            extensions: 0,
            request_bytes: 0,
            unsent_bytes: 0,
            receiving: Progress::default(),
            sending: Progress::default(),
        }
    }

    fn token(&self) -> Option<Token> {
        match self.socket {
            Socket::Attached(token) | Socket::Finishing(token, _) => Some(token),
            Socket::Closed => None,
        }
    }

    pub fn unsent_bytes(&self, reactor: &mut dyn Reactor) -> usize {
        self.conversation.output.len() + self.token().map_or(0, |token| reactor.unsent_bytes(token))
    }

    pub fn on_received(&mut self, bytes: &[u8]) {
        self.conversation.has_input_ended |= bytes.is_empty();
        self.receiving.bytes += bytes.len();
        if self.conversation.is_over || self.conversation.is_ending() {
            self.ignored_bytes += bytes.len();
        } else {
            self.conversation.receive(bytes);
        }
    }

    pub fn on_closed(&mut self) {
        (self.socket, self.conversation.has_input_ended) = (Socket::Closed, true);
    }

    /// Drops what it has not run or sent yet.
    pub fn close(&mut self, reactor: &mut dyn Reactor) {
        (self.conversation.is_over, self.conversation.output) = (true, Vec::new());
        if let Some(token) = self.token() {
            reactor.close(token);
        }
    }

    pub fn serve(
        &mut self,
        key: usize,
        shared: &mut Shared,
        reactor: &mut dyn Reactor,
        facts: &Facts,
        now_us: u64,
    ) -> Again {
        let is_blocked = self.check_reader(shared, reactor, now_us);
        let is_large = self.conversation.unfinished_bytes() >= LARGE_BYTES;
        self.review_refusal(&mut shared.words, reactor, now_us);
        let (mut has_more, mut has_request) = (false, false);
        if !self.is_running && !is_blocked {
            let answered_bytes = self.conversation.output.len();
            has_more = self.conversation.advance(&mut shared.words, facts);
            if !self.conversation.script.is_empty() {
                (self.is_running, self.retries) = (true, 0);
                shared.window.push(key, now_us);
            }
            let has_answered = self.conversation.output.len() > answered_bytes;
            has_request = self.is_running || (has_answered && !self.conversation.is_in_multi());
            self.conversation.is_over |=
                self.conversation.has_input_ended && !self.is_running && !has_more;
        }
        // The small end of a large pipeline says nothing about what comes next.
        self.is_heavy =
            is_large || (self.is_heavy && (!has_request || self.permit == Permit::Used));
        self.send(shared, reactor, now_us);
        self.conversation.free_spare_memory();
        let held_bytes = self.conversation.unfinished_bytes() + self.conversation.script.len();
        recount(&mut shared.permits.request_bytes, &mut self.request_bytes, held_bytes);

        let is_done = !self.is_running && !has_more;
        let Some(token) = self.token() else {
            shared.permits.release(&mut self.permit);
            if is_done {
                recount(&mut shared.permits.request_bytes, &mut self.request_bytes, 0);
                return Again::Never;
            }
            return if has_more { Again::AtOnce } else { Again::OnEvent };
        };
        if is_blocked || self.conversation.is_over || self.conversation.has_input_ended {
            shared.permits.release(&mut self.permit);
        } else {
            self.check_sender(has_request, shared, reactor, now_us);
            self.renew_permit(key, is_done, &mut shared.permits);
        }
        let is_reading = matches!(self.permit, Permit::Reading(_));
        let room_bytes = self.conversation.room_bytes();
        let is_paused = if self.conversation.is_over {
            // A client may have to get rid of its pipeline before it reads the last replies.
            self.ignored_bytes >= room_bytes && !self.conversation.is_authenticated()
        } else {
            self.conversation.input.len() >= room_bytes
                || (shared.permits.is_needed(self.is_heavy) && !is_reading)
        };
        if std::mem::replace(&mut self.is_paused, is_paused) != is_paused {
            reactor.set_paused(token, is_paused);
        }
        if has_more || self.permit == Permit::Granted {
            Again::AtOnce
        } else if is_blocked || is_reading || self.unsent_bytes > 0 {
            Again::Soon
        } else if self.conversation.is_over || self.conversation.is_holding_errors() {
            Again::Later
        } else {
            Again::OnEvent
        }
    }

    #[inline]
    fn review_refusal(&mut self, words: &mut Words, reactor: &mut dyn Reactor, now_us: u64) {
        if !self.conversation.is_holding_errors() {
            return;
        }
        let token = self.token();
        let has_unsent = token.is_some_and(|token| reactor.unsent_bytes(token) > 0);
        let has_unread = || token.is_some_and(|token| reactor.has_unread(token));
        self.conversation.review_refusal(words, now_us, has_unsent, has_unread);
    }

    /// Returns whether its commands have to wait until the peer has read more.
    fn check_reader(&mut self, shared: &Shared, reactor: &mut dyn Reactor, now_us: u64) -> bool {
        let Some(token) = self.token() else { return false };
        let bytes = reactor.unsent_bytes(token);
        self.sending.bytes += self.unsent_bytes.saturating_sub(bytes);
        if bytes < LARGE_BYTES {
            self.sending.restart(now_us);
        } else if shared.unsent_bytes >= CROWDED_UNSENT_BYTES {
            if self.sending.has_stalled(now_us) {
                tracing::warn!(bytes, "closing a Redis connection that does not read its replies");
                self.sending.restart(now_us);
                self.close(reactor);
            }
            return true;
        } else if self.sending.bytes >= LARGE_BYTES {
            self.sending.restart(now_us);
        }
        bytes
            >= UNSENT_BYTES.min(16 * self.conversation.limit_bytes().min(MAX_NARROW_REQUEST_BYTES))
    }

    fn send(&mut self, shared: &mut Shared, reactor: &mut dyn Reactor, now_us: u64) {
        let token = self.token();
        let Conversation { input, output, is_over, .. } = &mut self.conversation;
        match &mut self.socket {
            &mut Socket::Attached(token) => {
                if !output.is_empty() {
                    reactor.queue(token).push(output);
                }
                if *is_over {
                    reactor.finish(token);
                    (self.socket, *input) = (Socket::Finishing(token, now_us), Vec::new());
                }
            }
            Socket::Finishing(token, since_us) => {
                if reactor.unsent_bytes(*token) > 0 {
                    *since_us = now_us;
                } else if now_us - *since_us >= LINGER_US {
                    reactor.close(*token);
                }
            }
            // What a peer sent before it went runs until a reply finds nobody to take it.
            Socket::Closed => *is_over |= !output.is_empty(),
        }
        let unsent_bytes = token.map_or(0, |token| reactor.unsent_bytes(token));
        shared.unaudited_bytes += output.len();
        output.clear();
        recount(&mut shared.unsent_bytes, &mut self.unsent_bytes, unsent_bytes);
    }

    /// Ends the reading under a permit once a request is whole, or none comes.
    fn check_sender(
        &mut self,
        has_request: bool,
        shared: &mut Shared,
        reactor: &mut dyn Reactor,
        now_us: u64,
    ) {
        if self.permit == Permit::Granted {
            self.permit = Permit::Reading(now_us);
            self.receiving.restart(now_us);
        }
        let Permit::Reading(since_us) = self.permit else { return };
        let bytes = self.conversation.unfinished_bytes();
        if has_request || self.is_running {
            self.permit = Permit::Used;
        } else if bytes < LARGE_BYTES && now_us - since_us >= IDLE_PERMIT_US {
            self.is_heavy = false;
            shared.permits.release(&mut self.permit);
        } else if self.receiving.has_stalled(now_us) && shared.permits.is_contended() {
            tracing::warn!(bytes, "closing a Redis connection that does not finish its request");
            self.close(reactor);
        }
    }

    /// A connection that `is_done` with all that it has received goes to the back of the queue.
    fn renew_permit(&mut self, key: usize, is_done: bool, permits: &mut Permits) {
        let is_needed = permits.is_needed(self.is_heavy);
        match self.permit {
            Permit::Used
                if is_done && self.request_bytes > 0 && self.extensions < MAX_EXTENSIONS =>
            {
                (self.permit, self.extensions) = (Permit::Granted, self.extensions + 1);
            }
            Permit::Used if is_done => permits.release(&mut self.permit),
            Permit::Requested(_) if !is_needed => permits.release(&mut self.permit),
            _ => {}
        }
        if self.permit == Permit::None && is_needed && is_done {
            (self.permit, self.extensions) = (permits.request(key), 0);
        }
    }
}

#[test]
fn keepalive_is_that_of_redis() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    tune(&stream).unwrap();
    let socket = SockRef::from(&stream);
    assert!(socket.keepalive().unwrap());
    assert_eq!(socket.tcp_keepalive_time().unwrap().as_secs(), 300);
    assert_eq!(socket.tcp_keepalive_interval().unwrap().as_secs(), 100);
    assert_eq!(socket.tcp_keepalive_retries().unwrap(), 3);
}
