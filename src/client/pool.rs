//! Puts the commands of many callers on a few sessions, so that they travel as runs.
//!
//! The commands of one turn go to one session, and the next turn's to another that is idle, if there is
//! any. So sessions still move between leaders, and one slow command holds up few others.

use super::core::Core;
use super::{ClientError, Session};
use crate::protocol::Micros;

/// With this much to send, a session gets no more in its turn.
const TURN_BYTES: usize = 256 << 10;

pub(crate) struct SessionPool {
    sessions: Vec<Session>,
    current: usize,
    max_sessions: usize,
    /// With this many commands, a session gets more only if all have as many.
    depth: usize,
}

impl SessionPool {
    pub fn new(max_sessions: usize, depth: usize) -> SessionPool {
        SessionPool { sessions: Vec::new(), current: 0, max_sessions, depth }
    }

    /// Makes all its sessions now, and not only when the others are busy.
    pub fn open_all(&mut self, core: &mut Core) {
        self.sessions.resize_with(self.max_sessions, || core.open());
    }

    /// Like [`Core::submit`], but with no order among the commands.
    #[inline]
    pub fn submit(
        &mut self,
        core: &mut Core,
        command: &[u8],
        tag: u64,
        deadline: Micros,
    ) -> Result<(), ClientError> {
        let is_gathering = self.sessions.get(self.current).is_some_and(|&session| {
            let (held, unsent) = core.load_of(session);
            unsent.count > 0 && held.count < self.depth && unsent.bytes < TURN_BYTES
        });
        if !is_gathering {
            self.move_on(core);
        }
        core.gather(self.sessions[self.current], command, tag, deadline)
    }

    fn move_on(&mut self, core: &mut Core) {
        let held = |at: &usize| core.load_of(self.sessions[*at]).0.count;
        let count = self.sessions.len();
        let in_turn = (self.current + 1..count).chain(0..count.min(self.current + 1));
        let idle = in_turn.clone().find(|at| held(at) == 0);
        let least_busy = || in_turn.min_by_key(held).filter(|_| count == self.max_sessions);
        self.current = idle.or_else(least_busy).unwrap_or(count);
        if self.current == count {
            self.sessions.push(core.open());
        }
    }
}
