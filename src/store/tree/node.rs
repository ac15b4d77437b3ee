//! The nodes of a tree. All leaves lie at one depth, and none is empty but a root.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use prefetch_index::prefetch_index;

use super::leaf::{Item, Leaf, item_bytes, write_item};

/// A node with more than this is split. A single item may be longer, and a leaf that is the root twice as long.
pub(super) const LEAF_BYTES: usize = 512;
const MAX_CHILDREN: usize = 32;
/// Of the position among a node's children, in a path.
const STEP_BITS: u32 = 5;

#[derive(Clone)]
pub(super) enum Node {
    Leaf(Leaf),
    Branch(Vec<Child>),
}

/// A node with at least one item, and what a search needs to know of it.
#[derive(Clone)]
pub(super) struct Child {
    count: usize,
    /// Of its first key.
    prefix: [u64; 2],
    pub node: Arc<Node>,
}

/// Where an item is, or would go. Any change to the tree voids it.
#[derive(Clone, Copy)]
pub(in crate::store) struct Spot {
    pub rank: usize,
    /// The child at each level, the root's in the lowest bits.
    path: u128,
    /// In the leaf.
    pub(super) offset: usize,
}

/// The start of `key`, padded with zeros. Prefixes that differ are in the order of their keys.
#[inline]
fn prefix_of(key: &[u8]) -> [u64; 2] {
    let (mut prefix, length) = ([[0; 8]; 2], key.len().min(16));
    bpaxos_wire::bytes::copy(&mut prefix.as_flattened_mut()[..length], &key[..length]);
    prefix.map(u64::from_be_bytes)
}

/// The child that holds `rank`, or the last one, and the rank within it. `total` is the count of them all.
#[inline]
fn locate(children: &[Child], total: usize, mut rank: usize) -> (usize, usize) {
    let (mut at, last) = (0, children.len() - 1);
    if rank + children[last].count >= total {
        return (last, rank + children[last].count - total);
    }
    while rank >= children[at].count {
        rank -= children[at].count;
        at += 1;
    }
    (at, rank)
}

/// A search that only brings its path into the cache.
#[derive(Clone, Copy)]
pub(in crate::store) struct Probe<'a> {
    node: &'a Node,
    prefix: [u64; 2],
}

impl<'a> Probe<'a> {
    pub(super) fn new(root: &'a Node, key: &[u8]) -> Probe<'a> {
        Probe { node: root, prefix: prefix_of(key) }
    }

    /// Takes them all down a level at a time, so that their cache misses overlap.
    pub fn run_all(probes: &mut Vec<Probe<'_>>) {
        while !probes.is_empty() {
            probes.retain(|probe| match probe.node {
                Node::Leaf(leaf) => {
                    leaf.prefetch();
                    false
                }
                Node::Branch(children) => {
                    (0..children.len()).step_by(2).for_each(|at| prefetch_index(children, at));
                    true
                }
            });
            for probe in probes.iter_mut() {
                if let Node::Branch(children) = probe.node {
                    let at = children[1..].partition_point(|child| child.prefix <= probe.prefix);
                    probe.node = &children[at].node;
                    prefetch_index(std::slice::from_ref(probe.node), 0);
                }
            }
        }
    }
}

impl Spot {
    /// The child to take, and the spot within it.
    #[inline]
    fn descend(self) -> (usize, Spot) {
        (self.path as usize % MAX_CHILDREN, Spot { path: self.path >> STEP_BITS, ..self })
    }

    #[inline]
    fn is_first(self) -> bool {
        self.path == 0 && self.offset == 0
    }
}

impl Child {
    pub fn new(node: Node) -> Child {
        Child { count: node.count(), prefix: node.prefix(), node: Arc::new(node) }
    }

    /// How full its node is, in 1,024ths.
    #[inline]
    fn fill(&self) -> usize {
        match &*self.node {
            Node::Leaf(leaf) => leaf.bytes.len() * 1024 / LEAF_BYTES,
            Node::Branch(children) => children.len() * 1024 / MAX_CHILDREN,
        }
    }
}

/// Joins a child that is nearly empty with a neighbour that has the room.
#[inline]
fn mend(children: &mut Vec<Child>, at: usize) {
    let Some(fill) = children.get(at).map(Child::fill).filter(|fill| *fill < 1024 / 3) else {
        return;
    };
    let has_room = |other: &usize| children.get(*other).is_some_and(|it| it.fill() + fill <= 1024);
    let Some(other) = [at.wrapping_sub(1), at + 1].into_iter().find(has_room) else { return };
    let (second, first) = (children.remove(at.max(other)), &mut children[at.min(other)]);
    match (Arc::make_mut(&mut first.node), &*second.node) {
        (Node::Leaf(leaf), Node::Leaf(next)) => leaf.join(next),
        (Node::Branch(own), Node::Branch(next)) => own.extend_from_slice(next),
        _ => unreachable!("all leaves lie at one depth"),
    }
    first.count += second.count;
}

impl Node {
    fn count(&self) -> usize {
        match self {
            Node::Leaf(leaf) => leaf.count(),
            Node::Branch(children) => children.iter().map(|child| child.count).sum(),
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Node::Leaf(leaf) => leaf.bytes.len(),
            Node::Branch(children) => children.iter().map(|child| child.node.bytes()).sum(),
        }
    }

    #[inline]
    fn prefix(&self) -> [u64; 2] {
        match self {
            Node::Leaf(_) => prefix_of(self.first_key()),
            Node::Branch(children) => children.first().map_or([0; 2], |first| first.prefix),
        }
    }

