//! Hosts and clients, moved forward one event at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::actions::Step;
use super::epochs::Epoch;
use super::host::Host;
use super::machine::{START_US, TRACE, Trace};
use super::network::{Packet, Weather};
use super::runtime::{Outcome, Work};
use super::users::Users;
use crate::protocol::{Config, Event, Micros, NEVER, Outbox};

pub enum Happening {
    Arrival(Packet),
    Finish {
        work: Work,
        epoch: u64,
        runtime: u64,
    },
    Turn,
    Step {
        step: Box<Step>,
        life: u32,
    },
    /// These two are for clients.
    Moved(u64),
    Patrol,
}

pub struct World {
    /// That of the first epoch.
    pub config: Arc<Config>,
    pub now: Micros,
    pub random: fastrand::Rng,
    pub weather: Weather,
    pub hosts: Vec<Host>,
    pub users: Users,
    pub epochs: Vec<Epoch>,
    /// The pairs between which nothing passes, from the first to the second.
    pub cuts: BTreeSet<(usize, usize)>,
    /// Added to the delay of each message between two nodes.
    pub distance_us: Micros,
    /// For scripts: the packets that this matches go to `held` instead of the network.
    pub trap: Box<dyn Fn(&Packet) -> bool>,
    pub held: Vec<Packet>,
    /// The rare things that have happened, besides the roles' own events.
    pub seen: BTreeMap<&'static str, u64>,
    agenda: BTreeMap<(Micros, u64), (usize, Happening)>,
    scheduled: u64,
    pub is_traced: bool,
    turn_at: Vec<Micros>,
    pub out: Outbox,
}

