//! The children of an inner node, with an index that finds the one for a key.
//!
//! The index has a *hint* of 15 bits for each child but the first: where its prefix lies between those of the
//! first and the last child. All hints fit into a cache line, and are compared at once with vector instructions.
//! Hints that differ are in the order of their keys, so only a tie needs a look at the children themselves.

use std::ops::Deref;

use prefetch_index::prefetch_index;

use super::prefix::Prefix;

/// Of the position among a node's children, in a path.
pub(super) const STEP_BITS: u32 = 5;
/// A branch with more than this is split.
pub(super) const MAX_CHILDREN: usize = 1 << STEP_BITS;

/// The prefixes from the first child's to the last one's get the hints below this, and later ones get this.
const MAX_HINT: i16 = 1 << 14;
/// For the places beyond the last child.
const NO_HINT: i16 = i16::MAX;

/// Starts to fetch the cache line in which `field` starts.
#[inline(always)]
fn prefetch<T>(field: &T) {
    prefetch_index(std::slice::from_ref(field), 0);
}

/// What a branch asks of the nodes below it.
pub(super) trait Subtree: Clone {
    /// Of its items.
    fn count(&self) -> usize;
    fn first_key(&self) -> &[u8];
    /// That of its first key.
    fn prefix(&self) -> Prefix;
}

/// A node with at least one item, and what a search needs to know of it.
#[derive(Clone)]
// In this order, so that `prefetch` knows both ends.
#[repr(C)]
pub(super) struct Child<Node> {
    /// Of its first key.
    prefix: Prefix,
    pub node: Node,
    pub count: usize,
}

impl<Node: Subtree> Child<Node> {
    pub fn new(node: Node) -> Child<Node> {
        Child { count: node.count(), prefix: node.prefix(), node }
    }

    #[inline]
    pub fn prefix(&self) -> Prefix {
        self.prefix
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch(&self.prefix);
        prefetch(&self.count);
    }
}

#[derive(Clone)]
// In this order, for `prefetch`.
#[repr(C)]
pub(super) struct Branch<Node> {
    children: Vec<Child<Node>>,
    /// A hint is the distance of a prefix from `base`, without its lowest `shift` bits.
    base: Prefix,
    shift: u32,
    /// From the second child on.
    hints: [i16; MAX_CHILDREN],
}

impl<Node> Deref for Branch<Node> {
    type Target = [Child<Node>];

    #[inline]
    fn deref(&self) -> &[Child<Node>] {
        &self.children
    }
}

impl<Node: Subtree> Branch<Node> {
    pub fn new(children: Vec<Child<Node>>) -> Branch<Node> {
        let hints = [NO_HINT; MAX_CHILDREN];
        let mut branch = Branch { children, base: Prefix::default(), shift: 0, hints };
        branch.reindex();
        branch
    }

    /// It lies in up to three cache lines.
    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch(&self.children);
        prefetch(&self.hints[0]);
        prefetch(&self.hints[MAX_CHILDREN - 1]);
    }

    #[inline(always)]
    fn hint(&self, prefix: Prefix) -> i16 {
        (prefix.distance_from(self.base) >> self.shift).min(MAX_HINT as u128) as i16
    }

    fn reindex(&mut self) {
        self.hints = [NO_HINT; MAX_CHILDREN];
        let [first, .., last] = &self.children[..] else { return };
        self.base = first.prefix;
        let bits = u128::BITS - last.prefix.distance_from(self.base).leading_zeros();
        self.shift = bits.saturating_sub(MAX_HINT.ilog2());
        for at in 1..self.children.len() {
            self.hints[at - 1] = self.hint(self.children[at].prefix);
        }
    }

    /// The child for a key with `prefix`, or after a tie perhaps a later one.
    #[inline(always)]
    pub fn guess(&self, prefix: Prefix) -> usize {
        let hint = self.hint(prefix);
        // A hint lies above another if their difference is negative, which sets its sign bit.
        let above: u16 = self.hints.iter().map(|other| (hint - other) as u16 >> 15).sum();
        MAX_CHILDREN - usize::from(above)
    }

    /// The last child whose first key is at most `key`, or the first one. `prefix` is that of `key`.
    #[inline(always)]
    pub fn find(&self, key: &[u8], prefix: Prefix) -> usize {
        let at = self.guess(prefix);
        if self.children[at].prefix < prefix { at } else { self.break_tie(at, key, prefix) }
    }

    #[inline(never)]
    fn break_tie(&self, guess: usize, key: &[u8], prefix: Prefix) -> usize {
        let starts_before = |child: &Child<Node>| {
            child.prefix < prefix || (child.prefix == prefix && child.node.first_key() <= key)
        };
        // Most often the key is the first of that child.
        if guess == 0 || starts_before(&self.children[guess]) {
            return guess;
        }
        self.children[1..guess].partition_point(starts_before)
    }

    /// [`Branch::refresh`] has to follow a change to its first key.
    #[inline]
    pub fn child_mut(&mut self, at: usize) -> &mut Child<Node> {
        &mut self.children[at]
    }

    /// The child `at` may have another first key.
    pub fn refresh(&mut self, at: usize) {
        let prefix = self.children[at].node.prefix();
        self.children[at].prefix = prefix;
        if at > 0 {
            self.hints[at - 1] = self.hint(prefix);
        }
    }

    /// Returns the second half, if that makes too many children.
    pub fn insert(&mut self, at: usize, child: Child<Node>) -> Option<Branch<Node>> {
        if self.children.len() == self.children.capacity() {
            self.children.reserve_exact(1 + self.children.len() / 8);
        }
        self.children.insert(at, child);
        let mut second = None;
        if self.children.len() > MAX_CHILDREN {
            second = Some(Branch::new(self.children.split_off(MAX_CHILDREN / 2)));
            self.children.shrink_to_fit();
        }
        self.reindex();
        second
    }

    pub fn remove(&mut self, at: usize) -> Child<Node> {
        // The scale stays, as hints on any scale are in order.
        self.hints.copy_within(at.max(1).., at.max(1) - 1);
        self.hints[MAX_CHILDREN - 1] = NO_HINT;
        self.children.remove(at)
    }

    /// The two together have up to [`MAX_CHILDREN`].
    pub fn join(&mut self, next: &Branch<Node>) {
        self.children.extend_from_slice(next);
        self.reindex();
    }
}
