//! The replies that a session's client has not acknowledged, in order.

use bpaxos_wire::bytes;
use bpaxos_wire::request::{Entries, Entry, Reply, Run, status};

/// What is left of a cache line beside a session's state.
const SHORT_BYTES: usize = 14;

/// Most sessions have one short reply at a time. That lies in the session itself, which saves a cache miss
/// for each command. A session that has once needed a buffer keeps it.
#[derive(Default)]
pub(super) enum Kept {
    #[default]
    Nothing,
    Short(ShortReply),
    Buffered(Buffer),
}

#[derive(Default)]
pub(super) struct ShortReply {
    sequence: u64,
    status: u8,
    length: u8,
    body: [u8; SHORT_BYTES],
}

/// Replies in their wire layout. Their numbers have no gap.
#[derive(Default)]
pub(super) struct Buffer {
    bytes: Vec<u8>,
    /// The bytes before this are acknowledged.
    start: usize,
}

/// `entries` as one reply for each command.
pub(super) fn unpack(entries: &[u8]) -> impl Iterator<Item = (Reply, &[u8])> {
    Entries::<Reply>::new(entries).flat_map(|(&reply, body)| {
        let is_run = reply.status == status::RUN;
        let single = move |(count, result): (u64, &'_ [u8])| Reply {
            sequence: reply.sequence.get().wrapping_add(count).into(),
            length: (result.len() as u32).into(),
            status: status::OK,
            ..reply
        };
        let run = (0..).zip(Run::new(if is_run { body } else { &[] }));
        run.map(move |item| (single(item), item.1)).chain((!is_run).then_some((reply, body)))
    })
}

impl Kept {
    /// Its replies in their wire layout. A short one is put together in `scratch`.
    pub fn entries<'a>(&'a self, session: u64, scratch: &'a mut Vec<u8>) -> &'a [u8] {
        scratch.clear();
        match self {
            Kept::Buffered(buffer) => return &buffer.bytes[buffer.start..],
            Kept::Short(ShortReply { sequence, status, length, body }) => {
                let reply = Reply {
                    session: session.into(),
                    sequence: (*sequence).into(),
                    length: u32::from(*length).into(),
                    status: *status,
                };
                reply.put(&body[..usize::from(*length)], scratch);
            }
            Kept::Nothing => {}
        }
        scratch
    }

    /// The memory that it holds outside its session.
    #[inline]
    pub fn capacity_bytes(&self) -> usize {
        match self {
            Kept::Nothing | Kept::Short(_) => 0,
            Kept::Buffered(buffer) => buffer.bytes.capacity(),
        }
    }

    /// Adds the next reply, and drops those that lie wholly below `acknowledged`. Returns how much its
    /// memory has grown.
    #[inline(always)]
    pub fn push(&mut self, reply: Reply, body: &[u8], acknowledged: u64) -> usize {
        match self {
            Kept::Short(short) if body.len() <= SHORT_BYTES && reply.sequence <= acknowledged => {
                short.set(&reply, body);
                0
            }
            _ => self.push_slowly(&reply, body, acknowledged),
        }
    }

    #[inline(never)]
    fn push_slowly(&mut self, reply: &Reply, body: &[u8], acknowledged: u64) -> usize {
        let before_bytes = self.capacity_bytes();
        if matches!(self, Kept::Nothing) && body.len() <= SHORT_BYTES {
            let mut short = ShortReply::default();
            short.set(reply, body);
            *self = Kept::Short(short);
        } else if !matches!(self, Kept::Buffered(_)) {
            let mut bytes = Vec::new();
            self.entries(reply.session.get(), &mut bytes);
            *self = Kept::Buffered(Buffer { bytes, start: 0 });
        }
        if let Kept::Buffered(buffer) = self {
            buffer.acknowledge(acknowledged, reply.sequence.get());
            reply.put(body, &mut buffer.bytes);
        }
        self.capacity_bytes() - before_bytes
    }

    pub fn shrink(&mut self) {
        if let Kept::Buffered(buffer) = self {
            buffer.compact();
            buffer.bytes.shrink_to_fit();
        }
    }
}

impl ShortReply {
    #[inline(always)]
    fn set(&mut self, reply: &Reply, body: &[u8]) {
        self.sequence = reply.sequence.get();
        self.status = reply.status;
        self.length = body.len() as u8;
        match *body {
            [byte] => self.body[0] = byte,
            _ => bytes::copy(&mut self.body[..body.len()], body),
        }
    }
}

impl Buffer {
    /// Drops the entries that lie wholly below `sequence`. The last one ends at `end`.
    #[inline]
    fn acknowledge(&mut self, sequence: u64, end: u64) {
        if sequence < end {
            return self.drop_below(sequence);
        }
        self.bytes.clear();
        self.start = 0;
    }

    fn drop_below(&mut self, sequence: u64) {
        let mut entries = Entries::<Reply>::new(&self.bytes[self.start..]);
        let mut start = self.start;
        while entries.next().is_some_and(|(reply, _)| reply.sequence <= sequence) {
            self.start = std::mem::replace(&mut start, self.bytes.len() - entries.rest().len());
        }
        if self.start > self.bytes.len() / 2 {
            self.compact();
        }
    }

    fn compact(&mut self) {
        self.bytes.drain(..std::mem::take(&mut self.start));
    }
}

#[test]
fn a_reply_is_kept_until_it_is_acknowledged_and_a_run_until_its_last_is() {
    let replies = [
        (0, status::OK, &b"a"[..]),
        (1, status::RUN, b"\x01\0b\x01\0c"),
        (3, status::OK, b"d, which is too long for the session's own room"),
        (4, status::OK, b"e"),
    ];
    // Each list has what the client has acknowledged as of each reply.
    let left_after = |acknowledged: &[u64]| {
        let (mut kept, mut grown_bytes) = (Kept::default(), 0);
        for (&(sequence, status, body), &acknowledged) in replies.iter().zip(acknowledged) {
            let length = (body.len() as u32).into();
            let reply = Reply { session: 7.into(), sequence: sequence.into(), length, status };
            grown_bytes += kept.push(reply, body, acknowledged);
        }
        assert_eq!(grown_bytes, kept.capacity_bytes());
        let describe = |(reply, body): (Reply, &[u8])| {
            assert_eq!(reply.session, 7);
            format!("{}{}", reply.sequence, body[0] as char)
        };
        unpack(kept.entries(7, &mut Vec::new())).map(describe).collect::<String>()
    };
    let left = [0, 1, 2, 3, 4].map(|last| left_after(&[0, 0, 0, last]));
    assert_eq!(left, ["0a1b2c3d4e", "1b2c3d4e", "1b2c3d4e", "3d4e", "4e"]);
    assert_eq!(
        [left_after(&[0]), left_after(&[0, 1]), left_after(&[0, 1, 2])],
        ["0a", "1b2c", "1b2c3d"]
    );
    assert_eq!(left_after(&[0, 1, 3]), "3d");
}
