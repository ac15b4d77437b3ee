//! Brings the local replica's events to the connections that wait or subscribe.

use super::{PORT_BYTES, Server};
use crate::Heard;
use crate::net::Reactor;
use crate::redis::conversation::Interest;
use crate::redis::registry::Facts;
use crate::store::events::Event;

/// A subscriber with this much unsent is closed.
const SUBSCRIBER_BYTES: usize = 32 << 20;

/// On a node without a replica, waiters try again this often.
pub(super) const POLL_US: u64 = 100_000;

impl Server {
    fn signal(&mut self, keys: Vec<usize>) {
        keys.into_iter().for_each(|key| self.wake(key).conversation.signal());
    }

    /// Takes note of what a connection has started or stopped to listen for.
    #[inline]
    pub(super) fn follow_interests(&mut self, key: usize, facts: &Facts, now_us: u64) {
        if self.connections.live(key).conversation.interests.is_empty() {
            return;
        }
        for interest in std::mem::take(&mut self.connections.live(key).conversation.interests) {
            match interest {
                Interest::Wait(keys, patience_us) => {
                    self.waiters.enter(key, keys, now_us.saturating_add(patience_us))
                }
                Interest::Leave { passes_turn } => {
                    let next = self.waiters.leave(key);
                    self.signal(if passes_turn { next } else { Vec::new() });
                }
                Interest::Subscribe(topic, after) => {
                    facts.count_subscriber(&topic, true);
                    self.subscribers.add(key, topic, after);
                }
                Interest::Unsubscribe(topic) => {
                    facts.count_subscriber(&topic, false);
                    self.subscribers.remove(key, &topic);
                }
            }
        }
    }

    #[inline]
    pub(super) fn watch_waiters(&mut self, reactor: &mut dyn Reactor, facts: &Facts, now_us: u64) {
        while let Some(key) = self.waiters.take_late(now_us) {
            self.wake(key).conversation.time_out();
        }
        let has_listeners = !(self.waiters.is_empty() && self.subscribers.is_empty());
        self.is_polling = has_listeners && !facts.has_replica();
        if self.is_polling && now_us >= self.polled_at_us + POLL_US {
            self.polled_at_us = now_us;
            self.hear(&Heard::Gap, reactor);
        }
    }

    pub fn hear(&mut self, heard: &Heard, reactor: &mut dyn Reactor) {
        let Heard::Event(bytes) = heard else {
            self.signal(self.waiters.all());
            return self.close_subscribers_with_gap(u64::MAX, reactor);
        };
        match Event::decode(bytes) {
            Some(Event::Ready(database, kind, key)) if !self.waiters.is_empty() => {
                self.signal(self.waiters.to_signal(&(database, kind, key.to_vec())).collect());
            }
            Some(Event::Dropped) => self.hear(&Heard::Gap, reactor),
            Some(Event::AnyReady) => self.signal(self.waiters.all()),
            Some(Event::Message { number, channel, text }) => {
                self.close_subscribers_with_gap(number, reactor);
                for (pattern, keys) in self.subscribers.route(number, channel) {
                    keys.into_iter().for_each(|key| {
                        self.deliver(key, pattern.as_deref(), [channel, text], reactor)
                    });
                }
            }
            _ => {}
        }
    }

    fn close_subscribers_with_gap(&mut self, number: u64, reactor: &mut dyn Reactor) {
        for key in self.subscribers.with_gap_before(number) {
            if !self.wake(key).conversation.is_over {
                tracing::warn!("closing a Redis subscriber that may have missed a message");
                self.wake(key).close(reactor);
            }
        }
    }

    fn deliver(
        &mut self,
        key: usize,
        pattern: Option<&[u8]>,
        [channel, text]: [&[u8]; 2],
        reactor: &mut dyn Reactor,
    ) {
        let connection = self.wake(key);
        let bytes = connection.unsent_bytes(reactor);
        if connection.conversation.is_over {
            return;
        } else if bytes >= SUBSCRIBER_BYTES {
            tracing::warn!(bytes, "closing a Redis subscriber that does not read its messages");
            return connection.close(reactor);
        }
        connection.conversation.deliver(pattern, channel, text);
        self.shared.unaudited_bytes += channel.len() + text.len();
        if self.shared.unaudited_bytes >= PORT_BYTES / 16 {
            self.audit(reactor);
        }
    }
}
