//! The reactor on io_uring: multishot accept and receive, provided buffers, one send in flight for
//! each socket, and one system call for a turn unless many sockets are ready.
//!
//! Whatever the kernel may touch (a socket, a queue's lent chunks) is freed only
//! after the last completion of the operation that named it.

mod buffers;
mod intake;
mod ring;

use std::io;
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd};
use std::time::{Duration, Instant};

use buffers::{Buffers, Size};
use intake::{Intake, Starved};
use io_uring::types::Fd;
use io_uring::{opcode, squeue};
use ring::{Completion, Operation, Ring};

use super::ending::{self, Ending};
use super::queue::MAX_SLICES;
use super::slab::Slab;
use super::socket;
use super::{ACCEPT_REST, Channel, Event, Reactor, SendQueue, Token, Waker};

/// A turn stops asking the kernel for more at either of these. The first is enough for 16,384
/// ready sockets. The second lets the caller pause a connection before it has brought much.
const ENTERS_PER_TURN: usize = 1024;
const BYTES_PER_TURN: usize = 2 << 20;

/// One enter serves this many sockets. More work after it is then more of a long transfer, for
/// which the turn's sends should not wait.
const FEW_SOCKETS: usize = 16;

pub(super) fn probe() -> io::Result<()> {
    Uring::new(Waker::new()?)?.wait(Duration::ZERO)
}

/// The arguments of a `sendmsg`, boxed so that they stay put.
struct SendArguments {
    header: libc::msghdr,
    slices: [libc::iovec; MAX_SLICES],
}

struct Connection {
    stream: TcpStream,
    queue: SendQueue,
    arguments: Box<SendArguments>,
    intake: Intake,
    ending: Ending,
    /// Above 0 while its caller reads in place. Each receive then ends with its first completion.
    lead_receives: u8,
    is_dirty: bool,
    is_receiving: bool,
    is_sending: bool,
    is_paused: bool,
    is_closing: bool,
}

pub(super) struct Uring {
    ring: Ring,
    /// By [`Size`].
    buffers: [Buffers; 2],
    starved: Starved,
    turn_bytes: usize,
    waker: Waker,
    listener: Option<TcpListener>,
    /// When to start accepting again.
    accept_at: Option<Instant>,
    connections: Slab<Connection>,
    /// The connections that may need a send or a receive started.
    dirty: Vec<Token>,
    /// Closing, with no operation left.
    finished: Vec<Token>,
}

impl Uring {
    pub fn new(waker: Waker) -> io::Result<Uring> {
        let ring = Ring::new()?;
        // SAFETY: no receive starts before `Uring` is whole, and its `drop` ends every receive
        // before the fields go.
        let register = |size| unsafe { Buffers::register(&ring.inner, size) };
        let buffers = [register(Size::Large)?, register(Size::Small)?];
        let mut uring = Uring {
            ring,
            buffers,
            starved: Starved::default(),
            turn_bytes: 0,
            waker,
            listener: None,
            accept_at: None,
            connections: Slab::default(),
            dirty: Vec::new(),
            finished: Vec::new(),
        };
        uring.watch_waker();
        Ok(uring)
    }

