//! The provided buffers that multishot receives fill.
//!
//! A buffer belongs to the kernel from the moment that it is offered until a completion names it.

use std::alloc::{self, Layout};
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

pub(super) const GROUP: u16 = 0;
const COUNT: u16 = 64;
const BUFFER_BYTES: usize = 64 << 10;

/// The ring takes a whole page, of the largest size in use.
const RING_BYTES: usize = 64 << 10;
const LAYOUT: Layout =
    match Layout::from_size_align(RING_BYTES + COUNT as usize * BUFFER_BYTES, RING_BYTES) {
        Ok(layout) => layout,
        Err(_) => panic!("the alignment is a power of two"),
    };

/// The ring of entries, and then the buffers.
pub(super) struct Buffers {
    memory: NonNull<u8>,
    tail: u16,
}

impl Buffers {
    /// # Safety
    /// The result may be dropped only when `ring` has no receive under way and will start none.
    pub unsafe fn register(ring: &IoUring) -> io::Result<Buffers> {
        // SAFETY: the layout's size is not zero.
        let memory =
            NonNull::new(unsafe { alloc::alloc(LAYOUT) }).ok_or(io::ErrorKind::OutOfMemory)?;
        let mut buffers = Buffers { memory, tail: 0 };
        // SAFETY: the allocation starts with `RING_BYTES` bytes, and nothing else refers to them.
        unsafe { memory.write_bytes(0, RING_BYTES) };
        let address = memory.as_ptr() as u64;
        // SAFETY: the ring is page-aligned and holds `COUNT` entries. The caller keeps it alive for
        // as long as the kernel may use it.
        unsafe { ring.submitter().register_buf_ring_with_flags(address, COUNT, GROUP, 0)? };
        (0..COUNT).for_each(|id| buffers.offer(id));
        Ok(buffers)
    }

    fn start(&self, id: u16) -> *mut u8 {
        assert!(id < COUNT);
        self.memory.as_ptr().wrapping_add(RING_BYTES + usize::from(id) * BUFFER_BYTES)
    }

    /// # Safety
    /// A completion must have named this buffer and length, and it must not be offered again yet.
    pub unsafe fn filled(&self, id: u16, length: usize) -> &[u8] {
        assert!(length <= BUFFER_BYTES);
        // SAFETY: the range is inside the allocation. The kernel has written it and has let go.
        unsafe { std::slice::from_raw_parts(self.start(id), length) }
    }

    pub fn offer(&mut self, id: u16) {
        let entries = self.memory.cast::<BufRingEntry>().as_ptr();
        // SAFETY: the entry is inside the zeroed ring. At most `COUNT` buffers are on offer, so the
        // kernel is done with this entry, and it only ever reads the ring.
        let entry = unsafe { &mut *entries.add(usize::from(self.tail % COUNT)) };
        entry.set_addr(self.start(id) as u64);
        entry.set_len(BUFFER_BYTES as u32);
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
        unsafe { alloc::dealloc(self.memory.as_ptr(), LAYOUT) };
    }
}
