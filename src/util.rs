//! Small helpers that any module may use. They know nothing of the protocol.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use socket2::{Domain, Socket, Type};

/// Text from outside with its control characters escaped, so that it stays on its line.
pub(crate) fn printable(text: &str) -> String {
    let escape =
        |c: char| if c.is_control() { c.escape_default().collect() } else { String::from(c) };
    text.chars().map(escape).collect()
}

/// The file at `path`. One over `limit_bytes` is an error.
pub(crate) fn read_at_most(path: &std::path::Path, limit_bytes: u64) -> io::Result<Vec<u8>> {
    use std::io::Read;
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(limit_bytes + 1).read_to_end(&mut bytes)?;
    let too_long =
        || io::Error::other(format!("it is over the limit of {} KiB", limit_bytes >> 10));
    (bytes.len() as u64 <= limit_bytes).then_some(bytes).ok_or_else(too_long)
}

/// Locks `mutex`, even if a thread has panicked with it: that panic is reported where it happened.
pub(crate) fn locked<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// A number from the system's random source. It is never 0.
pub(crate) fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(std::time::SystemTime::now()).max(1)
}

/// Binds a free port on loopback, so that no other socket is given it while the result lives. A node
/// can still listen on it, as this socket does not.
pub(crate) fn reserve_port() -> io::Result<(Socket, SocketAddr)> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into())?;
    let address = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
    Ok((socket, address))
}

/// The start of a buffer that several roles and connections read.
#[derive(Clone, Debug)]
pub(crate) struct SharedBytes {
    pub buffer: std::sync::Arc<Vec<u8>>,
    pub length: usize,
}

impl std::ops::Deref for SharedBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.buffer[..self.length]
    }
}

#[cfg(test)]
pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
