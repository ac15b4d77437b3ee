//! Shares the provided buffers among the sockets.
//!
//! A socket receives into large buffers until they run out. Then one with short messages moves to
//! the small ones, of which there are many, and moves back when it fills one. A socket that found no
//! buffer waits in a queue: starting all of them again at once would fail most of them again.

use std::collections::VecDeque;

use super::buffers::Size;
use crate::net::Token;

/// The end of a long message is short too, so it takes this many short ones in a row to tell.
const SHORT_RECEIVES: u8 = 4;

/// One socket's use of the buffers.
#[derive(Default)]
pub(super) struct Intake {
    /// What the receive that is under way takes.
    pub size: Size,
    next_size: Size,
    /// How many more short receives show that its messages are short.
    doubt: u8,
    /// It is in the queue of the [`Starved`].
    pub is_starved: bool,
    /// It has been through that queue, and has received nothing since.
    is_owed: bool,
}

impl Intake {
    /// The group of buffers for a new receive.
    pub fn start(&mut self) -> u16 {
        self.size = self.next_size;
        self.size as u16
    }

    /// Returns whether the receive should make way for one with large buffers.
    #[inline]
    pub fn on_received(&mut self, bytes: usize) -> bool {
        self.is_owed = false;
        if bytes < Size::Small.bytes() {
            self.doubt = self.doubt.saturating_sub(1);
            return false;
        }
        self.doubt = SHORT_RECEIVES;
        std::mem::replace(&mut self.next_size, Size::Large) == Size::Small
    }
}

/// The sockets that found no buffer. It may also name some that have closed since.
#[derive(Default)]
pub(super) struct Starved(VecDeque<(Token, Size)>);

impl Starved {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `sockets` is how many the ring has. While each can have a large buffer, all keep to those.
    pub fn push(&mut self, token: Token, intake: &mut Intake, sockets: usize) {
        if intake.doubt == 0 && sockets > Size::Large.count().into() {
            intake.next_size = Size::Small;
        }
        intake.is_starved = true;
        // One whose buffer went to another keeps its place, so that bulk senders shut nobody out.
        match std::mem::replace(&mut intake.is_owed, true) {
            true => self.0.push_front((token, intake.next_size)),
            false => self.0.push_back((token, intake.next_size)),
        }
    }

    /// The next socket, unless there is no buffer for it after the `taken` of each size.
    pub fn pop(&mut self, taken: &mut [u16; 2]) -> Option<Token> {
        let (token, size) =
            self.0.pop_front_if(|(_, size)| taken[*size as usize] < size.count())?;
        taken[size as usize] += 1;
        Some(token)
    }
}

#[test]
fn a_socket_takes_small_buffers_only_in_a_crowd_and_while_its_messages_are_short() {
    let (mut intake, mut starved) = (Intake::default(), Starved::default());
    let mut size_after_starving = |intake: &mut Intake, sockets| {
        starved.push(0, intake, sockets);
        intake.start();
        intake.size
    };
    assert_eq!(size_after_starving(&mut intake, 64), Size::Large);
    assert_eq!(size_after_starving(&mut intake, 65), Size::Small);
    assert_eq!(
        [1023, 1024, 1024, 5].map(|bytes| intake.on_received(bytes)),
        [false, true, false, false]
    );
    assert_eq!(size_after_starving(&mut intake, 65), Size::Large);
}
