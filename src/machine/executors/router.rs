//! Marks commands with the part of the state that they touch.

use std::ops::Range;

use bpaxos_wire::bytes::append;

use super::buffers::{Commands, Span};
use crate::machine::{StateMachine, Time};

/// A job takes no more commands once it has this many pieces, or bytes.
const JOB_PIECES: usize = 8192;
const JOB_BYTES: usize = 1 << 20;

/// In an entry of [`Pieces::order`]: the bits that name the part.
pub(super) const PART: u8 = 0x3f;
/// The piece is not just its command, and so has bytes of its own.
const IS_MADE: u8 = 0x40;
/// It belongs to the same command as the piece before.
pub(super) const CONTINUES: u8 = 0x80;

/// What the parts have to apply in one job, in the order of the commands. All executors read it, and each
/// picks out its own pieces. That leaves the least to do for the replica's thread.
#[derive(Default)]
pub(super) struct Pieces {
    pub bytes: Vec<u8>,
    pub spans: Vec<Span>,
    /// For each piece, its part and its flags.
    pub order: Vec<u8>,
    /// The mask of the parts that have any.
    pub parts: u64,
    /// How many commands they are of.
    pub commands: usize,
    /// Whether one of them may bring the next deadline nearer.
    pub sets_deadlines: bool,
    pub time: Time,
}

/// Sends a command to the parts of a state that has been split. See [`StateMachine::route_command`].
pub struct Router {
    /// For each group, its part.
    owners: [u8; Router::GROUPS],
    /// Those of the job that is being put together. It has bytes and spans only for pieces that were made.
    pieces: Pieces,
    /// The address and the length of the current command.
    command: (usize, usize),
    /// [`CONTINUES`] once that has a piece, and else 0.
    continues: u8,
}

impl std::fmt::Debug for Router {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Router").field("owners", &self.owners).finish_non_exhaustive()
    }
}

impl Router {
    /// A state that splits divides its keys into this many *groups*, of about equal load. Each part gets a
    /// range of them.
    pub const GROUPS: usize = 64;

    /// Part n has the groups in `ranges[n]`.
    pub(super) fn new(ranges: &[Range<usize>]) -> Router {
        let mut router =
            Router { owners: [0; _], pieces: Pieces::default(), command: (0, 0), continues: 0 };
        router.assign(ranges);
        router
    }

    pub(super) fn assign(&mut self, ranges: &[Range<usize>]) {
        for (part, range) in (0..).zip(ranges) {
            self.owners[range.clone()].fill(part);
        }
    }

    /// The part that has `group` just now. It may differ on other replicas, and after the next rejoining. A
    /// command may touch all groups of the part that it is sent to.
    #[inline(always)]
    pub fn part_of(&self, group: usize) -> usize {
        self.owners[group % Router::GROUPS].into()
    }

    /// Has the part with `group` apply the command that is `slices` joined together. Groups count modulo
    /// [`Router::GROUPS`], so a hash will do.
    ///
    /// Usually that is the very command that is being routed. It can also be one of several pieces, whose
    /// replies [`StateMachine::join_replies`] puts together.
    #[inline(always)]
    pub fn send(&mut self, group: usize, slices: &[&[u8]]) {
        self.pieces.sets_deadlines = true;
        self.send_without_deadline(group, slices);
    }

    /// Like [`Router::send`], for a command that cannot make [`StateMachine::next_deadline_us`] any
    /// earlier. The replica then knows that nothing is due without waiting for that command. It matters
    /// only to a machine that keeps time.
    #[inline(always)]
    pub fn send_without_deadline(&mut self, group: usize, slices: &[&[u8]]) {
        let mut entry = self.part_of(group) as u8 | self.continues;
        if !matches!(slices, [only] if (only.as_ptr().addr(), only.len()) == self.command) {
            let Pieces { bytes, spans, .. } = &mut self.pieces;
            let start = bytes.len();
            slices.iter().for_each(|slice| append(bytes, slice));
            spans.push(Span::new(start, bytes.len() - start));
            entry |= IS_MADE;
        }
        self.pieces.order.push(entry);
        self.continues = CONTINUES;
    }

