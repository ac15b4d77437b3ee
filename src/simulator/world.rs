//! Hosts, clients and the network between them, moved forward one event at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use bpaxos_wire::frame::Frame;
use bpaxos_wire::ids::{Instance, members};
use bpaxos_wire::message::{Kind, Message};

use super::host::{Host, Work};
use super::machine::{TRACE, Trace};
use super::referee::Referee;
use super::users::Users;
use crate::protocol::{Config, Destination, Event, Micros, NEVER, Outbox};

/// How the network and the disks behave.
#[derive(Clone, Copy, Debug)]
pub struct Weather {
    pub loss: f32,
    pub duplication: f32,
    /// The chance that a message takes up to a thousand times as long.
    pub straggling: f32,
    /// A message takes 100 µs, and up to this much more. With 0, none overtakes another.
    pub jitter_us: Micros,
    pub disk_us: Micros,
}

impl Weather {
    pub const CALM: Weather =
        Weather { loss: 0.0, duplication: 0.0, straggling: 0.0, jitter_us: 0, disk_us: 200 };
}

/// Parties are the nodes, and after them the clients.
#[derive(Clone)]
pub struct Packet {
    pub from: usize,
    pub to: usize,
    pub kind: Kind,
    receiver: Option<Instance>,
    frame: Rc<[u8]>,
}

enum Happening {
    Arrival(Packet),
    Finish { work: Work, life: u32 },
    Turn,
}

pub struct World {
    pub config: Arc<Config>,
    pub now: Micros,
    pub random: fastrand::Rng,
    pub weather: Weather,
    pub hosts: Vec<Host>,
    pub users: Users,
    pub referee: Referee,
    /// The pairs between which nothing passes, from the first to the second.
    pub cuts: BTreeSet<(usize, usize)>,
    /// For scripts: the packets that this matches go to `held` instead of the network.
    pub trap: Box<dyn Fn(&Packet) -> bool>,
    pub held: Vec<Packet>,
    /// The rare things that have happened, besides the roles' own events.
    pub seen: BTreeMap<&'static str, u64>,
    agenda: BTreeMap<(Micros, u64), (usize, Happening)>,
    scheduled: u64,
    is_traced: bool,
    turn_at: Vec<Micros>,
    out: Outbox,
}

impl World {
    pub fn new(config: Config, nodes: usize, clients: usize, seed: u64) -> World {
        TRACE.set(Trace::default());
        let (config, mut random) = (Arc::new(config), fastrand::Rng::with_seed(seed));
        let mut world = World {
            now: 0,
            weather: Weather::CALM,
            hosts: (0..nodes).map(|node| Host::new(node, &config, random.u64(..))).collect(),
            users: Users::new(clients, &config, random.u64(..)),
            referee: Referee::new(&config),
            cuts: BTreeSet::new(),
            trap: Box::new(|_| false),
            held: Vec::new(),
            seen: BTreeMap::new(),
            agenda: BTreeMap::new(),
            scheduled: 0,
            is_traced: std::env::var_os("BPAXOS_TRACE").is_some(),
            turn_at: vec![NEVER; nodes + clients],
            out: Outbox::default(),
            config,
            random,
        };
        if world.is_traced {
            println!("{:?}", world.config);
        }
        (0..nodes).for_each(|node| world.restart(node));
        world
    }

    pub fn parties(&self) -> usize {
        self.turn_at.len()
    }

    pub fn count(&self, event: Event) -> u64 {
        self.out.events[event as usize]
    }

    pub fn note(&mut self, what: &'static str) {
        if self.is_traced {
            println!("{:>10} {what}", self.now);
        }
        *self.seen.entry(what).or_default() += 1;
    }

    pub fn is_up(&self, party: usize) -> bool {
        self.hosts.get(party).is_none_or(|host| host.process.is_some())
    }

    fn schedule(&mut self, at: Micros, party: usize, happening: Happening) {
        self.scheduled += 1;
        self.agenda.insert((at, self.scheduled), (party, happening));
    }

    /// Gives `party` a turn at `at`, unless it has one before.
    pub fn wake(&mut self, party: usize, at: Micros) {
        if at < self.turn_at[party] {
            self.turn_at[party] = at;
            self.schedule(at, party, Happening::Turn);
        }
    }

