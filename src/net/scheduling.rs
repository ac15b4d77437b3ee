//! How the kernel schedules a thread that runs a reactor.

/// Puts the calling thread under `SCHED_BATCH`, unless it was given a policy of its own.
///
/// Where such threads share a core, one that is woken then lets the sender finish its turn, instead
/// of cutting in after the first send. On a core of its own it makes no difference.
pub(crate) fn finish_turns_undisturbed() {
    // SAFETY: `sched_param` is plain integers, and it outlives the call that reads it.
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            // If it is refused, the thread is only a little slower.
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}
