//! Gives the allocator's free memory back to the kernel.

/// glibc keeps what is freed in the middle of an arena until it is asked. The call takes each
/// arena's lock in turn, for a time that grows with its free chunks, so make it rarely.
pub(crate) fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, is thread-safe, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
