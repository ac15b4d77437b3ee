//! Notices a vertex that others depend on and that nobody gets chosen, and has its column settled.

use bpaxos_wire::ids::{Ballot, Column, Instance, Role};
use bpaxos_wire::message::{Heartbeat, Orphaned, Settle};

use super::graph::Graph;
use crate::protocol::support::peers::Peers;
use crate::protocol::support::retry::Retry;
use crate::protocol::{Config, Delays, Event, Micros, NEVER, Outbox};

struct Watch {
    /// The highest ballot heard of. Its proposer holds the column.
    ballot: Ballot,
    /// The count that has been awaited since `since`.
    awaited: u64,
    since: Micros,
    asked: Option<u8>,
    has_answered: bool,
    /// The proposer that has been told that the column's leader is missing.
    warned: Option<u8>,
    retry: Retry,
}

pub(super) struct Recovery {
    replica: u8,
    watches: Vec<Watch>,
    proposers: Peers,
    leaders: Peers,
    patience_us: Micros,
}

impl Watch {
    /// The column's holder, or else any that can be trusted.
    fn proposer(&self, proposers: &Peers) -> u8 {
        let holder = self.ballot.proposer();
        let is_held = self.ballot != Ballot::default() && proposers.is_trusted(holder);
        if is_held { holder } else { proposers.one() }
    }
}

impl Recovery {
    pub fn new(me: Instance, config: &Config) -> Recovery {
        let watch = |_| Watch {
            ballot: Ballot::default(),
            awaited: 0,
            since: 0,
            asked: None,
            has_answered: false,
            warned: None,
            retry: Retry::new(config.timing.retry_us),
        };
        Recovery {
            replica: me.index,
            watches: (0..config.columns()).map(watch).collect(),
            proposers: Peers::new(config, me, Role::Proposer, 1),
            leaders: Peers::new(config, me, Role::Leader, 1),
            patience_us: config.timing.recovery_us,
        }
    }

    pub fn on_link(&mut self, peer: Instance, is_up: bool) {
        self.proposers.on_link(peer, is_up);
        self.leaders.on_link(peer, is_up);
    }

    pub fn on_delays(&mut self, delays: &Delays, now: Micros) {
        self.patience_us = delays.timing.recovery_us;
        self.proposers.on_delays(delays, now);
        self.leaders.on_delays(delays, now);
        self.watches.iter_mut().for_each(|watch| watch.retry.set_wait(delays.timing.retry_us));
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
                watch.warned = None;
                watch.retry.reset();
            }
            if chosen[column] >= watch.awaited {
                continue;
            }
            let (column, end) = (Column::new(column as u8), graph.wanted(column).into());
            if now < watch.since + self.patience_us {
                // A leader that is gone will not finish its vertices, so there is no use in waiting.
                if config.has_short_paths() && self.leaders.missing() >> column.leader & 1 == 1 {
                    let proposer = watch.proposer(&self.proposers);
                    if watch.warned.replace(proposer) != Some(proposer) {
                        out.send(self.replica, proposer, &Orphaned { column, end }, &[]);
                    }
                }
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
                let proposer = watch.proposer(&self.proposers);
                (watch.asked, watch.has_answered) = (Some(proposer), false);
                out.send(self.replica, proposer, &Settle { column, end }, &[]);
            }
            due = due.min(watch.retry.due());
        }
        due
    }
}
