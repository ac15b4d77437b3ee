//! The nodes of a tree. All leaves lie at one depth, and none is empty but a root.

use std::ops::Range;

use triomphe::Arc;

use super::SMALL_BYTES;
use super::branch::{self, MAX_CHILDREN, STEP_BITS, Subtree};
use super::leaf::{Item, Leaf, item_bytes};
use super::prefix::Prefix;

/// A leaf with more than this is split. A single item may be longer, and so may a leaf that is the root.
const LEAF_BYTES: usize = 464;

pub(super) type Branch = branch::Branch<Node>;
pub(super) type Child = branch::Child<Node>;

/// A handle: a clone shares the items or the children. It lies in its parent, which saves a search one
/// cache miss at each level.
#[derive(Clone)]
pub(super) enum Node {
    Leaf(Leaf),
    Branch(Arc<Branch>),
}

/// Where an item is, or would go. Any change to the tree voids it.
#[derive(Clone, Copy)]
pub(in crate::store) struct Spot {
    /// The child at each level, the root's in the lowest bits.
    path: u128,
    /// The count and the bytes of the items before it in its leaf.
    within: usize,
    offset: usize,
}

/// Where a node lies in its tree, which decides how a leaf is split.
#[derive(Clone, Copy)]
pub(super) struct Position {
    is_first: bool,
    is_last: bool,
}

impl Position {
    pub const ROOT: Position = Position { is_first: true, is_last: true };
}

