//! Explores every state of the real leaders, dependency nodes, proposers and acceptors in small
//! configurations, with `stateright`.
//!
//! Two leaders each have one of two conflicting commands. Each configuration names the message
//! kinds that are *free*: once sent, one may arrive at any time, any number of times, or never. The
//! other kinds arrive at once, which keeps the space small. Replicas are left out, as in the paper's
//! specification; a request to settle may reach a proposer at any time instead.
//!
//! Leaders take the paper's route unless they are told that they can reach their peers.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use bpaxos_wire::frame::Frame;
use bpaxos_wire::ids::{Column, Instance, Role, members};
use bpaxos_wire::message::{Kind, Message, Requests, Settle};
use bpaxos_wire::request::Request;
use stateright::{Checker, Model, Property};
use zerocopy::IntoBytes;

use super::machine::{Command, Registers};
use super::referee::Referee;
use crate::StateMachine;
use crate::protocol::acceptor::Acceptor;
use crate::protocol::dependency::DependencyNode;
use crate::protocol::leader::Leader;
use crate::protocol::proposer::Proposer;
use crate::protocol::{Actor, Config, Destination, Outbox};

/// These give the proposers rising ballots, so that each can take a column from the one before.
const SEEDS: [u64; 3] = [1, 2, 0];

const PROPERTIES: [&str; 4] =
    ["ConsensusConsistency", "DepServiceConflicts", "Nontriviality", "ChosenConflicts"];

#[derive(Clone, Hash)]
enum Part {
    Leader(Box<Leader>),
    Dependency(Box<DependencyNode>),
    Proposer(Box<Proposer>),
    Acceptor(Box<Acceptor>),
}

#[derive(Clone)]
struct Member {
    part: Part,
    synced: Vec<u8>,
    fingerprint: u64,
}

type Letter = (Instance, Arc<[u8]>);

#[derive(Clone)]
struct State {
    members: Vec<Arc<Member>>,
    network: BTreeSet<Letter>,
    referee: Referee,
    restarts: usize,
    has_learned: bool,
    violation: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Deliver(Letter),
    Sync(Instance),
    Restart(Instance),
}

struct Setup {
    config: Arc<Config>,
    free: &'static [Kind],
    /// The role whose syncs take time, and of which one instance may restart.
    fragile: Option<Role>,
    /// The proposers that may be asked to settle column 0.
    settlers: &'static [u8],
    is_short: bool,
    /// What some state must reach, so that the check is known to bite.
    goals: Vec<Property<Setup>>,
}

impl Member {
    fn actor(&mut self) -> &mut dyn Actor {
        match &mut self.part {
            Part::Leader(leader) => &mut **leader,
            Part::Dependency(node) => &mut **node,
            Part::Proposer(proposer) => &mut **proposer,
            Part::Acceptor(acceptor) => &mut **acceptor,
        }
    }
}

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.members.iter().for_each(|member| member.fingerprint.hash(hasher));
        (&self.network, &self.referee, self.restarts, self.has_learned, &self.violation)
            .hash(hasher);
    }
}

impl PartialEq for State {
    fn eq(&self, other: &State) -> bool {
        fingerprint(self) == fingerprint(other)
    }
}

impl std::fmt::Debug for State {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{:?}", self.violation)
    }
}

