//! Requests outside sessions: opens, barriers, and pings that test the cluster or one leader.
//!
//! Each is sent again until it has a reply, its deadline passes, or (for a probe) its leader is no
//! longer suspected. So the cluster may see one more than once.

use std::collections::BTreeMap;

use bpaxos_wire::request::{Request, operation};

use super::dispatch::Dispatch;
use super::pace::Pace;
use super::{ClientError, Session};
use crate::protocol::{Micros, NEVER};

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

struct Pending {
    purpose: Purpose,
    body: Vec<u8>,
    /// Through which leader it last went, and when.
    sent: Option<(u8, Micros)>,
    tries: u8,
}

#[derive(Default)]
pub(super) struct SessionlessRequests {
    by_token: BTreeMap<u64, Pending>,
    last_token: u64,
}

impl SessionlessRequests {
    pub fn is_empty(&self) -> bool {
        self.by_token.is_empty()
    }

    pub fn add(&mut self, purpose: Purpose, body: &[u8]) {
        self.last_token += 1;
        self.by_token.insert(
            self.last_token,
            Pending { purpose, body: body.to_vec(), sent: None, tries: 0 },
        );
    }

    /// When the one that has waited longest was last sent. A probe may wait for good, and does not count.
    pub fn waiting_since(&self) -> Option<Micros> {
        let awaited =
            self.by_token.values().filter(|pending| !matches!(pending.purpose, Purpose::Probe(_)));
        awaited.filter_map(|pending| Some(pending.sent?.1)).min()
    }

    pub fn finish(&mut self, token: u64) -> Option<Purpose> {
        self.by_token.remove(&token).map(|pending| pending.purpose)
    }

    /// Sends what is new, late, or went through a leader in `urgent`. Fails calls that are overdue.
    /// Returns the mask of the leaders that were late.
    pub fn sweep(
        &mut self,
        dispatch: &mut Dispatch,
        pace: &Pace,
        urgent: u64,
        now: Micros,
        mut fail: impl FnMut(u64, ClientError),
    ) -> u64 {
        let mut late = 0;
        self.by_token.retain(|&token, pending| {
            let (operation, deadline, tag) = match pending.purpose {
                Purpose::Open(_) => (operation::OPEN, NEVER, 0),
                Purpose::Probe(leader) if dispatch.suspected >> leader & 1 == 0 => return false,
                Purpose::Probe(_) => (operation::PING, NEVER, 0),
                Purpose::Call { operation, tag, deadline } => (operation, deadline, tag),
            };
            if now >= deadline {
                fail(tag, pending.sent.map_or(ClientError::NotSent, |_| ClientError::TimedOut));
                return false;
            }
            let is_late =
                pending.sent.is_some_and(|(_, at)| now >= at + pace.wait_us(pending.tries));
            let is_due =
                is_late || pending.sent.is_none_or(|(leader, _)| urgent >> leader & 1 == 1);
            if is_due && dispatch.is_connected() {
                let last = pending.sent.map(|(leader, _)| leader).filter(|_| is_late);
                late |= last.map_or(0, |leader| 1 << leader);
                pending.tries = if is_late { pending.tries.saturating_add(1) } else { 0 };
                let leader = match pending.purpose {
                    Purpose::Probe(leader) => leader,
                    _ => dispatch.pick_again(last),
                };
                let (sequence, length) = (token.into(), (pending.body.len() as u32).into());
                let request = Request { sequence, length, operation, ..Request::default() };
                dispatch.send(leader, request, &pending.body, pending.sent.is_some());
                pending.sent = Some((leader, now));
            }
            true
        });
        late
    }
}
