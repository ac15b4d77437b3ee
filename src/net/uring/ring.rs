//! The ring itself, which counts the operations that the kernel still has.

use std::io;
use std::time::Duration;

use io_uring::types::{CancelBuilder, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 4096;

/// What a completion belongs to. It is the low byte of the user data; a token is above it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Operation {
    Receive,
    Send,
    Accept,
    Wake,
    Cancel,
}

impl Operation {
    const ALL: [Operation; 5] = [Self::Receive, Self::Send, Self::Accept, Self::Wake, Self::Cancel];

    fn user_data(self, key: usize) -> u64 {
        (key as u64) << 8 | self as u64
    }
}

pub(super) struct Completion {
    pub operation: Operation,
    pub key: usize,
    pub result: i32,
    pub buffer: Option<u16>,
    /// Whether the operation has ended. A multishot one can end with data.
    pub is_last: bool,
}

pub(super) struct Ring {
    pub inner: IoUring,
    /// Entries that did not fit into the submission queue yet.
    backlog: std::collections::VecDeque<squeue::Entry>,
    under_way: usize,
    enter_flags: EnterFlags,
    /// Whether the last enter left completions behind. From Linux 6.13 on, one makes about 20.
    /// What comes after that enter does not count, as it would cost a quiet turn a second one.
    pub has_more: bool,
    pub system_calls: u64,
}

impl Ring {
    /// Deferred task work needs Linux 6.1, so success also proves multishot receive.
    pub fn new() -> io::Result<Ring> {
        let inner = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)?;
        // A receive is always pending, so every idle moment would count as waiting for a disk.
        // Kernels before 6.15 refuse the flag.
        let mut enter_flags = EnterFlags::empty();
        enter_flags.set(EnterFlags::NO_IOWAIT, inner.params().is_feature_no_iowait());
        Ok(Ring {
            inner,
            backlog: Default::default(),
            under_way: 0,
            enter_flags,
            has_more: false,
            system_calls: 0,
        })
    }

    /// # Safety
    /// Every buffer and descriptor that `entry` names must stay valid until its last completion.
    #[inline]
    pub unsafe fn start(&mut self, operation: Operation, key: usize, entry: squeue::Entry) {
        let entry = entry.user_data(operation.user_data(key));
        self.under_way += 1;
        // SAFETY: the caller's promise.
        if !self.backlog.is_empty() || unsafe { self.inner.submission().push(&entry) }.is_err() {
            self.backlog.push_back(entry);
        }
    }

    pub fn cancel(&mut self, operation: Operation, key: usize) {
        let entry = opcode::AsyncCancel::new(operation.user_data(key)).build();
        // SAFETY: it names no buffer and no descriptor.
        unsafe { self.start(Operation::Cancel, key, entry) };
    }

    /// Submits, and waits for `wanted` completions.
    pub fn enter(&mut self, wanted: usize, timeout: Duration) -> io::Result<()> {
        // A thread that polls needs the kernel only when that has flagged work.
        let queue = self.inner.submission();
        let is_quiet = queue.is_empty() && !queue.taskrun() && !queue.cq_overflow();
        drop(queue);
        if timeout.is_zero() && is_quiet && self.backlog.is_empty() {
            self.has_more = false;
            return Ok(());
        }
        loop {
            let mut queue = self.inner.submission();
            // SAFETY: `start` took the promise for each entry.
            while self.backlog.pop_front_if(|entry| unsafe { queue.push(entry) }.is_ok()).is_some()
            {
            }
            drop(queue);
            let wanted = if self.backlog.is_empty() && !timeout.is_zero() { wanted } else { 0 };
            let timespec = Timespec::from(timeout);
            self.system_calls += 1;
            let arguments = SubmitArgs::new().timespec(&timespec);
            let (submitter, flags) = (self.inner.submitter(), self.enter_flags);
            let result = submitter.submit_with_args_and_flags(wanted, &arguments, flags);
            let queue = self.inner.submission();
            self.has_more = queue.taskrun() || queue.cq_overflow();
            let Err(error) = result else {
                if self.backlog.is_empty() {
                    return Ok(());
                }
                continue;
            };
            return match error.raw_os_error() {
                Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN) => Ok(()),
                _ => Err(error),
            };
        }
    }

    #[inline]
    pub fn next(&mut self) -> Option<Completion> {
        let entry = self.inner.completion().next()?;
        let is_last = !cqueue::more(entry.flags());
        self.under_way -= usize::from(is_last);
        Some(Completion {
            operation: Operation::ALL[usize::from(entry.user_data() as u8)],
            key: (entry.user_data() >> 8) as usize,
            result: entry.result(),
            buffer: cqueue::buffer_select(entry.flags()),
            is_last,
        })
    }

    /// Cancels everything and waits for it to end. Closing a ring would do that only later.
    pub fn quiesce(&mut self, mut on_completion: impl FnMut(Completion)) -> io::Result<()> {
        while self.under_way > 0 {
            let entry = opcode::AsyncCancel2::new(CancelBuilder::any()).build();
            // SAFETY: it names no buffer and no descriptor.
            unsafe { self.start(Operation::Cancel, 0, entry) };
            self.enter(self.under_way, Duration::from_millis(100))?;
            std::iter::from_fn(|| self.next()).for_each(&mut on_completion);
        }
        Ok(())
    }
}
