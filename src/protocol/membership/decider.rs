//! Takes a node from epoch to epoch, and out of the vote when its logs cannot be trusted.
//!
//! A voter is admitted only after a roll call, and is halted before its retirement is written down.

use std::collections::VecDeque;

use super::action::{Action, Ask, Reason};
use super::admission::{self, Admission, Greeting, Refusal};
use super::gossip::{self, Gossip};
use super::record::{Record, Seat};
use super::records::Records;
use super::roll_call::{Answers, RollCall};
use super::running::Running;
use super::witness::is_behind;
use crate::cluster::{Address, Charter, KnownEpochs, Member, Profile, Protocol, Sighting, Storage};
use crate::protocol::replica::EpochEvent;
use crate::protocol::support::random::Random;
use crate::protocol::{Micros, NEVER};

/// The longest rests between roll calls: while the node waits to vote, and otherwise.
const WAITING_REST_US: Micros = 100_000;
const WATCHING_REST_US: Micros = 1_000_000;

pub(crate) struct Decider {
    /// The members and addresses of the cluster file.
    file: Charter,
    newest_level: u32,
    /// Tells this process from every other.
    pub life: u64,
    random: Random,
    records: Records,
    running: Running,
    admission: Option<Admission>,
    gossip: Gossip,
    roll_call: RollCall,
    /// Whether it has asked around for the level of its first epoch.
    has_asked: bool,
    /// Whether a whole roll call has found nothing against its logs.
    is_cleared: bool,
    is_ordering: bool,
    /// Why it has retired its incarnation.
    damage: Option<String>,
    actions: VecDeque<Action>,
}

impl Decider {
    pub fn new(
        record: Record,
        file: Charter,
        newest_level: u32,
        seed: u64,
        now: Micros,
    ) -> Decider {
        let mut random = Random::new(seed);
        // A baseline has one epoch and no disk, so its nodes have nothing to ask each other.
        let is_baseline = file.protocol != Protocol::Bpaxos;
        Decider {
            newest_level,
            life: random.draw(),
            gossip: Gossip::new(random.draw(), if is_baseline { NEVER / 2 } else { now }),
            random,
            records: Records::new(record),
            running: Running::default(),
            admission: None,
            roll_call: RollCall::new(),
            has_asked: is_baseline,
            is_cleared: file.storage == Storage::Memory,
            is_ordering: false,
            damage: None,
            actions: VecDeque::new(),
            file,
        }
    }

    pub fn record(&self) -> &Record {
        &self.records.saved
    }

    /// The host adds the sightings.
    pub fn profile(&self) -> Profile {
        let address = self.file.member(&self.records.saved.name).map(|own| own.address.clone());
        Profile { address, ..self.records.saved.profile(self.newest_level) }
    }

    /// Why it has no vote in the latest epoch, if it is on its way to getting that back.
    pub fn repair(&self) -> Option<&str> {
        let (_, is_muted) = self.records.wanted.place(self.records.wanted.current()?)?;
        is_muted.then(|| self.damage.as_deref().unwrap_or("its log could not be trusted"))
    }

    /// Whether it has news that it cannot write down.
    pub fn is_save_failing(&self) -> bool {
        self.records.is_failing()
    }

    /// From a peer. It may be old news, or another cluster's.
    pub fn on_news(&mut self, news: &KnownEpochs) {
        let wanted = &mut self.records.wanted;
        if wanted.profile(self.newest_level).learns_from(news) {
            self.adopt(news.clone());
        } else if news.current.epoch.level <= self.newest_level {
            news.charters().for_each(|charter| wanted.restore_level(charter));
        }
    }

    /// From this node's replica of the epoch with that `charter`.
    pub fn on_epoch_event(&mut self, charter: &Charter, epoch_event: EpochEvent) {
        let news = match epoch_event {
            EpochEvent::Settled => KnownEpochs::settled(charter.clone()),
            EpochEvent::Closed(current, final_state) => {
                self.running.final_state = Some((current.epoch.number, final_state));
                KnownEpochs { current, previous: Some(charter.clone()) }
            }
        };
        if self.records.wanted.known.iter().all(|known| known.rank() < news.rank()) {
            self.adopt(news);
        }
    }

    /// Peers are told first, as the news holds whether or not this node has recorded it.
    fn adopt(&mut self, news: KnownEpochs) {
        let level = news.current.epoch.level;
        if level > self.newest_level {
            return self.actions.push_back(Action::Stop(format!(
                "the cluster works at feature level {level}, and this program has only up to {}; \
                 upgrade it",
                self.newest_level
            )));
        }
        let members =
            news.members().chain(self.records.wanted.charters().flat_map(|old| &old.nodes));
        self.gossip.announce(gossip::others(&self.records.wanted.name, members));
        self.records.wanted.adopt(news);
        self.roll_call.hurry();
    }

    /// The tail for a handshake with another node of `charter`.
    pub fn roster(&self, charter: &Charter) -> Vec<u8> {
        admission::encode(charter, &self.records.saved.incarnations(charter))
    }

