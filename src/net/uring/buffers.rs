//! The provided buffers that multishot receives fill.
//!
//! A buffer belongs to the kernel from the moment that it is offered until a completion names it.

use std::alloc::{self, Layout};
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

/// There is one group of buffers for each size.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Size {
    #[default]
    Large,
    /// These take up memory only once they have been used, which takes many connections.
    Small,
}

impl Size {
    pub const fn count(self) -> u16 {
        match self {
            Size::Large => 64,
            Size::Small => 2048,
        }
    }

    pub const fn bytes(self) -> usize {
        match self {
            Size::Large => 64 << 10,
            Size::Small => 1 << 10,
        }
    }

    fn layout(self) -> Layout {
        Layout::from_size_align(RING_BYTES + usize::from(self.count()) * self.bytes(), RING_BYTES)
            .expect("the alignment is a power of two")
    }
}

/// The ring takes a whole page, of the largest size in use.
const RING_BYTES: usize = 64 << 10;
const _: () = assert!(Size::Small.count() as usize * size_of::<BufRingEntry>() <= RING_BYTES);

/// The ring of entries, and then the buffers.
pub(super) struct Buffers {
    memory: NonNull<u8>,
    size: Size,
    tail: u16,
}

impl Buffers {
    /// # Safety
    /// The result may be dropped only when `ring` has no receive under way and will start none.
    pub unsafe fn register(ring: &IoUring, size: Size) -> io::Result<Buffers> {
        // SAFETY: the layout's size is not zero.
        let memory = NonNull::new(unsafe { alloc::alloc(size.layout()) })
            .ok_or(io::ErrorKind::OutOfMemory)?;
        let mut buffers = Buffers { memory, size, tail: 0 };
        // SAFETY: the allocation starts with `RING_BYTES` bytes, and nothing else refers to them.
        unsafe { memory.write_bytes(0, RING_BYTES) };
        let (address, count) = (memory.as_ptr() as u64, size.count());
        // SAFETY: the ring is page-aligned and holds `count` entries. The caller keeps it alive for
        // as long as the kernel may use it.
        unsafe { ring.submitter().register_buf_ring_with_flags(address, count, size as u16, 0)? };
        (0..count).for_each(|id| buffers.offer(id));
        Ok(buffers)
    }

    fn start(&self, id: u16) -> *mut u8 {
        assert!(id < self.size.count());
        self.memory.as_ptr().wrapping_add(RING_BYTES + usize::from(id) * self.size.bytes())
    }

    /// # Safety
    /// A completion must have named this buffer and length, and it must not be offered again yet.
    pub unsafe fn filled(&self, id: u16, length: usize) -> &[u8] {
        assert!(length <= self.size.bytes());
        // SAFETY: the range is inside the allocation. The kernel has written it and has let go.
        unsafe { std::slice::from_raw_parts(self.start(id), length) }
    }

    pub fn offer(&mut self, id: u16) {
        let entries = self.memory.cast::<BufRingEntry>().as_ptr();
        // SAFETY: the entry is inside the zeroed ring. It has an entry for every buffer, so the
        // kernel is done with this entry, and it only ever reads the ring.
        let entry = unsafe { &mut *entries.add(usize::from(self.tail % self.size.count())) };
        entry.set_addr(self.start(id) as u64);
        entry.set_len(self.size.bytes() as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the tail is an aligned `u16` inside the first entry, which only this thread writes.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }
}

impl Drop for Buffers {
    fn drop(&mut self) {
        // SAFETY: it was allocated with this layout, and by `register`'s contract is out of use.
        unsafe { alloc::dealloc(self.memory.as_ptr(), self.size.layout()) };
    }
}
