//! The epochs that the simulated cluster has had, and how its clients learn of them.

use std::sync::Arc;

use super::referee::Referee;
use super::world::{Happening, World};
use crate::cluster::Charter;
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
    pub fn register(&mut self, charter: &Charter, level_before: u32) {
        assert!(charter.epoch.level >= level_before, "levels: one has fallen");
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
            (charter.epoch.level > level_before, "level raised"),
            (charter.faults != before.faults, "faults changed"),
            (charter.nodes.iter().any(is_renewed), "voter replaced under its name"),
        ];
        notes.into_iter().filter(|(is_so, _)| *is_so).for_each(|(_, what)| self.note(what));
        if self.epochs.len() == 1 {
            (self.hosts.len()..self.parties())
                .for_each(|party| self.schedule(self.now + PATROL_US, party, Happening::Patrol));
        }
        self.epochs.push(Epoch::new(Arc::new(self.config.under(charter))));
    }

    pub fn tell_client(&mut self, node: usize, party: usize, epoch: u64) {
        if !self.is_lost(node, party) {
            let at = self.now + self.delay_us();
            self.schedule(at, party, Happening::Moved(epoch));
        }
    }

    pub fn move_client(&mut self, party: usize, epoch: u64) {
        let nodes = self.hosts.len();
        if epoch > self.users.epochs[party - nodes] {
            self.users.move_to(party - nodes, &self.epochs[epoch as usize].config, self.now);
            (0..nodes).for_each(|node| self.hint(party, node, true));
        }
    }

    /// A client dials some node and learns its epoch. If the client is ahead, the node looks for the
    /// barrier that has ended its own.
    pub fn patrol(&mut self, party: usize) {
        let node = self.random.usize(..self.hosts.len());
        let known = self.hosts[node].known().map(|known| known.current.epoch.number);
        if let Some(epoch) = known.filter(|_| !self.is_lost(party, node)) {
            if self.users.epochs[party - self.hosts.len()] > epoch
                && let Some(runtime) = self.hosts[node].runtime(epoch)
            {
                runtime.sound(self.now, &mut self.out);
                self.wake(node, self.now);
            }
            self.tell_client(node, party, epoch);
        }
        self.schedule(self.now + PATROL_US, party, Happening::Patrol);
    }
}