    /// Checks the `tail` of a handshake with another node of `charter`, and records what it adds.
    pub fn on_roster(&mut self, charter: &Charter, tail: &[u8]) -> Result<(), Refusal> {
        let Records { saved, wanted, .. } = &mut self.records;
        if wanted
            .charter(charter.epoch.number)
            .is_some_and(|own| own.epoch.level != charter.epoch.level)
        {
            return Err(Refusal::Saving);
        }
        let (mut known, recorded) = (wanted.incarnations(charter), saved.incarnations(charter));
        admission::merge(charter, &mut known, tail)?;
        if charter.is_founding() && wanted.is_made_for(charter) {
            wanted.roster.incarnations = known;
        }
        let mut merged = recorded.clone();
        admission::merge(charter, &mut merged, tail)?;
        (merged == recorded).then_some(()).ok_or(Refusal::Saving)
    }

    pub fn on_greeted(&mut self, charter: &Charter, node: usize, greeting: Greeting, now: Micros) {
        if let Some(admission) = self.admission.as_mut().filter(|own| own.seat.charter == *charter)
            && self.records.wanted.is_made_for(charter)
        {
            self.actions.extend(admission.on_greeted(
                node,
                greeting,
                &mut self.records.wanted.roster,
                now,
            ));
        }
    }

    pub fn on_answer(&mut self, ask: Ask, profile: Option<Profile>, now: Micros) {
        if let Some(profile) = profile.as_ref().filter(|peer| peer.name != self.records.wanted.name)
        {
            self.hear(profile);
        }
        if ask.reason != Reason::RollCall {
            return self.gossip.on_answer(ask.peer, ask.reason, profile.is_some(), now);
        }
        let rest_us = if self.is_cleared { WATCHING_REST_US } else { WAITING_REST_US };
        if let Some(answers) = self.roll_call.on_answer(ask.peer, profile, rest_us, now) {
            self.on_roll_call(&answers);
        }
    }

    fn hear(&mut self, peer: &Profile) {
        if peer.sightings.iter().any(|sighting| self.is_behind(sighting)) {
            self.on_damage(format!(
                "its log has gone back in time: node {:?} has seen it further on",
                peer.name
            ));
        }
        match (peer.reliable_news(), &peer.known) {
            (Some(news), _) => self.on_news(news),
            // Those that it names can tell the same news whole.
            (None, Some(hint))
                if self.records.wanted.profile(self.newest_level).learns_from(hint) =>
            {
                self.gossip.announce(gossip::others(&self.records.wanted.name, hint.members()));
            }
            _ => {}
        }
        self.has_asked |=
            admission::follow_level(&mut self.records.wanted, peer, self.newest_level);
    }

    /// Whether an earlier process of this incarnation had a longer log than this one has found.
    fn is_behind(&self, sighting: &Sighting) -> bool {
        // Logs that have yet to be opened, or even made, are empty.
        let is_to_come =
            self.records.saved.current().is_none_or(|own| own.epoch.number < sighting.epoch)
                || self.records.saved.charter(sighting.epoch).is_some();
        let start = self.running.start_of(sighting.epoch).or(is_to_come.then_some([0; 2]));
        sighting.incarnation == self.records.wanted.incarnation
            && sighting.life != self.life
            && start.is_some_and(|start| is_behind(start, sighting.end))
    }

    /// In a first epoch that the cluster file describes, the file's addresses hold.
    fn is_in_file(&self, charter: &Charter) -> bool {
        charter.is_founding() && charter.shape() == self.file.shape()
    }

    /// The latest epoch, with the addresses that this node uses for it.
    fn current(&self) -> Option<Charter> {
        let current = self.records.wanted.current()?;
        let nodes = if self.is_in_file(current) { &self.file } else { current }.nodes.clone();
        Some(Charter { nodes, ..current.clone() })
    }

    /// Its place in the latest epoch, if it has had a vote and that now names an unknown incarnation.
    fn lost_place(&self) -> Option<&Member> {
        let current = self.records.wanted.current().filter(|own| own.storage == Storage::Disk)?;
        let has_voted = self.records.wanted.has_voted || self.records.wanted.roster.is_admitted;
        current
            .member(&self.records.wanted.name)
            .filter(|_| has_voted && self.records.wanted.place(current).is_none())
    }

    /// One member watches for the last upgrade. It may be any, as all have to answer.
    fn watches_level(&self) -> bool {
        self.records.wanted.current().is_some_and(|current| {
            current.epoch.level < self.newest_level
                && current.epoch.waypoint.is_none()
                && current.nodes[0].name == self.records.wanted.name
        })
    }

    fn needs_roll_call(&self) -> bool {
        !self.has_asked
            || (!self.is_cleared
                && self
                    .records
                    .wanted
                    .charters()
                    .any(|own| self.records.wanted.place(own).is_some()))
            || self.repair().is_some()
            || self.lost_place().is_some()
            || self.watches_level()
    }

