//! Fetches chosen vertices that a replica has missed from the acceptors.
//!
//! It asks only for indexes that it knows to be chosen. For those, the highest vote among any quorum
//! is the chosen value, so no ballot is needed and nothing is written.

use bpaxos_wire::ids::{Column, Instance, Role, VertexId};
use bpaxos_wire::message::{Fetch, Fetched};
use bpaxos_wire::request::{Entries, Vote};

use super::graph::Graph;
use crate::protocol::support::peers::Peers;
use crate::protocol::support::retry::Retry;
use crate::protocol::{Config, Delays, Event, Micros, NEVER, Outbox};

struct Page {
    end: u64,
    votes: Vec<u8>,
}

/// One column's request and the answers to it so far.
struct Fetching {
    request: Option<Fetch>,
    asked: u64,
    answered: u64,
    pages: Vec<Page>,
    is_collected: bool,
    retry: Retry,
}

pub(super) struct CatchUp {
    replica: u8,
    quorum: usize,
    columns: Vec<Fetching>,
    acceptors: Peers,
}

impl CatchUp {
    pub fn new(me: Instance, config: &Config) -> CatchUp {
        let idle = |_| Fetching {
            request: None,
            asked: 0,
            answered: 0,
            pages: Vec::new(),
            is_collected: false,
            retry: Retry::new(config.timing.retry_us),
        };
        CatchUp {
            replica: me.index,
            quorum: config.membership.quorum(Role::Acceptor),
            columns: (0..config.columns()).map(idle).collect(),
            acceptors: Peers::quorum(config, me, Role::Acceptor),
        }
    }

    pub fn on_link(&mut self, peer: Instance, is_up: bool) {
        if self.acceptors.on_link(peer, is_up) {
            self.columns.iter_mut().for_each(|column| column.retry.hurry());
        }
    }

    pub fn on_delays(&mut self, delays: &Delays, now: Micros) {
        self.acceptors.on_delays(delays, now);
        self.columns.iter_mut().for_each(|column| column.retry.set_wait(delays.timing.retry_us));
    }

    /// Whether an acceptor has dropped votes that this replica needs.
    pub fn needs_checkpoint(&self) -> bool {
        self.columns.iter().any(|column| column.is_collected)
    }

    pub fn on_fetched(
        &mut self,
        acceptor: u8,
        page: &Fetched,
        votes: Entries<'_, Vote>,
        graph: &mut Graph,
        out: &mut Outbox,
    ) {
        self.acceptors.heard(acceptor);
        let column = page.from.column.position();
        let fetching = &mut self.columns[column];
        let is_awaited = fetching.request.is_some_and(|request| request.from == page.from);
        if !is_awaited || fetching.answered >> acceptor & 1 == 1 {
            return;
        }
        fetching.answered |= 1 << acceptor;
        if page.collected > page.from.index {
            fetching.is_collected = true;
            return out.count(Event::FetchCollected);
        }
        fetching.pages.push(Page { end: page.end.get(), votes: votes.rest().to_vec() });
        if fetching.pages.len() < self.quorum {
            return;
        }
        out.count(Event::PageFetched);
        let end = fetching.pages.iter().map(|page| page.end).min().unwrap_or(0);
        let mut lists: Vec<_> = fetching
            .pages
            .iter()
            .map(|page| Entries::<Vote>::new(&page.votes).peekable())
            .collect();
        for index in page.from.index.get()..end {
            let votes =
                lists.iter_mut().filter_map(|list| list.next_if(|(vote, _)| vote.index == index));
            let Some((_, value)) = votes.max_by_key(|(vote, _)| vote.ballot) else { break };
            graph.insert(column, index, value, None);
        }
    }

    /// `chosen` is how much of each column is known to be chosen.
    pub fn end_turn(
        &mut self,
        graph: &Graph,
        chosen: &[u64],
        now: Micros,
        out: &mut Outbox,
    ) -> Micros {
        self.acceptors.pardon(now);
        let mut due = NEVER;
        for (column, fetching) in self.columns.iter_mut().enumerate() {
            let (from, end) = (graph.end(column), graph.gap_end(column).unwrap_or(chosen[column]));
            if fetching.request.is_some_and(|request| request.from.index != from) {
                (fetching.request, fetching.is_collected) = (None, false);
                (fetching.asked, fetching.answered) = (0, 0);
                fetching.pages.clear();
                fetching.retry.reset();
            }
            let mut acceptors = 0;
            if fetching.request.is_none() && from < end && graph.has_room(column) {
                let from = VertexId::new(Column::new(column as u8), from);
                fetching.request = Some(Fetch { from, end: end.into() });
                acceptors = self.acceptors.picked();
            }
            let Some(request) = &fetching.request else { continue };
            if fetching.retry.poll(true, now) {
                self.acceptors.suspect(fetching.asked & !fetching.answered, now);
                acceptors = self.acceptors.everyone() & !fetching.answered;
            }
            fetching.asked |= acceptors;
            out.send_all(self.replica, acceptors, request, &[]);
            due = due.min(fetching.retry.due());
        }
        due
    }
}
