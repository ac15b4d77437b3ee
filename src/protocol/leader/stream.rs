//! A leader's tie to its proposer.
//!
//! A stream is a run of consecutive indexes that one proposer takes from the leader. Within it, an
//! index stands for one batch. Whenever that is in doubt the leader starts a new stream, and puts
//! its unconfirmed batches into new vertices; sessions see to it that no command runs twice.

use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::Attach;

use super::learner::Learner;
use crate::protocol::support::peers::Peers;
use crate::protocol::support::random::Random;
use crate::protocol::support::retry::Retry;
use crate::protocol::{Config, Event, Micros, Outbox};

/// On the short route, a proposer is suspected once it has ended more streams in a row than this
/// without getting a vertex chosen.
const MAX_FRUITLESS_STREAMS: u32 = 2;

/// The voters at the two ends of the short route.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct ShortRoute {
    pub own_dependency_node: u8,
    pub own_acceptor: u8,
    pub far_dependency_node: u8,
}

impl ShortRoute {
    fn between(leader: u8, proposer: u8, config: &Config) -> Option<ShortRoute> {
        (config.short_route_proposers(leader) >> proposer & 1 == 1).then_some(())?;
        let beside =
            |role, index, wanted| config.membership.beside(Instance { role, index }, wanted);
        Some(ShortRoute {
            own_dependency_node: beside(Role::Leader, leader, Role::Dependency)?,
            own_acceptor: beside(Role::Leader, leader, Role::Acceptor)?,
            far_dependency_node: beside(Role::Proposer, proposer, Role::Dependency)?,
        })
    }
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Stream {
    leader: u8,
    pub id: u64,
    pub proposer: u8,
    /// None on the paper's route.
    pub route: Option<ShortRoute>,
    pub learner: Learner,
    /// The first index, once the proposer has given it.
    pub base: Option<u64>,
    /// The proposer has received every index below this.
    pub received: u64,
    needs_attach: bool,
    is_poll_unanswered: bool,
    polls: u32,
    /// The streams in a row that this proposer has ended without getting any of their vertices chosen.
    fruitless: u32,
    pub retry: Retry,
    pub proposers: Peers,
    random: Random,
}

/// What a leader has to do after [`Stream::watch`].
#[derive(PartialEq)]
pub(super) enum Verdict {
    Wait,
    /// The proposer is there, and may have missed some proposals.
    Resend,
    /// Another proposer is better: start a new stream once this one's vertices are chosen.
    Leave,
    /// Start a new stream.
    Restart,
}

impl Stream {
    pub fn new(leader: u8, config: &Config, seed: u64) -> Stream {
        let me = Instance { role: Role::Leader, index: leader };
        let proposers = Peers::new(config, me, Role::Proposer, 1)
            .favouring(config.short_route_proposers(leader));
        let mut random = Random::new(seed);
        Stream {
            leader,
            id: random.draw(),
            proposer: proposers.one(),
            route: ShortRoute::between(leader, proposers.one(), config),
            learner: Learner::default(),
            base: None,
            received: 0,
            needs_attach: true,
            is_poll_unanswered: false,
            polls: 0,
            fruitless: 0,
            retry: Retry::new(config.timing.retry_us),
            proposers,
            random,
        }
    }

    pub fn restart(&mut self, config: &Config, out: &mut Outbox) {
        if self.proposer != self.proposers.one() {
            out.count(Event::ProposerChanged);
            self.fruitless = 0;
        }
        self.id = self.random.draw();
        self.proposer = self.proposers.one();
        self.route = ShortRoute::between(self.leader, self.proposer, config);
        self.learner = Learner::default();
        self.base = None;
        self.needs_attach = true;
        self.is_poll_unanswered = false;
        self.polls = 0;
    }

    pub fn on_link(&mut self, peer: Instance, is_up: bool) {
        if self.proposers.on_link(peer, is_up) && is_up && peer.index == self.proposer {
            self.needs_attach = true;
        }
    }

    pub fn is_leaving(&self) -> bool {
        self.proposers.one() != self.proposer
    }

    pub fn on_answer(&mut self) {
        self.is_poll_unanswered = false;
    }

    pub fn on_chosen(&mut self) {
        self.fruitless = 0;
        self.on_progress();
    }

    /// The proposer has ended the stream with vertices in it. On the short route it may be up itself, and
    /// never get the answer of its dependency node.
    pub fn on_detached(&mut self, now: Micros) {
        self.fruitless += 1;
        if self.route.is_some() && self.fruitless > MAX_FRUITLESS_STREAMS {
            self.proposers.suspect(1 << self.proposer, now);
        }
    }

    pub fn on_progress(&mut self) {
        self.retry.reset();
        self.polls = 0;
    }

    /// Polls a proposer that gets nothing done while the leader `is_waiting`, and gives it up if it
    /// stays silent. A leader also moves to a faster proposer, or back to its nearest.
    pub fn watch(&mut self, is_waiting: bool, now: Micros) -> Verdict {
        self.proposers.pardon(now);
        let mut verdict = Verdict::Wait;
        if self.retry.poll(is_waiting || self.base.is_none(), now) {
            // A suspect may be the only proposer left, so one that answers is always sent to again.
            if self.polls > 0 && !self.is_poll_unanswered {
                verdict = Verdict::Resend;
            }
            if self.is_poll_unanswered || (self.polls > 0 && self.retry.is_hopeless()) {
                self.proposers.suspect(1 << self.proposer, now);
            }
            self.needs_attach = true;
            self.is_poll_unanswered = true;
            self.polls += 1;
        }
        match self.is_leaving() {
            false => verdict,
            true if self.polls == 0 && self.proposers.is_trusted(self.proposer) => Verdict::Leave,
            true => Verdict::Restart,
        }
    }

    pub fn send_attach(&mut self, out: &mut Outbox) {
        if std::mem::take(&mut self.needs_attach) {
            out.send(self.leader, self.proposer, &Attach { stream: self.id.into() }, &[]);
        }
    }
}
