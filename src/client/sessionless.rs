//! Requests outside sessions: opens, barriers, and pings that test the cluster or one leader.
//!
//! Each is sent again until it has a reply, its deadline passes, or (for a probe) its leader is no
//! longer suspected. So the cluster may see one more than once.

use std::collections::BTreeMap;

use bpaxos_wire::request::{Request, operation};

use super::dispatch::Dispatch;
use super::pace::Pace;
use super::progress::Progress;
use super::{ClientError, Session};
use crate::protocol::Micros;

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Open(Session),
    /// Its reply shows that a suspected leader works again.
    Probe(u8),
    /// A request of the caller's.
    Call {
        operation: u8,
        tag: u64,
        deadline: Micros,
    },
}

/// The last time that a request was sent.
#[derive(Clone, Copy)]
pub(super) struct Attempt {
    pub leader: u8,
    pub sent_at: Micros,
    /// When it last made [progress](super::progress).
    progress_at: Micros,
}

struct Pending {
    purpose: Purpose,
    body: Vec<u8>,
    attempt: Option<Attempt>,
    tries: u8,
    is_resent: bool,
    /// Whether it counts among [`SessionlessRequests::opens`].
    is_in_window: bool,
}

#[derive(Default)]
pub(super) struct SessionlessRequests {
    by_token: BTreeMap<u64, Pending>,
    last_token: u64,
    /// The opens in flight, which take up room in the window as commands do.
    pub opens: usize,
    /// How many opens have been sent more than once.
    pub resent_opens: u64,
}

impl Pending {
    fn new(purpose: Purpose, body: &[u8]) -> Pending {
        let is_in_window = matches!(purpose, Purpose::Open(_));
        let body = body.to_vec();
        Pending { purpose, body, attempt: None, tries: 0, is_resent: false, is_in_window }
    }

    fn send(&mut self, token: u64, leader: u8, dispatch: &mut Dispatch, now: Micros) {
        let operation = match self.purpose {
            Purpose::Open(_) => operation::OPEN,
            Purpose::Probe(_) => operation::PING,
            Purpose::Call { operation, .. } => operation,
        };
        let length = (self.body.len() as u32).into();
        let request = Request { sequence: token.into(), length, operation, ..Request::default() };
        self.is_resent = self.attempt.is_some();
        dispatch.send(leader, request, &self.body, self.is_resent);
        self.attempt = Some(Attempt { leader, sent_at: now, progress_at: now });
    }
}

impl SessionlessRequests {
    pub fn is_empty(&self) -> bool {
        self.by_token.is_empty()
    }

    /// The next sweep sends it.
    pub fn add(&mut self, purpose: Purpose, body: &[u8]) {
        self.last_token += 1;
        self.by_token.insert(self.last_token, Pending::new(purpose, body));
    }

    /// Sends an open at once. `dispatch` has to be connected.
    pub fn open(&mut self, session: Session, dispatch: &mut Dispatch, now: Micros) {
        let mut pending = Pending::new(Purpose::Open(session), &[]);
        self.last_token += 1;
        pending.send(self.last_token, dispatch.pick(), dispatch, now);
        self.by_token.insert(self.last_token, pending);
        self.opens += 1;
    }

    /// When the one that has waited longest was last sent. A probe may wait for good, and does not count.
    pub fn waiting_since(&self) -> Option<Micros> {
        let awaited =
            self.by_token.values().filter(|pending| !matches!(pending.purpose, Purpose::Probe(_)));
        awaited.filter_map(|pending| Some(pending.attempt?.sent_at)).min()
    }

    pub fn finish(&mut self, token: u64) -> Option<(Purpose, Option<Attempt>)> {
        let pending = self.by_token.remove(&token)?;
        self.opens -= usize::from(pending.is_in_window);
        Some((pending.purpose, pending.attempt))
    }

    /// An open that has found the table full stays pending, and is tried again. That can take long, so it
    /// leaves its room in the window to the sessions that are open.
    pub fn on_refused(&mut self, token: u64) {
        if let Some(pending) = self.by_token.get_mut(&token) {
            self.opens -= usize::from(std::mem::take(&mut pending.is_in_window));
        }
    }

    /// Sends what is new, late, or went through a leader in `urgent`. Fails calls that are overdue.
    /// Returns the mask of the leaders that were late.
    pub fn sweep(
        &mut self,
        dispatch: &mut Dispatch,
        pace: &Pace,
        progress: &Progress,
        urgent: u64,
        now: Micros,
        mut fail: impl FnMut(u64, ClientError),
    ) -> u64 {
        let mut late = 0;
        self.by_token.retain(|&token, pending| {
            match pending.purpose {
                Purpose::Probe(leader) if dispatch.suspected >> leader & 1 == 0 => return false,
                Purpose::Call { tag, deadline, .. } if now >= deadline => {
                    fail(
                        tag,
                        pending.attempt.map_or(ClientError::NotSent, |_| ClientError::TimedOut),
                    );
                    return false;
                }
                _ => {}
            }
            let mut late_leader = None;
            if let Some(Attempt { leader, sent_at, progress_at }) = &mut pending.attempt {
                if progress.stalled_us(*leader, *sent_at, progress_at, now)
                    >= pace.wait_us(pending.tries)
                {
                    late_leader = Some(*leader);
                } else if urgent >> *leader & 1 == 0 {
                    return true;
                }
            }
            if dispatch.is_connected() {
                late |= late_leader.map_or(0, |leader| 1 << leader);
                pending.tries = late_leader.map_or(0, |_| pending.tries.saturating_add(1));
                let leader = match pending.purpose {
                    Purpose::Probe(leader) => leader,
                    _ => dispatch.pick_again(late_leader),
                };
                let is_first_repeat = pending.attempt.is_some() && !pending.is_resent;
                self.resent_opens +=
                    u64::from(is_first_repeat && matches!(pending.purpose, Purpose::Open(_)));
                pending.send(token, leader, dispatch, now);
            }
            true
        });
        late
    }
}
