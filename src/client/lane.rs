//! Carries the calls of tasks to the thread of an [`AsyncClient`](super::AsyncClient).
//!
//! What crosses between threads is costly, so it crosses in batches. Each calling thread has a lane of its own,
//! which the client's thread empties once a turn.

use std::sync::Mutex;
use std::task::Waker;

use super::ClientError;
use super::answers::{Answerer, GROUP_CALLS, Ticket, thread_ended};
use crate::net;
use crate::protocol::Micros;
use crate::util::locked;

pub(super) const MAX_CALLS: usize = 65_536;

/// A command of up to this length is copied, so that the thread that has allocated its buffer also frees it.
const COPIED_BYTES: usize = 512;
/// A buffer for those that has grown past this is not used again.
const SPARE_BYTES: usize = 4 << 20;

#[derive(Clone, Copy)]
pub(super) struct Call {
    pub timeout_us: Micros,
    pub is_read: bool,
}

/// Calls in the order in which they were made.
#[derive(Default)]
pub(super) struct Batch {
    /// Each with the length of its command, if that is among the copied.
    calls: Vec<(Call, Option<u16>)>,
    copied: Vec<u8>,
    moved: Vec<Vec<u8>>,
    /// One for each [`GROUP_CALLS`] calls.
    pub groups: Vec<Answerer>,
}

impl Batch {
    pub fn calls(&self) -> impl Iterator<Item = (Call, &[u8])> {
        let (mut copied, mut moved) = (&self.copied[..], self.moved.iter());
        self.calls.iter().map_while(move |&(call, length)| match length {
            Some(length) => Some((call, copied.split_off(..length.into())?)),
            None => Some((call, &moved.next()?[..])),
        })
    }

    pub fn clear(&mut self) {
        self.calls.clear();
        self.copied.clear();
        self.copied.shrink_to(SPARE_BYTES);
        self.moved.clear();
        self.groups.clear();
    }
}

#[derive(Default)]
struct State {
    batch: Batch,
    /// The client's thread is woken for a batch that is longer than this.
    quiet_calls: usize,
    is_closed: bool,
}

/// It has its cache lines to itself.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Lane(Mutex<State>);

impl Lane {
    /// `task` is woken for the answer, and `thread` for the call.
    #[inline]
    pub fn push(
        &self,
        call: Call,
        command: Vec<u8>,
        task: Waker,
        thread: &net::Waker,
    ) -> Result<Ticket, ClientError> {
        let mut state = locked(&self.0);
        let count = state.batch.calls.len();
        if state.is_closed {
            return Err(thread_ended());
        } else if count >= MAX_CALLS {
            return Err(ClientError::Busy);
        }
        let wakes_thread = count == state.quiet_calls;
        let batch = &mut state.batch;
        if command.len() <= COPIED_BYTES {
            batch.calls.push((call, Some(command.len() as u16)));
            bpaxos_wire::bytes::append(&mut batch.copied, &command);
        } else {
            batch.calls.push((call, None));
            batch.moved.push(command);
        }
        if count.is_multiple_of(GROUP_CALLS) {
            // Under a light load the first group stays small.
            batch.groups.push(Answerer::with_capacity(count.clamp(1, GROUP_CALLS)));
        }
        let ticket = batch.groups[count / GROUP_CALLS].add(task);
        drop(state);
        if wakes_thread {
            thread.wake();
        }
        Ok(ticket)
    }

    /// Trades its calls for the `empty` batch. The next `quiet_calls` will not wake the client's thread.
    pub fn take(&self, empty: &mut Batch, quiet_calls: usize) {
        let mut state = locked(&self.0);
        state.quiet_calls = quiet_calls;
        if !state.batch.calls.is_empty() {
            std::mem::swap(&mut state.batch, empty);
        }
    }

    /// Fails its calls, and all later ones.
    pub fn close(&self) {
        let mut state = locked(&self.0);
        state.is_closed = true;
        let batch = std::mem::take(&mut state.batch);
        // The tasks that this wakes may call again at once.
        drop(state);
        drop(batch);
    }
}

#[test]
fn a_lane_keeps_the_order_of_short_and_long_commands_until_it_is_closed() {
    let (lane, thread) = (Lane::default(), net::Waker::new().unwrap());
    let call = Call { timeout_us: 0, is_read: false };
    let push = |command: &Vec<u8>| lane.push(call, command.clone(), Waker::noop().clone(), &thread);
    let commands: Vec<_> = (0..100).map(|byte| vec![byte; usize::from(byte % 7) * 200]).collect();
    commands.iter().for_each(|command| drop(push(command).unwrap()));
    let mut batch = Batch::default();
    lane.take(&mut batch, 0);
    assert!(batch.calls().map(|(_, command)| command).eq(&commands));
    assert_eq!(batch.groups.len(), 2);

    let mut waiting = push(&commands[0]).unwrap();
    lane.close();
    assert_eq!(waiting.poll(Waker::noop()), Err(thread_ended()).into());
    assert_eq!(push(&commands[0]).err(), Some(thread_ended()));
}
