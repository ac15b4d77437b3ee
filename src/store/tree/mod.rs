//! A sequence of items in a B-tree, which every collection and the index of deadlines are made of.
//!
//! It has three things at once that no container crate offers: access by rank, a clone that shares
//! all nodes, and items packed into leaves with two bytes of overhead each. An owner that keeps the keys
//! ascending can also search by key. The shape depends on history, and nothing that is returned does.

mod leaf;

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use leaf::Leaf;
pub(super) use leaf::{Item, Items, item_bytes, put_item};

/// A node with more than this is split. A single item may be longer.
pub(super) const LEAF_BYTES: usize = 1024;
const MAX_CHILDREN: usize = 32;

#[derive(Clone)]
enum Node {
    Leaf(Leaf),
    Branch(Vec<Child>),
}

/// A node with at least one item, and what a search needs to know of it.
#[derive(Clone)]
struct Child {
    count: usize,
    bytes: usize,
    /// Of its first key.
    prefix: [u8; 16],
    node: Arc<Node>,
}

#[derive(Clone)]
pub(super) struct Tree {
    root: Node,
    count: usize,
    bytes: usize,
}

/// The start of `key`, padded with zeros. Prefixes that differ are in the order of their keys.
fn prefix_of(key: &[u8]) -> [u8; 16] {
    let (mut prefix, length) = ([0; 16], key.len().min(16));
    prefix[..length].copy_from_slice(&key[..length]);
    prefix
}

/// The child that holds `rank`, or the last one, and the rank within it.
#[inline]
fn locate(children: &[Child], mut rank: usize) -> (usize, usize) {
    let mut at = 0;
    while at + 1 < children.len() && rank >= children[at].count {
        rank -= children[at].count;
        at += 1;
    }
    (at, rank)
}

impl Child {
    fn new(node: Node) -> Child {
        let ((count, bytes), prefix) = (node.sums(), node.prefix());
        Child { count, bytes, prefix, node: Arc::new(node) }
    }

    fn refresh(&mut self) {
        ((self.count, self.bytes), self.prefix) = (self.node.sums(), self.node.prefix());
    }

    /// How full its node is, in 1,024ths.
    fn fill(&self) -> usize {
        match &*self.node {
            Node::Leaf(_) => self.bytes * 1024 / LEAF_BYTES,
            Node::Branch(children) => children.len() * 1024 / MAX_CHILDREN,
        }
    }
}

/// Joins a child that is nearly empty with a neighbour that has the room.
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
    first.refresh();
}

impl Node {
    /// Its items, and their bytes.
    fn sums(&self) -> (usize, usize) {
        match self {
            Node::Leaf(leaf) => (leaf.count, leaf.bytes.len()),
            Node::Branch(children) => children
                .iter()
                .fold((0, 0), |(count, bytes), it| (count + it.count, bytes + it.bytes)),
        }
    }

    fn prefix(&self) -> [u8; 16] {
        match self {
            Node::Leaf(_) => prefix_of(self.first_key()),
            Node::Branch(children) => children.first().map_or([0; 16], |first| first.prefix),
        }
    }

    fn first_key(&self) -> &[u8] {
        self.leaf_at(0).0.items_from(0).next().unwrap_or_default().0
    }

    /// The leaf of `rank`, and the rank within it.
    #[inline]
    fn leaf_at(&self, mut rank: usize) -> (&Leaf, usize) {
        let mut node = self;
        loop {
            match node {
                Node::Leaf(leaf) => return (leaf, rank),
                Node::Branch(children) => {
                    let (at, within) = locate(children, rank);
                    (node, rank) = (&children[at].node, within);
                }
            }
        }
    }

    /// Returns the node that has to follow this one, if it was split. At an end of the tree a full leaf
    /// stays as it is, so that a queue has full leaves. So does one with a single long item.
    fn insert(&mut self, rank: usize, item: Item<'_>, is_at_end: bool) -> Option<Node> {
        match self {
            Node::Leaf(leaf) => {
                let is_full = leaf.count > 0 && leaf.bytes.len() + item_bytes(item) > LEAF_BYTES;
                if is_full && (is_at_end || leaf.count == 1) {
                    let new = Leaf::of(item);
                    return Some(Node::Leaf(if rank == 0 {
                        std::mem::replace(leaf, new)
                    } else {
                        new
                    }));
                }
                leaf.insert(rank, item);
                is_full.then(|| Node::Leaf(leaf.split()))
            }
            Node::Branch(children) => {
                let (at, rank) = locate(children, rank);
                let child = &mut children[at];
                let Some(next) = Arc::make_mut(&mut child.node).insert(rank, item, is_at_end)
                else {
                    (child.count, child.bytes) = (child.count + 1, child.bytes + item_bytes(item));
                    if rank == 0 {
                        child.prefix = prefix_of(item.0);
                    }
                    return None;
                };
                child.refresh();
                children.reserve_exact(1);
                children.insert(at + 1, Child::new(next));
                (children.len() > MAX_CHILDREN)
                    .then(|| Node::Branch(children.split_off(MAX_CHILDREN / 2)))
            }
        }
    }

