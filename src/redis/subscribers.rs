//! Which of a thread's connections get a published message.
//!
//! Messages are numbered in their one order. A subscription starts after the last that was published before
//! it, so a replica that lags or replays its log brings it nothing old. A connection that would miss one is
//! closed instead.

use std::collections::{BTreeMap, HashMap};

use super::registry::{Topic, hears};

/// For each connection, the number after which it gets messages.
type Members = BTreeMap<usize, u64>;

#[derive(Default)]
pub(super) struct Subscribers {
    channels: HashMap<Vec<u8>, Members>,
    patterns: HashMap<Vec<u8>, Members>,
    /// The last message that has come here.
    last: u64,
}

impl Subscribers {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.channels.is_empty() && self.patterns.is_empty()
    }

    fn of_kind(&mut self, is_pattern: bool) -> &mut HashMap<Vec<u8>, Members> {
        if is_pattern { &mut self.patterns } else { &mut self.channels }
    }

    pub fn add(&mut self, connection: usize, (is_pattern, name): Topic, after: u64) {
        self.of_kind(is_pattern).entry(name).or_default().insert(connection, after);
    }

    pub fn remove(&mut self, connection: usize, (is_pattern, name): &Topic) {
        let topics = self.of_kind(*is_pattern);
        if topics
            .get_mut(name)
            .is_some_and(|members| members.remove(&connection).is_some() && members.is_empty())
        {
            topics.remove(name);
        }
    }

    /// Those that may have missed a message below `number`.
    pub fn with_gap_before(&self, number: u64) -> Vec<usize> {
        let members = self
            .channels
            .values()
            .chain(self.patterns.values())
            .take_while(|_| number > self.last + 1)
            .flatten();
        members
            .filter(|(_, after)| number > **after + 1)
            .map(|(connection, _)| *connection)
            .collect()
    }

    /// The pattern by which they get it, if any, and the connections.
    pub fn route(&mut self, number: u64, channel: &[u8]) -> Vec<(Option<Vec<u8>>, Vec<usize>)> {
        self.last = number;
        let due = |members: &Members| {
            members
                .iter()
                .filter(|(_, after)| number > **after)
                .map(|(connection, _)| *connection)
                .collect()
        };
        let patterns = self.patterns.iter().filter(|(pattern, _)| hears(pattern, channel));
        let direct = self.channels.get(channel).map(|members| (None, due(members)));
        direct
            .into_iter()
            .chain(patterns.map(|(pattern, members)| (Some(pattern.clone()), due(members))))
            .collect()
    }
}
