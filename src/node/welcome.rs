//! The answer to a hello.

use std::io::Write;

use bpaxos_wire::handshake::{Preamble, Welcome};
use bpaxos_wire::ids::InstanceSet;
use zerocopy::IntoBytes;

use crate::net::Channel;

/// A new socket takes this much without being asked to.
const SMALL_ANSWER_BYTES: usize = 8 << 10;

pub(super) fn welcome(verdict: u8, instances: InstanceSet, tail: &[u8]) -> Vec<u8> {
    let tail_length = (tail.len() as u32).into();
    [Welcome { preamble: Preamble::CURRENT, verdict, instances, tail_length }.as_bytes(), tail]
        .concat()
}

/// Sends a last answer without waiting. If the peer has gone, there is nobody to tell.
pub(super) fn dismiss(mut stream: Channel, verdict: u8, tail: &[u8]) {
    let answer = welcome(verdict, InstanceSet::default(), tail);
    if answer.len() > SMALL_ANSWER_BYTES {
        let _ = socket2::SockRef::from(&stream.stream).set_send_buffer_size(2 * answer.len());
    }
    let _ = stream.stream.set_nonblocking(true).and_then(|()| stream.write_all(&answer));
}