fn fingerprint(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn open(mut bytes: &[u8]) -> (u64, Message<'_>) {
    let frame = Frame::take(&mut bytes).unwrap().unwrap();
    let is_client = frame.header.kind == Kind::Requests as u8;
    (if is_client { 1 } else { frame.header.from.into() }, Message::decode(frame, 2).unwrap())
}

impl Setup {
    fn instances(&self) -> impl Iterator<Item = Instance> {
        self.config.membership.instances().filter(|instance| instance.role != Role::Replica)
    }

    fn start(&self, Instance { role, index }: Instance, seed: u64) -> Member {
        let config = Arc::clone(&self.config);
        let part = match role {
            Role::Leader => {
                Part::Leader(Box::new(Leader::new(index, config, Registers::footprint, seed)))
            }
            Role::Dependency => Part::Dependency(Box::new(DependencyNode::new(index, config))),
            Role::Proposer => Part::Proposer(Box::new(Proposer::new(index, config, seed))),
            _ => Part::Acceptor(Box::new(Acceptor::new(index, config))),
        };
        let mut member = Member { part, synced: Vec::new(), fingerprint: 0 };
        if self.is_short && role.repeats() {
            self.config
                .membership
                .instances()
                .for_each(|peer| member.actor().on_link(peer, true, 0));
        }
        member
    }

    /// Does `action`, and all that follows from it without a choice.
    fn act(&self, state: &mut State, action: Action, free: &[Kind]) {
        let mut actions = VecDeque::from([action]);
        while let Some(action) = actions.pop_front() {
            let (Action::Deliver((instance, _))
            | Action::Sync(instance)
            | Action::Restart(instance)) = action;
            let position = self.instances().position(|other| other == instance).unwrap();
            let (member, mut out) =
                (Arc::make_mut(&mut state.members[position]), Outbox::default());
            if let Action::Deliver((_, frame)) = &action {
                let (from, message) = open(frame);
                member.actor().on_message(from, message, 0, &mut out);
            } else if action == Action::Restart(instance) {
                state.restarts += 1;
                let records = member.synced.clone();
                member.part = self.start(instance, SEEDS[2]).part;
                if instance.role != Role::Proposer {
                    member.actor().replay(0, &records).unwrap();
                }
            }
            member.actor().end_turn(0, &mut out);
            let mut records = Vec::new();
            let syncs = action == Action::Sync(instance)
                || self.fragile != Some(instance.role)
                || free.is_empty();
            if syncs && member.actor().take_write(&mut records).is_some() {
                member.actor().on_synced(&mut out);
                member
                    .synced
                    .extend(records.iter().filter(|_| self.fragile == Some(instance.role)));
            }
            member.fingerprint = fingerprint(&(&member.part, &member.synced));
            actions.extend(state.post(&out, free).into_iter().map(Action::Deliver));
        }
    }
}

impl State {
    /// Returns the letters that arrive at once. Refusals are lost, or the rounds would never end.
    fn post(&mut self, out: &Outbox, free: &[Kind]) -> Vec<Letter> {
        let mut at_once = Vec::new();
        for parcel in out.frames() {
            let frame: Arc<[u8]> = parcel.parts().concat().into();
            let ((from, message), kind) = (open(&frame), Kind::from_number(frame[4]).unwrap());
            let verdict = self
                .referee
                .observe(from, message)
                .and_then(|()| self.referee.check_chosen_conflicts());
            self.has_learned |= kind == Kind::Learned && from == 0;
            self.violation = self.violation.take().or(verdict.err());
            if let Destination::Instances(role, mask) = parcel.to
                && role != Role::Replica
                && kind != Kind::Preempted
            {
                let letters =
                    members(mask).map(|index| (Instance { role, index }, Arc::clone(&frame)));
                if free.contains(&kind) {
                    self.network.extend(letters)
                } else {
                    at_once.extend(letters)
                }
            }
        }
        at_once
    }

    fn breaks(&self, property: usize) -> bool {
        self.violation.as_ref().is_some_and(|violation| violation.starts_with(PROPERTIES[property]))
    }
}

impl Model for Setup {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let member = |one: Instance| Arc::new(self.start(one, SEEDS[usize::from(one.index)]));
        let (members, referee) =
            (self.instances().map(member).collect(), Referee::new(&self.config));
        let mut state = State {
            members,
            network: BTreeSet::new(),
            referee,
            restarts: 0,
            has_learned: false,
            violation: None,
        };
        // A proposer that restarts may get an `Attach` a second time.
        let strays: &[Kind] =
            if self.fragile == Some(Role::Proposer) { &[Kind::Attach] } else { &[] };
        self.instances().for_each(|instance| self.act(&mut state, Action::Sync(instance), strays));
        for letter in state.network.clone() {
            self.act(&mut state, Action::Deliver(letter), &[]);
        }
        // Where column 0 is fought over, the other leader's command is chosen beforehand.
        for leader in [1, 0] {
            let (command, mut out) =
                (Command { writes: 1, ..Command::default() }, Outbox::default());
            let length = (size_of::<Command>() as u32).into();
            let request =
                Request { session: (1 + u64::from(leader)).into(), length, ..Request::default() };
            out.send(0, leader, &Requests::default(), &[request.as_bytes(), command.as_bytes()]);
            let free = if leader == 1 && !self.settlers.is_empty() { &[] } else { self.free };
            let letter = state.post(&out, &[]).remove(0);
            self.act(&mut state, Action::Deliver(letter), free);
        }
        let mut out = Outbox::default();
        for &proposer in self.settlers {
            out.send(0, proposer, &Settle { column: Column::new(0), end: 1.into() }, &[]);
        }
        state.post(&out, &[Kind::Settle]);
        vec![state]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        actions.extend(state.network.iter().cloned().map(Action::Deliver));
        for instance in self.instances().filter(|instance| self.fragile == Some(instance.role)) {
            actions.push(Action::Sync(instance));
            // Voters are alike, so it is enough that one can restart. Proposer 1 holds column 0.
            let restarting = u8::from(instance.role == Role::Proposer);
            actions.extend(
                (state.restarts == 0 && instance.index == restarting)
                    .then_some(Action::Restart(instance)),
            );
        }
    }

    fn next_state(&self, last: &State, action: Action) -> Option<State> {
        let mut state = last.clone();
        // An answer that waits for the disk is not asked for again, or they would pile up for ever.
        if let Action::Deliver(letter) = &action
            && self.fragile == Some(letter.0.role)
        {
            state.network.remove(letter);
        }
        self.act(&mut state, action, self.free);
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Setup>> {
        let safety = [
            Property::always(PROPERTIES[0], |_, state: &State| !state.breaks(0)),
            Property::always(PROPERTIES[1], |_, state: &State| !state.breaks(1)),
            Property::always(PROPERTIES[2], |_, state: &State| !state.breaks(2)),
            Property::always(PROPERTIES[3], |_, state: &State| !state.breaks(3)),
        ];
        safety.into_iter().chain(self.goals.clone()).collect()
    }
}

fn explore(free: &'static [Kind], fragile: Option<Role>, settlers: &'static [u8]) {
    let is_short = free.contains(&Kind::Offer) || free.contains(&Kind::Consult);
    let mut nodes = vec![Role::ALL.to_vec(); 3];
    nodes[2].remove(0);
    let mut config = Config { is_thrifty: is_short, ..Config::for_tests(1, &nodes, true) };
    (config.limits.key_slots, config.limits.session_slots, config.limits.page_bytes) = (1, 4, 128);
    let mut goals = vec![Property::sometimes("both commands are chosen", |_, state: &State| {
        state.referee.chosen.values().filter(|value| !value.is_empty()).count() >= 2
    })];
    if !settlers.is_empty() {
        goals.push(Property::sometimes("a no-op is chosen", |_, state: &State| {
            state.referee.chosen.values().any(Vec::is_empty)
        }));
    }
    if is_short {
        goals.push(Property::sometimes("a leader learns of a choice", |_, state: &State| {
            state.has_learned
        }));
    }
    let checker = Setup { config: Arc::new(config), free, fragile, settlers, is_short, goals }
        .checker()
        .threads(2)
        .spawn_dfs()
        .join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn the_dependency_service_with_slow_syncs_and_a_restart() {
    explore(&[Kind::DependencyRequest, Kind::DependencyReply], Some(Role::Dependency), &[]);
}

#[test]
fn two_ballots_with_every_message_free() {
    explore(&[Kind::Prepare, Kind::Promise, Kind::Accept, Kind::Accepted], None, &[1]);
}

#[test]
fn two_ballots_with_slow_syncs_and_a_restart() {
    explore(&[Kind::Prepare, Kind::Accept], Some(Role::Acceptor), &[1]);
}

#[test]
fn three_ballots() {
    explore(&[Kind::Prepare, Kind::Accept], None, &[1, 2]);
}

#[test]
fn the_short_route_with_slow_dependency_nodes_and_a_restart() {
    explore(
        &[Kind::DependencyRequest, Kind::Consult, Kind::Consulted],
        Some(Role::Dependency),
        &[],
    );
}

#[test]
fn the_short_route_against_a_second_ballot() {
    use Kind::*;
    explore(
        &[Offer, Proposed, Relay, Voted, Tally, Prepare, Promise, Accept, Accepted],
        None,
        &[2],
    );
}

#[test]
fn the_short_route_with_a_proposer_that_restarts() {
    use Kind::*;
    explore(&[Offer, Proposed, Relay, Voted, Tally, Accept], Some(Role::Proposer), &[]);
}
