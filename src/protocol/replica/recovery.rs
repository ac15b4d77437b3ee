//! Notices a vertex that others depend on and that nobody gets chosen, and has its column settled.

use bpaxos_wire::ids::{Ballot, Column, Instance, Role};
use bpaxos_wire::message::{Heartbeat, Settle};

use super::graph::Graph;
use crate::protocol::support::peers::Peers;
use crate::protocol::support::retry::Retry;
use crate::protocol::{Config, Event, Micros, NEVER, Outbox};

struct Watch {
    /// The highest ballot heard of. Its proposer holds the column.
    ballot: Ballot,
    /// The count that has been awaited since `since`.
    awaited: u64,
    since: Micros,
    asked: Option<u8>,
    has_answered: bool,
    retry: Retry,
}

pub(super) struct Recovery {
    replica: u8,
    watches: Vec<Watch>,
    proposers: Peers,
}

impl Recovery {
    pub fn new(me: Instance, config: &Config) -> Recovery {
        let watch = |_| Watch {
            ballot: Ballot::default(),
            awaited: 0,
            since: 0,
            asked: None,
            has_answered: false,
            retry: Retry::new(config.timing.retry_us),
        };
        Recovery {
            replica: me.index,
            watches: (0..config.columns()).map(watch).collect(),
            proposers: Peers::new(config, me, Role::Proposer, 1),
        }
    }

    pub fn on_link(&mut self, peer: Instance, is_up: bool) {
        self.proposers.on_link(peer, is_up);
    }

    pub fn on_heartbeat(&mut self, proposer: u8, heartbeat: &Heartbeat) {
        let watch = &mut self.watches[heartbeat.column.position()];
        if heartbeat.ballot.proposer() == proposer {
            watch.ballot = watch.ballot.max(heartbeat.ballot);
        }
        watch.has_answered |= watch.asked == Some(proposer);
        self.proposers.heard(proposer);
    }

    /// `chosen` is how much of each column is known to be chosen.
    pub fn end_turn(
        &mut self,
        graph: &Graph,
        chosen: &[u64],
        config: &Config,
        now: Micros,
        out: &mut Outbox,
    ) -> Micros {
        self.proposers.pardon(now);
        let mut due = NEVER;
        for (column, watch) in self.watches.iter_mut().enumerate() {
            if chosen[column] >= watch.awaited {
                (watch.awaited, watch.since, watch.asked) = (graph.wanted(column), now, None);
                watch.retry.reset();
            }
            if chosen[column] >= watch.awaited {
                continue;
            } else if now < watch.since + config.timing.recovery_us {
                // Short sleeps let the host leave out time in which the whole machine stood still.
                due = due.min(now + config.timing.progress_us);
                continue;
            }
            if watch.retry.poll(true, now) || watch.asked.is_none() {
                match watch.asked {
                    None => out.count(Event::SettleAsked),
                    Some(_) if watch.has_answered && !watch.retry.is_hopeless() => {}
                    Some(asked) => self.proposers.suspect(1 << asked, now),
                }
                let holder = watch.ballot.proposer();
                let is_held =
                    watch.ballot != Ballot::default() && self.proposers.is_trusted(holder);
                let proposer = if is_held { holder } else { self.proposers.one() };
                (watch.asked, watch.has_answered) = (Some(proposer), false);
                let end = graph.wanted(column).into();
                let settle = Settle { column: Column::new(column as u8), end };
                out.send(self.replica, proposer, &settle, &[]);
            }
            due = due.min(watch.retry.due());
        }
        due
    }
}
