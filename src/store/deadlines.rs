//! The index of the keys that have a deadline.
//!
//! Its order is by deadline, then by 4 bytes of the key's hash, then by the key. That order decides which keys
//! a wake-up frees if it cannot free all that are due, so it has to be the same on every replica.

use super::collection::{Joined, joined};
use super::tree::{Probe, Tree};

/// The deadline, and a hash that keeps keys with one deadline and a common start quick to tell apart.
const HEAD_BYTES: usize = 12;

/// An empty one allocates nothing, and a clone shares the nodes of the tree.
#[derive(Clone, Default)]
pub(super) struct Deadlines {
    tree: Tree,
    /// A copy of the first deadline in the tree, which the replica asks for after every vertex.
    earliest_ms: Option<u64>,
}

/// A key with its deadline. These compare in the order of the index.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Deadline<'a>(&'a [u8]);

impl<'a> Deadline<'a> {
    pub fn ms(self) -> u64 {
        u64::from_be_bytes(*self.0.first_chunk().expect("it starts with its head"))
    }

    pub fn key(self) -> &'a [u8] {
        &self.0[HEAD_BYTES..]
    }
}

#[inline]
fn head(deadline_ms: u64, key: &[u8]) -> [u8; HEAD_BYTES] {
    let both = u128::from(deadline_ms) << 64 | u128::from(bpaxos_wire::hash::hash(key));
    *both.to_be_bytes().first_chunk().expect("a head has under 16 bytes")
}

#[inline]
fn tree_key(deadline_ms: u64, key: &[u8]) -> Joined {
    joined(&head(deadline_ms, key), key)
}

impl Deadlines {
    pub fn len(&self) -> usize {
        self.tree.len()
    }

    #[inline]
    pub fn memory_bytes(&self) -> usize {
        self.tree.memory_bytes()
    }

    /// It may have passed.
    #[inline]
    pub fn earliest_ms(&self) -> Option<u64> {
        self.earliest_ms
    }

    /// How many deadlines are at or before `now_ms`.
    #[inline]
    pub fn count_due(&self, now_ms: u64) -> usize {
        match self.earliest_ms {
            Some(earliest_ms) if earliest_ms <= now_ms => {
                self.tree.find(&(now_ms + 1).to_be_bytes()).0
            }
            _ => 0,
        }
    }

    /// The earliest first.
    pub fn iter(&self) -> impl Iterator<Item = Deadline<'_>> {
        self.tree.iter().map(|(bytes, _)| Deadline(bytes))
    }

    /// What [`Deadlines::remove`] would read.
    #[inline]
    pub fn probe(&self, deadline_ms: u64, key: &[u8]) -> Probe<'_> {
        self.tree.probe(&head(deadline_ms, key), key)
    }

    pub fn insert(&mut self, deadline_ms: u64, key: &[u8]) {
        self.tree.put((&tree_key(deadline_ms, key), &[]));
        self.earliest_ms = Some(self.earliest_ms.map_or(deadline_ms, |ms| ms.min(deadline_ms)));
    }

    pub fn remove(&mut self, deadline_ms: u64, key: &[u8]) {
        self.tree.delete(&tree_key(deadline_ms, key));
        if self.earliest_ms == Some(deadline_ms) {
            self.find_earliest();
        }
    }

    /// Removes the first `count` that [`Deadlines::iter`] lists.
    pub fn remove_first(&mut self, count: usize) {
        self.tree.remove(0..count);
        self.find_earliest();
    }

    fn find_earliest(&mut self) {
        self.earliest_ms = self.tree.get(0).map(|(bytes, _)| Deadline(bytes).ms());
    }
}

#[test]
fn the_index_agrees_with_a_sorted_set() {
    use std::collections::{BTreeSet, HashMap};

    let mut random = fastrand::Rng::with_seed(1);
    let mut index = Deadlines::default();
    let mut model = BTreeSet::<(u64, u64, Vec<u8>)>::new();
    let mut deadline_of = HashMap::new();
    for step in 0..20_000 {
        let now_ms = step / 100;
        let key = random.u32(..2000).to_string().repeat(random.usize(1..3).pow(4)).into_bytes();
        let hash = bpaxos_wire::hash::hash(&key) >> 32;
        if let Some(old_ms) = deadline_of.remove(&key) {
            index.remove(old_ms, &key);
            model.remove(&(old_ms, hash, key.clone()));
        }
        if random.u8(..8) > 0 {
            let new_ms = now_ms + random.u64(..30);
            index.insert(new_ms, &key);
            deadline_of.insert(key.clone(), new_ms);
            model.insert((new_ms, hash, key));
        }
        let due = model.iter().take_while(|(ms, ..)| *ms <= now_ms).count();
        assert_eq!(index.count_due(now_ms), due);
        if step % 300 == 0 {
            let listed = index.iter().map(|deadline| (deadline.ms(), deadline.key()));
            assert!(listed.eq(model.iter().map(|(ms, _, key)| (*ms, &key[..]))));
            let count = random.usize(..=due);
            index.remove_first(count);
            for _ in 0..count {
                deadline_of.remove(&model.pop_first().unwrap().2);
            }
        }
        assert_eq!(index.earliest_ms(), model.first().map(|(ms, ..)| *ms));
        assert_eq!(index.len(), model.len());
    }
}
