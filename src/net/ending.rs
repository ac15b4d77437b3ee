//! How far each direction of a connection has come towards its end, for both reactors.

use std::net::{Shutdown, TcpStream};

#[derive(Default)]
pub(super) struct Ending {
    pub allows_half_close: bool,
    /// The peer has stopped sending, and the caller has been told.
    pub has_input_ended: bool,
    /// The caller will queue no more.
    pub is_finishing: bool,
    has_output_ended: bool,
}

impl Ending {
    /// Call it when the queue is empty. Returns whether the connection is to be closed.
    #[inline]
    pub fn on_all_sent(&mut self, stream: &TcpStream) -> bool {
        if !self.is_finishing {
            return false;
        }
        // Closing would not do: a kernel worker that made the last send can hold the socket open
        // until the ring is next entered, and the peer would wait for the end until then.
        let is_first = !std::mem::replace(&mut self.has_output_ended, true);
        let has_failed = is_first && stream.shutdown(Shutdown::Write).is_err();
        has_failed || self.has_input_ended
    }
}

pub(super) fn has_unread(stream: &TcpStream) -> bool {
    rustix::io::ioctl_fionread(stream).is_ok_and(|bytes| bytes > 0)
}
