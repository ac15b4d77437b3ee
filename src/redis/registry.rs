//! What all threads of the port share: its settings, its connections, and who subscribes to what.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use crate::store::script::{Verb, glob};
use crate::util::locked;

/// A channel, or a pattern if the flag is set.
pub(super) type Topic = (bool, Vec<u8>);

/// What `CLIENT LIST` says of a connection.
#[derive(Clone, Default)]
pub(super) struct Card {
    /// The peer's, and the port's.
    pub addresses: [String; 2],
    pub name: String,
    pub library: [String; 2],
    /// In seconds since the port opened.
    pub opened_s: u64,
    pub active_s: u64,
    pub database: u8,
    pub is_resp3: bool,
    pub is_blocked: bool,
    /// Its channels and its patterns.
    pub topics: [usize; 2],
    /// The commands of its open transaction.
    pub queued: Option<usize>,
    pub last: Option<Verb>,
    pub commands: u64,
}

#[derive(Default)]
pub(super) struct Clients {
    pub open: BTreeMap<u64, Arc<Mutex<Card>>>,
    /// The connections that have ended, and their commands.
    pub ended: (u64, u64),
}

pub(crate) struct Facts {
    pub password: Option<Vec<u8>>,
    pub is_durable: bool,
    pub max_memory_bytes: u64,
    pub port: u16,
    pub max_clients: usize,
    pub run_id: u64,
    opened: Instant,
    /// Whether the cluster runs wide scripts, and whether this node has a replica to hear events from.
    pub is_wide: AtomicBool,
    pub has_replica: AtomicBool,
    pub(super) clients: Mutex<Clients>,
    /// How many connections have each.
    pub(super) topics: Mutex<BTreeMap<Topic, usize>>,
    /// What `CONFIG SET` was given for the settings that have no effect.
    pub(super) settings: Mutex<BTreeMap<&'static str, i64>>,
}

impl Facts {
    pub fn new(password: Option<Vec<u8>>, is_durable: bool) -> Facts {
        Facts {
            password,
            is_durable,
            max_memory_bytes: 0,
            port: 0,
            max_clients: 0,
            run_id: crate::util::random(),
            opened: Instant::now(),
            is_wide: true.into(),
            has_replica: true.into(),
            clients: Mutex::default(),
            topics: Mutex::default(),
            settings: Mutex::default(),
        }
    }

    #[inline]
    pub fn is_wide(&self) -> bool {
        self.is_wide.load(Ordering::Relaxed)
    }

    pub fn has_replica(&self) -> bool {
        self.has_replica.load(Ordering::Relaxed)
    }

    pub fn uptime_s(&self) -> u64 {
        self.opened.elapsed().as_secs()
    }

    pub(super) fn enter(&self, id: u64) -> Arc<Mutex<Card>> {
        let now_s = self.uptime_s();
        let card =
            Arc::new(Mutex::new(Card { opened_s: now_s, active_s: now_s, ..Card::default() }));
        locked(&self.clients).open.insert(id, Arc::clone(&card));
        card
    }

    pub(super) fn leave(&self, id: u64) {
        let clients = &mut *locked(&self.clients);
        if let Some(card) = clients.open.remove(&id) {
            clients.ended = (clients.ended.0 + 1, clients.ended.1 + locked(&card).commands);
        }
    }

    pub(super) fn count_subscriber(&self, topic: &Topic, has_come: bool) {
        let mut topics = locked(&self.topics);
        let count = topics.entry(topic.clone()).or_default();
        *count = if has_come { *count + 1 } else { *count - 1 };
        if *count == 0 {
            topics.remove(topic);
        }
    }

    pub(super) fn pattern_bytes(&self) -> usize {
        locked(&self.topics)
            .range((true, Vec::new())..)
            .map(|((_, pattern), _)| pattern.len())
            .sum()
    }

    /// The subscriptions on this node that a message to `channel` would reach.
    pub(super) fn audience_of(&self, channel: &[u8]) -> usize {
        let topics = locked(&self.topics);
        let patterns =
            topics.range((true, Vec::new())..).filter(|((_, pattern), _)| hears(pattern, channel));
        patterns.map(|(_, count)| count).chain(topics.get(&(false, channel.to_vec()))).sum()
    }
}

/// The longest channel or pattern.
pub(super) const MAX_TOPIC_BYTES: usize = 1024;

pub(super) fn hears(pattern: &[u8], channel: &[u8]) -> bool {
    channel.len() <= MAX_TOPIC_BYTES && glob::matches(pattern, channel)
}
