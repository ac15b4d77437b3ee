//! The interpreter's memory: one mapping that starts at a multiple of 4 GiB, with an allocator whose
//! choices follow from its calls alone. It can be saved and put back.

#![allow(unsafe_code)]

use std::ops::Range;
use std::ptr;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::lines::{COVERED_LINES, LINE_BYTES, Lines};

/// A script that has used more is stopped at its next instruction, or at the next value that Rust pushes.
pub(super) const LIMIT_BYTES: usize = 128 << 20;
/// Until then allocations go on, as a failure would jump over Rust code or end the process from within a
/// coroutine. Those places ask for little, or double a table or a stack, which fits below the first figure. Only
/// a large block for a string can go beyond it, and is refused.
const REFUSED_BYTES: usize = 3 * LIMIT_BYTES;
const RESERVED_BYTES: usize = 4 * LIMIT_BYTES;
const LARGE_BLOCK_BYTES: usize = 1 << 20;
/// Beyond this, a script's pages go back to the kernel.
const KEPT_BYTES: usize = 4 << 20;

/// Of every block.
pub(super) const ALIGNMENT: usize = 16;
/// Sizes are rounded up to 16 bytes as far as this, and beyond it to a quarter of a power of two.
const FINE_BYTES: usize = 1024;
const CLASSES: usize = 160;

#[derive(Clone)]
struct Books {
    /// The offset of the first byte that has never been allocated.
    top: usize,
    /// For each class, the offset of its first free block, or 0. Each starts with that of the next.
    free: [u32; CLASSES],
}

#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C, align(64))]
struct Line([u8; LINE_BYTES]);

pub(super) struct Image {
    books: Books,
    /// The last few bytes may never have been allocated.
    lines: Box<[Line]>,
}

impl Image {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        self.lines.as_bytes()
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        self.lines.as_mut_bytes()
    }

    /// The offsets of its free blocks.
    pub fn free_blocks(&self) -> Vec<Range<usize>> {
        let mut blocks = Vec::new();
        let mut bytes = 0;
        while bytes < self.books.top {
            let class;
            (class, bytes) = class_of(bytes + 1);
            let mut start = self.books.free[class] as usize;
            while start != 0 {
                blocks.push(start..start + bytes);
                let next = self.bytes()[start..].first_chunk().expect("a block has 16 bytes");
                start = u32::from_ne_bytes(*next) as usize;
            }
        }
        blocks
    }
}

pub(super) struct Heap {
    base: *mut u8,
    books: Books,
    /// The sum and the largest of the blocks that were asked for, and whether any was refused.
    pub allocated_bytes: u64,
    pub largest_bytes: usize,
    has_refused: bool,
    /// Those of the blocks that have been allocated since the last restore.
    pub allocated_lines: Lines,
}

/// The class of a size above 0, and the size of its blocks.
fn class_of(bytes: usize) -> (usize, usize) {
    if bytes <= FINE_BYTES {
        return (bytes.div_ceil(16), bytes.next_multiple_of(16));
    }
    let shift = (bytes - 1).ilog2() as usize - 2;
    let quarters = ((bytes - 1) >> shift) + 1;
    (FINE_BYTES / 16 + 4 * (shift - 8) + quarters - 4, quarters << shift)
}

/// The size of the block that holds `bytes`, which is above 0.
pub(super) fn block_bytes(bytes: usize) -> usize {
    class_of(bytes).1
}

