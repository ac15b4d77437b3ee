//! Tells which parts of the interpreter's memory a run can have changed, so that only those are put back.
//!
//! Of the 80 KiB that the libraries and the prelude leave, most runs write to about a tenth. The rest is:
//!
//! | What | Written by |
//! |---|---|
//! | Free blocks | Whoever allocates them, which the [heap](super::heap) notes |
//! | Strings | The collector, and a rehash of the table of all strings |
//! | The fields of tables | The collector; a set, which clears the table's flags; `table.insert`, `remove` and `sort` |
//! | Compiled code and C functions | The collector. Scripts have no `debug`, and `setfenv` refuses a C function. |
//!
//! Whatever is not recognised as one of these counts as writable. This file reads a copy of the memory, with the
//! offsets that the structs of Lua 5.1.5 have on a 64-bit machine. Builds with debug assertions compare the whole
//! memory with its image after each restore.

use std::ops::Range;

use super::heap::{ALIGNMENT, Image, block_bytes};
use super::lines::Lines;

/// `CommonHeader` in `lobject.h`.
mod object {
    pub const NEXT: usize = 0;
    pub const TYPE: usize = 8;
    pub const TABLE: u8 = 5;
    pub const FUNCTION: u8 = 6;
    pub const PROTOTYPE: u8 = 9;
}

/// `TString`.
mod string {
    pub const LENGTH: usize = 16;
    pub const BYTES: usize = 24;
}

/// `Table`.
mod table {
    pub const FLAGS: usize = 10;
    pub const LOG_NODE_COUNT: usize = 11;
    pub const NODES: usize = 32;
    pub const NODE_BYTES: usize = 40;
}

/// `CClosure`.
mod closure {
    pub const IS_C: usize = 10;
    pub const UPVALUE_COUNT: usize = 11;
    pub const BYTES: usize = 40;
    pub const UPVALUE_BYTES: usize = 16;
}

/// `Proto`.
mod prototype {
    pub const BYTES: usize = 120;
    /// For `k`, `code`, `p`, `lineinfo`, `locvars` and `upvalues`: the offsets of the pointer and of the count,
    /// and the size of an element.
    pub const ARRAYS: [[usize; 3]; 6] =
        [[16, 76, 16], [24, 80, 4], [32, 88, 8], [40, 84, 4], [48, 92, 16], [56, 72, 8]];
}

/// `global_State` in `lstate.h`.
mod global {
    /// In the `lua_State`.
    pub const POINTER: usize = 32;
    pub const STRING_BUCKETS: usize = 0;
    pub const STRING_BUCKET_COUNT: usize = 12;
    pub const COLLECTOR_PHASE: usize = 33;
    pub const SWEEP_POSITION: usize = 36;
    pub const FIRST_OBJECT: usize = 40;
    pub const PAUSED: u8 = 0;
}

/// A position in the sweep of strings that the collector never has. It sets that field in each cycle before it
/// reads it. So if it is paused and the field still has this, it has not run.
const NEVER_SWEPT: u32 = u32::MAX;

/// A bit in the flags of a table that Lua never reads. It clears all flags whenever it sets a field, unless it does
/// that by an integer key through `lua_rawseti`.
const NEVER_SET: u8 = 0x80;

fn read_count(memory: &[u8], at: usize) -> usize {
    u32::from_ne_bytes(*memory[at..].first_chunk().expect("a field lies in the memory")) as usize
}

fn read_word(memory: &[u8], at: usize) -> u64 {
    u64::from_ne_bytes(*memory[at..].first_chunk().expect("a field lies in the memory"))
}

/// The low 32 bits of a pointer are its offset in the heap. Null gives 0.
fn read_pointer(memory: &[u8], at: usize) -> usize {
    read_word(memory, at) as u32 as usize
}

/// The objects of the list whose head lies `at`.
fn list(memory: &[u8], at: usize) -> impl Iterator<Item = usize> {
    let next = |object: &usize| (*object != 0).then(|| read_pointer(memory, object + object::NEXT));
    std::iter::successors(Some(read_pointer(memory, at)), next).take_while(|object| *object != 0)
}

fn block(start: usize, bytes: usize) -> Range<usize> {
    start..start + if bytes == 0 { 0 } else { block_bytes(bytes) }
}

fn strings(memory: &[u8], global: usize) -> impl Iterator<Item = Range<usize>> {
    let buckets = read_pointer(memory, global + global::STRING_BUCKETS);
    (0..read_count(memory, global + global::STRING_BUCKET_COUNT))
        .flat_map(move |bucket| list(memory, buckets + size_of::<u64>() * bucket))
        .map(|at| block(at, string::BYTES + read_word(memory, at + string::LENGTH) as usize + 1))
}

