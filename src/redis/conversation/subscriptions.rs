//! `SUBSCRIBE`, `PSUBSCRIBE` and their opposites.

use super::{Conversation, Facts, Interest, Sequel};
use crate::redis::registry::{MAX_TOPIC_BYTES, hears};
use crate::store::script::Verb;
use crate::store::script::verbs::{Family, Spec};
use crate::store::script::words::{Outcome, require};

/// The channels and patterns of one connection.
const MAX_TOPICS: usize = 4096;
/// Every message is matched against all different patterns of the node.
const MAX_PATTERN_BYTES: usize = 64 << 10;
/// What one counts for in a connection's memory, besides three copies of its name.
const TOPIC_OVERHEAD_BYTES: usize = 256;

impl Conversation {
    #[inline]
    pub fn is_subscribed(&self) -> bool {
        self.topics.iter().any(|names| !names.is_empty())
    }

    /// Whether a subscriber's request can be taken now. One that may publish to the connection itself gets a
    /// script of its own, so that the message cannot overtake the replies to earlier requests.
    pub(super) fn may_pipeline(&mut self, spec: Option<&Spec>, first_word: Option<&[u8]>) -> bool {
        let [channels, patterns] = &self.topics;
        let is_heard = |channel: &[u8]| {
            channels.contains(channel) || patterns.iter().any(|pattern| hears(pattern, channel))
        };
        let may_echo = spec.is_some_and(|spec| match spec.verb {
            Verb::Publish => first_word.is_some_and(is_heard),
            verb => verb == Verb::Exec || spec.family == Family::Lua,
        });
        if self.script.is_empty() {
            self.may_script_echo = may_echo;
            return true;
        }
        !may_echo && !self.may_script_echo
    }

    pub(super) fn topic_bytes(&self) -> usize {
        self.topics.iter().flatten().map(|name| 3 * name.len() + TOPIC_OVERHEAD_BYTES).sum()
    }

    fn confirm(&mut self, verb: Verb, name: Option<&[u8]>) {
        let (count, mut out) = (self.topics[0].len() + self.topics[1].len(), self.out());
        out.push(3);
        out.bulk(verb.spec().name.as_bytes());
        out.optional(name);
        out.count(count);
    }

    /// It first reads how many messages there have been.
    pub(super) fn subscribe(&mut self, verb: Verb, names: &[&[u8]], facts: &Facts) -> Outcome {
        require(
            facts.has_replica(),
            "ERR this node has no replica, so no messages come here; connect to one that has",
        )?;
        require(
            names.iter().all(|name| name.len() <= MAX_TOPIC_BYTES),
            "ERR a channel or a pattern is up to 1024 bytes",
        )?;
        require(
            self.topics[0].len() + self.topics[1].len() + names.len() <= MAX_TOPICS,
            "ERR a connection has up to 4096 channels and patterns",
        )?;
        let bytes = || facts.pattern_bytes() + names.iter().map(|name| name.len()).sum::<usize>();
        require(
            verb == Verb::Subscribe || bytes() <= MAX_PATTERN_BYTES,
            "ERR the patterns on this node are at their limit of 64 KiB",
        )?;
        self.add_step(Verb::Published, std::iter::empty());
        self.sequel =
            Some(Sequel::Subscribe(verb, names.iter().map(|name| name.to_vec()).collect()));
        Ok(())
    }

    pub(super) fn start_subscriptions(&mut self, verb: Verb, names: Vec<Vec<u8>>, published: u64) {
        let is_pattern = verb == Verb::PSubscribe;
        for name in names {
            if self.topics[usize::from(is_pattern)].insert(name.clone()) {
                self.interests.push(Interest::Subscribe((is_pattern, name.clone()), published));
            }
            self.confirm(verb, Some(&name));
        }
    }

    pub(super) fn unsubscribe(&mut self, verb: Verb, names: &[&[u8]]) {
        let is_pattern = verb == Verb::PUnsubscribe;
        let own = Vec::from_iter(
            self.topics[usize::from(is_pattern)].iter().filter(|_| names.is_empty()).cloned(),
        );
        for name in own.iter().map(Vec::as_slice).chain(names.iter().copied()) {
            if self.topics[usize::from(is_pattern)].remove(name) {
                self.interests.push(Interest::Unsubscribe((is_pattern, name.to_vec())));
            }
            self.confirm(verb, Some(name));
        }
        if names.is_empty() && own.is_empty() {
            self.confirm(verb, None);
        }
    }

    pub(super) fn drop_subscriptions(&mut self) {
        for (is_pattern, names) in [false, true].into_iter().zip(std::mem::take(&mut self.topics)) {
            self.interests
                .extend(names.into_iter().map(|name| Interest::Unsubscribe((is_pattern, name))));
        }
    }

    pub fn deliver(&mut self, pattern: Option<&[u8]>, channel: &[u8], text: &[u8]) {
        let mut out = self.out();
        out.push(3 + usize::from(pattern.is_some()));
        out.bulk(if pattern.is_some() { b"pmessage" } else { b"message" });
        pattern.into_iter().chain([channel, text]).for_each(|part| out.bulk(part));
    }
}