impl Heap {
    /// A replica that cannot map it could not give the others' replies, so it stops as on any lack of memory.
    pub fn new() -> Heap {
        let map = |multiple: usize| {
            let wanted = ptr::without_provenance_mut(multiple << 32);
            let flags = libc::MAP_PRIVATE
                | libc::MAP_ANONYMOUS
                | libc::MAP_NORESERVE
                | libc::MAP_FIXED_NOREPLACE;
            // SAFETY: with this flag the call fails rather than replace a mapping.
            let got = unsafe {
                libc::mmap(wanted, RESERVED_BYTES, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0)
            };
            (got == wanted).then_some(got.cast())
        };
        let base = (16..4096).find_map(map).expect("Lua needs 512 MiB of address space");
        let books = Books { top: 16, free: [0; CLASSES] };
        Heap {
            base,
            books,
            allocated_bytes: 0,
            largest_bytes: 0,
            has_refused: false,
            allocated_lines: Lines::default(),
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.books.top
    }

    #[inline]
    pub fn is_exhausted(&self) -> bool {
        self.has_refused || self.books.top > LIMIT_BYTES
    }

    fn allocate(&mut self, bytes: usize) -> Option<*mut u8> {
        let (class, block_bytes) = (bytes <= RESERVED_BYTES).then(|| class_of(bytes))?;
        let (free, top) = (self.books.free[class] as usize, self.books.top);
        if free != 0 {
            // SAFETY: a free block lies within the mapping, is aligned, and starts with the next offset.
            self.books.free[class] = unsafe { self.base.add(free).cast::<u32>().read() };
        } else {
            let limit_bytes =
                if bytes > LARGE_BLOCK_BYTES { REFUSED_BYTES } else { RESERVED_BYTES };
            self.books.top = Some(top + block_bytes).filter(|end| *end <= limit_bytes)?;
        }
        let start = if free == 0 { top } else { free };
        self.allocated_lines.insert(start..start + block_bytes);
        Some(self.base.wrapping_add(start))
    }

    /// As a `lua_Alloc`.
    ///
    /// # Safety
    /// `block` is null with `old_bytes` 0, or a live block of this heap that was asked for with that size.
    pub unsafe fn resize(&mut self, block: *mut u8, old_bytes: usize, new_bytes: usize) -> *mut u8 {
        let mut new = ptr::null_mut();
        if new_bytes > 0 {
            if old_bytes > 0 && class_of(old_bytes) == class_of(new_bytes) {
                return block;
            }
            self.allocated_bytes += new_bytes.min(LIMIT_BYTES) as u64;
            self.largest_bytes = self.largest_bytes.max(new_bytes);
            match self.allocate(new_bytes) {
                Some(fresh) => new = fresh,
                // Lua relies on shrinking to succeed.
                None if new_bytes < old_bytes => return block,
                None => {
                    self.has_refused = true;
                    return new;
                }
            }
        }
        if old_bytes > 0 {
            let first = &mut self.books.free[class_of(old_bytes).0];
            // SAFETY: the two blocks are distinct, and each is at least as long as its size, and 16 bytes.
            unsafe {
                if new_bytes > 0 {
                    ptr::copy_nonoverlapping(block, new, old_bytes.min(new_bytes));
                }
                block
                    .cast::<u32>()
                    .write(std::mem::replace(first, (block.addr() - self.base.addr()) as u32));
            }
        }
        new
    }

    /// All lines that have an allocated or a freed block.
    ///
    /// # Safety
    /// No Lua call is made while the slice lives.
    pub unsafe fn memory(&self) -> &[u8] {
        // SAFETY: all of the mapping is readable, and holds some value. Only Lua writes to it without `&mut self`.
        unsafe {
            std::slice::from_raw_parts(self.base, self.books.top.next_multiple_of(LINE_BYTES))
        }
    }

    pub fn save(&self) -> Image {
        // SAFETY: the slice is copied at once.
        let lines = <[Line]>::ref_from_bytes(unsafe { self.memory() }).expect("it is whole lines");
        Image { books: self.books.clone(), lines: lines.into() }
    }

    pub fn trim(&mut self) {
        if self.books.top > KEPT_BYTES {
            // SAFETY: the range lies within the mapping. Nothing is read from it before the next restore.
            unsafe {
                libc::madvise(
                    self.base.add(KEPT_BYTES).cast(),
                    self.books.top - KEPT_BYTES,
                    libc::MADV_DONTNEED,
                )
            };
        }
    }

    /// Copies the `stale` lines of `image`, and all of it from the byte `tail` on.
    ///
    /// # Safety
    /// `image` is of this heap, whose other lines equal those of the image. No Lua call is under way.
    pub unsafe fn restore(&mut self, image: &Image, stale: &Lines, tail: usize) {
        let lines = &image.lines[..];
        // SAFETY: the image was copied from this very range, and nothing else refers to it now.
        let memory =
            unsafe { std::slice::from_raw_parts_mut(self.base.cast::<Line>(), lines.len()) };
        let tail = if stale.is_all() { 0 } else { (tail / LINE_BYTES).min(COVERED_LINES) };
        stale.for_each_below(tail, |line| memory[line] = lines[line]);
        memory[tail..].copy_from_slice(&lines[tail..]);
        debug_assert!(
            memory.as_bytes() == image.bytes(),
            "Lua has written to a line that counts as constant"
        );
        self.books.clone_from(&image.books);
        self.allocated_bytes = 0;
        self.largest_bytes = 0;
        self.has_refused = false;
        self.allocated_lines = Lines::default();
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        // SAFETY: the interpreter owns nothing outside the mapping, and ends with it.
        unsafe { libc::munmap(self.base.cast(), RESERVED_BYTES) };
    }
}

#[test]
fn each_class_has_one_size_that_holds_its_blocks() {
    let mut sizes = [0; CLASSES];
    for bytes in (1..70_000).chain([RESERVED_BYTES - 1, RESERVED_BYTES]) {
        let (class, block_bytes) = class_of(bytes);
        assert!(block_bytes >= bytes && block_bytes.is_multiple_of(16));
        assert!([0, block_bytes].contains(&std::mem::replace(&mut sizes[class], block_bytes)));
    }
}
