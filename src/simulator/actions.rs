//! Carries out the actions of a simulated node's decider, as `node/epochs` does for a real one.

use bpaxos_wire::ids::Role;
use bpaxos_wire::level;
use bpaxos_wire::message::Requests;
use bpaxos_wire::request::{Request, operation};
use zerocopy::IntoBytes;

use super::epochs::host_of;
use super::host::{Process, Testimony};
use super::runtime::Runtime;
use super::world::{Happening, World};
use crate::cluster::{Charter, Profile};
use crate::machine::records::is_damage;
use crate::protocol::Micros;
use crate::protocol::membership::{
    Action, Arrangement, Ask, Decider, Greeting, Reason, Record, Refusal,
};
use crate::protocol::replica::EpochEvent;

/// How long a node waits for a peer that is silent, and for an epoch to end.
const TIMEOUT_US: Micros = 200_000;

/// A step of an action that takes time.
pub enum Step {
    Ask(Ask),
    Answer(Ask, Option<Box<Profile>>),
    Greet(Charter, usize, Vec<u8>),
    Greeted(Charter, usize, Greeting),
    Save,
    Ordered,
}

impl World {
    fn process(&mut self, node: usize) -> &mut Process {
        self.hosts[node].process.as_mut().unwrap()
    }

    /// Gives the decider of `node` an input.
    pub fn tell<T>(&mut self, node: usize, input: impl FnOnce(&mut Decider) -> T) -> T {
        self.wake(node, self.now);
        self.process(node).drive_at = 0;
        input(&mut self.process(node).decider)
    }

    fn after(&mut self, delay_us: Micros, node: usize, step: Step) {
        let (step, life) = (Box::new(step), self.hosts[node].life);
        self.schedule(self.now + delay_us, node, Happening::Step { step, life });
    }

    pub fn collect_epoch_event(&mut self, node: usize) {
        let told = |runtime: &mut Runtime| {
            Some((runtime.take_epoch_event()?, runtime.seat.charter.clone()))
        };
        while let Some((epoch_event, charter)) =
            self.process(node).runtimes.iter_mut().find_map(told)
        {
            if let EpochEvent::Closed(next, _) = &epoch_event {
                self.register(next, charter.epoch.level);
            }
            self.tell(node, |decider| decider.on_epoch_event(&charter, epoch_event));
        }
    }

    /// Takes the actions that are due. The node may have stopped afterwards.
    pub fn drive(&mut self, node: usize) {
        let now = self.now;
        while let Some(process) =
            self.hosts[node].process.as_mut().filter(|own| own.saving.is_none())
        {
            let Some(action) = process.decider.next(now, &|_| true) else {
                process.drive_at = process.decider.due();
                assert!(process.drive_at > now, "the decider is due, and does nothing");
                return;
            };
            self.take(node, action);
        }
    }

    fn take(&mut self, node: usize, action: Action) {
        let (now, delay_us) = (self.now, self.delay_us());
        match action {
            Action::Ask(ask) => self.after(delay_us, node, Step::Ask(ask)),
            Action::Greet { charter, node: peer, roster } => {
                self.after(delay_us, node, Step::Greet(charter, peer, roster))
            }
            Action::Order(next) => self.order_epoch(node, &next),
            Action::Halt(epoch) => self.end_runtimes(node, &[epoch]),
            Action::Save(records) => {
                self.process(node).saving = Some(records);
                let disk_us = self.disk_us();
                self.after(disk_us, node, Step::Save);
            }
            Action::Arrange(arrangement) => self.arrange(node, arrangement),
            Action::Inherit(epoch, final_state) => {
                self.hosts[node].runtime(epoch).unwrap().inherit(final_state, now, &mut self.out);
            }
            Action::Supersede(epoch, later) => {
                self.hosts[node].runtime(epoch).unwrap().supersede();
                (self.hosts.len()..self.parties())
                    .for_each(|party| self.tell_client(node, party, later.epoch.number));
            }
            Action::Retire(epochs, record) => {
                self.end_runtimes(node, &epochs);
                // What a failure leaves behind does no harm.
                let _ = self.process(node).directory.sweep(&record);
            }
            Action::Admit(epoch) => {
                self.hosts[node].runtime(epoch).unwrap().is_admitted = true;
                self.introduce(node);
            }
            Action::Warn(text) => self.on_warning(node, &text),
            Action::Stop(problem) => {
                assert!(problem.contains("feature level"), "node {node} stops: {problem}");
                self.crash(node, false);
                self.hosts[node].program = level::NEWEST;
                self.restart(node);
            }
        }
        self.wake(node, now);
    }

    fn on_warning(&mut self, node: usize, text: &str) {
        if text.contains("will not vote") {
            assert!(self.hosts[node].is_tampered, "durability: node {node} is sound, but {text}");
            self.note(match text {
                _ if text.contains("back in time") => "log found to have gone back",
                _ if text.contains("later data") => "directory found to be from before a repair",
                _ => "log found damaged",
            });
        }
    }

    fn end_runtimes(&mut self, node: usize, epochs: &[u64]) {
        self.process(node).runtimes.retain(|runtime| !epochs.contains(&runtime.seat.epoch()));
    }