    /// Routes the first of `commands`, up to one that needs the whole state. Returns how many.
    pub(in crate::machine) fn route<M: StateMachine>(
        &mut self,
        machine: &mut M,
        commands: Commands<'_>,
    ) -> usize {
        let commands = commands.first_within(JOB_BYTES);
        for (count, command) in commands.iter().enumerate() {
            if self.pieces.order.len() >= JOB_PIECES {
                return count;
            }
            self.command = (command.as_ptr().addr(), command.len());
            self.continues = 0;
            machine.route_command(command, self);
            if self.continues == 0 {
                return count;
            }
        }
        commands.spans.len()
    }

    /// Ends the job of the `routed` commands, and writes it to the buffers of `spare`. Other cores have read
    /// those, so writing them piece by piece would wait at every cache line. Long copies do not.
    pub(super) fn take_job(
        &mut self,
        (routed, time): (Commands<'_>, Time),
        spare: Pieces,
    ) -> Pieces {
        let Pieces { mut bytes, mut spans, mut order, .. } = spare;
        let made = &self.pieces;
        order.clone_from(&made.order);
        bytes.clone_from(&made.bytes);
        spans.clear();
        if made.spans.len() == order.len() {
            spans.extend_from_slice(&made.spans);
        } else if made.spans.is_empty() && order.len() == routed.spans.len() {
            spans.extend(routed.copy_to(&mut bytes));
        } else {
            let (mut whole, mut made) = (routed.copy_to(&mut bytes), made.spans.iter().copied());
            let mut command = None;
            for entry in &order {
                if entry & CONTINUES == 0 {
                    command = whole.next();
                }
                spans.extend(if entry & IS_MADE == 0 { command } else { made.next() });
            }
        }
        let parts = order.iter().fold(0, |parts, entry| parts | 1 << (entry & PART));
        let (commands, sets_deadlines) = (routed.spans.len(), self.pieces.sets_deadlines);
        self.clear();
        Pieces { bytes, spans, order, parts, commands, sets_deadlines, time }
    }

    pub(super) fn clear(&mut self) {
        let Pieces { bytes, spans, order, sets_deadlines, .. } = &mut self.pieces;
        bytes.clear();
        bytes.shrink_to(2 * JOB_BYTES);
        spans.clear();
        order.clear();
        *sets_deadlines = false;
    }
}

/// Shares the groups out among `count` parts. If the first `is_the_replicas_thread`, that gets fewer, as it
/// has the work of routing and answering too. That is about 0.3 of the work of applying the store's sets.
pub(super) fn share_groups(count: usize, is_the_replicas_thread: bool) -> Vec<Range<usize>> {
    let other_work = if is_the_replicas_thread { Router::GROUPS * 3 / 10 } else { 0 };
    let first = ((Router::GROUPS + other_work) / count).saturating_sub(other_work).max(1);
    let end = |part: usize| first + (Router::GROUPS - first) * part / (count - 1).max(1);
    std::iter::once(0..first).chain((1..count).map(|part| end(part - 1)..end(part))).collect()
}

#[test]
fn every_group_has_one_part_and_every_part_some_groups() {
    for (count, is_shared) in (1..=Router::GROUPS).flat_map(|count| [(count, false), (count, true)])
    {
        let ranges = share_groups(count, is_shared);
        assert!(ranges.len() == count && ranges.iter().all(|range| !range.is_empty()));
        assert!(ranges.into_iter().flatten().eq(0..Router::GROUPS));
    }
    assert_eq!([share_groups(2, false), share_groups(2, true)], [[0..32, 32..64], [0..22, 22..64]]);
}
