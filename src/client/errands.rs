//! Requests outside sessions: opens, barriers, and pings that test the cluster or one leader.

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

struct Errand {
    purpose: Purpose,
    body: Vec<u8>,
    /// Through which leader it last went, and when.
    sent: Option<(u8, Micros)>,
    tries: u8,
}

#[derive(Default)]
pub(super) struct Errands {
    by_token: BTreeMap<u64, Errand>,
    last_token: u64,
}

impl Errands {
    pub fn is_empty(&self) -> bool {
        self.by_token.is_empty()
    }

    pub fn add(&mut self, purpose: Purpose, body: &[u8]) {
        self.last_token += 1;
        self.by_token
            .insert(self.last_token, Errand { purpose, body: body.to_vec(), sent: None, tries: 0 });
    }

    /// When the one that has waited longest was last sent. A probe may wait for good, and does not count.
    pub fn waiting_since(&self) -> Option<Micros> {
        let awaited =
            self.by_token.values().filter(|errand| !matches!(errand.purpose, Purpose::Probe(_)));
        awaited.filter_map(|errand| Some(errand.sent?.1)).min()
    }

    pub fn finish(&mut self, token: u64) -> Option<Purpose> {
        self.by_token.remove(&token).map(|errand| errand.purpose)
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
        self.by_token.retain(|&token, errand| {
            let (operation, deadline, tag) = match errand.purpose {
                Purpose::Open(_) => (operation::OPEN, NEVER, 0),
                Purpose::Probe(leader) if dispatch.suspected >> leader & 1 == 0 => return false,
                Purpose::Probe(_) => (operation::PING, NEVER, 0),
                Purpose::Call { operation, tag, deadline } => (operation, deadline, tag),
            };
            if now >= deadline {
                fail(tag, errand.sent.map_or(ClientError::NotSent, |_| ClientError::TimedOut));
                return false;
            }
            let is_late = errand.sent.is_some_and(|(_, at)| now >= at + pace.wait_us(errand.tries));
            let is_due = is_late || errand.sent.is_none_or(|(leader, _)| urgent >> leader & 1 == 1);
            if is_due && dispatch.is_connected() {
                let last = errand.sent.map(|(leader, _)| leader).filter(|_| is_late);
                late |= last.map_or(0, |leader| 1 << leader);
                errand.tries = if is_late { errand.tries.saturating_add(1) } else { 0 };
                let leader = match errand.purpose {
                    Purpose::Probe(leader) => leader,
                    _ => dispatch.pick_again(last),
                };
                let (sequence, length) = (token.into(), (errand.body.len() as u32).into());
                let request = Request { sequence, length, operation, ..Request::default() };
                dispatch.send(leader, request, &errand.body, errand.sent.is_some());
                errand.sent = Some((leader, now));
            }
            true
        });
        late
    }
}
