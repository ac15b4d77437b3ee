//! The reactor for systems without io_uring, on `mio`'s edge-triggered epoll.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll};
use socket2::SockRef;

use super::ending::{self, Ending};
use super::queue::MAX_SLICES;
use super::slab::Slab;
use super::socket;
use super::{ACCEPT_REST, Channel, Event, Reactor, SendQueue, Token, Waker};

const WAKER: mio::Token = mio::Token(usize::MAX);
const LISTENER: mio::Token = mio::Token(usize::MAX - 1);
const BUFFER_BYTES: usize = 256 << 10;
const EVENTS_PER_TURN: usize = 4096;
const READS_PER_TURN: usize = 4;
const ACCEPTS_PER_TURN: usize = 64;

#[cfg(test)]
thread_local! {
    pub(crate) static WAITS_FAIL: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

struct Connection {
    stream: TcpStream,
    queue: SendQueue,
    ending: Ending,
    is_dirty: bool,
    /// Whether the kernel may have bytes that no further edge will announce.
    is_readable: bool,
    is_listed: bool,
    is_writable: bool,
    /// The peer has closed, so a short read does not mean that there is nothing more to learn.
    is_ending: bool,
    /// Above 0 while its caller reads in place.
    lead_receives: u8,
    is_paused: bool,
    is_closing: bool,
}

pub(crate) struct Epoll {
    poll: Poll,
    events: Events,
    waker: Waker,
    listener: Option<TcpListener>,
    /// When to accept next, if connections may be waiting.
    accept_at: Option<Instant>,
    connections: Slab<Connection>,
    dirty: Vec<Token>,
    /// The connections that `drain` has to look at.
    listed: Vec<Token>,
    buffer: Vec<u8>,
    system_calls: u64,
}

impl Epoll {
    pub fn new(waker: Waker) -> io::Result<Epoll> {
        let poll = Poll::new()?;
        poll.registry().register(&mut SourceFd(&waker.descriptor()), WAKER, Interest::READABLE)?;
        Ok(Epoll {
            poll,
            events: Events::with_capacity(EVENTS_PER_TURN),
            waker,
            listener: None,
            accept_at: None,
            connections: Slab::default(),
            dirty: Vec::new(),
            listed: Vec::new(),
            buffer: vec![0; BUFFER_BYTES],
            system_calls: 0,
        })
    }

    fn list(&mut self, token: Token) {
        let connection = self.connections.live(token);
        let has_work = connection.is_closing || (connection.is_readable && !connection.is_paused);
        if has_work && !std::mem::replace(&mut connection.is_listed, true) {
            self.listed.push(token);
        }
    }

    fn flush(&mut self, token: Token) {
        let Some(connection) = self.connections.get(token) else { return };
        connection.is_dirty = false;
        while connection.is_writable && !connection.is_closing && !connection.queue.is_empty() {
            let mut slices = [IoSlice::new(&[]); MAX_SLICES];
            let count = (slices.iter_mut().zip(connection.queue.lend()))
                .map(|(slot, slice)| *slot = slice)
                .count();
            self.system_calls += 1;
            let socket = SockRef::from(&connection.stream);
            let result = socket.send_vectored_with_flags(&slices[..count], libc::MSG_NOSIGNAL);
            connection.queue.advance(*result.as_ref().unwrap_or(&0));
            match result.map_err(|error| error.kind()) {
                Ok(_) | Err(ErrorKind::Interrupted) => {}
                Err(ErrorKind::WouldBlock) => connection.is_writable = false,
                Err(_) => connection.is_closing = true,
            }
        }
        if !connection.is_closing && connection.queue.is_empty() {
            connection.is_closing = connection.ending.on_all_sent(&connection.stream);
        }
        self.list(token);
    }

    fn receive(&mut self, token: Token, reads: usize, on_event: &mut dyn FnMut(Event<'_>)) {
        let connection = self.connections.live(token);
        let (reads, buffer) = match connection.lead_receives {
            0 => (reads, &mut self.buffer[..]),
            _ => (1, &mut self.buffer[..socket::LEAD_BYTES]),
        };
        for _ in 0..reads {
            if !connection.is_readable || connection.is_paused || connection.is_closing {
                return;
            }
            self.system_calls += 1;
            match connection.stream.read(buffer).map_err(|error| error.kind()) {
                Err(ErrorKind::Interrupted) => {}
                Err(ErrorKind::WouldBlock) => connection.is_readable = false,
                Ok(0) if connection.ending.allows_half_close => {
                    (connection.ending.has_input_ended, connection.is_readable) = (true, false);
                    connection.is_closing = connection.queue.is_empty()
                        && connection.ending.on_all_sent(&connection.stream);
                    on_event(Event::Received(token, &[]));
                }
                Ok(0) | Err(_) => connection.is_closing = true,
                Ok(count) => {
                    connection.is_readable = count == buffer.len() || connection.is_ending;
                    connection.lead_receives = connection.lead_receives.saturating_sub(1);
                    on_event(Event::Received(token, &buffer[..count]));
                }
            }
        }
    }

    fn accept(&mut self, on_event: &mut dyn FnMut(Event<'_>)) {
        let is_due = self.accept_at.is_some_and(|at| at <= Instant::now());
        let Some(listener) = self.listener.as_ref().filter(|_| is_due) else { return };
        for _ in 0..ACCEPTS_PER_TURN {
            match listener.accept() {
                Ok((stream, _)) => on_event(Event::Accepted(stream)),
                Err(error) => {
                    let is_drained = error.kind() == ErrorKind::WouldBlock;
                    self.accept_at = (!is_drained).then(|| Instant::now() + ACCEPT_REST);
                    return;
                }
            }
        }
    }
}

impl Reactor for Epoll {
    fn listen(&mut self, listener: TcpListener) -> io::Result<()> {
        listener.set_nonblocking(true)?;
        let source = &mut SourceFd(&listener.as_raw_fd());
        self.poll.registry().register(source, LISTENER, Interest::READABLE)?;
        self.listener = Some(listener);
        Ok(())
    }

    fn attach(&mut self, Channel { stream, tls }: Channel) -> io::Result<Token> {
        assert!(tls.is_none());
        stream.set_nonblocking(true)?;
        let descriptor = stream.as_raw_fd();
        let token = self.connections.insert(Connection {
            stream,
            queue: SendQueue::default(),
            ending: Ending::default(),
            is_dirty: false,
            is_readable: false,
            is_listed: false,
            is_writable: true,
            is_ending: false,
            lead_receives: 0,
            is_paused: false,
            is_closing: false,
        });
        let interest = Interest::READABLE | Interest::WRITABLE;
        let result =
            self.poll.registry().register(&mut SourceFd(&descriptor), mio::Token(token), interest);
        result.map(|()| token).inspect_err(|_| drop(self.connections.remove(token)))
    }

    #[inline]
    fn queue(&mut self, token: Token) -> &mut SendQueue {
        let connection = self.connections.live(token);
        if !std::mem::replace(&mut connection.is_dirty, true) {
            self.dirty.push(token);
        }
        &mut connection.queue
    }

    fn unsent_bytes(&mut self, token: Token) -> usize {
        self.connections.live(token).queue.bytes()
    }

    fn unacknowledged_bytes(&mut self, token: Token) -> usize {
        let connection = self.connections.live(token);
        connection.queue.bytes() + socket::unacknowledged_bytes(&connection.stream)
    }

    fn read_into(&mut self, token: Token, buffer: &mut Vec<u8>, bytes: usize) -> usize {
        let connection = self.connections.live(token);
        connection.lead_receives = socket::LEAD_RECEIVES;
        if !connection.is_readable || connection.is_paused || connection.is_closing {
            return 0;
        }
        self.system_calls += 1;
        socket::read_into(&connection.stream, buffer, bytes)
    }

    fn has_unread(&mut self, token: Token) -> bool {
        ending::has_unread(&self.connections.live(token).stream)
    }

    fn allow_half_close(&mut self, token: Token) {
        self.connections.live(token).ending.allows_half_close = true;
    }

    fn finish(&mut self, token: Token) {
        self.connections.live(token).ending.is_finishing = true;
        self.queue(token);
    }

    fn set_paused(&mut self, token: Token, is_paused: bool) {
        self.connections.live(token).is_paused = is_paused;
        self.list(token);
    }

    fn close(&mut self, token: Token) {
        self.connections.live(token).is_closing = true;
        self.list(token);
    }

    fn wait(&mut self, mut timeout: Duration) -> io::Result<()> {
        // In the order of the roles' writes, so that the peer that is waited for first is first.
        for position in 0..self.dirty.len() {
            self.flush(self.dirty[position]);
        }
        self.dirty.clear();
        #[cfg(test)]
        if WAITS_FAIL.get() {
            return Err(io::Error::other("on purpose"));
        }
        if !self.listed.is_empty() {
            timeout = Duration::ZERO;
        } else if let Some(at) = self.accept_at {
            timeout = timeout.min(at.saturating_duration_since(Instant::now()));
        }
        self.system_calls += 1;
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        let events = std::mem::replace(&mut self.events, Events::with_capacity(0));
        for event in &events {
            match event.token() {
                WAKER => self.waker.rearm(),
                LISTENER => self.accept_at = self.accept_at.or_else(|| Some(Instant::now())),
                mio::Token(token) => {
                    let connection = self.connections.live(token);
                    connection.is_ending |= event.is_read_closed() || event.is_error();
                    connection.is_readable |= (event.is_readable() || connection.is_ending)
                        && !connection.ending.has_input_ended;
                    connection.is_writable |= event.is_writable() || connection.is_ending;
                    if !connection.queue.is_empty() {
                        self.queue(token);
                    }
                    self.list(token);
                }
            }
        }
        self.events = events;
        Ok(())
    }

    fn drain(&mut self, on_event: &mut dyn FnMut(Event<'_>)) {
        self.accept(on_event);
        let count = self.listed.len();
        // Many busy connections share what four may read, so that a turn brings little more than that.
        let reads = (4 * READS_PER_TURN / count.max(1)).clamp(1, READS_PER_TURN);
        for position in 0..count {
            let token = self.listed[position];
            self.receive(token, reads, on_event);
            let connection = self.connections.live(token);
            connection.is_listed = false;
            if connection.is_closing {
                let stream = self.connections.remove(token).stream;
                // It can only fail for a descriptor that is not registered.
                let _ = self.poll.registry().deregister(&mut SourceFd(&stream.as_raw_fd()));
                on_event(Event::Closed(token, stream.into()));
            } else {
                self.list(token);
            }
        }
        self.listed.drain(..count);
    }

    fn system_calls(&self) -> u64 {
        self.system_calls
    }
}