    /// Tells `party` that it can or cannot reach the roles of `node`.
    pub fn hint(&mut self, party: usize, node: usize, is_up: bool) {
        for peer in self.hosts.get(node).map_or(Vec::new(), |host| host.instances.clone()) {
            match self.hosts.get_mut(party) {
                Some(host) => host
                    .process
                    .iter_mut()
                    .for_each(|process| process.on_link(peer, is_up, self.now)),
                None => self.users.cores[party - self.hosts.len()].on_link(peer, is_up),
            }
        }
        self.wake(party, self.now);
    }

    /// A node whose disk fails meanwhile stays down.
    pub fn restart(&mut self, node: usize) {
        self.hosts[node].disk.state().fuse.take_if(|fuse| *fuse == 0);
        if let Err(error) =
            self.hosts[node].start(&self.config, self.random.u64(..), self.now, &mut self.out)
        {
            assert!(
                error.to_string().contains("simulated"),
                "durability: node {node} cannot start: {error}"
            );
            return self.note("failed start");
        }
        for other in 0..self.parties() {
            if self.is_up(other) {
                self.hint(other, node, true);
                self.hint(node, other, true);
            }
        }
    }

    /// A process that is killed has its connections closed. A power cut tells nobody.
    pub fn crash(&mut self, node: usize, is_power_cut: bool) {
        (self.hosts[node].process, self.hosts[node].paused_until) = (None, 0);
        if !is_power_cut {
            (0..self.parties()).for_each(|other| self.hint(other, node, false));
        } else if self.hosts[node].disk.cut_power() {
            self.note("torn write");
        }
    }

    pub fn release(&mut self, packet: Packet) {
        let mut delay = self.random.u64(..=self.weather.jitter_us) + 100;
        if self.random.f32() < self.weather.straggling {
            delay *= self.random.u64(1..1000);
        }
        self.schedule(self.now + delay, packet.to, Happening::Arrival(packet));
    }

    fn transmit(&mut self, packet: Packet) {
        if (self.trap)(&packet) {
            return self.held.push(packet);
        } else if packet.from == packet.to {
            return self.schedule(self.now, packet.to, Happening::Arrival(packet));
        } else if self.cuts.contains(&(packet.from, packet.to))
            || self.random.f32() < self.weather.loss
        {
            return;
        }
        if self.random.f32() < self.weather.duplication {
            self.release(packet.clone());
        }
        self.release(packet);
    }

