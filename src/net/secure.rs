//! TLS on top of any reactor. Connections without it pass straight through.

use std::io::{self, BufRead, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use rustls::Connection;

use super::records::Records;
use super::{Event, Reactor, SendQueue, Token};

/// No more is encrypted while this much waits, so a queue's limit still bounds its memory.
const CIPHERTEXT_BYTES: usize = 1 << 20;
const MAX_HANDSHAKE_BYTES: usize = 16 << 10;

/// A socket, with its TLS session if it has one. Outside a reactor it reads and writes like a socket.
pub(crate) struct Channel {
    pub stream: TcpStream,
    pub tls: Option<Box<Connection>>,
}

impl From<TcpStream> for Channel {
    fn from(stream: TcpStream) -> Channel {
        Channel { stream, tls: None }
    }
}

impl Read for Channel {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.tls.as_deref_mut() {
            None => self.stream.read(buffer),
            Some(Connection::Client(session)) => {
                rustls::Stream::new(session, &mut self.stream).read(buffer)
            }
            Some(Connection::Server(session)) => {
                rustls::Stream::new(session, &mut self.stream).read(buffer)
            }
        }
    }
}

impl Write for Channel {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.tls.as_deref_mut() {
            None => self.stream.write(bytes),
            Some(Connection::Client(session)) => {
                rustls::Stream::new(session, &mut self.stream).write(bytes)
            }
            Some(Connection::Server(session)) => {
                rustls::Stream::new(session, &mut self.stream).write(bytes)
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Session {
    tls: Box<Connection>,
    plaintext: SendQueue,
    handshake_bytes: usize,
    /// Followed only with `allows_half_close`, which is set before the first byte.
    records: Records,
    is_dirty: bool,
    has_failed: bool,
    /// It has failed with no ciphertext unsent, so an alert would not follow a hole.
    may_alert: bool,
    allows_half_close: bool,
    has_input_ended: bool,
    /// `close_notify` is due after the plaintext.
    is_finishing: bool,
}

struct Sink<'a>(&'a mut SendQueue);

impl Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.push(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Session {
    /// Returns whether it took any plaintext.
    fn encrypt(&mut self, ciphertext: &mut SendQueue) -> bool {
        let mut has_taken = false;
        loop {
            while self.tls.wants_write() && self.tls.write_tls(&mut Sink(ciphertext)).is_ok() {}
            if self.tls.is_handshaking()
                || self.plaintext.is_empty()
                || ciphertext.bytes() >= CIPHERTEXT_BYTES
            {
                return has_taken;
            }
            let count = self
                .plaintext
                .lend()
                .next()
                .and_then(|slice| self.tls.writer().write(&slice).ok())
                .unwrap_or(0);
            self.plaintext.advance(count);
            if count == 0 {
                return has_taken;
            }
            has_taken = true;
        }
    }

    /// Tells of the end of the input once, though both `close_notify` and TCP announce it.
    fn end_input(&mut self, mut deliver: impl FnMut(&[u8])) {
        if !std::mem::replace(&mut self.has_input_ended, true) {
            deliver(&[]);
        }
    }

    fn decrypt(&mut self, mut bytes: &[u8], mut deliver: impl FnMut(&[u8])) -> io::Result<()> {
        if self.allows_half_close {
            self.records.follow(bytes);
        }
        loop {
            while let Ok(plaintext @ [_, ..]) = self.tls.reader().fill_buf() {
                let count = plaintext.len();
                deliver(plaintext);
                self.tls.reader().consume(count);
            }
            // With no plaintext left, reading succeeds only after `close_notify`.
            if self.allows_half_close && self.tls.reader().fill_buf().is_ok() {
                self.end_input(deliver);
                return Ok(());
            }
            if bytes.is_empty() {
                return Ok(());
            }
            let count = self.tls.read_tls(&mut bytes)?;
            self.tls.process_new_packets().map_err(io::Error::other)?;
            self.handshake_bytes += if self.tls.is_handshaking() { count } else { 0 };
            if count == 0 || self.handshake_bytes > MAX_HANDSHAKE_BYTES {
                return Err(io::ErrorKind::InvalidData.into());
            }
        }
    }
}

pub(crate) struct Secure<R> {
    inner: R,
    sessions: Vec<Option<Session>>,
    /// Those with something to encrypt, and those that came with plaintext already read. The
    /// first may also name some that have closed in this turn.
    dirty: Vec<Token>,
    fresh: Vec<Token>,
}

impl<R> Secure<R> {
    pub fn new(inner: R) -> Box<Secure<R>> {
        Box::new(Secure { inner, sessions: Vec::new(), dirty: Vec::new(), fresh: Vec::new() })
    }

    fn session(&mut self, token: Token) -> Option<&mut Session> {
        self.sessions.get_mut(token)?.as_mut()
    }
}

impl<R: Reactor> Reactor for Secure<R> {
    fn listen(&mut self, listener: TcpListener) -> io::Result<()> {
        self.inner.listen(listener)
    }

    fn attach(&mut self, Channel { stream, tls }: Channel) -> io::Result<Token> {
        let token = self.inner.attach(stream.into())?;
        if let Some(tls) = tls {
            self.sessions.resize_with(self.sessions.len().max(token + 1), || None);
            self.sessions[token] = Some(Session {
                tls,
                plaintext: SendQueue::default(),
                handshake_bytes: 0,
                records: Records::default(),
                is_dirty: false,
                has_failed: false,
                may_alert: false,
                allows_half_close: false,
                has_input_ended: false,
                is_finishing: false,
            });
            self.fresh.push(token);
        }
        Ok(token)
    }

    #[inline]
    fn queue(&mut self, token: Token) -> &mut SendQueue {
        let Some(Some(session)) = self.sessions.get_mut(token) else {
            return self.inner.queue(token);
        };
        if !std::mem::replace(&mut session.is_dirty, true) {
            self.dirty.push(token);
        }
        &mut session.plaintext
    }

    fn unsent_bytes(&mut self, token: Token) -> usize {
        self.session(token).map_or(0, |session| session.plaintext.bytes())
            + self.inner.unsent_bytes(token)
    }

    fn unacknowledged_bytes(&mut self, token: Token) -> usize {
        self.session(token).map_or(0, |session| session.plaintext.bytes())
            + self.inner.unacknowledged_bytes(token)
    }

    fn read_into(&mut self, token: Token, buffer: &mut Vec<u8>, bytes: usize) -> usize {
        if self.session(token).is_some() { 0 } else { self.inner.read_into(token, buffer, bytes) }
    }

    fn has_unread(&mut self, token: Token) -> bool {
        self.session(token).is_some_and(|session| session.records.is_within_one())
            || self.inner.has_unread(token)
    }

    fn allow_half_close(&mut self, token: Token) {
        if let Some(session) = self.session(token) {
            session.allows_half_close = true;
        }
        self.inner.allow_half_close(token);
    }

    fn finish(&mut self, token: Token) {
        let Some(session) = self.session(token) else { return self.inner.finish(token) };
        session.is_finishing = true;
        self.queue(token);
    }

    fn set_paused(&mut self, token: Token, is_paused: bool) {
        self.inner.set_paused(token, is_paused);
    }

    fn close(&mut self, token: Token) {
        self.inner.close(token);
    }

    fn wait(&mut self, mut timeout: Duration) -> io::Result<()> {
        self.dirty.retain(|&token| {
            let Some(session) = self.sessions[token].as_mut().filter(|session| !session.has_failed)
            else {
                return false;
            };
            let has_taken = session.encrypt(self.inner.queue(token));
            session.is_dirty = !session.plaintext.is_empty();
            if !session.is_dirty && std::mem::take(&mut session.is_finishing) {
                session.tls.send_close_notify();
                session.encrypt(self.inner.queue(token));
                self.inner.finish(token);
            }
            // A send that ends need not end the wait, so what is left over is looked at again soon.
            if session.is_dirty {
                timeout = timeout.min(Duration::from_millis((!has_taken).into()));
            }
            session.is_dirty
        });
        self.inner.wait(if self.fresh.is_empty() { timeout } else { Duration::ZERO })
    }

    fn drain(&mut self, on_event: &mut dyn FnMut(Event<'_>)) {
        let (Secure { inner, sessions, dirty, fresh }, mut failed) = (self, Vec::new());
        let mut handle = |event: Event<'_>, is_fresh: bool| match event {
            Event::Received(token, bytes) => {
                let Some(Some(session)) = sessions.get_mut(token) else { return on_event(event) };
                let deliver = |plaintext: &[u8]| on_event(Event::Received(token, plaintext));
                if session.has_failed {
                    // Nothing that follows a bad record counts, not even the end.
                } else if bytes.is_empty() && !is_fresh {
                    session.end_input(deliver);
                } else if session.decrypt(bytes, deliver).is_err() {
                    session.has_failed = true;
                    failed.push(token);
                } else if session.tls.wants_write()
                    && !std::mem::replace(&mut session.is_dirty, true)
                {
                    dirty.push(token);
                }
            }
            Event::Closed(token, mut channel) => {
                if let Some(mut session) = sessions.get_mut(token).and_then(Option::take) {
                    // The alert tells the peer what was wrong, if it still listens.
                    if session.may_alert && channel.stream.set_nonblocking(true).is_ok() {
                        let _ = session.tls.write_tls(&mut channel.stream);
                    }
                    channel.tls = Some(session.tls);
                }
                on_event(Event::Closed(token, channel));
            }
            other => on_event(other),
        };
        fresh.drain(..).for_each(|token| handle(Event::Received(token, &[]), true));
        inner.drain(&mut |event| handle(event, false));
        for token in failed {
            let Some(session) = &mut sessions[token] else { continue };
            session.may_alert = inner.unsent_bytes(token) == 0;
            inner.close(token);
        }
    }

    fn system_calls(&self) -> u64 {
        self.inner.system_calls()
    }
}
