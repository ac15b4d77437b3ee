//! The pages of one slot of the table: nearly always one, and else a binary trie over the keys' paths.
//!
//! Keys crowd into a slot if they were aimed at it, or if they come or go in the order of a scan.
//! However many there are, a page holds at most [`MAX_PAGE_KEYS`], unless they all have one path.
//! A branch has over [`JOIN_KEYS`] below it, so a walk meets few empty pages.
//!
//! A node's `depth` is the number of bits of path that all its keys share. A `heap_bytes` argument
//! is the segment's count of memory, which includes cells and branches.

use super::cell::Cell;
use super::hasher::{FAST_BITS, Hasher, PATH_BITS};
use super::page::Page;

/// With evenly spread keys, a slot has about 512 just before its turn to be split.
pub(super) const MAX_PAGE_KEYS: usize = 768;
const JOIN_KEYS: usize = MAX_PAGE_KEYS / 2;

const BRANCH_BYTES: usize = size_of::<[Node; 2]>();

/// Each with its hash.
type Entries = Vec<(u64, Cell)>;

pub(super) enum Node {
    Leaf(Page),
    Branch(Box<[Node; 2]>),
}

/// Stands in for a node that is being replaced. It has no cells, so nothing may be looked up in it.
impl Default for Node {
    fn default() -> Node {
        Node::Leaf(Page::default())
    }
}

fn side(path: u64, depth: u32) -> usize {
    (path >> depth & 1) as usize
}

fn dismantle(page: &mut Page, hasher: Hasher, heap_bytes: &mut usize) -> Entries {
    *heap_bytes -= page.cell_bytes();
    page.take(|key| hasher.hash(key))
}

fn build_halves(
    mut entries: Entries,
    depth: u32,
    hasher: Hasher,
    heap_bytes: &mut usize,
) -> [Node; 2] {
    let is_second = |(hash, cell): &mut (u64, Cell)| match cell.entry() {
        Some((key, _)) if depth >= FAST_BITS => side(hasher.path(key, *hash), depth) == 1,
        _ => side(*hash, depth) == 1,
    };
    let second = entries.extract_if(.., is_second).collect();
    [entries, second].map(|half| Node::build(half, depth + 1, hasher, heap_bytes))
}

#[inline]
fn needs_rebuild(page: &Page, depth: u32) -> bool {
    page.is_crowded() || page.is_sparse() || page.len() > MAX_PAGE_KEYS && depth < PATH_BITS
}

impl Node {
    pub fn leaf(entries: Entries, heap_bytes: &mut usize) -> Node {
        let page = Page::new(entries);
        *heap_bytes += page.cell_bytes();
        Node::Leaf(page)
    }

    fn branch(halves: [Node; 2], heap_bytes: &mut usize) -> Node {
        *heap_bytes += BRANCH_BYTES;
        Node::Branch(Box::new(halves))
    }

    fn build(entries: Entries, depth: u32, hasher: Hasher, heap_bytes: &mut usize) -> Node {
        if entries.len() <= MAX_PAGE_KEYS || depth == PATH_BITS {
            return Node::leaf(entries, heap_bytes);
        }
        Node::branch(build_halves(entries, depth, hasher, heap_bytes), heap_bytes)
    }

    /// None if it has several.
    #[inline(always)]
    pub fn only_page(&self) -> Option<&Page> {
        if let Node::Leaf(page) = self { Some(page) } else { None }
    }

    #[inline(always)]
    pub fn only_page_mut(&mut self) -> Option<&mut Page> {
        if let Node::Leaf(page) = self { Some(page) } else { None }
    }

    /// The page on `path`, and its depth.
    pub fn page(&self, path: u64, depth: u32) -> (&Page, u32) {
        match self {
            Node::Leaf(page) => (page, depth),
            Node::Branch(halves) => halves[side(path, depth)].page(path, depth + 1),
        }
    }

    pub fn page_mut(&mut self, path: u64, depth: u32) -> &mut Page {
        match self {
            Node::Leaf(page) => page,
            Node::Branch(halves) => halves[side(path, depth)].page_mut(path, depth + 1),
        }
    }

    /// Parts the keys by the next bit of their paths. It moves the keys of one page at most.
    pub fn split(self, depth: u32, hasher: Hasher, heap_bytes: &mut usize) -> [Node; 2] {
        match self {
            Node::Leaf(mut page) => {
                build_halves(dismantle(&mut page, hasher, heap_bytes), depth, hasher, heap_bytes)
            }
            Node::Branch(halves) => {
                *heap_bytes -= BRANCH_BYTES;
                *halves
            }
        }
    }

    fn fit_one_page(halves: &[Node; 2]) -> bool {
        matches!(halves, [Node::Leaf(one), Node::Leaf(other)] if one.len() + other.len() <= JOIN_KEYS)
    }

    /// Undoes [`Node::split`].
    pub fn join(halves: [Node; 2], hasher: Hasher, heap_bytes: &mut usize) -> Node {
        let fit = Node::fit_one_page(&halves);
        match halves {
            [Node::Leaf(empty), kept] | [kept, Node::Leaf(empty)] if fit && empty.len() == 0 => {
                *heap_bytes -= empty.cell_bytes();
                kept
            }
            [Node::Leaf(mut one), Node::Leaf(mut other)] if fit => {
                let mut entries = dismantle(&mut one, hasher, heap_bytes);
                entries.append(&mut dismantle(&mut other, hasher, heap_bytes));
                Node::leaf(entries, heap_bytes)
            }
            halves => Node::branch(halves, heap_bytes),
        }
    }

    /// Whether a slot's node needs no [`Node::tidy`], whichever key came or went.
    #[inline]
    pub fn is_tidy(&self) -> bool {
        matches!(self, Node::Leaf(page) if !needs_rebuild(page, 0))
    }

    /// Resizes, splits or joins the pages on `path`, after a key came or went there.
    pub fn tidy(&mut self, path: u64, depth: u32, hasher: Hasher, heap_bytes: &mut usize) {
        match self {
            Node::Leaf(page) if needs_rebuild(page, depth) => {
                *self = Node::build(dismantle(page, hasher, heap_bytes), depth, hasher, heap_bytes);
            }
            Node::Leaf(_) => {}
            Node::Branch(halves) => {
                halves[side(path, depth)].tidy(path, depth + 1, hasher, heap_bytes);
                if Node::fit_one_page(halves) {
                    let halves = std::mem::take(self).split(depth, hasher, heap_bytes);
                    *self = Node::join(halves, hasher, heap_bytes);
                }
            }
        }
    }

    pub fn for_each_page<'a>(&'a self, visit: &mut impl FnMut(&'a Page)) {
        match self {
            Node::Leaf(page) => visit(page),
            Node::Branch(halves) => halves.iter().for_each(|half| half.for_each_page(visit)),
        }
    }

    pub fn for_each_page_mut(&mut self, visit: &mut impl FnMut(&mut Page)) {
        match self {
            Node::Leaf(page) => visit(page),
            Node::Branch(halves) => {
                halves.iter_mut().for_each(|half| half.for_each_page_mut(visit))
            }
        }
    }
}
