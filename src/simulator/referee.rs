//! Watches every message that is sent, and checks the four safety properties of the paper's TLA+
//! appendix. It works out conflicts from the commands themselves, not from footprints.

use std::collections::{BTreeMap, BTreeSet};

use bpaxos_wire::ids::{Ballot, Role, VertexId};
use bpaxos_wire::message::{Accept, Chosen, Forwarded, Learned, Message, Relay};
use bpaxos_wire::request::{Request, Run, Value, operation};
use zerocopy::IntoBytes;

use super::machine::Command;
use crate::cluster::Protocol;
use crate::protocol::Config;

type Place = (usize, u64);

/// What a value touches and what it depends on.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Outline {
    dependencies: Vec<u64>,
    reads: u8,
    writes: u8,
    sessions: BTreeSet<u64>,
    is_barrier: bool,
}

#[derive(Clone, Debug, Hash)]
pub struct Referee {
    columns: usize,
    majority: usize,
    counts_votes: bool,
    requested: BTreeSet<(u64, Vec<u8>)>,
    /// What leaders have proposed: each is a quorum's answer from the dependency service.
    proposals: BTreeMap<(Place, Vec<u8>), Outline>,
    /// The batch that each stream has offered for an index.
    offers: BTreeMap<(u64, u64), (usize, Vec<u8>)>,
    votes: BTreeMap<(Place, Ballot), (Vec<u8>, u64)>,
    /// What a majority has voted for, whether or not anyone knows.
    pub chosen: BTreeMap<Place, Vec<u8>>,
}

fn place(vertex: VertexId) -> Place {
    (vertex.column.position(), vertex.index.get())
}

/// A request, or one for each command of a run.
fn unpack<'a>((request, body): (&Request, &'a [u8])) -> Vec<(Request, &'a [u8])> {
    let single = |(count, command): (usize, &'a [u8])| {
        let (length, operation) = ((command.len() as u32).into(), operation::COMMAND);
        (Request { length, operation, ..request.skip(count) }, command)
    };
    match request.operation {
        operation::RUN => Run::new(body).enumerate().map(single).collect(),
        _ => vec![(*request, body)],
    }
}

impl Outline {
    fn conflicts_with(&self, other: &Outline) -> bool {
        let keys = |outline: &Outline| Command {
            reads: outline.reads,
            writes: outline.writes,
            ..Command::default()
        };
        self.is_barrier
            || other.is_barrier
            || keys(self).conflicts_with(&keys(other))
            || !self.sessions.is_disjoint(&other.sessions)
    }

    /// Vertices of one column need no edge, as a column runs in order.
    fn is_ordered_with(&self, place: Place, other: &Outline, other_place: Place) -> bool {
        place.0 == other_place.0
            || self.dependencies[other_place.0] > other_place.1
            || other.dependencies[place.0] > place.1
            || !self.conflicts_with(other)
    }
}

impl Referee {
    pub fn new(config: &Config) -> Referee {
        let (requested, proposals, offers, votes, chosen) = Default::default();
        let majority = config.membership.count(Role::Acceptor) / 2 + 1;
        let counts_votes =
            matches!(config.membership.protocol, Protocol::Bpaxos | Protocol::Multipaxos);
        Referee {
            columns: config.columns(),
            majority,
            counts_votes,
            requested,
            proposals,
            offers,
            votes,
            chosen,
        }
    }