    fn remove(&mut self, ranks: Range<usize>) {
        let children = match self {
            Node::Leaf(leaf) => return leaf.remove(ranks),
            Node::Branch(children) => children,
        };
        let ((first, mut start), mut left) = (locate(children, ranks.start), ranks.len());
        let mut at = first;
        while left > 0 {
            let child = &mut children[at];
            let taken = left.min(child.count - start);
            if taken == child.count {
                children.remove(at);
            } else {
                Arc::make_mut(&mut child.node).remove(start..start + taken);
                child.refresh();
                at += 1;
            }
            (start, left) = (0, left - taken);
        }
        (first..at).rev().for_each(|at| mend(children, at));
    }

    fn overwrite(&mut self, rank: usize, value: &[u8]) {
        match self {
            Node::Leaf(leaf) => leaf.overwrite(rank, value),
            Node::Branch(children) => {
                let (at, rank) = locate(children, rank);
                Arc::make_mut(&mut children[at].node).overwrite(rank, value);
            }
        }
    }
}

impl Default for Tree {
    fn default() -> Tree {
        Tree { root: Node::Leaf(Leaf::default()), count: 0, bytes: 0 }
    }
}

impl Tree {
    /// From whole [`Items`], which make one leaf.
    pub fn unpack(bytes: &[u8]) -> Tree {
        let count = Items(bytes).count();
        Tree { root: Node::Leaf(Leaf { bytes: bytes.to_vec(), count }), count, bytes: bytes.len() }
    }

    pub fn pack(&self, bytes: &mut Vec<u8>) {
        match &self.root {
            Node::Leaf(leaf) => bytes.extend_from_slice(&leaf.bytes),
            Node::Branch(_) => self.iter().for_each(|item| put_item(item, bytes)),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.count
    }

    /// Those of its items, packed.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// An estimate, for leaves that are two thirds full.
    #[inline]
    pub fn memory_bytes(&self) -> usize {
        self.bytes + self.bytes / 4
    }

    pub fn get(&self, rank: usize) -> Option<Item<'_>> {
        let (leaf, rank) = (rank < self.count).then(|| self.root.leaf_at(rank))?;
        leaf.items_from(rank).next()
    }

    /// The number of keys below `key`, and its value if it is there.
    pub fn find(&self, key: &[u8]) -> (usize, Option<&[u8]>) {
        let (mut node, mut rank, prefix) = (&self.root, 0, u128::from_be_bytes(prefix_of(key)));
        let starts_by_then = |child: &Child| match u128::from_be_bytes(child.prefix).cmp(&prefix) {
            Ordering::Equal => child.node.first_key() <= key,
            order => order.is_lt(),
        };
        loop {
            match node {
                Node::Branch(children) => {
                    let at = children[1..].partition_point(starts_by_then);
                    rank += children[..at].iter().map(|child| child.count).sum::<usize>();
                    node = &children[at].node;
                }
                Node::Leaf(leaf) => {
                    for (other, value) in leaf.items_from(0) {
                        match other.cmp(key) {
                            Ordering::Less => rank += 1,
                            order => return (rank, order.is_eq().then_some(value)),
                        }
                    }
                    return (rank, None);
                }
            }
        }
    }

    pub fn insert(&mut self, rank: usize, item: Item<'_>) {
        assert!(rank <= self.count);
        if let Some(next) = self.root.insert(rank, item, rank == 0 || rank == self.count) {
            let first = std::mem::replace(&mut self.root, Node::Branch(Vec::new()));
            self.root = Node::Branch(vec![Child::new(first), Child::new(next)]);
        }
        (self.count, self.bytes) = (self.count + 1, self.bytes + item_bytes(item));
    }

