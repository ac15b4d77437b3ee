//! Searches that only bring their paths into the cache, many at a time.

use super::node::{Node, child_for};
use super::prefix::Prefix;

/// A search on its way down a tree.
#[derive(Clone, Copy)]
pub(in crate::store) struct Probe<'a> {
    node: &'a Node,
    prefix: Prefix,
}

impl<'a> Probe<'a> {
    #[inline]
    pub(super) fn new(root: &'a Node, prefix: Prefix) -> Probe<'a> {
        Probe { node: root, prefix }
    }

    /// Takes them all down a level at a time, so that their cache misses overlap.
    pub fn run_all(probes: &mut Vec<Probe<'_>>) {
        while !probes.is_empty() {
            probes.retain_mut(Probe::step);
        }
    }

    /// Returns whether there is another level.
    #[inline]
    fn step(&mut self) -> bool {
        match self.node {
            Node::Leaf(leaf) => {
                leaf.prefetch();
                false
            }
            Node::Branch(children) => {
                self.node = &children[child_for(children, self.prefix)].node;
                true
            }
        }
    }
}