    /// `from` is the sender's index, or a client's id. An error names the property that is broken.
    pub fn observe(&mut self, from: u64, message: Message<'_>) -> Result<(), String> {
        match message {
            Message::Requests(_, requests) => {
                let requests = requests.flat_map(unpack);
                self.requested.extend(
                    requests.map(|(request, body)| (from, [request.as_bytes(), body].concat())),
                );
                Ok(())
            }
            Message::Propose(propose, value) => {
                self.on_proposal((from as usize % self.columns, propose.index.get()), value)
            }
            Message::Offer(offer, offered) => {
                let batch = Value::read(offered.value, self.columns).batch.to_vec();
                self.offers.insert((offer.stream.get(), offer.index.get()), (from as usize, batch));
                Ok(())
            }
            Message::Proposed(proposed, vector) => {
                let (column, batch) = &self.offers[&(proposed.stream.get(), proposed.index.get())];
                let (vertex, value) =
                    ((*column, proposed.index.get()), [vector.as_bytes(), batch].concat());
                self.on_proposal(vertex, &value)?;
                self.on_accept(vertex, proposed.ballot, &value)
            }
            Message::Learned(&Learned { vertex, replier }, value)
            | Message::Forwarded(&Forwarded { vertex, replier }, value) => {
                self.observe(from, Message::Chosen(&Chosen { vertex, replier }, value))
            }
            Message::Accept(&Accept { vertex, ballot, .. }, value)
            | Message::Relay(&Relay { vertex, ballot, .. }, value) => {
                self.on_accept(place(vertex), ballot, value)
            }
            Message::Accepted(vote, ()) => {
                let (value, voters) =
                    self.votes.get_mut(&(place(vote.vertex), vote.ballot)).unwrap();
                *voters |= 1 << from;
                let (value, voters) = (value.clone(), voters.count_ones() as usize);
                if voters >= self.majority {
                    self.on_choice(place(vote.vertex), value)
                } else {
                    Ok(())
                }
            }
            // These protocols have no votes to count, so the first announcement stands for the choice.
            Message::Chosen(chosen, value) if !self.counts_votes => {
                if !value.is_empty() && !self.chosen.contains_key(&place(chosen.vertex)) {
                    self.on_proposal(place(chosen.vertex), value)?;
                }
                self.on_choice(place(chosen.vertex), value.to_vec())
            }
            Message::Chosen(chosen, value) => {
                let place = place(chosen.vertex);
                let is_true = self.chosen.get(&place).is_some_and(|chosen| chosen == value);
                check(is_true, || {
                    format!(
                        "ConsensusConsistency: {place:?} is announced with a value that is not chosen"
                    )
                })?;
                let earlier = self.chosen.range((place.0, 0)..place).count() as u64;
                check(earlier == place.1, || {
                    format!("ConsensusConsistency: {place:?} is announced ahead of an open index")
                })
            }
            _ => Ok(()),
        }
    }

    fn on_accept(&mut self, place: Place, ballot: Ballot, value: &[u8]) -> Result<(), String> {
        let (first, _) = self.votes.entry((place, ballot)).or_insert_with(|| (value.to_vec(), 0));
        check(first == value, || {
            format!("ConsensusConsistency: one ballot has two values for {place:?}")
        })
    }

    fn on_proposal(&mut self, place: Place, bytes: &[u8]) -> Result<(), String> {
        let value = Value::read(bytes, self.columns);
        let dependencies = value.dependencies.iter().map(|count| count.get()).collect();
        let mut outline = Outline { dependencies, ..Outline::default() };
        for (client, requests) in value.groups() {
            for (request, body) in requests.flat_map(unpack) {
                let is_real = client == 0
                    || self.requested.contains(&(client, [request.as_bytes(), body].concat()));
                check(is_real, || {
                    format!("Nontriviality: {place:?} holds a request that nobody made")
                })?;
                let is_bare_stamp = request.operation == operation::STAMP && body.ends_with(&[0]);
                outline.is_barrier |= request.session == 0
                    && !is_bare_stamp
                    && ![operation::PING, operation::RIDE].contains(&request.operation);
                outline
                    .sessions
                    .extend(Some(request.session.get()).filter(|&session| session != 0));
                if request.operation == operation::COMMAND {
                    outline.reads |= Command::decode(body).reads;
                    outline.writes |= Command::decode(body).writes;
                }
            }
        }
        for ((other_place, _), other) in &self.proposals {
            let is_ordered = outline.is_ordered_with(place, other, *other_place);
            check(is_ordered, || {
                format!("DepServiceConflicts: no edge between {place:?} and {other_place:?}")
            })?;
        }
        self.proposals.insert((place, bytes.to_vec()), outline);
        Ok(())
    }

    fn on_choice(&mut self, place: Place, value: Vec<u8>) -> Result<(), String> {
        let first = self.chosen.entry(place).or_insert_with(|| value.clone());
        check(*first == value, || {
            format!("ConsensusConsistency: {place:?} is chosen with two values")
        })?;
        let is_proposed = value.is_empty() || self.proposals.contains_key(&(place, value));
        check(is_proposed, || {
            format!("Nontriviality: {place:?} is chosen with a value that no leader proposed")
        })
    }

    pub fn check_chosen_conflicts(&self) -> Result<(), String> {
        let outline = |(&place, value): (&Place, &Vec<u8>)| {
            Some((place, self.proposals.get(&(place, value.clone()))?))
        };
        let chosen: Vec<(Place, &Outline)> = self.chosen.iter().filter_map(outline).collect();
        for (position, &(place, outline)) in chosen.iter().enumerate() {
            for &(other_place, other) in &chosen[..position] {
                let is_ordered = outline.is_ordered_with(place, other, other_place);
                check(is_ordered, || {
                    format!("ChosenConflicts: no edge between {place:?} and {other_place:?}")
                })?;
            }
        }
        Ok(())
    }
}

fn check(holds: bool, problem: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(problem()) }
}