    fn watch_waker(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.waker.descriptor()), libc::POLLIN as u32);
        // SAFETY: `self` keeps the waker open until after `drop`.
        unsafe { self.ring.start(Operation::Wake, 0, poll.multi(true).build()) };
    }

    #[inline]
    fn touch(&mut self, token: Token) -> &mut Connection {
        let connection = self.connections.live(token);
        if !std::mem::replace(&mut connection.is_dirty, true) {
            self.dirty.push(token);
        }
        connection
    }

    fn start_operations(&mut self, token: Token) {
        let Some(connection) = self.connections.get(token) else { return };
        connection.is_dirty = false;
        if connection.is_closing {
            return;
        }
        if connection.queue.is_empty() && connection.ending.on_all_sent(&connection.stream) {
            return self.close(token);
        }
        let socket = Fd(connection.stream.as_raw_fd());
        // Two sends in flight could overtake each other.
        if !connection.is_sending && !connection.queue.is_empty() {
            let SendArguments { header, slices } = &mut *connection.arguments;
            header.msg_iovlen = 0;
            for (slot, slice) in slices.iter_mut().zip(connection.queue.lend()) {
                *slot = libc::iovec {
                    iov_base: slice.as_ptr().cast_mut().cast(),
                    iov_len: slice.len(),
                };
                header.msg_iovlen += 1;
            }
            header.msg_iov = slices.as_mut_ptr();
            let entry = if header.msg_iovlen == 1 {
                let send =
                    opcode::Send::new(socket, slices[0].iov_base.cast(), slices[0].iov_len as u32);
                send.flags(libc::MSG_NOSIGNAL).build()
            } else {
                opcode::SendMsg::new(socket, header).flags(libc::MSG_NOSIGNAL as u32).build()
            };
            connection.is_sending = true;
            // SAFETY: lent chunks do not move until `advance`, and neither that nor the removal of
            // the connection, nor a change to its arguments, happens while `is_sending`.
            unsafe { self.ring.start(Operation::Send, token, entry) };
        }
        self.start_receive(token);
    }

    fn start_receive(&mut self, token: Token) {
        let connection = self.connections.live(token);
        let is_wanted =
            !connection.is_paused && !connection.is_closing && !connection.ending.has_input_ended;
        if is_wanted && !connection.is_receiving && !connection.intake.is_starved {
            connection.is_receiving = true;
            let socket = Fd(connection.stream.as_raw_fd());
            let group = connection.intake.start();
            let entry = match connection.lead_receives {
                0 => opcode::RecvMulti::new(socket, group).build(),
                _ => opcode::Recv::new(
                    socket,
                    std::ptr::null_mut(),
                    super::socket::LEAD_BYTES as u32,
                )
                .buf_group(group)
                .build()
                .flags(squeue::Flags::BUFFER_SELECT),
            };
            // SAFETY: the connection is not removed while `is_receiving`.
            unsafe { self.ring.start(Operation::Receive, token, entry) };
        }
    }

    /// Starts as many of the receives that found no buffer as there are buffers.
    fn feed_starved(&mut self) {
        let mut taken = [0; 2];
        while let Some(token) = self.starved.pop(&mut taken) {
            if let Some(connection) = self.connections.get(token) {
                connection.intake.is_starved = false;
                self.start_receive(token);
            }
        }
    }

    fn on_socket(&mut self, completion: &Completion, on_event: &mut dyn FnMut(Event<'_>)) {
        let (token, count) = (completion.key, completion.result.max(0) as usize);
        let sockets = self.connections.count();
        let connection = self.connections.live(token);
        if let Some(id) = completion.buffer {
            let buffers = &mut self.buffers[connection.intake.size as usize];
            if !connection.is_closing && count > 0 {
                // SAFETY: this completion names the buffer and its length. The size is that of its
                // receive, as the next one starts only after the last completion of this one.
                on_event(Event::Received(token, unsafe { buffers.filled(id, count) }));
                self.turn_bytes += count;
                connection.lead_receives =
                    connection.lead_receives.saturating_sub(completion.is_last.into());
                if connection.intake.on_received(count) && !completion.is_last {
                    self.ring.cancel(Operation::Receive, token);
                }
            }
            buffers.offer(id);
        }
        if completion.operation == Operation::Send {
            connection.is_sending = false;
            connection.queue.advance(count);
        } else if completion.is_last {
            connection.is_receiving = false;
        }
        let is_receive = completion.operation == Operation::Receive;
        let is_passing =
            matches!(-completion.result, libc::ENOBUFS | libc::ECANCELED | libc::EINTR);
        if connection.is_closing {
            if !connection.is_sending && !connection.is_receiving {
                self.finished.push(token);
            }
        } else if is_receive && completion.result == 0 && connection.ending.allows_half_close {
            connection.ending.has_input_ended = true;
            on_event(Event::Received(token, &[]));
            self.touch(token);
        } else if count == 0 && !is_passing {
            self.close(token);
        } else if is_receive && -completion.result == libc::ENOBUFS {
            self.starved.push(token, &mut connection.intake, sockets);
        } else if !connection.is_receiving
            || !connection.queue.is_empty()
            || connection.ending.is_finishing
        {
            self.touch(token);
        }
    }

    fn take_completions(&mut self, on_event: &mut dyn FnMut(Event<'_>)) {
        while let Some(completion) = self.ring.next() {
            match completion.operation {
                Operation::Receive | Operation::Send => self.on_socket(&completion, on_event),
                Operation::Accept => {
                    accepted(&completion)
                        .into_iter()
                        .for_each(|stream| on_event(Event::Accepted(stream)));
                    if completion.is_last {
                        self.accept_at = Some(Instant::now() + ACCEPT_REST);
                    }
                }
                Operation::Wake => {
                    self.waker.rearm();
                    if completion.is_last {
                        self.watch_waker();
                    }
                }
                Operation::Cancel => {}
            }
        }
    }
}

/// The socket that an accept has produced, if any.
fn accepted(completion: &Completion) -> Option<TcpStream> {
    let is_socket = completion.operation == Operation::Accept && completion.result >= 0;
    // SAFETY: the kernel has just made this descriptor, and each completion is looked at once.
    is_socket.then(|| unsafe { TcpStream::from_raw_fd(completion.result) })
}

impl Reactor for Uring {
    fn listen(&mut self, listener: TcpListener) -> io::Result<()> {
        assert!(self.listener.replace(listener).is_none(), "a reactor has one listener");
        self.accept_at = Some(Instant::now());
        Ok(())
    }

    fn attach(&mut self, Channel { stream, tls }: Channel) -> io::Result<Token> {
        assert!(tls.is_none());
        let token = self.connections.insert(Connection {
            stream,
            queue: SendQueue::default(),
            // SAFETY: these are C structs of integers and pointers, for which zero is valid.
            arguments: Box::new(unsafe { std::mem::zeroed() }),
            intake: Intake::default(),
            ending: Ending::default(),
            lead_receives: 0,
            is_dirty: false,
            is_receiving: false,
            is_sending: false,
            is_paused: false,
            is_closing: false,
        });
        self.touch(token);
        Ok(token)
    }

    #[inline]
    fn queue(&mut self, token: Token) -> &mut SendQueue {
        &mut self.touch(token).queue
    }

    fn unsent_bytes(&mut self, token: Token) -> usize {
        self.connections.live(token).queue.bytes()
    }

    fn unacknowledged_bytes(&mut self, token: Token) -> usize {
        let connection = self.connections.live(token);
        connection.queue.bytes() + socket::unacknowledged_bytes(&connection.stream)
    }

    /// Only while no receive is under way, as that could hold earlier bytes.
    fn read_into(&mut self, token: Token, buffer: &mut Vec<u8>, bytes: usize) -> usize {
        let connection = self.connections.live(token);
        let was_multishot =
            std::mem::replace(&mut connection.lead_receives, socket::LEAD_RECEIVES) == 0;
        if connection.is_receiving && was_multishot {
            self.ring.cancel(Operation::Receive, token);
        }
        if connection.is_receiving || connection.is_paused || connection.is_closing {
            return 0;
        }
        self.ring.system_calls += 1;
        socket::read_into(&connection.stream, buffer, bytes)
    }

    fn has_unread(&mut self, token: Token) -> bool {
        // Completions that did not fit into their queue hold bytes that have left the socket.
        self.ring.inner.submission().cq_overflow()
            || ending::has_unread(&self.connections.live(token).stream)
    }

    fn allow_half_close(&mut self, token: Token) {
        self.connections.live(token).ending.allows_half_close = true;
    }

    fn finish(&mut self, token: Token) {
        self.touch(token).ending.is_finishing = true;
    }

    fn set_paused(&mut self, token: Token, is_paused: bool) {
        let connection = self.touch(token);
        let was_paused = std::mem::replace(&mut connection.is_paused, is_paused);
        if is_paused && !was_paused && connection.is_receiving {
            self.ring.cancel(Operation::Receive, token);
        }
    }

    fn close(&mut self, token: Token) {
        let connection = self.connections.live(token);
        if std::mem::replace(&mut connection.is_closing, true) {
            return;
        }
        if connection.is_receiving {
            self.ring.cancel(Operation::Receive, token);
        }
        if connection.is_sending {
            self.ring.cancel(Operation::Send, token);
        }
        if !connection.is_receiving && !connection.is_sending {
            self.finished.push(token);
        }
    }

    fn wait(&mut self, mut timeout: Duration) -> io::Result<()> {
        // In the order of the roles' writes, so that the peer that is waited for first is first.
        for position in 0..self.dirty.len() {
            self.start_operations(self.dirty[position]);
        }
        self.dirty.clear();
        self.feed_starved();
        if !self.starved.is_empty() {
            timeout = Duration::ZERO;
        }
        if let (Some(at), Some(listener)) = (self.accept_at, &self.listener) {
            let rest = at.saturating_duration_since(Instant::now());
            if rest.is_zero() {
                let accept = opcode::AcceptMulti::new(Fd(listener.as_raw_fd()));
                self.accept_at = None;
                // SAFETY: `self` keeps the listener open until after `drop`.
                unsafe {
                    self.ring.start(Operation::Accept, 0, accept.flags(libc::SOCK_CLOEXEC).build())
                };
            } else {
                timeout = timeout.min(rest);
            }
        }
        self.ring.enter(usize::from(self.finished.is_empty()), timeout)
    }

    fn drain(&mut self, on_event: &mut dyn FnMut(Event<'_>)) {
        self.turn_bytes = 0;
        self.take_completions(on_event);
        // Every buffer is on offer again by now, so a turn can serve more sockets than there are.
        let enters = if self.connections.count() > FEW_SOCKETS { ENTERS_PER_TURN } else { 1 };
        for _ in 1..enters {
            if (!self.ring.has_more && self.starved.is_empty()) || self.turn_bytes >= BYTES_PER_TURN
            {
                break;
            }
            self.feed_starved();
            // An error that lasts is reported by the next `wait`.
            if self.ring.enter(0, Duration::ZERO).is_err() {
                break;
            }
            self.take_completions(on_event);
        }
        for token in self.finished.drain(..) {
            on_event(Event::Closed(token, self.connections.remove(token).stream.into()));
        }
    }

    fn system_calls(&self) -> u64 {
        self.ring.system_calls
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        if let Err(error) = self.ring.quiesce(|completion| drop(accepted(&completion))) {
            // The kernel may still write to memory that is about to be freed.
            tracing::error!(%error, "cannot end the operations of an io_uring");
            crate::logs::flush(Duration::from_millis(100));
            std::process::abort();
        }
    }
}
