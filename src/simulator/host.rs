//! One simulated node: the real roles, log and vault, on a simulated disk.

use std::collections::VecDeque;
use std::sync::Arc;

use bpaxos_wire::ids::{Instance, Role};

use super::disk::Disk;
use super::machine::Registers;
use crate::machine::MachineType;
use crate::protocol::replica::{Job, ReplicaStatus};
use crate::protocol::{Actor, Config, Micros, NEVER, Outbox};
use crate::storage::directory::VOTING_ROLES;
use crate::storage::log::{Log, Owner};
use crate::storage::vault::Vault;
use crate::storage::{Folder, MemoryFolder};

/// Slow work that takes simulated time. Each kind runs one piece at a time, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Work {
    Log(usize),
    Keeping,
    Lending,
}

struct Hand {
    instance: Instance,
    actor: Box<dyn Actor>,
    log: Option<Log>,
}

/// What is lost in a crash.
pub struct Process {
    hands: Vec<Hand>,
    vault: Vault,
    jobs: [VecDeque<Job>; 2],
    under_way: Vec<Work>,
}

pub struct Host {
    pub instances: Vec<Instance>,
    pub disk: Disk,
    pub process: Option<Process>,
    /// Counts the starts, so that work of an earlier process can be told apart.
    pub life: u32,
    pub paused_until: Micros,
}

fn owner(config: &Config) -> Owner {
    Owner { identity: config.identity, incarnation: 1 }
}

impl Host {
    pub fn new(node: usize, config: &Config, seed: u64) -> Host {
        let instances: Vec<Instance> = config.membership.instances_on(node).iter().collect();
        let disk = Disk::new(seed);
        for instance in instances.iter().filter(|instance| VOTING_ROLES.contains(&instance.role)) {
            Log::create(&disk, instance.role, &owner(config)).unwrap();
        }
        Host { instances, disk, process: None, life: 0, paused_until: 0 }
    }

    pub fn has(&self, role: Role) -> bool {
        self.instances.iter().any(|instance| instance.role == role)
    }

    /// Fails only if the disk does.
    pub fn start(
        &mut self,
        config: &Arc<Config>,
        seed: u64,
        now: Micros,
        out: &mut Outbox,
    ) -> std::io::Result<()> {
        let machine = MachineType::of::<Registers>();
        let folder: Arc<dyn Folder> = match config.is_durable {
            true => Arc::new(self.disk.clone()),
            false => Arc::new(MemoryFolder::default()),
        };
        let vault = Vault::new(Arc::clone(&folder), Arc::clone(config), machine);
        let mut hands = Vec::new();
        for (salt, &instance) in (0..).zip(&self.instances) {
            let Some(mut actor) =
                crate::baseline::start(instance, config, machine, seed.wrapping_add(salt))
            else {
                continue;
            };
            let mut log = None;
            if config.is_durable && VOTING_ROLES.contains(&instance.role) {
                let replay = &mut |segment, records: &[u8]| actor.replay(segment, records);
                log = Some(Log::open(Arc::clone(&folder), instance.role, owner(config), replay)?);
            } else if instance.role == Role::Replica {
                vault.load()?.into_iter().for_each(|loaded| actor.on_done(loaded, now, out));
            }
            hands.push(Hand { instance, actor, log });
        }
        self.life += 1;
        self.process =
            Some(Process { hands, vault, jobs: Default::default(), under_way: Vec::new() });
        Ok(())
    }

    pub fn replica_status(&self) -> Option<ReplicaStatus> {
        self.process.as_ref()?.hands.iter().find_map(|hand| hand.actor.replica_status())
    }
}

impl Process {
    pub fn actor(&mut self, instance: Instance) -> &mut dyn Actor {
        &mut *self
            .hands
            .iter_mut()
            .find(|hand| hand.instance == instance || hand.actor.stands_in_for(instance.role))
            .unwrap()
            .actor
    }

    pub fn on_link(&mut self, peer: Instance, is_up: bool, now: Micros) {
        self.hands.iter_mut().for_each(|hand| hand.actor.on_link(peer, is_up, now));
    }

    /// Returns when the next turn is wanted, and adds the work that has started to `started`.
    pub fn end_turn(&mut self, now: Micros, out: &mut Outbox, started: &mut Vec<Work>) -> Micros {
        let mut due = NEVER;
        for (position, Hand { actor, log, .. }) in self.hands.iter_mut().enumerate() {
            due = due.min(actor.end_turn(now, out));
            let work = Work::Log(position);
            if !self.under_way.contains(&work)
                && log.as_mut().is_some_and(|log| log.gather(&mut **actor))
            {
                started.push(work);
            }
            while let Some(job) = actor.take_job() {
                self.jobs[usize::from(matches!(job, Job::Lend { .. }))].push_back(job);
            }
        }
        let lanes = [Work::Keeping, Work::Lending].into_iter().zip(&self.jobs);
        started.extend(
            lanes
                .filter(|(work, jobs)| !jobs.is_empty() && !self.under_way.contains(work))
                .map(|(work, _)| work),
        );
        self.under_way.extend(&*started);
        due
    }

    /// Returns false if the work has failed and is to be tried again.
    pub fn finish(&mut self, work: Work, now: Micros, out: &mut Outbox) -> bool {
        if let Work::Log(position) = work {
            let Hand { actor, log, .. } = &mut self.hands[position];
            let Ok(obsolete) = log.as_mut().unwrap().write() else { return false };
            actor.on_synced(out);
            obsolete.remove();
        } else if let Some(done) =
            self.vault.run(self.jobs[usize::from(work == Work::Lending)].pop_front().unwrap())
        {
            self.hands.last_mut().unwrap().actor.on_done(done, now, out);
        }
        self.under_way.retain(|&other| other != work);
        true
    }
}
