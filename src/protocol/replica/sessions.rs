//! The session table, which makes each command run exactly once.
//!
//! A request's footprint names its session, so all replicas meet a session's requests in one order,
//! and the numbers that have run are always a prefix. Opens and barriers conflict with everything.
//! So the table is replicated state like the machine, and is part of the digest. The kept replies
//! are only a cache: a repeat whose reply was dropped is told so, and never runs again.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;

use bpaxos_wire::hash::hash;
use bpaxos_wire::request::{Entry, Reply, SESSION_SLOT_BITS, session_slot};
use bpaxos_wire::{U64, layout};
use zerocopy::{FromBytes, IntoBytes};

use super::kept::{self, Kept};
use crate::machine::records::damaged;
use crate::machine::{RecordReader, Snapshot};

const MAX_SERIAL: u64 = u64::MAX >> SESSION_SLOT_BITS;

layout! {
    /// The replicated part of a session, as it is stored in a checkpoint.
    pub(super) struct SessionState {
        // A serial number above the slot's bits, or 0 in a free slot.
        id: U64,
        owner: U64,
        // The number of the next request to run.
        next: U64,
        // How many barriers had passed at its last request.
        used_at: U64,
    }
}

/// One cache line.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Session {
    pub state: SessionState,
    pub kept: Kept,
}

const _: () = assert!(size_of::<Session>() == 64);

#[derive(Default)]
pub(super) struct Sessions {
    slots: Vec<Session>,
    /// The lowest is used first, so the order in which sessions closed does not matter.
    free: BinaryHeap<Reverse<usize>>,
    last_serial: u64,
    /// The capacity of all kept replies.
    pub kept_bytes: usize,
}

impl Sessions {
    pub fn count(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// Serials start at random, so that a client which outlives a cluster in memory does not find its
    /// old sessions' ids in use in the next one.
    pub fn seed(&mut self, seed: u64) {
        if self.last_serial == 0 {
            self.last_serial = hash(seed.as_bytes()) % MAX_SERIAL + 1;
        }
    }

    pub fn open(&mut self, owner: u64, barriers: u64) -> u64 {
        let last = if self.last_serial == 0 { hash(owner.as_bytes()) } else { self.last_serial };
        self.last_serial = last % MAX_SERIAL + 1;
        let slot = self.free.pop().map_or(self.slots.len(), |Reverse(slot)| slot);
        if slot == self.slots.len() {
            self.slots.push(Session::default());
        }
        let id = self.last_serial << SESSION_SLOT_BITS | slot as u64;
        let (owner, used_at) = (owner.into(), barriers.into());
        self.slots[slot].state = SessionState { id: id.into(), owner, next: 0.into(), used_at };
        id
    }

    #[inline]
    pub fn get(&mut self, id: u64, owner: u64) -> Option<&mut Session> {
        (self.slots.get_mut(session_slot(id)))
            .filter(|session| id != 0 && session.state.id == id && session.state.owner == owner)
    }

    /// Keeps `reply` for its session, which is open, and whose client has all below `acknowledged`.
    #[inline(always)]
    pub fn keep(&mut self, reply: Reply, body: &[u8], acknowledged: u64) {
        let kept = &mut self.slots[session_slot(reply.session.get())].kept;
        self.kept_bytes += kept.push(reply, body, acknowledged);
    }

    pub fn close(&mut self, slot: usize) {
        self.kept_bytes -= std::mem::take(&mut self.slots[slot]).kept.capacity_bytes();
        self.free.push(Reverse(slot));
    }

    fn live(&self) -> impl Iterator<Item = &Session> {
        self.slots.iter().filter(|session| session.state.id != 0)
    }

    /// Over `limit`, closes the longest unused sessions until a quarter of it is free. Only for a
    /// barrier, where all replicas agree on the table. Returns how many it closed.
    pub fn expire(&mut self, limit: usize) -> usize {
        if self.count() <= limit {
            return 0;
        }
        let excess = self.count() - limit * 3 / 4;
        let mut ages: Vec<(u64, u64)> = self
            .live()
            .map(|session| (session.state.used_at.get(), session.state.id.get()))
            .collect();
        ages.select_nth_unstable(excess - 1);
        ages[..excess].iter().for_each(|&(_, id)| self.close(session_slot(id)));
        excess
    }

    /// Brings the kept replies down to three quarters of `limit_bytes`, at the cost of the sessions
    /// that keep the most. Returns how many sessions lost theirs.
    #[cold]
    pub fn trim_kept(&mut self, limit_bytes: usize) -> usize {
        self.slots.iter_mut().for_each(|session| session.kept.shrink());
        let mut caches: Vec<&mut Kept> = self.slots.iter_mut().map(|slot| &mut slot.kept).collect();
        self.kept_bytes = caches.iter().map(|kept| kept.capacity_bytes()).sum();
        caches.sort_by_key(|kept| Reverse(kept.capacity_bytes()));
        let mut losers = 0;
        while self.kept_bytes > limit_bytes * 3 / 4 {
            self.kept_bytes -= std::mem::take(caches[losers]).capacity_bytes();
            losers += 1;
        }
        losers
    }

    /// Two sections of a checkpoint: the last serial and each session; and the kept replies.
    pub fn snapshot(&self) -> [Snapshot; 2] {
        let last_serial = self.last_serial;
        let states: Vec<SessionState> = self.live().map(|session| session.state).collect();
        let (mut kept, mut scratch) = (Vec::new(), Vec::new());
        for session in self.live() {
            kept.extend_from_slice(session.kept.entries(session.state.id.get(), &mut scratch));
        }
        [
            Snapshot::new(move |records| {
                records.write(&last_serial.to_le_bytes())?;
                states.iter().try_for_each(|state| records.write(state.as_bytes()))
            }),
            Snapshot::new(move |records| {
                kept::unpack(&kept)
                    .try_for_each(|(reply, body)| records.write_parts(&[reply.as_bytes(), body]))
            }),
        ]
    }

    /// Reads both sections of [`Sessions::snapshot`].
    pub fn restore(records: &mut RecordReader<'_>) -> io::Result<Sessions> {
        let malformed = || damaged("a session's record is malformed");
        let serial = records.read()?.and_then(|record| U64::read_from_bytes(record).ok());
        let mut table =
            Sessions { last_serial: serial.ok_or_else(malformed)?.get(), ..Self::default() };
        while let Some(record) = records.read()? {
            let state = (SessionState::read_from_bytes(record).ok())
                .filter(|state| state.id != 0 && session_slot(state.id.get()) >= table.slots.len())
                .ok_or_else(malformed)?;
            let slot = session_slot(state.id.get());
            table.free.extend((table.slots.len()..slot).map(Reverse));
            table.slots.resize_with(slot, Session::default);
            table.slots.push(Session { state, kept: Kept::default() });
        }
        records.end_section()?;
        while let Some(record) = records.read()? {
            let (reply, body) = Reply::ref_from_prefix(record).map_err(|_| malformed())?;
            let session = (table.slots.get_mut(session_slot(reply.session.get())))
                .filter(|session| session.state.id == reply.session && body.len() == reply.length())
                .ok_or_else(malformed)?;
            table.kept_bytes += session.kept.push(*reply, body, 0);
        }
        records.end_section()?;
        Ok(table)
    }
}
