//! The calls on a socket that both reactors make, and that the standard library lacks.

use std::net::TcpStream;
use std::os::fd::AsRawFd;

/// A connection that reads in place takes this much at most in a receive of the reactor's own, so
/// that the start of a large frame is all that is copied.
pub(super) const LEAD_BYTES: usize = 16 << 10;

/// It stops that after so many receives in a row without a read in place.
pub(super) const LEAD_RECEIVES: u8 = 4;

/// Appends up to `bytes` of what has arrived to `buffer`, and returns how many. An error or the end of
/// the stream gives 0, and shows in the reactor's next receive.
pub(super) fn read_into(stream: &TcpStream, buffer: &mut Vec<u8>, bytes: usize) -> usize {
    buffer.reserve(bytes);
    let room = buffer.spare_capacity_mut().as_mut_ptr();
    // SAFETY: the spare capacity has room for `bytes`, and the kernel has written the `count` of them
    // that it returns.
    unsafe {
        let count =
            libc::recv(stream.as_raw_fd(), room.cast(), bytes, libc::MSG_DONTWAIT).max(0) as usize;
        buffer.set_len(buffer.len() + count);
        count
    }
}

/// What the kernel has taken, and the other host has yet to acknowledge.
pub(super) fn unacknowledged_bytes(stream: &TcpStream) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the request writes one `int`, and leaves it alone if it fails.
    unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes.max(0) as usize
}