/// The blocks of compiled code and of C functions.
fn code(memory: &[u8], global: usize) -> Vec<Range<usize>> {
    let mut blocks = Vec::new();
    for at in list(memory, global + global::FIRST_OBJECT) {
        match memory[at + object::TYPE] {
            object::FUNCTION if memory[at + closure::IS_C] != 0 => {
                let upvalues = usize::from(memory[at + closure::UPVALUE_COUNT]);
                blocks.push(block(at, closure::BYTES + upvalues * closure::UPVALUE_BYTES));
            }
            object::PROTOTYPE => {
                blocks.push(block(at, prototype::BYTES));
                for [pointer, count, element_bytes] in prototype::ARRAYS {
                    let bytes = read_count(memory, at + count) * element_bytes;
                    blocks.push(block(read_pointer(memory, at + pointer), bytes));
                }
            }
            _ => {}
        }
    }
    blocks
}

/// The offset of each table that has several nodes, and the block of those.
fn tables(memory: &[u8], global: usize) -> Vec<(usize, Range<usize>)> {
    list(memory, global + global::FIRST_OBJECT)
        // Empty tables share a single node, which lies outside the heap.
        .filter(|at| {
            memory[at + object::TYPE] == object::TABLE && memory[at + table::LOG_NODE_COUNT] > 0
        })
        .map(|at| {
            let bytes = table::NODE_BYTES << memory[at + table::LOG_NODE_COUNT];
            (at, block(read_pointer(memory, at + table::NODES), bytes))
        })
        .collect()
}

/// What lies where in the image from before any script. All of its objects live on in later images.
pub(super) struct Layout {
    /// The offset of the `global_State`.
    global: usize,
    writable: Lines,
    /// Those with the link of a string to the next in its bucket.
    string_links: Lines,
    /// As [`tables`] lists them.
    tables: Vec<(usize, Range<usize>)>,
}

impl Layout {
    /// `blank` was saved right after a full collection, and its `lua_State` lies at the offset `state`. It gets the
    /// marks by which [`Layout::written`] sees whether the collector has run, and which tables have been set.
    pub fn survey(blank: &mut Image, state: usize) -> Layout {
        let global = read_pointer(blank.bytes(), state + global::POINTER);
        blank.bytes_mut()[global + global::SWEEP_POSITION..][..size_of::<u32>()]
            .copy_from_slice(&NEVER_SWEPT.to_ne_bytes());
        let tables = tables(blank.bytes(), global);
        for (at, _) in &tables {
            blank.bytes_mut()[at + table::FLAGS] |= NEVER_SET;
        }
        let memory = blank.bytes();
        let nodes = tables.iter().map(|(_, nodes)| nodes.clone());
        let mut is_constant = vec![false; memory.len() / ALIGNMENT];
        for block in strings(memory, global)
            .chain(code(memory, global))
            .chain(nodes)
            .chain(blank.free_blocks())
        {
            let units = &mut is_constant[block.start / ALIGNMENT..block.end / ALIGNMENT];
            assert!(!units.contains(&true), "blocks overlap, so this is another version of Lua");
            units.fill(true);
        }
        let mut writable = Lines::default();
        for unit in (0..is_constant.len()).filter(|unit| !is_constant[*unit]) {
            writable.insert(unit * ALIGNMENT..(unit + 1) * ALIGNMENT);
        }
        let mut string_links = Lines::default();
        for string in strings(memory, global) {
            string_links.insert(string.start..string.start + size_of::<u64>());
        }
        Layout { global, writable, string_links, tables }
    }

    /// The lines that can have been written since `memory` was a copy of `image`, apart from those of blocks that
    /// were free in the blank image. `has_moved_elements` says whether `table.insert`, `remove` or `sort` has run.
    #[inline]
    pub fn written(&self, memory: &[u8], image: &Image, has_moved_elements: bool) -> Lines {
        let has_collected = memory[self.global + global::COLLECTOR_PHASE] != global::PAUSED
            || read_count(memory, self.global + global::SWEEP_POSITION) != NEVER_SWEPT as usize;
        if has_collected {
            return Lines::ALL;
        }
        let mut lines = self.writable;
        // Only the collector shrinks that table, so one of the same size has not been rehashed.
        let buckets = |memory| read_count(memory, self.global + global::STRING_BUCKET_COUNT);
        if buckets(memory) != buckets(image.bytes()) {
            lines |= &self.string_links;
        }
        for (at, nodes) in &self.tables {
            if has_moved_elements || memory[at + table::FLAGS] & NEVER_SET == 0 {
                lines.insert(nodes.clone());
            }
        }
        lines
    }
}