    fn on_roll_call(&mut self, answers: &Answers) {
        self.has_asked = true;
        let own = self.records.wanted.profile(self.newest_level);
        let Some(known) = own.known.as_ref().filter(|known| answers.are_complete(known, &own.name))
        else {
            return;
        };
        self.is_cleared = true;
        if let Some(place) =
            self.lost_place().filter(|place| answers.finds_at(place, own.incarnation))
        {
            let holder = place.incarnation;
            self.records.wanted.claim_retired(holder);
            return self.on_damage(
                "the cluster expects later data of this node than its directory holds".to_owned(),
            );
        }
        let may_order = known.is_settled() && self.records.are_equal() && !self.is_ordering;
        let next = self.current().filter(|_| may_order).and_then(|current| match self.repair() {
            Some(_) => answers.repair(&current, &self.records.wanted, &own),
            None => answers.raise(&current, &own).filter(|_| self.watches_level()),
        });
        self.is_ordering |= next.is_some();
        self.actions.extend(next.map(Action::Order));
    }

    pub fn on_ordered(&mut self) {
        self.is_ordering = false;
    }

    /// The logs of this incarnation cannot be trusted.
    pub fn on_damage(&mut self, problem: String) {
        self.actions.push_back(Action::Warn(format!(
            "{problem}. This node will not vote with that log again, and rejoins by itself once a \
             quorum of the others and f+1 replicas run"
        )));
        self.records.wanted.retire(self.random.draw().max(1));
        self.damage = Some(problem);
        self.roll_call.hurry();
    }

    pub fn on_started(&mut self, seat: Seat, start: [u64; 2]) {
        if seat.charter.is_founding() {
            self.admission = Some(Admission::new(seat.clone()));
        }
        self.running.on_started(seat, start);
    }

    pub fn on_saved(&mut self, is_saved: bool, now: Micros) {
        self.records.on_saved(is_saved, now);
    }

    /// The members that it knows of may all have left or moved, and its file may know better.
    fn everyone(&self) -> Vec<Member> {
        let recorded = self.records.wanted.charters().filter(|own| !self.is_in_file(own));
        let nodes = recorded.chain([&self.file]).flat_map(|charter| &charter.nodes);
        gossip::others(&self.records.wanted.name, nodes)
    }

    /// When [`Decider::next`] has to be called again at the latest.
    pub fn due(&self) -> Micros {
        let roll_call = if self.needs_roll_call() { self.roll_call.due() } else { NEVER };
        let greeting = self.admission.as_ref().map_or(NEVER, Admission::due);
        self.gossip.due().min(roll_call).min(greeting).min(self.records.due())
    }

    /// `listens_at` tells whether this node has a port at an address.
    pub fn next(&mut self, now: Micros, listens_at: &dyn Fn(&Address) -> bool) -> Option<Action> {
        if let Some(halt) = self.running.next_halt(&self.records) {
            return Some(halt);
        }
        self.admission.take_if(|own| self.running.start_of(own.seat.epoch()).is_none());
        if self.has_asked && !self.records.wanted.roster.is_admitted {
            self.records.wanted.roster.is_admitted =
                self.admission.iter().any(Admission::is_earned);
        }
        (self.actions.pop_front().or_else(|| self.next_message(now)))
            .or_else(|| self.records.next_save(now))
            .or_else(|| self.running.next_arrangement(&self.records, listens_at))
            .or_else(|| self.running.next_handover(&self.records))
            .or_else(|| self.next_admission())
    }

    fn next_admission(&mut self) -> Option<Action> {
        self.running.next_admission(|seat| {
            match (seat.charter.is_founding(), seat.member().votes()) {
                _ if seat.votes() && !self.is_cleared => false,
                (true, true) => self.records.saved.roster.is_admitted,
                (true, false) => self.has_asked,
                (false, _) => true,
            }
        })
    }

    /// Nobody is asked before the logs have been opened, as the answers are compared with those.
    fn next_message(&mut self, now: Micros) -> Option<Action> {
        if !self.running.has_arranged() && self.records.saved.known.is_some() {
            return None;
        } else if now >= self.roll_call.due() && self.needs_roll_call() {
            let peers = self.everyone().into_iter().chain(self.lost_place().cloned()).collect();
            self.roll_call.start(peers);
        }
        let everyone = if now >= self.gossip.due() { self.everyone() } else { Vec::new() };
        let called = self.roll_call.next_peer().map(|peer| (peer, Reason::RollCall));
        let Some((peer, reason)) = called.or_else(|| self.gossip.next(now, || everyone)) else {
            return self.admission.as_mut()?.next_greeting(&self.records.saved.roster, now);
        };
        // Only a node that the news names may pass it on.
        let news = self.records.wanted.known.clone().filter(|known| {
            known.current.epoch.number > 0
                && known.members().any(|node| node.name == self.records.wanted.name)
        });
        Some(Action::Ask(Ask { peer, news, reason }))
    }
}
