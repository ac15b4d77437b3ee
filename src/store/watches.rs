//! Who watches which key. A write drops the key's watchers, and a transaction runs only if all its
//! watches are still here. So a watch that is lost can abort a transaction, and never lets one through.

use std::collections::{BTreeMap, BTreeSet};

/// Connections that die leave their watches behind. Beyond this, all are dropped.
const MAX_BYTES: usize = 16 << 20;
const ENTRY_BYTES: usize = 64;

#[derive(Clone, Default)]
pub(super) struct Watches {
    tokens: BTreeMap<Vec<u8>, BTreeSet<u64>>,
    bytes: usize,
}

impl Watches {
    pub fn add(&mut self, key: &[u8], token: u64) {
        if self.bytes > MAX_BYTES {
            *self = Watches::default();
        }
        self.insert(key, token);
    }

    pub fn insert(&mut self, key: &[u8], token: u64) {
        if self.tokens.entry(key.to_vec()).or_default().insert(token) {
            self.bytes += key.len() + ENTRY_BYTES;
        }
    }

    /// Returns whether the watch was there.
    pub fn remove(&mut self, key: &[u8], token: u64) -> bool {
        let Some(tokens) = self.tokens.get_mut(key) else { return false };
        let was_there = tokens.remove(&token);
        self.bytes -= usize::from(was_there) * (key.len() + ENTRY_BYTES);
        if tokens.is_empty() {
            self.tokens.remove(key);
        }
        was_there
    }

    #[inline]
    pub fn touch(&mut self, key: &[u8]) {
        if self.bytes > 0 {
            self.bytes -= self
                .tokens
                .remove(key)
                .map_or(0, |tokens| tokens.len() * (key.len() + ENTRY_BYTES));
        }
    }

    pub fn retain(&mut self, keeps: impl Fn(&[u8]) -> bool) {
        self.tokens.retain(|key, _| keeps(key));
        self.bytes = self.iter().map(|(key, _)| key.len() + ENTRY_BYTES).sum();
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], u64)> {
        self.tokens
            .iter()
            .flat_map(|(key, tokens)| tokens.iter().map(move |&token| (&key[..], token)))
    }
}
