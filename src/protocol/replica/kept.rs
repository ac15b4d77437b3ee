//! The replies that a session's client has not acknowledged, in their wire layout and in order.

use bpaxos_wire::request::{Entries, Entry, Reply, Run, status};

#[derive(Default)]
pub(super) struct Kept {
    /// Their numbers have no gap.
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
    pub fn entries(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub fn capacity_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline(always)]
    pub fn push(&mut self, reply: &Reply, body: &[u8]) {
        reply.put(body, &mut self.bytes);
    }

    /// Drops the entries that lie wholly below `sequence`. The last one ends at `end`.
    #[inline(always)]
    pub fn acknowledge(&mut self, sequence: u64, end: u64) {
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

    pub fn shrink(&mut self) {
        self.compact();
        self.bytes.shrink_to_fit();
    }
}

#[test]
fn a_run_is_kept_until_its_last_reply_is_acknowledged() {
    let mut kept = Kept::default();
    for (sequence, status, body) in
        [(0, status::OK, &b"a"[..]), (1, status::RUN, b"\x01\0b\x01\0c"), (3, status::OK, b"d")]
    {
        let length = (body.len() as u32).into();
        kept.push(&Reply { sequence: sequence.into(), length, status, ..Reply::default() }, body);
    }
    let left = [0, 1, 2, 3, 4].map(|sequence| {
        kept.acknowledge(sequence, 4);
        let describe =
            |(reply, body): (Reply, &[u8])| format!("{}{}", reply.sequence, body[0] as char);
        unpack(kept.entries()).map(describe).collect::<String>()
    });
    assert_eq!(left, ["0a1b2c3d", "1b2c3d", "1b2c3d", "3d", ""]);
}
