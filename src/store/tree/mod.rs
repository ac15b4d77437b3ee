//! A sequence of items in a B-tree, which every collection and the index of deadlines are made of.
//!
//! It has three things at once that no container crate offers: access by rank, a clone that shares
//! all nodes, and items packed into leaves with two bytes of overhead each. An owner that keeps the keys
//! ascending can also search by key. The shape depends on history, and nothing that is returned does.

mod branch;
mod leaf;
mod node;
mod prefix;
mod probe;

use std::ops::Range;

use leaf::Leaf;
pub(super) use leaf::{Item, Items, item_bytes, put_item};
pub(super) use node::Spot;
use node::{Branch, Child};
use node::{Node, Position};
use prefix::Prefix;
pub(super) use probe::Probe;
use triomphe::Arc;

/// A tree of up to this is one leaf. It also decides when a collection turns large, so replies depend on it.
pub(super) const SMALL_BYTES: usize = 1024;

#[derive(Clone)]
pub(super) struct Tree {
    root: Node,
    count: usize,
    bytes: usize,
}

impl Default for Tree {
    fn default() -> Tree {
        Tree { root: Node::Leaf(Leaf::default()), count: 0, bytes: 0 }
    }
}

impl Tree {
    /// From whole [`Items`], which make one leaf.
    pub fn unpack(bytes: &[u8]) -> Tree {
        let leaf = Leaf::unpack(bytes);
        Tree { count: leaf.count(), root: Node::Leaf(leaf), bytes: bytes.len() }
    }

    pub fn pack(&self, bytes: &mut Vec<u8>) {
        match &self.root {
            Node::Leaf(leaf) => bytes.extend_from_slice(leaf.bytes()),
            Node::Branch(_) => self.iter().for_each(|item| put_item(item, bytes)),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.count
    }

    /// The length of its items when packed.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// An estimate, with the nodes and their spare room.
    #[inline]
    pub fn memory_bytes(&self) -> usize {
        self.bytes + self.bytes / 2
    }

    /// The spot of `rank`, which is up to the count, and its item if there is one.
    #[inline]
    pub fn at(&self, rank: usize) -> (Spot, Option<Item<'_>>) {
        assert!(rank <= self.count);
        self.root.at(self.count, rank)
    }

    #[inline]
    pub fn get(&self, rank: usize) -> Option<Item<'_>> {
        (rank < self.count).then(|| self.at(rank).1)?
    }

    /// For ascending keys: the spot of `key`, and its value if it is there.
    pub fn search(&self, key: &[u8]) -> (Spot, Option<&[u8]>) {
        self.root.search(key)
    }

    /// What [`Tree::search`] would read for the key that is `head` and then `tail`. `head` has under 16 bytes.
    #[inline]
    pub fn probe(&self, head: &[u8], tail: &[u8]) -> Probe<'_> {
        Probe::new(&self.root, Prefix::of_parts(head, tail))
    }

    /// Like [`Tree::search`], with just the number of keys below it.
    pub fn find(&self, key: &[u8]) -> (usize, Option<&[u8]>) {
        let (spot, value) = self.search(key);
        (self.root.rank_of(spot), value)
    }

    pub fn insert(&mut self, rank: usize, item: Item<'_>) {
        self.insert_at(self.at(rank).0, item);
    }

    pub fn insert_at(&mut self, spot: Spot, item: Item<'_>) {
        if let Some(next) = self.root.insert(spot, item, Position::ROOT) {
            let first = std::mem::replace(&mut self.root, Node::Leaf(Leaf::default()));
            let children = vec![Child::new(first), Child::new(next)];
            self.root = Node::Branch(Arc::new(Branch::new(children)));
        }
        self.count += 1;
        self.bytes += item_bytes(item);
    }

    /// Gives `item` to a spot that has its key and a value of `old_bytes`, or nothing yet.
    pub fn put_at(&mut self, spot: Spot, old_bytes: Option<usize>, item: Item<'_>) {
        match old_bytes {
            None => self.insert_at(spot, item),
            Some(bytes) if bytes == item.1.len() => self.root.overwrite(spot, item),
            Some(_) => {
                let rank = self.root.rank_of(spot);
                self.remove(rank..rank + 1);
                self.insert(rank, item);
            }
        }
    }

    /// Replaces the item at `rank` by one with the same key.
    pub fn replace(&mut self, rank: usize, item: Item<'_>) {
        let (spot, old) = self.at(rank);
        self.put_at(spot, old.map(|(_, value)| value.len()), item);
    }

    /// `bytes` is the [`item_bytes`] of the item at `spot`.
    pub fn remove_at(&mut self, spot: Spot, bytes: usize) {
        self.root.remove_one(spot, bytes);
        self.shrink(1, bytes);
    }

    pub fn remove(&mut self, ranks: Range<usize>) {
        assert!(ranks.end <= self.count);
        if !ranks.is_empty() {
            let bytes = self.root.remove(self.count, ranks.clone());
            self.shrink(ranks.len(), bytes);
        }
    }

    fn shrink(&mut self, count: usize, bytes: usize) {
        self.count -= count;
        self.bytes -= bytes;
        while let Node::Branch(children) = &self.root
            && children.len() <= 1
        {
            self.root =
                children.first().map_or(Node::Leaf(Leaf::default()), |only| only.node.clone());
        }
    }

    /// For ascending keys. Returns whether the key is new.
    pub fn put(&mut self, item: Item<'_>) -> bool {
        let (spot, old) = self.search(item.0);
        let old_bytes = old.map(<[u8]>::len);
        self.put_at(spot, old_bytes, item);
        old_bytes.is_none()
    }

    /// For ascending keys. Returns whether the key was there.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        let (spot, old) = self.search(key);
        old.map(|value| item_bytes((key, value))).map(|bytes| self.remove_at(spot, bytes)).is_some()
    }

    pub fn iter(&self) -> Walk<'_> {
        self.walk(0..self.count, false)
    }

    /// The items at those of `ranks` that exist.
    pub fn walk(&self, ranks: Range<usize>, is_reversed: bool) -> Walk<'_> {
        let ranks = ranks.start..ranks.end.min(self.count);
        Walk { tree: self, ranks, is_reversed, ahead: Items::default(), behind: Vec::new() }
    }
}

