//! How the simulated nodes and clients learn of a change of members.

use std::rc::Rc;
use std::sync::Arc;

use super::referee::Referee;
use super::world::{Happening, World};
use crate::cluster::{Charter, KnownEpochs};
use crate::protocol::{Config, Micros};

const PATROL_US: Micros = 300_000;

pub struct Epoch {
    pub config: Arc<Config>,
    /// The host of each of its nodes.
    pub hosts: Vec<usize>,
    pub referee: Referee,
}

pub fn host_of(name: &str) -> usize {
    name[1..].parse().unwrap()
}

impl Epoch {
    pub fn new(config: Arc<Config>) -> Epoch {
        let hosts = config.charter.nodes.iter().map(|node| host_of(&node.name)).collect();
        Epoch { hosts, referee: Referee::new(&config), config }
    }
}

impl World {
    fn register(&mut self, charter: &Charter) {
        if let Some(known) = self.epochs.get(charter.epoch.number as usize) {
            return assert_eq!(*known.config.charter, *charter, "epochs: one has two charters");
        }
        let before = &self.epochs.last().unwrap().config.charter;
        let is_renewed = |node: &crate::cluster::Member| {
            let old = before.member(&node.name).filter(|old| old.votes() && old.incarnation != 0);
            old.is_some_and(|old| old.incarnation != node.incarnation)
        };
        let notes = [
            (charter.epoch.waypoint.is_some(), "waypoint"),
            (charter.faults != before.faults, "faults changed"),
            (charter.nodes.iter().any(is_renewed), "voter replaced under its name"),
        ];
        notes.into_iter().filter(|(is_so, _)| *is_so).for_each(|(_, what)| self.note(what));
        if self.epochs.len() == 1 {
            (0..self.parties())
                .for_each(|party| self.schedule(self.now + PATROL_US, party, Happening::Patrol));
        }
        self.epochs.push(Epoch::new(Arc::new(self.config.under(charter))));
    }

    pub fn collect_tidings(&mut self, node: usize) {
        while let Some(outlook) = self.hosts[node]
            .process
            .as_mut()
            .and_then(|process| process.take_tidings(self.now, &mut self.out))
        {
            self.register(&outlook.current);
            self.hear(node, &Rc::new(outlook));
            self.wake(node, self.now);
        }
    }

    fn tell(&mut self, from: usize, to: usize, outlook: &Rc<KnownEpochs>) {
        if !self.is_lost(from, to) {
            let at = self.now + self.delay_us();
            self.schedule(at, to, Happening::News(Rc::clone(outlook)));
        }
    }

    pub fn hear(&mut self, party: usize, outlook: &Rc<KnownEpochs>) {
        let (nodes, epoch) = (self.hosts.len(), outlook.current.epoch.number);
        if let Some(host) = self.hosts.get_mut(party) {
            if host.process.as_mut().unwrap().hear(outlook) {
                (0..nodes).for_each(|other| self.tell(party, other, outlook));
                self.record_later(party);
            }
        } else if epoch > self.users.epochs[party - nodes] {
            self.users.move_to(party - nodes, &self.epochs[epoch as usize].config, self.now);
            (0..nodes).for_each(|node| self.hint(party, node, true));
        }
    }

    fn record_later(&mut self, node: usize) {
        let at = self.now + self.disk_us();
        self.schedule(at, node, Happening::Record { life: self.hosts[node].life });
    }

    /// Writes the news to the manifest, and acts on it. A node that cannot start a term stops.
    pub fn record(&mut self, node: usize) {
        let (before, seed) = (self.hosts[node].outlook(), self.random.u64(..));
        let process = self.hosts[node].process.as_mut().unwrap();
        let Some(news) = process.news.clone() else { return };
        let is_recorded = process.directory.adopt(&news).is_ok();
        process.news.take_if(|_| is_recorded);
        let has_failed =
            is_recorded && process.arrange(&self.config, seed, self.now, &mut self.out).is_err();
        if has_failed || self.hosts[node].disk.state().fuse == Some(0) {
            self.note("crash inside a change of epoch");
            let is_power_cut = self.random.bool();
            return self.crash(node, is_power_cut);
        } else if !is_recorded {
            return self.record_later(node);
        }
        if before.is_some_and(|before| before.rank() + 2 <= news.rank())
            && !self.hosts[node].epochs().is_empty()
        {
            self.note("slept through a change");
        }
        self.introduce(node);
        let news = Rc::new(news);
        (self.hosts.len()..self.parties()).for_each(|client| self.tell(node, client, &news));
    }

    /// Asks some node for its outlook. One that a client is ahead of sounds its own epoch.
    pub fn patrol(&mut self, party: usize) {
        let node = self.random.usize(..self.hosts.len());
        if let Some(outlook) = self.hosts[node].outlook().filter(|_| !self.is_lost(party, node)) {
            let epoch = outlook.current.epoch.number;
            let client = party.checked_sub(self.hosts.len());
            if client.is_some_and(|client| self.users.epochs[client] > epoch)
                && let Some(term) = self.hosts[node].term(epoch)
            {
                term.sound(self.now, &mut self.out);
                self.wake(node, self.now);
            }
            self.tell(node, party, &Rc::new(outlook));
        }
        self.schedule(self.now + PATROL_US, party, Happening::Patrol);
    }
}