impl World {
    /// `programs` has the highest level of each host's program.
    pub fn new(config: Config, programs: &[u32], clients: usize, seed: u64) -> World {
        let nodes = programs.len();
        TRACE.set(Trace::default());
        let (config, mut random) = (Arc::new(config), fastrand::Rng::with_seed(seed));
        let mut world = World {
            now: 0,
            weather: Weather::CALM,
            hosts: (0..nodes)
                .map(|node| Host::new(node, &config.charter, programs[node], random.u64(..)))
                .collect(),
            users: Users::new(clients, &config, random.u64(..)),
            epochs: vec![Epoch::new(Arc::clone(&config))],
            cuts: BTreeSet::new(),
            distance_us: 0,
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

    pub fn schedule(&mut self, at: Micros, party: usize, happening: Happening) {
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

    /// Tells `party` that it can or cannot reach the roles of `node`, in each epoch that it is in.
    pub fn hint(&mut self, party: usize, node: usize, is_up: bool) {
        let client = party.checked_sub(self.hosts.len());
        let own = client
            .map_or_else(|| self.hosts[party].epochs(), |client| vec![self.users.epochs[client]]);
        for number in own {
            let Epoch { config, hosts, .. } = &self.epochs[number as usize];
            let Some(place) = hosts.iter().position(|&host| host == node) else { continue };
            let is_admitted = self.hosts[node].runtime(number).map(|runtime| runtime.is_admitted);
            let offers = self.hosts[node].runtime(number).map_or(0, |own| own.config.offers());
            let is_up =
                is_up && is_admitted.is_some_and(|is_admitted| is_admitted || party == node);
            for peer in config.membership.instances_on(place).iter() {
                match client {
                    None => {
                        self.hosts[party].runtime(number).unwrap().on_link(peer, is_up, self.now)
                    }
                    Some(client) => {
                        self.users.cores[client].on_link(peer, is_up, self.now);
                        if is_up {
                            self.users.cores[client].on_offers(peer, offers, self.now);
                        }
                    }
                }
            }
        }
        self.wake(party, self.now);
    }

    /// Connects `node` with everyone who runs.
    pub fn introduce(&mut self, node: usize) {
        for other in 0..self.parties() {
            if self.is_up(other) {
                self.hint(other, node, true);
                self.hint(node, other, true);
            }
        }
    }

    /// A node whose disk fails meanwhile stays down.
    pub fn restart(&mut self, node: usize) {
        self.hosts[node].disk.state().fuse.take_if(|fuse| *fuse == 0);
        if let Err(error) = self.hosts[node].start(&self.config, self.random.u64(..), self.now) {
            return self.fail_start(node, &error);
        }
        self.drive(node);
        if self.hosts[node].epochs().len() == 2 {
            self.note("restart between two epochs");
        }
    }

    pub fn fail_start(&mut self, node: usize, error: &std::io::Error) {
        let is_simulated = error.to_string().contains("simulated");
        assert!(is_simulated, "durability: node {node} cannot start: {error}");
        self.crash(node, false);
        self.hosts[node].was_killed = false;
        self.note("failed start");
    }

    /// A process that is killed has its connections closed. A power cut tells nobody.
    pub fn crash(&mut self, node: usize, is_power_cut: bool) {
        let host = &mut self.hosts[node];
        host.was_killed = !is_power_cut && (host.was_killed || host.process.is_some());
        (self.hosts[node].process, self.hosts[node].paused_until) = (None, 0);
        if !is_power_cut {
            (0..self.parties()).for_each(|other| self.hint(other, node, false));
        } else if self.hosts[node].disk.cut_power() {
            self.note("torn write");
        }
    }

    fn take_turn(&mut self, party: usize) {
        let mut due;
        if let Some(client) = party.checked_sub(self.hosts.len()) {
            due = self.users.end_turn(client, self.now, &mut self.out);
            self.send_outbox(party, self.users.epochs[client]);
        } else {
            if self.hosts[party].process.as_ref().is_some_and(|own| own.drive_at <= self.now) {
                self.drive(party);
            }
            let Some(process) = &self.hosts[party].process else { return };
            due = if process.saving.is_some() { NEVER } else { process.drive_at };
            let executor_us = self.weather.executor_us;
            for epoch in self.hosts[party].epochs() {
                let clocks = self.hosts[party].clocks(self.now);
                let (runtime, mut started) =
                    (self.hosts[party].runtime(epoch).unwrap(), Vec::new());
                runtime.gauge.clocks.own = clocks;
                due = due.min(runtime.end_turn(self.now, &mut self.out, &mut started));
                while runtime.has_busy_executors() && executor_us == 0 {
                    due = due.min(runtime.end_turn(self.now, &mut self.out, &mut started));
                }
                if runtime.has_busy_executors() {
                    due = due.min(self.now + executor_us);
                }
                started.into_iter().for_each(|work| self.start_work(party, epoch, work));
                self.send_outbox(party, epoch);
            }
            self.collect_epoch_event(party);
        }
        self.wake(party, due.max(self.now + 1));
    }

    fn start_work(&mut self, node: usize, epoch: u64, work: Work) {
        let slowness = if work == Work::Keeping { self.hosts[node].save_slowness } else { 1 };
        let late_us = self.hosts[node].ailment.sync_us;
        let (at, runtime) = (
            self.now + slowness * self.disk_us() + late_us,
            self.hosts[node].runtime(epoch).unwrap().id,
        );
        self.schedule(at, node, Happening::Finish { work, epoch, runtime });
    }

    fn finish_work(&mut self, node: usize, (epoch, id): (u64, u64), work: Work) {
        let Some(runtime) = self.hosts[node].runtime(epoch).filter(|own| own.id == id) else {
            return;
        };
        match runtime.finish(work, self.now, &mut self.out) {
            Outcome::Done => {}
            Outcome::Failed => {
                self.note("failed log write");
                self.start_work(node, epoch, work);
            }
            Outcome::Damage(problem) => {
                self.note("damage found by a read");
                self.tell(node, |decider| decider.on_damage(problem));
            }
        }
        if self.hosts[node].disk.state().fuse != Some(0) {
            return self.send_outbox(node, epoch);
        }
        self.note(if work == Work::Keeping {
            "crash inside a checkpoint"
        } else {
            "crash inside a log write"
        });
        let is_power_cut = self.random.bool();
        self.out.clear();
        self.crash(node, is_power_cut);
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
        TRACE.with_borrow_mut(|trace| (trace.node, trace.now_us) = (party, START_US + self.now));
        match happening {
            Happening::Patrol => return self.patrol(party),
            _ if !self.is_up(party) => return,
            Happening::Turn => return self.take_turn(party),
            Happening::Moved(epoch) => return self.move_client(party, epoch),
            Happening::Arrival(packet) => self.deliver(packet),
            Happening::Finish { work, epoch, runtime } => {
                self.finish_work(party, (epoch, runtime), work)
            }
            Happening::Step { life, .. } if life != self.hosts[party].life => return,
            Happening::Step { step, .. } => return self.take_step(party, *step),
        }
        // What arrives at about the same time shares a turn.
        self.wake(party, self.now + self.weather.jitter_us / 4);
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
        self.users.submit(session, keys, (padding, false), (self.now, timeout_us))
    }

    /// The same as a read that may skip the log. If it has writes, it must not.
    pub fn peek(&mut self, session: usize, keys: [u8; 2], timeout_us: Micros) -> u32 {
        self.wake(self.hosts.len() + self.users.client_of(session), self.now);
        self.users.submit(session, keys, (0, true), (self.now, timeout_us))
    }

    /// Orders a request outside sessions, and returns its place among the journal's orders.
    pub fn order(&mut self, client: usize, operation: u8, body: &[u8]) -> usize {
        let tag = self.users.journal.orders.len();
        self.users.journal.orders.push(None);
        self.users.cores[client].call(operation, body, tag as u64, NEVER);
        self.wake(self.hosts.len() + client, self.now);
        tag
    }

    /// Orders a barrier, and returns its number.
    pub fn barrier(&mut self) -> u64 {
        let tag = self.order(0, bpaxos_wire::request::operation::BARRIER, &[]);
        self.run_until("a barrier is ordered", |world| world.users.journal.orders[tag].is_some());
        self.users.journal.orders[tag].unwrap()
    }
}

/// A traced run that fails ends with the state of each node.
impl Drop for World {
    fn drop(&mut self) {
        for host in self.hosts.iter().filter(|_| self.is_traced && std::thread::panicking()) {
            let repair = host.process.as_ref().map(|process| process.decider.repair());
            let rank = host.known().map(|known| known.rank());
            println!("{}: program {}, rank {rank:?}, repair {repair:?}", host.name, host.program);
            for own in host.runtimes() {
                let (epoch, level) = (own.seat.epoch(), own.seat.charter.epoch.level);
                let (roles, log_bytes) = (own.seat.member().role_names(), own.log_bytes(self.now));
                println!(
                    "  epoch {epoch}, level {level}, {roles:?}, admitted {}, log {log_bytes}",
                    own.is_admitted
                );
                own.replica_status().inspect(|replica| println!("    {replica:?}"));
            }
        }
    }
}
