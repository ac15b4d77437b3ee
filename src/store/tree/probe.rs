//! Searches that only bring their paths into the cache, many at a time.

use super::node::Node;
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

    /// Takes them all down a level at a time. Each pass reads just what the one before has asked for, so the
    /// cache misses of all probes overlap.
    pub fn run_all(probes: &mut Vec<Probe<'_>>) {
        let mut has_branches = true;
        while has_branches {
            has_branches = false;
            for probe in probes.iter() {
                match probe.node {
                    Node::Leaf(leaf) => leaf.prefetch(),
                    Node::Branch(branch) => branch.prefetch(),
                }
            }
            for probe in probes.iter_mut() {
                if let Node::Branch(branch) = probe.node {
                    let child = &branch[branch.guess(probe.prefix)];
                    child.prefetch();
                    probe.node = &child.node;
                    has_branches = true;
                }
            }
        }
        probes.clear();
    }
}