    fn arrange(&mut self, node: usize, Arrangement { start, .. }: Arrangement) {
        for seat in start {
            let (id, host) = (self.random.u64(..), &mut self.hosts[node]);
            let Process { directory, decider, runtimes, .. } = host.process.as_mut().unwrap();
            match Runtime::start(
                &self.config,
                seat.clone(),
                (directory, decider),
                id,
                &mut self.out,
            ) {
                Ok(runtime) => {
                    if seat.votes() {
                        let latest = host.voted_in.entry(host.incarnation).or_default();
                        *latest = seat.epoch().max(*latest);
                    }
                    let position =
                        runtimes.partition_point(|other| other.seat.epoch() < seat.epoch());
                    decider.on_started(seat, runtime.log_ends());
                    runtimes.insert(position, runtime);
                }
                Err(error) if is_damage(&error) => return decider.on_damage(error.to_string()),
                Err(error) => return self.fail_start(node, &error),
            }
        }
        self.hint(node, node, true);
    }

    fn order_epoch(&mut self, node: usize, next: &Charter) {
        let (body, epoch) = (next.encode(), next.epoch.number - 1);
        let length = (body.len() as u32).into();
        let request = Request { operation: operation::END_EPOCH, length, ..Request::default() };
        let leaders = self.epochs[epoch as usize].config.membership.count(Role::Leader);
        let leader = self.random.u8(..leaders as u8);
        self.out.send(0, leader, &Requests::default(), &[request.as_bytes(), &body]);
        self.send_outbox(node, epoch);
        self.after(TIMEOUT_US, node, Step::Ordered);
    }

    /// Has `peer` answer `node`, if the question and the answer get through, and returns the delay.
    fn exchange<T>(
        &mut self,
        node: usize,
        peer: usize,
        answer: impl FnOnce(&mut World) -> T,
    ) -> (Option<T>, Micros) {
        let is_silent = self.hosts[peer].paused_until > self.now || self.is_lost(node, peer);
        if !self.is_up(peer) && !is_silent {
            return (None, self.delay_us());
        }
        let answer = (!is_silent).then(|| answer(self)).filter(|_| !self.is_lost(peer, node));
        let delay_us = if answer.is_some() { self.delay_us() } else { TIMEOUT_US };
        (answer, delay_us)
    }

    fn ask(&mut self, node: usize, ask: Ask) {
        let peer = host_of(&ask.peer.name);
        let (mut profile, delay_us) = self.exchange(node, peer, |world| {
            ask.news.iter().for_each(|news| world.tell(peer, |decider| decider.on_news(news)));
            world.process(peer).profile()
        });
        let testimony = self.hosts[node].testimony.as_ref().map(|testimony| &testimony.profile);
        if ask.reason == Reason::RollCall {
            profile =
                testimony.filter(|witness| witness.name == ask.peer.name).cloned().or(profile);
        } else if ask.reason == Reason::Patrol {
            self.process(node).runtimes.iter_mut().for_each(Runtime::write_witness);
        }
        self.after(delay_us, node, Step::Answer(ask, profile.map(Box::new)));
    }

    fn answer_greeting(&mut self, peer: usize, charter: &Charter, roster: &[u8]) -> Greeting {
        let is_past = self.hosts[peer].known().is_some_and(|own| own.current.epoch.number > 0);
        match self.hosts[peer].runtime(0).map(|runtime| runtime.seat.charter.clone()) {
            Some(own) if own.identity() == charter.identity() => {
                self.tell(peer, |decider| match decider.on_roster(&own, roster) {
                    Err(Refusal::Saving) => Greeting::Failed(None),
                    _ => Greeting::Roster(decider.roster(&own)),
                })
            }
            _ if is_past => Greeting::Elsewhere,
            _ => Greeting::Failed(None),
        }
    }

    fn save(&mut self, node: usize) {
        let (now, process) = (self.now, self.process(node));
        let (before, next) = *process.saving.take().unwrap();
        let is_saved = process.directory.save(&before, &next).is_ok();
        if self.hosts[node].disk.state().fuse == Some(0) {
            self.note("crash inside a change of epoch");
            let is_power_cut = self.random.bool();
            return self.crash(node, is_power_cut);
        }
        self.tell(node, |decider| decider.on_saved(is_saved, now));
        if !is_saved {
            return;
        }
        let Process { decider, runtimes, .. } = self.process(node);
        runtimes.iter_mut().for_each(|own| own.roster = decider.roster(&own.seat.charter).into());
        let (host, oldest) =
            (&mut self.hosts[node], next.charters().next().map(|own| own.epoch.number));
        host.incarnation = next.incarnation;
        let is_spent = |told: &mut Testimony| {
            told.incarnation != next.incarnation || oldest > Some(told.epoch)
        };
        host.testimony.take_if(is_spent);
        let rank = |record: &Record| record.known.as_ref().map(|own| own.rank());
        if rank(&before).zip(rank(&next)).is_some_and(|(before, next)| before + 2 <= next) {
            self.note("slept through a change");
        } else if before.level() != next.level()
            && rank(&next) == Some(1)
            && next.retired.is_empty()
        {
            self.note("first level agreed");
        }
    }

    pub fn take_step(&mut self, node: usize, step: Step) {
        let now = self.now;
        match step {
            Step::Ask(ask) => self.ask(node, ask),
            Step::Answer(ask, profile) => {
                self.tell(node, |own| own.on_answer(ask, profile.map(|profile| *profile), now))
            }
            Step::Greet(charter, place, roster) => {
                let peer = host_of(&charter.nodes[place].name);
                let (greeting, delay_us) = self
                    .exchange(node, peer, |world| world.answer_greeting(peer, &charter, &roster));
                let greeting = greeting.unwrap_or(Greeting::Failed(None));
                self.after(delay_us, node, Step::Greeted(charter, place, greeting));
            }
            Step::Greeted(charter, place, greeting) => {
                self.tell(node, |own| own.on_greeted(&charter, place, greeting, now))
            }
            Step::Save => self.save(node),
            Step::Ordered => self.tell(node, Decider::on_ordered),
        }
    }
}
