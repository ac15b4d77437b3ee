//! Sockets: io_uring and epoll behind one interface, and the connections built on them.
//!
//! Apart from the store's Lua callbacks and its search of tags, all of the crate's `unsafe` is in [`uring`], [`socket`],
//! [`team`], [`scheduling`] and [`heap`].

#[cfg(test)]
mod conformance;
pub(crate) mod dial;
mod ending;
mod epoll;
#[allow(unsafe_code)]
mod heap;
pub(crate) mod links;
pub(crate) mod listen;
mod mailbox;
mod pipe;
mod queue;
mod records;
#[allow(unsafe_code)]
mod scheduling;
mod secure;
pub(crate) mod slab;
#[allow(unsafe_code)]
mod socket;
#[allow(unsafe_code)]
mod team;
#[allow(unsafe_code)]
mod uring;

use std::io;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

pub(crate) use epoll::Epoll;
#[cfg(test)]
pub(crate) use epoll::WAITS_FAIL;
pub(crate) use heap::release_free_memory;
pub(crate) use mailbox::{Mailbox, Waker};
pub(crate) use pipe::Pipe;
pub(crate) use queue::SendQueue;
pub(crate) use scheduling::finish_turns_undisturbed;
pub(crate) use secure::{Channel, Secure};
pub(crate) use team::Team;

/// Which kernel interface drives the sockets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Io {
    /// io_uring where it is allowed, otherwise epoll.
    #[default]
    Auto,
    /// io_uring, which needs Linux 6.1.
    #[cfg_attr(feature = "cli", value(aliases = ["io_uring", "io-uring", "iouring"]))]
    Uring,
    /// epoll.
    Epoll,
}

impl Io {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Io::Auto => "auto",
            Io::Uring => "uring",
            Io::Epoll => "epoll",
        }
    }

    /// Settles `Auto` by trying io_uring, with one log line if it falls back.
    pub(crate) fn resolve(self) -> io::Result<Io> {
        if self == Io::Epoll {
            return Ok(self);
        }
        match uring::probe() {
            Ok(()) => Ok(Io::Uring),
            Err(error) if self == Io::Auto => {
                tracing::warn!(%error, "io_uring is not available; using epoll");
                Ok(Io::Epoll)
            }
            Err(error) => Err(io::Error::other(format!(
                "io_uring is not available ({error}); it needs Linux 6.1 and no ban by seccomp or \
                 kernel.io_uring_disabled. Use --io auto or --io epoll"
            ))),
        }
    }

    /// Makes a reactor for the calling thread.
    pub(crate) fn reactor(self, waker: Waker) -> io::Result<Box<dyn Reactor>> {
        Ok(match self {
            Io::Uring => Secure::new(uring::Uring::new(waker)?),
            Io::Auto | Io::Epoll => Secure::new(Epoll::new(waker)?),
        })
    }
}

/// Names a connection from [`Reactor::attach`] until its [`Event::Closed`].
pub(crate) type Token = usize;

pub(crate) enum Event<'a> {
    Accepted(TcpStream),
    /// No bytes mean that the peer has stopped sending: see [`Reactor::allow_half_close`].
    Received(Token, &'a [u8]),
    /// The connection's last event, whichever end closed it. The socket itself is still open.
    Closed(Token, Channel),
}

/// One thread's sockets. A turn is [`Reactor::wait`], then [`Reactor::drain`], then queueing.
pub(crate) trait Reactor {
    fn listen(&mut self, listener: TcpListener) -> io::Result<()>;

    /// Only [`Secure`] takes a channel that has TLS.
    fn attach(&mut self, channel: Channel) -> io::Result<Token>;

    /// What is queued here goes out at the next `wait`, all in one send.
    fn queue(&mut self, token: Token) -> &mut SendQueue;

    /// What the kernel has not taken yet, encrypted or not.
    fn unsent_bytes(&mut self, token: Token) -> usize;

    /// That, and what the other host has yet to acknowledge. It costs a system call.
    fn unacknowledged_bytes(&mut self, token: Token) -> usize;

    /// Between `drain` and `wait`, appends up to `bytes` of the stream to `buffer`, without a copy and
    /// without an event. Returns how many, which may be 0 although some have arrived.
    fn read_into(&mut self, token: Token, buffer: &mut Vec<u8>, bytes: usize) -> usize;

    /// Whether bytes have reached this host that no event has brought yet. It costs a system call.
    fn has_unread(&mut self, token: Token) -> bool;

    /// Keeps the connection and its queue when the peer stops sending, and tells of that with one
    /// empty `Received`. Without it the connection closes then. Call it right after `attach`.
    fn allow_half_close(&mut self, token: Token);

    /// Sends what is queued, which must be all, and then ends the stream, under TLS with
    /// `close_notify`. `Closed` follows once the peer has ended its own: closing a socket that still
    /// receives would reset it, and lose what is on its way.
    fn finish(&mut self, token: Token);

    /// While a connection is paused TCP pushes back on its peer. A little may still arrive.
    fn set_paused(&mut self, token: Token, is_paused: bool);

    /// Drops what is queued. Nothing more is received, and `Closed` follows. The socket is not shut
    /// down, so it can be attached again. Under io_uring, its peer may learn that it was dropped only
    /// at the next `wait`.
    fn close(&mut self, token: Token);

    /// Sends, and then sleeps until something happens, the waker is used, or `timeout` passes.
    fn wait(&mut self, timeout: Duration) -> io::Result<()>;

    fn drain(&mut self, on_event: &mut dyn FnMut(Event<'_>));

    /// The system calls that it has made to wait, send and receive.
    fn system_calls(&self) -> u64;
}

/// After `accept` fails, as when descriptors run out, it rests for this long.
const ACCEPT_REST: Duration = Duration::from_millis(50);