pub(super) struct Walk<'a> {
    tree: &'a Tree,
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
                let (leaf, rank, _) = self.tree.root.leaf_at(self.tree.count, rank);
                let count = (rank + 1).min(self.ranks.len() + 1);
                self.behind.extend(leaf.items_at(leaf.offset(rank + 1 - count)).take(count));
            }
            return self.behind.pop();
        }
        let rank = self.ranks.next()?;
        if self.ahead.0.is_empty() {
            let (leaf, rank, _) = self.tree.root.leaf_at(self.tree.count, rank);
            self.ahead = leaf.items_at(leaf.offset(rank));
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
        match ranks.len() {
            1 => assert!(tree.delete(&model[start].0)),
            _ => tree.remove(ranks.clone()),
        }
        model.drain(ranks);
        clones.extend((step % 5000 == 0).then(|| (tree.clone(), model.clone())));
    }
    for (tree, model) in clones {
        assert_eq!(tree.bytes(), tree.iter().map(item_bytes).sum::<usize>());
        assert!(tree.iter().map(owned).eq(model));
    }
}

/// Clusters, outliers and long common starts make the hints of a branch tie.
#[test]
fn keys_are_found_however_they_are_spread() {
    use std::collections::BTreeSet;

    let mut random = fastrand::Rng::with_seed(1);
    let spreads: [fn(u64, u64) -> Vec<u8>; 5] = [
        |_, drawn| drawn.to_be_bytes().to_vec(),
        |step, drawn| [step / 50, drawn].map(u64::to_be_bytes).concat(),
        |step, drawn| [!step, drawn].map(u64::to_be_bytes).concat(),
        |_, drawn| [drawn >> (drawn % 64), drawn].map(u64::to_be_bytes).concat(),
        |_, drawn| [vec![0; drawn as usize % 40], vec![(drawn >> 56) as u8]].concat(),
    ];
    for spread in spreads {
        let mut tree = Tree::default();
        let mut model = BTreeSet::new();
        let mut drawn = Vec::new();
        for step in 0..30_000 {
            let key = spread(step, random.u64(..));
            assert_eq!(tree.put((&key, &[0; 20])), model.insert(key.clone()));
            drawn.push(key);
            if random.u8(..3) == 0 {
                let key = drawn.swap_remove(random.usize(..drawn.len()));
                Probe::run_all(&mut vec![tree.probe(&[], &key)]);
                assert_eq!(tree.delete(&key), model.remove(&key));
            }
        }
        assert!(tree.iter().map(|(key, _)| key).eq(model.iter().map(Vec::as_slice)));
        for (rank, key) in model.iter().enumerate() {
            assert_eq!(tree.find(key), (rank, Some(&[0; 20][..])));
        }
        for key in drawn {
            assert_eq!(tree.delete(&key), model.remove(&key));
        }
        assert_eq!((tree.len(), tree.bytes()), (0, 0));
    }
}