    /// Replaces the item at `rank` by one with the same key.
    pub fn replace(&mut self, rank: usize, item: Item<'_>) {
        if self.get(rank).is_some_and(|(_, old)| old.len() == item.1.len()) {
            return self.root.overwrite(rank, item.1);
        }
        self.remove(rank..rank + 1);
        self.insert(rank, item);
    }

    pub fn remove(&mut self, ranks: Range<usize>) {
        assert!(ranks.end <= self.count);
        if ranks.len() == self.count {
            return *self = Tree::default();
        } else if !ranks.is_empty() {
            self.root.remove(ranks);
        }
        while let Node::Branch(children) = &mut self.root
            && children.len() == 1
        {
            self.root = Arc::unwrap_or_clone(children.remove(0).node);
        }
        (self.count, self.bytes) = self.root.sums();
    }

    /// For ascending keys. Returns whether the key is new.
    pub fn put(&mut self, item: Item<'_>) -> bool {
        let (rank, old) = self.find(item.0);
        let is_new = old.is_none();
        if is_new {
            self.insert(rank, item)
        } else {
            self.replace(rank, item)
        }
        is_new
    }

    /// For ascending keys. Returns whether the key was there.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        let (rank, old) = self.find(key);
        let was_there = old.is_some();
        if was_there {
            self.remove(rank..rank + 1);
        }
        was_there
    }

    pub fn iter(&self) -> Walk<'_> {
        self.walk(0..self.count, false)
    }

    /// The items at those of `ranks` that exist.
    pub fn walk(&self, ranks: Range<usize>, is_reversed: bool) -> Walk<'_> {
        let ranks = ranks.start..ranks.end.min(self.count);
        Walk { root: &self.root, ranks, is_reversed, ahead: Items::default(), behind: Vec::new() }
    }
}

pub(super) struct Walk<'a> {
    root: &'a Node,
    ranks: Range<usize>,
    is_reversed: bool,
    /// What is left of the current leaf, in the one direction or the other.
    ahead: Items<'a>,
    behind: Vec<Item<'a>>,
}

impl<'a> Iterator for Walk<'a> {
    type Item = Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Item<'a>> {
        if self.is_reversed {
            let rank = self.ranks.next_back()?;
            if self.behind.is_empty() {
                let (leaf, rank) = self.root.leaf_at(rank);
                let count = (rank + 1).min(self.ranks.len() + 1);
                self.behind.extend(leaf.items_from(rank + 1 - count).take(count));
            }
            return self.behind.pop();
        }
        let rank = self.ranks.next()?;
        if self.ahead.0.is_empty() {
            let (leaf, rank) = self.root.leaf_at(rank);
            self.ahead = leaf.items_from(rank);
        }
        self.ahead.next()
    }
}

#[test]
fn a_tree_and_its_old_clones_agree_with_a_sorted_list() {
    let (mut random, mut clones) = (fastrand::Rng::with_seed(1), Vec::new());
    let (mut tree, mut model) = (Tree::default(), Vec::<(Vec<u8>, Vec<u8>)>::new());
    let owned = |(key, value): Item<'_>| (key.to_vec(), value.to_vec());
    for step in 0..60_000 {
        // Half of the keys share a whole prefix, and some values fill a leaf.
        let key = [&[0; 16][..random.usize(..2) * 16], &random.u16(..).to_be_bytes()].concat();
        let value =
            vec![step as u8; if random.u8(..) == 0 { 3000 } else { random.usize(..4) * 50 }];
        let found = model.binary_search_by(|(other, _)| other.cmp(&key));
        assert_eq!(
            tree.find(&key),
            (found.unwrap_or_else(|at| at), found.ok().map(|at| &model[at].1[..]))
        );
        assert_eq!(tree.put((&key, &value)), found.is_err());
        match found {
            Ok(at) => model[at].1 = value,
            Err(at) => model.insert(at, (key, value)),
        }
        let start = random.usize(..model.len());
        let most = if step % 20_000 == 19_999 { model.len() } else { 2 + step / 40_000 * 4 };
        let ranks = start..model.len().min(start + random.usize(..most));
        assert!(
            tree.walk(ranks.clone(), true)
                .map(owned)
                .eq(model[ranks.clone()].iter().rev().cloned())
        );
        tree.remove(ranks.clone());
        model.drain(ranks);
        clones.extend((step % 5000 == 0).then(|| (tree.clone(), model.clone())));
    }
    for (tree, model) in clones {
        assert_eq!(tree.bytes(), tree.iter().map(item_bytes).sum::<usize>());
        assert!(tree.iter().map(owned).eq(model));
    }
}
