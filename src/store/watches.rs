//! Who watches which key. A write drops the key's watchers, and a transaction runs only if all its
//! watches are still here. So a watch that is lost can abort a transaction, and never lets one through.

use std::collections::{BTreeMap, BTreeSet};

use super::table::Table;

/// Connections that die leave their watches behind. Beyond this, all are dropped.
const MAX_BYTES: usize = 16 << 20;
const ENTRY_BYTES: usize = 64;

#[derive(Clone, Default)]
pub(super) struct Watches {
    tokens: BTreeMap<Vec<u8>, BTreeSet<u64>>,
    /// What counts towards [`MAX_BYTES`]. Results depend on it, so its formula has to stay.
    bytes: usize,
}

impl Watches {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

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
        if was_there {
            self.bytes -= key.len() + ENTRY_BYTES;
        }
        if tokens.is_empty() {
            self.remove_key(key);
        }
        was_there
    }

    fn remove_key(&mut self, key: &[u8]) {
        if let Some(tokens) = self.tokens.remove(key) {
            self.bytes -= tokens.len() * (key.len() + ENTRY_BYTES);
        }
    }

    #[inline]
    pub fn has(&self, key: &[u8]) -> bool {
        self.bytes > 0 && self.tokens.contains_key(key)
    }

    #[inline]
    pub fn touch(&mut self, key: &[u8]) {
        if self.bytes > 0 {
            self.remove_key(key);
        }
    }

    /// Touches every key of `table`. It walks the smaller of the two, so that flushing a few keys
    /// is cheap however many others are watched.
    pub fn touch_all(&mut self, table: &Table) {
        if table.key_bytes() + table.len() * ENTRY_BYTES < self.bytes {
            table.for_each_key(|key| self.touch(key));
        } else {
            let touched = self.tokens.keys().filter(|key| table.get(key).is_some());
            touched.cloned().collect::<Vec<_>>().iter().for_each(|key| self.remove_key(key));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], u64)> {
        self.tokens
            .iter()
            .flat_map(|(key, tokens)| tokens.iter().map(move |&token| (&key[..], token)))
    }
}