/// The same as `Arc::make_mut`, whose check for the usual case is not inlined.
#[inline(always)]
fn unshare(branch: &mut Arc<Branch>) -> &mut Branch {
    if !branch.is_unique() {
        Arc::make_mut(branch);
    }
    Arc::get_mut(branch).expect("it is not shared")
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

/// Returns the leaf that has to follow, if `leaf` was full. At an end of the tree a full leaf stays as it is,
/// so that a queue has full leaves. So does one with a single long item.
#[inline]
fn insert_into_leaf(
    leaf: &mut Leaf,
    spot: Spot,
    item: Item<'_>,
    position: Position,
) -> Option<Leaf> {
    let is_root = position.is_first && position.is_last;
    let limit_bytes = if is_root { SMALL_BYTES } else { LEAF_BYTES };
    if leaf.used_bytes() + item_bytes(item) <= limit_bytes || leaf.count() == 0 {
        leaf.insert(spot.offset, item);
        return None;
    }
    let is_at_end = (position.is_first && spot.within == 0)
        || (position.is_last && spot.within == leaf.count());
    if is_at_end || leaf.count() == 1 {
        leaf.shrink_to_fit();
        let new = Leaf::of(item);
        return Some(if spot.within == 0 { std::mem::replace(leaf, new) } else { new });
    }
    leaf.insert(spot.offset, item);
    Some(leaf.split())
}

/// The path of a [`Spot`], while it is being found.
#[derive(Default)]
struct Path {
    steps: u128,
    bits: u32,
}

impl Path {
    #[inline]
    fn push(&mut self, child: usize) {
        self.steps |= (child as u128) << self.bits;
        self.bits += STEP_BITS;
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

/// Joins a child that is nearly empty with a neighbour that has the room.
#[inline]
fn mend(branch: &mut Branch, at: usize) {
    let fill_at = |at: usize| branch.get(at).map(|child| child.node.fill());
    let Some(fill) = fill_at(at).filter(|fill| *fill < 1024 / 3) else { return };
    let has_room = |other: &usize| fill_at(*other).is_some_and(|other| other + fill <= 1024);
    let Some(other) = [at.wrapping_sub(1), at + 1].into_iter().find(has_room) else { return };
    let second = branch.remove(at.max(other));
    let first = branch.child_mut(at.min(other));
    match (&mut first.node, &second.node) {
        (Node::Leaf(leaf), Node::Leaf(next)) => leaf.join(next),
        (Node::Branch(own), Node::Branch(next)) => unshare(own).join(next),
        _ => unreachable!("all leaves lie at one depth"),
    }
    first.count += second.count;
}

impl Subtree for Node {
    fn count(&self) -> usize {
        match self {
            Node::Leaf(leaf) => leaf.count(),
            Node::Branch(children) => children.iter().map(|child| child.count).sum(),
        }
    }

    #[inline]
    fn prefix(&self) -> Prefix {
        match self {
            Node::Leaf(_) => Prefix::of(self.first_key()),
            Node::Branch(children) => children[0].prefix(),
        }
    }

    fn first_key(&self) -> &[u8] {
        match self {
            Node::Leaf(leaf) => leaf.items_at(0).next().unwrap_or_default().0,
            Node::Branch(children) => children[0].node.first_key(),
        }
    }
}

impl Node {
    /// How full it is, in 1,024ths.
    #[inline]
    fn fill(&self) -> usize {
        match self {
            Node::Leaf(leaf) => leaf.used_bytes() * 1024 / LEAF_BYTES,
            Node::Branch(children) => children.len() * 1024 / MAX_CHILDREN,
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Node::Leaf(leaf) => leaf.used_bytes(),
            Node::Branch(children) => children.iter().map(|child| child.node.bytes()).sum(),
        }
    }

    /// The spot of `rank` among `total`, and its item if there is one.
    #[inline]
    pub fn at(&self, total: usize, rank: usize) -> (Spot, Option<Item<'_>>) {
        let (leaf, within, path) = self.leaf_at(total, rank);
        let offset = leaf.offset(within);
        (Spot { path, within, offset }, leaf.items_at(offset).next())
    }

    /// The leaf of `rank` among `total`, the rank within it, and the path to it.
    #[inline]
    pub fn leaf_at(&self, mut total: usize, rank: usize) -> (&Leaf, usize, u128) {
        let mut node = self;
        let mut within = rank;
        let mut path = Path::default();
        loop {
            match node {
                Node::Leaf(leaf) => return (leaf, within, path.steps),
                Node::Branch(children) => {
                    let at;
                    (at, within) = locate(children, total, within);
                    node = &children[at].node;
                    total = children[at].count;
                    path.push(at);
                }
            }
        }
    }

    /// The number of items before `spot`.
    pub fn rank_of(&self, spot: Spot) -> usize {
        let Node::Branch(children) = self else { return spot.within };
        let (at, inner) = spot.descend();
        let before: usize = children[..at].iter().map(|child| child.count).sum();
        before + children[at].node.rank_of(inner)
    }

    #[inline]
    pub fn search(&self, key: &[u8]) -> (Spot, Option<&[u8]>) {
        let prefix = Prefix::of(key);
        let mut node = self;
        let mut path = Path::default();
        loop {
            match node {
                Node::Branch(children) => {
                    let at = children.find(key, prefix);
                    node = &children[at].node;
                    path.push(at);
                }
                Node::Leaf(leaf) => {
                    let (within, offset, value) = leaf.search(key, prefix);
                    return (Spot { path: path.steps, within, offset }, value);
                }
            }
        }
    }

    /// Returns the node that has to follow this one, if it was split.
    pub fn insert(&mut self, spot: Spot, item: Item<'_>, position: Position) -> Option<Node> {
        let children = match self {
            Node::Leaf(leaf) => {
                return insert_into_leaf(leaf, spot, item, position).map(Node::Leaf);
            }
            Node::Branch(children) => unshare(children),
        };
        let (at, spot) = spot.descend();
        let position = Position {
            is_first: position.is_first & (at == 0),
            is_last: position.is_last & (at + 1 == children.len()),
        };
        let child = children.child_mut(at);
        let next = child.node.insert(spot, item, position).map(Child::new);
        child.count = child.count + 1 - next.as_ref().map_or(0, |next| next.count);
        if spot.is_first() {
            children.refresh(at);
        }
        children.insert(at + 1, next?).map(|second| Node::Branch(Arc::new(second)))
    }

    /// `item` is as long as the one that it replaces, and has its key.
    #[inline]
    pub fn overwrite(&mut self, mut spot: Spot, item: Item<'_>) {
        let mut node = self;
        loop {
            match node {
                Node::Leaf(leaf) => return leaf.overwrite(spot.offset, item),
                Node::Branch(children) => {
                    let at;
                    (at, spot) = spot.descend();
                    node = &mut unshare(children).child_mut(at).node;
                }
            }
        }
    }

    /// `bytes` is the [`item_bytes`] of the item at `spot`.
    pub fn remove_one(&mut self, spot: Spot, bytes: usize) {
        let (children, (at, inner)) = match self {
            Node::Leaf(leaf) => return leaf.remove(spot.offset..spot.offset + bytes, 1),
            Node::Branch(children) => (unshare(children), spot.descend()),
        };
        let child = children.child_mut(at);
        if child.count == 1 {
            return drop(children.remove(at));
        }
        child.node.remove_one(inner, bytes);
        child.count -= 1;
        if inner.is_first() {
            children.refresh(at);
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
            Node::Branch(children) => unshare(children),
        };
        let (first, mut start) = locate(children, total, ranks.start);
        let mut left = ranks.len();
        let mut bytes = 0;
        let mut at = first;
        while left > 0 {
            let child = children.child_mut(at);
            let taken = left.min(child.count - start);
            if taken == child.count {
                bytes += children.remove(at).node.bytes();
            } else {
                bytes += child.node.remove(child.count, start..start + taken);
                child.count -= taken;
                children.refresh(at);
                at += 1;
            }
            start = 0;
            left -= taken;
        }
        (first..at).rev().for_each(|at| mend(children, at));
        bytes
    }
}