    /// The sender as its receiver knows it, and the message.
    fn open<'a>(&self, from: usize, mut bytes: &'a [u8]) -> (u64, Message<'a>) {
        let frame = Frame::take(&mut bytes).unwrap().unwrap();
        let sender = if from < self.hosts.len() { frame.header.from.into() } else { from as u64 };
        (sender, Message::decode(frame, self.config.columns()).unwrap())
    }

    fn send_outbox(&mut self, from: usize) {
        let parcels: Vec<(Destination, Rc<[u8]>)> =
            self.out.parcels().map(|parcel| (parcel.to, parcel.frame.into())).collect();
        self.out.clear();
        for (destination, frame) in parcels {
            let (sender, message) = self.open(from, &frame);
            if self.is_traced {
                let text: String =
                    format!("{message:?}").replace("U64", "").chars().take(200).collect();
                println!("{:>10} {from} to {destination:?}: {text}", self.now);
            }
            self.referee.observe(sender, message).unwrap_or_else(|problem| panic!("{problem}"));
            let packet = Packet {
                from,
                to: 0,
                kind: Kind::from_number(frame[4]).unwrap(),
                receiver: None,
                frame,
            };
            match destination {
                Destination::Client(id) => self.transmit(Packet { to: id as usize, ..packet }),
                Destination::Instances(role, mask) => {
                    for receiver in members(mask).map(|index| Instance { role, index }) {
                        let to = self.config.membership.node_of(receiver);
                        self.transmit(Packet { to, receiver: Some(receiver), ..packet.clone() });
                    }
                }
            }
        }
    }

    fn take_turn(&mut self, party: usize) {
        let mut started = Vec::new();
        let due = match self.hosts.get_mut(party) {
            Some(host) => {
                host.process.as_mut().unwrap().end_turn(self.now, &mut self.out, &mut started)
            }
            None => self.users.end_turn(party - self.hosts.len(), self.now, &mut self.out),
        };
        started.into_iter().for_each(|work| self.start_work(party, work));
        self.wake(party, due.max(self.now + 1));
    }

    fn start_work(&mut self, node: usize, work: Work) {
        let at = self.now + self.random.u64(self.weather.disk_us / 4..=self.weather.disk_us);
        self.schedule(at, node, Happening::Finish { work, life: self.hosts[node].life });
    }

    fn step(&mut self, party: usize, happening: Happening) {
        let is_turn = matches!(happening, Happening::Turn);
        if is_turn && self.turn_at[party] > self.now {
            return;
        } else if let Some(until) =
            self.hosts.get(party).map(|host| host.paused_until).filter(|&at| at > self.now)
        {
            return self.schedule(until, party, happening);
        } else if is_turn {
            self.turn_at[party] = NEVER;
        }
        if !self.is_up(party) {
            return;
        }
        TRACE.with_borrow_mut(|trace| trace.node = party);
        match happening {
            Happening::Turn => self.take_turn(party),
            Happening::Arrival(packet) => {
                match (self.open(packet.from, &packet.frame), packet.receiver) {
                    ((_, Message::Replies(_, replies)), _) => {
                        self.users.on_replies(party - self.hosts.len(), replies, self.now)
                    }
                    ((sender, message), receiver) => {
                        let actor =
                            self.hosts[party].process.as_mut().unwrap().actor(receiver.unwrap());
                        actor.on_message(sender, message, self.now, &mut self.out);
                    }
                }
            }
            Happening::Finish { life, .. } if life != self.hosts[party].life => return,
            Happening::Finish { work, .. } => {
                if !self.hosts[party].process.as_mut().unwrap().finish(
                    work,
                    self.now,
                    &mut self.out,
                ) {
                    self.note("failed log write");
                    self.start_work(party, work);
                }
                if self.hosts[party].disk.state().fuse == Some(0) {
                    self.note(if work == Work::Keeping {
                        "crash inside a checkpoint"
                    } else {
                        "crash inside a log write"
                    });
                    let is_power_cut = self.random.bool();
                    self.out.clear();
                    return self.crash(party, is_power_cut);
                }
            }
        }
        self.send_outbox(party);
        if !is_turn {
            // What arrives at about the same time shares a turn.
            self.wake(party, self.now + self.weather.jitter_us / 4);
        }
    }

    pub fn run_for(&mut self, duration_us: Micros) {
        let end = self.now + duration_us;
        while let Some(entry) = self.agenda.first_entry().filter(|entry| entry.key().0 <= end) {
            let ((at, _), (party, happening)) = entry.remove_entry();
            self.now = at;
            self.step(party, happening);
        }
        self.now = end;
    }

    /// Runs until `is_reached`, and panics if that takes a minute.
    #[track_caller]
    pub fn run_until(&mut self, goal: &str, is_reached: impl Fn(&World) -> bool) {
        let end = self.now + 60_000_000;
        while !is_reached(self) {
            assert!(self.now < end, "progress: still waiting until {goal}");
            self.run_for(2000);
        }
    }

    /// Submits a command that touches the keys in `[reads, writes]`, and returns its id.
    pub fn submit(
        &mut self,
        session: usize,
        keys: [u8; 2],
        padding: usize,
        timeout_us: Micros,
    ) -> u32 {
        self.wake(self.hosts.len() + self.users.client_of(session), self.now);
        self.users.submit(session, keys, padding, (self.now, timeout_us))
    }

    /// Orders a barrier, and returns its number.
    pub fn barrier(&mut self) -> u64 {
        let tag = self.scheduled;
        self.users.cores[0].call(bpaxos_wire::request::operation::BARRIER, tag, NEVER);
        self.wake(self.hosts.len(), self.now);
        self.run_until("a barrier is ordered", |world| {
            world.users.journal.barriers.contains_key(&tag)
        });
        self.users.journal.barriers[&tag]
    }
}
