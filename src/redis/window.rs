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

    pub fn waiting_count(&self) -> usize {
        self.waiting.len()
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Starts the wait of every script anew.
    pub fn excuse(&mut self, now_us: u64) {
        self.excused_at_us = now_us;
    }

    pub fn next(&mut self, now_us: u64) -> Option<Next> {
        let &(key, since_us) = self.waiting.front()?;
        let deadline_us = since_us.max(self.excused_at_us) + DEADLINE_US;
        let next = if now_us >= deadline_us {
            Next::Fail(key)
        } else if self.script_bytes.max(self.scripts * self.expected_bytes) < WINDOW_BYTES {
            Next::Send(key, deadline_us)
        } else {
            return None;
        };
        self.waiting.pop_front();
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
    assert!(window.next(10 * DEADLINE_US).is_none());
    window.on_ended(WINDOW_BYTES, Some(5));
    let next = window.next(10 * DEADLINE_US);
    assert!(matches!(next, Some(Next::Send(0, deadline_us)) if deadline_us == 11 * DEADLINE_US));
    assert!(matches!(window.next(11 * DEADLINE_US), Some(Next::Fail(1))));
}
