//! Refuses what a client has sent behind a command that failed.
//!
//! A client may send a whole pipeline again if its first reply says that nothing ran, so the rest
//! must not run either. Nothing marks the end of a pipeline. But while the error is held back, no
//! request can be an answer to it. So it is held, and every request refused, until the input is quiet.

use crate::store::resp::Writer;

/// Longer than the 200 ms after which TCP on Linux first sends a lost segment again.
const QUIET_US: u64 = 250_000;

/// A connection that is not quiet after this long gets its errors and is closed.
const PATIENCE_US: u64 = 2_000_000;

const BEHIND: &str = "CLUSTERDOWN not executed: an earlier command of the pipeline failed";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    Holding,
    Answering,
    AnsweringLast,
}

/// The errors that a connection is owed. They are only counted, so any number fits.
pub(super) struct Refusal {
    error: String,
    failed: usize,
    refused: u64,
    stage: Stage,
    /// A `MULTI` has been refused. What is left of its transaction must not run as plain commands.
    pub is_in_multi: bool,
    /// Input has come since the last [`Refusal::review`].
    pub has_heard: bool,
    since_us: Option<u64>,
    heard_at_us: u64,
}

impl Refusal {
    /// The `failed` commands of a script get `error`.
    pub fn new(error: String, failed: usize) -> Refusal {
        Refusal {
            error,
            failed,
            refused: 0,
            stage: Stage::Holding,
            is_in_multi: false,
            has_heard: true,
            since_us: None,
            heard_at_us: 0,
        }
    }

    pub fn is_holding(&self) -> bool {
        self.stage == Stage::Holding
    }

    /// Whether the connection ends after these errors.
    pub fn is_last(&self) -> bool {
        self.stage == Stage::AnsweringLast
    }

    pub fn refuse_one(&mut self) {
        self.refused += 1;
    }

    /// Nothing more can arrive that would run.
    pub fn stop_holding(&mut self) {
        self.stage = Stage::Answering;
    }

    /// Decides whether to go on holding. `has_more` tells whether part of a request has arrived, or
    /// bytes wait unread. While `has_unsent` replies are ahead, the client could not read the error.
    pub fn review(&mut self, now_us: u64, has_unsent: bool, has_more: impl FnOnce() -> bool) {
        let since_us = *self.since_us.get_or_insert(now_us);
        if std::mem::take(&mut self.has_heard) {
            self.heard_at_us = now_us;
        }
        if now_us - self.heard_at_us >= QUIET_US && !self.is_in_multi && !has_more() {
            if !has_unsent {
                self.stage = Stage::Answering;
            }
        } else if now_us - since_us >= PATIENCE_US {
            self.stage = Stage::AnsweringLast;
        }
    }

    /// Writes errors until `out` has `limit_bytes`. Returns whether it has written them all.
    pub fn answer(&mut self, mut out: Writer<'_>, limit_bytes: usize) -> bool {
        while out.bytes.len() < limit_bytes {
            if self.failed > 0 {
                self.failed -= 1;
                out.error(&self.error);
            } else if self.refused > 0 {
                self.refused -= 1;
                out.error(BEHIND);
            } else {
                return true;
            }
        }
        false
    }
}

#[test]
fn errors_are_held_until_the_input_is_quiet_or_patience_ends() {
    use Stage::*;
    // Each review has its time in ms, and whether input came, replies are unsent and more waits.
    let stage_after = |reviews: &[(u64, [u8; 3])]| {
        let mut refusal = Refusal::new(String::new(), 1);
        refusal.review(0, false, || false);
        for &(now_ms, [heard, unsent, more]) in reviews {
            assert!(refusal.is_holding());
            refusal.has_heard = heard == 1;
            refusal.review(now_ms * 1000, unsent == 1, || more == 1);
        }
        refusal.stage
    };
    assert_eq!(stage_after(&[(249, [0, 0, 0]), (250, [0, 0, 0])]), Answering);
    assert_eq!(stage_after(&[(200, [1, 0, 0]), (449, [0, 0, 0])]), Holding);
    assert_eq!(stage_after(&[(1999, [0, 0, 1]), (2000, [0, 0, 1])]), AnsweringLast);
    assert_eq!(stage_after(&[(1900, [1, 0, 0]), (2000, [1, 0, 0])]), AnsweringLast);
    assert_eq!(stage_after(&[(9000, [0, 1, 0]), (9010, [0, 0, 0])]), Answering);
}