    fn first_key(&self) -> &[u8] {
        match self {
            Node::Leaf(leaf) => leaf.items_at(0).next().unwrap_or_default().0,
            Node::Branch(children) => children[0].node.first_key(),
        }
    }

    /// The leaf of `rank` among `total`, the rank within it, and the spot of its start.
    #[inline]
    pub fn leaf_at(&self, mut total: usize, rank: usize) -> (&Leaf, usize, Spot) {
        let (mut node, mut within, mut path, mut shift) = (self, rank, 0, 0);
        loop {
            match node {
                Node::Leaf(leaf) => return (leaf, within, Spot { rank, path, offset: 0 }),
                Node::Branch(children) => {
                    let at;
                    (at, within) = locate(children, total, within);
                    (node, total) = (&children[at].node, children[at].count);
                    (path, shift) = (path | (at as u128) << shift, shift + STEP_BITS);
                }
            }
        }
    }

    #[inline]
    pub fn search(&self, key: &[u8]) -> (Spot, Option<&[u8]>) {
        let (mut node, mut rank, mut path, mut shift, prefix) = (self, 0, 0, 0, prefix_of(key));
        loop {
            match node {
                Node::Branch(children) => {
                    // The counts have to be added up anyway, and a scan fetches its lines side by side.
                    let mut at = 0;
                    while let Some(next) = children.get(at + 1)
                        && match next.prefix.cmp(&prefix) {
                            Ordering::Equal => next.node.first_key() <= key,
                            order => order.is_lt(),
                        }
                    {
                        (rank, at) = (rank + children[at].count, at + 1);
                    }
                    node = &children[at].node;
                    (path, shift) = (path | (at as u128) << shift, shift + STEP_BITS);
                }
                Node::Leaf(leaf) => {
                    let (count, offset, value) = leaf.search(key);
                    return (Spot { rank: rank + count, path, offset }, value);
                }
            }
        }
    }

    /// Returns the node that has to follow this one, if it was split. At an end of the tree a full leaf
    /// stays as it is, so that a queue has full leaves. So does one with a single long item.
    pub fn insert(
        &mut self,
        spot: Spot,
        item: Item<'_>,
        (is_at_end, leaf_bytes): (bool, usize),
    ) -> Option<Node> {
        match self {
            Node::Leaf(leaf) => {
                let is_full = leaf.count() > 0 && leaf.bytes.len() + item_bytes(item) > leaf_bytes;
                if is_full && (is_at_end || leaf.count() == 1) {
                    leaf.bytes.shrink_to_fit();
                    let new = Leaf::of(item);
                    return Some(Node::Leaf(if spot.offset == 0 {
                        std::mem::replace(leaf, new)
                    } else {
                        new
                    }));
                }
                leaf.insert(spot.offset, item);
                is_full.then(|| Node::Leaf(leaf.split()))
            }
            Node::Branch(children) => {
                let (at, spot) = spot.descend();
                let child = &mut children[at];
                let next =
                    Arc::make_mut(&mut child.node).insert(spot, item, (is_at_end, LEAF_BYTES));
                child.count += 1;
                if spot.is_first() {
                    child.prefix = prefix_of(item.0);
                }
                let next = Child::new(next?);
                child.count -= next.count;
                children.reserve_exact(1);
                children.insert(at + 1, next);
                (children.len() > MAX_CHILDREN).then(|| {
                    let second = children.split_off(MAX_CHILDREN / 2);
                    children.shrink_to_fit();
                    Node::Branch(second)
                })
            }
        }
    }

    /// `item` is as long as the one that it replaces, and has its key.
    pub fn overwrite(&mut self, spot: Spot, item: Item<'_>) {
        match self {
            Node::Leaf(leaf) => {
                write_item(item, &mut leaf.bytes[spot.offset..][..item_bytes(item)])
            }
            Node::Branch(children) => {
                let (at, spot) = spot.descend();
                Arc::make_mut(&mut children[at].node).overwrite(spot, item);
            }
        }
    }

    /// `bytes` is the [`item_bytes`] of the item at `spot`.
    pub fn remove_one(&mut self, spot: Spot, bytes: usize) {
        let (children, (at, inner)) = match self {
            Node::Leaf(leaf) => return leaf.remove(spot.offset..spot.offset + bytes, 1),
            Node::Branch(children) => (children, spot.descend()),
        };
        let child = &mut children[at];
        if child.count == 1 {
            return drop(children.remove(at));
        }
        Arc::make_mut(&mut child.node).remove_one(inner, bytes);
        child.count -= 1;
        if inner.is_first() {
            child.prefix = child.node.prefix();
        }
        mend(children, at);
    }

    /// Returns the bytes of those items.
    pub fn remove(&mut self, total: usize, ranks: Range<usize>) -> usize {
        let children = match self {
            Node::Leaf(leaf) => {
                let bytes = leaf.offset(ranks.start)..leaf.offset(ranks.end);
                leaf.remove(bytes.clone(), ranks.len());
                return bytes.len();
            }
            Node::Branch(children) => children,
        };
        let ((first, mut start), mut left, mut bytes) =
            (locate(children, total, ranks.start), ranks.len(), 0);
        let mut at = first;
        while left > 0 {
            let child = &mut children[at];
            let taken = left.min(child.count - start);
            if taken == child.count {
                bytes += children.remove(at).node.bytes();
            } else {
                bytes += Arc::make_mut(&mut child.node).remove(child.count, start..start + taken);
                (child.count, child.prefix, at) =
                    (child.count - taken, child.node.prefix(), at + 1);
            }
            (start, left) = (0, left - taken);
        }
        (first..at).rev().for_each(|at| mend(children, at));
        bytes
    }
}
