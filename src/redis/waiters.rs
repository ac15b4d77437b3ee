//! Which of a thread's connections wait in a blocking command, for what, and until when.
//!
//! Nothing of this is replicated. A waiter is only told to try its command again.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::store::events::Kind;

/// The database, the kind that the command takes, and the key.
pub(super) type Awaited = (u8, Kind, Vec<u8>);

struct Waiter {
    ticket: u64,
    keys: Vec<Awaited>,
    deadline_us: u64,
}

#[derive(Default)]
pub(super) struct Waiters {
    by_connection: HashMap<usize, Waiter>,
    /// The connections by their tickets, which is the order in which they came.
    queues: HashMap<Awaited, BTreeMap<u64, usize>>,
    deadlines: BTreeSet<(u64, usize)>,
    last_ticket: u64,
}

impl Waiters {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_connection.is_empty()
    }

    pub fn all(&self) -> Vec<usize> {
        let mut all: Vec<_> = self
            .by_connection
            .iter()
            .map(|(connection, waiter)| (waiter.ticket, *connection))
            .collect();
        all.sort_unstable();
        all.into_iter().map(|(_, connection)| connection).collect()
    }

    pub fn enter(&mut self, connection: usize, keys: Vec<Awaited>, deadline_us: u64) {
        self.last_ticket += 1;
        keys.iter().for_each(|key| {
            _ = self.queues.entry(key.clone()).or_default().insert(self.last_ticket, connection)
        });
        self.deadlines.insert((deadline_us, connection));
        self.by_connection
            .insert(connection, Waiter { ticket: self.last_ticket, keys, deadline_us });
    }

    /// Returns those that are first for its lists and sorted sets now.
    pub fn leave(&mut self, connection: usize) -> Vec<usize> {
        let Some(Waiter { ticket, keys, deadline_us }) = self.by_connection.remove(&connection)
        else {
            return Vec::new();
        };
        self.deadlines.remove(&(deadline_us, connection));
        for key in &keys {
            if self
                .queues
                .get_mut(key)
                .is_some_and(|queue| queue.remove(&ticket).is_some() && queue.is_empty())
            {
                self.queues.remove(key);
            }
        }
        keys.iter()
            .filter(|(_, kind, _)| *kind != Kind::Stream)
            .flat_map(|key| self.to_signal(key))
            .collect()
    }

    /// An element goes to one waiter, who passes the turn on when it leaves. An entry of a stream is for all.
    pub fn to_signal(&self, key: &Awaited) -> impl Iterator<Item = usize> {
        let queue = self.queues.get(key).into_iter().flat_map(BTreeMap::values);
        queue.take(if key.1 == Kind::Stream { usize::MAX } else { 1 }).copied()
    }

    #[inline]
    pub fn next_deadline_us(&self) -> u64 {
        self.deadlines.first().map_or(u64::MAX, |(deadline_us, _)| *deadline_us)
    }

    pub fn take_late(&mut self, now_us: u64) -> Option<usize> {
        (self.next_deadline_us() <= now_us)
            .then(|| self.deadlines.pop_first())?
            .map(|(_, connection)| connection)
    }
}
