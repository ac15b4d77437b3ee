//! Changes the simulated cluster's members at random.
//!
//! It is rasher than `bpaxos reconfigure`. It goes by what any one node knows, checks nobody, waits for
//! no copy, and pursues several targets at once.

use std::collections::BTreeSet;

use bpaxos_wire::ids::Role;
use bpaxos_wire::request::operation;

use super::epochs::host_of;
use super::world::World;
use crate::cluster::change::next_charter;
use crate::cluster::{Charter, KnownEpochs};

pub struct Operator {
    /// Each host's incarnation at the start.
    founders: Vec<u64>,
    targets: Vec<Charter>,
    least_faults: usize,
}

impl Operator {
    pub fn new(world: &World, least_faults: usize) -> Operator {
        let founders = world.hosts.iter().map(|host| host.incarnation).collect();
        Operator { founders, targets: Vec::new(), least_faults }
    }

    /// Any roles on any hosts, with f+1 replicas on those that are not `doomed`.
    fn draw_target(&self, world: &mut World, doomed: &BTreeSet<usize>) -> Charter {
        let (hosts, random) = (world.hosts.len(), &mut world.random);
        let faults = if hosts > 5 && random.u8(..4) == 0 { 2 } else { self.least_faults };
        let (mut nodes, mut order) = (vec![Vec::new(); hosts], (0..hosts).collect::<Vec<_>>());
        let is_coupled = random.bool();
        for role in Role::ALL {
            if !is_coupled || role == Role::Leader {
                random.shuffle(&mut order);
            }
            let mut missing = match role {
                Role::Dependency | Role::Acceptor => 2 * faults + 1,
                _ => faults + 1 + random.usize(..2),
            };
            for &host in &order {
                nodes[host].extend((missing > 0).then_some(role));
                missing = missing
                    .saturating_sub((role != Role::Replica || !doomed.contains(&host)).into());
            }
        }
        Charter { storage: world.config.charter.storage, ..Charter::for_tests(faults, &nodes) }
    }

    fn next(&self, world: &World, known: &KnownEpochs, target: &Charter) -> Option<Charter> {
        let (mut current, mut target) = (known.current.clone(), target.clone());
        let is_founding = current.is_founding();
        for node in current.nodes.iter_mut().filter(|_| is_founding) {
            node.incarnation = self.founders[host_of(&node.name)];
        }
        for node in &mut target.nodes {
            node.incarnation = world.hosts[host_of(&node.name)].incarnation;
        }
        target.epoch.founders =
            if is_founding { self.founders.clone() } else { current.founders() };
        // Like the program of the first level, it leaves the level to the replicas.
        target.epoch.level = bpaxos_wire::level::FIRST;
        next_charter(&current, &target)
    }

    /// Orders the next step towards one of its targets, which may be a new one.
    pub fn act(&mut self, world: &mut World, doomed: &BTreeSet<usize>) {
        if self.targets.is_empty() || world.random.u8(..4) == 0 {
            self.targets.insert(0, self.draw_target(world, doomed));
        }
        let (node, client) = (
            world.random.usize(..world.hosts.len()),
            world.random.usize(..world.users.cores.len()),
        );
        let rivals = if world.random.u8(..4) == 0 { 2 } else { 1 };
        let Some(known) = world.hosts[node].known().cloned().filter(KnownEpochs::is_settled) else {
            return;
        };
        for target in self.targets.iter().take(rivals) {
            if let Some(next) = self.next(world, &known, target) {
                world.order(client, operation::END_EPOCH, &next.encode());
            }
        }
    }

    /// On a healed cluster, reaches the latest target and stops every node that it leaves out. It gives
    /// up if the latest epoch `cannot_settle`.
    pub fn finish(&self, world: &mut World, cannot_settle: fn(&World) -> bool) {
        let Some(target) = self.targets.first() else { return };
        loop {
            world.run_until("every node knows that the latest epoch is settled", |world| {
                let rank = 2 * world.epochs.len() as u64 - 1;
                let knows = |host: &super::host::Host| {
                    host.process.is_none() || host.known().map_or(1, |own| own.rank()) == rank
                };
                world.users.journal.are_orders_done()
                    && (world.hosts.iter().all(knows) || cannot_settle(world))
            });
            if cannot_settle(world) {
                return;
            }
            let known =
                KnownEpochs::settled(Charter::clone(&world.epochs.last().unwrap().config.charter));
            let Some(next) = self.next(world, &known, target) else { break };
            world.order(0, operation::END_EPOCH, &next.encode());
            world.run_until("the epoch has ended", |world| {
                world.epochs.len() as u64 > next.epoch.number
            });
        }
        let members = world.epochs.last().unwrap().hosts.clone();
        (0..world.hosts.len())
            .filter(|host| !members.contains(host))
            .for_each(|host| world.crash(host, true));
    }
}
