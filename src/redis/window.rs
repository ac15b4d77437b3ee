//! Decides when a script goes to the cluster, and by when it has to be answered.
//!
//! Scripts wait here, oldest first, and not in the native client, where their deadline would run.
//! So waiting behind others fails no script for as long as the cluster answers those others.

use std::collections::VecDeque;

const DEADLINE_US: u64 = 5_000_000;

/// The bytes of scripts, or of expected replies, in flight. The native client sends as much at once.
const WINDOW_BYTES: usize = 8 << 20;

pub(super) enum Next {
    /// The script of this connection is to be sent, with this deadline.
    Send(usize, u64),
    /// The cluster has answered nothing for as long as the script may wait.
    Fail(usize),
}

pub(super) struct Window {
    /// Each connection with the time since which its script waits.
    waiting: VecDeque<(usize, u64)>,
    /// Reads that the native client has no room for yet. They wait apart, so that writes can pass them.
    deferred: VecDeque<(usize, u64)>,
    scripts: usize,
    script_bytes: usize,
    /// The size that the next reply might have. It starts high, and follows recent traffic.
    expected_bytes: usize,
    /// Up to this time, waiting was not the fault of the cluster.
    excused_at_us: u64,
}

impl Default for Window {
    fn default() -> Window {
        Window {
            waiting: VecDeque::new(),
            deferred: VecDeque::new(),
            scripts: 0,
            script_bytes: 0,
            expected_bytes: WINDOW_BYTES / 8,
            excused_at_us: 0,
        }
    }
}

impl Window {
    pub fn push(&mut self, key: usize, now_us: u64) {
        self.waiting.push_back((key, now_us));
    }

    /// Takes back a read that [`Window::next`] has just given out with this deadline.
    pub fn defer(&mut self, key: usize, deadline_us: u64) {
        self.deferred.push_back((key, deadline_us - DEADLINE_US));
    }

    pub fn waiting_count(&self) -> usize {
        self.waiting.len()
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty() || !self.deferred.is_empty()
    }

    /// Starts the wait of every script anew.
    pub fn excuse(&mut self, now_us: u64) {
        self.excused_at_us = now_us;
    }

    pub fn next(&mut self, has_room_for_read: bool, now_us: u64) -> Option<Next> {
        let deadline_of = |since_us: u64| since_us.max(self.excused_at_us) + DEADLINE_US;
        let queue = match self.deferred.front() {
            Some(&(_, since_us)) if has_room_for_read || now_us >= deadline_of(since_us) => {
                &mut self.deferred
            }
            _ => &mut self.waiting,
        };
        let &(key, since_us) = queue.front()?;
        let deadline_us = deadline_of(since_us);
        let next = if now_us >= deadline_us {
            Next::Fail(key)
        } else if self.script_bytes.max(self.scripts * self.expected_bytes) < WINDOW_BYTES {
            Next::Send(key, deadline_us)
        } else {
            return None;
        };
        queue.pop_front();
        Some(next)
    }

    pub fn on_sent(&mut self, script_bytes: usize) {
        self.scripts += 1;
        self.script_bytes += script_bytes;
        self.expected_bytes = self.expected_bytes.max(script_bytes);
    }

    pub fn on_ended(&mut self, script_bytes: usize, reply_bytes: Option<usize>) {
        self.scripts -= 1;
        self.script_bytes -= script_bytes;
        if let Some(bytes) = reply_bytes {
            self.expected_bytes = bytes.max(self.expected_bytes - self.expected_bytes / 16);
        }
    }
}

#[test]
fn a_script_waits_for_as_long_as_others_are_answered_and_no_longer() {
    let mut window = Window::default();
    window.on_sent(WINDOW_BYTES);
    (0..2).for_each(|key| window.push(key, 0));
    window.excuse(10 * DEADLINE_US);
    assert!(window.next(true, 10 * DEADLINE_US).is_none());
    window.on_ended(WINDOW_BYTES, Some(5));
    let next = window.next(true, 10 * DEADLINE_US);
    assert!(matches!(next, Some(Next::Send(0, deadline_us)) if deadline_us == 11 * DEADLINE_US));
    assert!(matches!(window.next(true, 11 * DEADLINE_US), Some(Next::Fail(1))));
}

#[test]
fn a_deferred_read_lets_writes_pass_and_keeps_its_deadline() {
    let mut window = Window::default();
    window.defer(0, DEADLINE_US);
    window.defer(1, DEADLINE_US);
    window.push(2, 7);
    assert!(matches!(window.next(false, 7), Some(Next::Send(2, _))));
    assert!(window.next(false, 7).is_none() && window.has_waiting());
    assert!(matches!(window.next(true, 7), Some(Next::Send(0, DEADLINE_US))));
    assert!(matches!(window.next(false, DEADLINE_US), Some(Next::Fail(1))));
}
