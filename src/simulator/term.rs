//! A simulated node's part in one epoch: the real roles, log and checkpoints.

use std::collections::VecDeque;
use std::sync::Arc;

use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::Message;

use super::machine::Registers;
use crate::cluster::VOTING_ROLES;
use crate::machine::MachineType;
use crate::protocol::replica::{Done, Estate, Job, ReplicaStatus, Tidings};
use crate::protocol::{Actor, Config, Micros, NEVER, Outbox, SOUNDING};
use crate::storage::checkpoints::CheckpointFiles;
use crate::storage::directory::Directory;
use crate::storage::log::Log;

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

pub struct Term {
    pub epoch: u64,
    pub config: Arc<Config>,
    hands: Vec<Hand>,
    checkpoints: CheckpointFiles,
    jobs: [VecDeque<Job>; 2],
    under_way: Vec<Work>,
}

impl Term {
    pub fn start(
        config: Arc<Config>,
        node: usize,
        directory: &Directory,
        seed: u64,
        now: Micros,
        out: &mut Outbox,
    ) -> std::io::Result<Term> {
        let (machine, epoch) = (MachineType::of::<Registers>(), config.charter.epoch.number);
        let (folder, owner) =
            (directory.folder_of(&config.charter), directory.owner(&config.charter));
        let checkpoints = CheckpointFiles::new(Arc::clone(&folder), Arc::clone(&config), machine);
        let mut hands = Vec::new();
        for (salt, instance) in (0..).zip(config.membership.instances_on(node).iter()) {
            let Some(mut actor) =
                crate::baseline::start(instance, &config, machine, seed.wrapping_add(salt))
            else {
                continue;
            };
            let mut log = None;
            if config.is_durable && VOTING_ROLES.contains(&instance.role) {
                let replay = &mut |segment, records: &[u8]| actor.replay(segment, records);
                log = Some(Log::open(Arc::clone(&folder), instance.role, owner, replay)?);
            } else if instance.role == Role::Replica {
                checkpoints.load()?.into_iter().for_each(|loaded| actor.on_done(loaded, now, out));
            }
            hands.push(Hand { instance, actor, log });
        }
        Ok(Term {
            epoch,
            config,
            hands,
            checkpoints,
            jobs: Default::default(),
            under_way: Vec::new(),
        })
    }

    /// The replica, if there is one.
    fn last(&mut self) -> &mut dyn Actor {
        &mut *self.hands.last_mut().unwrap().actor
    }

    pub fn replica_status(&self) -> Option<ReplicaStatus> {
        self.hands.last()?.actor.replica_status()
    }

    pub fn take_tidings(&mut self) -> Option<Tidings> {
        self.last().take_tidings()
    }

    pub fn inherit(&mut self, estate: Box<Estate>, now: Micros, out: &mut Outbox) {
        self.last().on_done(Done::Inherited(estate), now, out);
    }

    pub fn sound(&mut self, now: Micros, out: &mut Outbox) {
        if let Some(leader) =
            self.hands.first_mut().filter(|hand| hand.instance.role == Role::Leader)
        {
            leader.actor.on_message(0, Message::BarrierRequest(&SOUNDING, ()), now, out);
        }
    }

    pub fn supersede(&mut self) {
        self.last().on_superseded();
    }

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
            self.checkpoints.run(self.jobs[usize::from(work == Work::Lending)].pop_front().unwrap())
        {
            self.last().on_done(done, now, out);
        }
        self.under_way.retain(|&other| other != work);
        true
    }
}
