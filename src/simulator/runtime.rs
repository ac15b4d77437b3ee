//! A simulated node's part in one epoch: the real roles, logs, checkpoint files and witness.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use bpaxos_wire::U64;
use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::{Message, Position};

use super::machine::{Registers, TRACE};
use crate::machine::records::is_damage;
use crate::machine::{Executors, InTurn, MachineType, Thresholds};
use crate::protocol::membership::{Decider, Seat, Witness};
use crate::protocol::replica::{Done, EpochEvent, FinalState, Job, ReplicaStatus};
use crate::protocol::support::gauge::{Gauge, Holder};
use crate::protocol::support::sync_clock::{DiskDelay, SyncClock};
use crate::protocol::{Actor, Config, EMPTY_BARRIER, Micros, Outbox, VoteRead, chooses_peers};
use crate::storage::checkpoints::CheckpointFiles;
use crate::storage::directory::Directory;
use crate::storage::log::{MARK_SYNC_US, Owner};
use crate::storage::roles::{Source, StoredRole, log_ends};
use crate::storage::witness::WitnessFile;

/// Slow work that takes simulated time. Each kind runs one piece at a time, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Work {
    /// With the role's position, and whether there are records or just a mark.
    Log(usize, bool),
    /// Any job on checkpoints but lending.
    Keeping,
    /// Reading a checkpoint for another replica.
    Lending,
    /// Reading a page of votes from a log.
    Reading,
}

pub enum Outcome {
    Done,
    /// It is to be tried again.
    Failed,
    Damage(String),
}

pub struct Runtime {
    /// Tells it from every other in the simulation.
    pub id: u64,
    pub seat: Seat,
    pub config: Arc<Config>,
    pub is_admitted: bool,
    /// What it presents in handshakes.
    pub roster: Rc<[u8]>,
    /// The runtimes whose handshake it has accepted.
    pub linked: BTreeSet<u64>,
    pub position: Option<Position>,
    pub witness: Witness,
    pub gauge: Gauge,
    sync_clock: SyncClock,
    witness_file: WitnessFile,
    roles: Vec<StoredRole>,
    written_at: Vec<Micros>,
    checkpoints: CheckpointFiles,
    jobs: [VecDeque<Job>; 2],
    reads: VecDeque<(usize, VoteRead)>,
    under_way: Vec<Work>,
    executors: Arc<InTurn>,
}

impl Runtime {
    /// `first` has the settings.
    pub fn start(
        first: &Config,
        seat: Seat,
        (directory, decider): (&Directory, &Decider),
        id: u64,
        out: &mut Outbox,
    ) -> io::Result<Runtime> {
        let (config, machine) =
            (Arc::new(first.under(&seat.charter)), MachineType::of::<Registers>());
        let (folder, incarnation) =
            (directory.folder_of(&seat.charter), decider.record().incarnation);
        let checkpoints =
            CheckpointFiles::new(Arc::clone(&folder), Arc::clone(&config), machine.clone());
        let owner = Owner { identity: config.identity, incarnation };
        let source = Source {
            seat: &seat,
            config: &config,
            folder: &folder,
            owner,
            checkpoints: &checkpoints,
        };
        // Replicas differ in their executors, and change them when they restart. Some keep their state
        // whole, and only deal.
        let executors = InTurn::new(1 + id as usize % 3, id);
        let job_bytes = [0, 0, 16, usize::MAX][id as usize / 3 % 4];
        let thresholds = Thresholds { job_bytes, ..Thresholds::NONE };
        let mut roles = Vec::new();
        for (salt, instance) in (0..).zip(config.membership.instances_on(seat.node).iter()) {
            let mut actor =
                crate::baseline::start(instance, &config, machine.clone(), id.wrapping_add(salt));
            if let Some(actor) = &mut actor {
                let threads = Arc::<InTurn>::clone(&executors);
                actor.use_executors(Executors::with(threads, Arc::new(|| {}), thresholds));
            }
            roles.extend(actor.map(|actor| source.load(instance, actor, out)).transpose()?);
        }
        let (start, life) = (log_ends(roles.iter()).map(U64::new), decider.life.into());
        let position = Position { incarnation: incarnation.into(), life, start, end: start };
        let (witness_file, witness) = WitnessFile::open(folder, seat.charter.nodes.len());
        let chooses = roles.iter().any(|role| chooses_peers(role.instance.role));
        Ok(Runtime {
            id,
            roster: decider.roster(&seat.charter).into(),
            position: seat.reports_position().then_some(position),
            gauge: Gauge::new(Arc::clone(&config), Holder::Shard { node: seat.node, chooses }),
            sync_clock: SyncClock::default(),
            seat,
            config,
            is_admitted: false,
            linked: BTreeSet::new(),
            witness,
            witness_file,
            written_at: vec![0; roles.len()],
            roles,
            checkpoints,
            jobs: Default::default(),
            reads: VecDeque::new(),
            under_way: Vec::new(),
            executors,
        })
    }

    pub fn log_ends(&self) -> [u64; 2] {
        log_ends(self.roles.iter())
    }

    pub fn log_bytes(&self, now: Micros) -> usize {
        self.roles
            .iter()
            .filter_map(|role| role.actor.log_status(now))
            .map(|(bytes, _)| bytes)
            .sum()
    }

    /// After a failure the node has only forgotten.
    pub fn write_witness(&mut self) {
        if self.config.is_durable && self.witness.sightings(0).next().is_some() {
            let _ = self.witness_file.write(&self.witness);
        }
    }

    /// The replica, if there is one.
    fn last(&mut self) -> &mut dyn Actor {
        TRACE.with_borrow_mut(|trace| trace.level = self.seat.charter.epoch.level);
        &mut *self.roles.last_mut().unwrap().actor
    }

    pub fn replica_status(&self) -> Option<ReplicaStatus> {
        self.roles.last()?.actor.replica_status()
    }

    pub fn take_epoch_event(&mut self) -> Option<EpochEvent> {
        self.last().take_epoch_event()
    }

    pub fn inherit(&mut self, final_state: Box<FinalState>, now: Micros, out: &mut Outbox) {
        self.last().on_done(Done::Inherited(final_state), now, out);
    }

    /// Has its leader start an empty vertex, so that replicas execute any barrier that ends the epoch.
    pub fn sound(&mut self, now: Micros, out: &mut Outbox) {
        if let Some(leader) =
            self.roles.first_mut().filter(|role| role.instance.role == Role::Leader)
        {
            leader.actor.on_message(0, Message::BarrierRequest(&EMPTY_BARRIER, ()), now, out);
        }
    }

    pub fn supersede(&mut self) {
        self.last().on_superseded();
    }

    pub fn actor(&mut self, instance: Instance) -> &mut dyn Actor {
        TRACE.with_borrow_mut(|trace| trace.level = self.seat.charter.epoch.level);
        let is_it = |role: &&mut StoredRole| {
            role.instance == instance || role.actor.stands_in_for(instance.role)
        };
        &mut *self.roles.iter_mut().find(is_it).unwrap().actor
    }

    pub fn on_link(&mut self, peer: Instance, is_up: bool, now: Micros) {
        self.roles.iter_mut().for_each(|role| role.actor.on_link(peer, is_up, now));
        self.gauge.on_link(peer, is_up && self.config.has_short_paths(), now);
    }

    /// Whether its executors have work that they have not got round to. They do some of it in each turn.
    pub fn has_busy_executors(&self) -> bool {
        !self.executors.is_idle()
    }

    /// Returns when the next turn is wanted, and adds the work that has started to `started`.
    pub fn end_turn(&mut self, now: Micros, out: &mut Outbox, started: &mut Vec<Work>) -> Micros {
        TRACE.with_borrow_mut(|trace| trace.level = self.seat.charter.epoch.level);
        self.gauge.disk = match self.seat.is_muted {
            true => DiskDelay::MUTED,
            false => self.sync_clock.read(now, self.config.timing.retry_us),
        };
        if self.config.has_time() {
            let time = self.gauge.clocks.time();
            self.roles.iter_mut().for_each(|role| role.actor.on_time(time));
        }
        self.gauge.end_turn(now, out);
        self.executors.step();
        let mut due = self.gauge.due();
        if let Some(delays) = self.gauge.take_news() {
            self.roles.iter_mut().for_each(|role| role.actor.on_delays(delays, now));
        }
        for (position, StoredRole { instance, actor, log }) in self.roles.iter_mut().enumerate() {
            due = due.min(actor.end_turn(now, out));
            let is_writing = |work: &Work| matches!(work, Work::Log(at, _) if *at == position);
            if let Some(log) =
                log.as_mut().filter(|_| self.is_admitted && !self.under_way.iter().any(is_writing))
            {
                let (has_records, mark_due) =
                    (log.gather(&mut **actor), self.written_at[position] + MARK_SYNC_US);
                if has_records || (now >= mark_due && log.gather_mark()) {
                    started.push(Work::Log(position, has_records));
                    self.written_at[position] = now;
                    if instance.role == Role::Acceptor {
                        self.sync_clock.start(now);
                    }
                } else if log.has_unsynced_mark() {
                    due = due.min(mark_due);
                }
            }
            while let Some(job) = actor.take_job() {
                self.jobs[usize::from(matches!(job, Job::Lend { .. }))].push_back(job);
            }
            self.reads.extend(std::iter::from_fn(|| Some((position, actor.take_read()?))));
        }
        let waiting = [self.jobs[0].len(), self.jobs[1].len(), self.reads.len()];
        let lanes = [Work::Keeping, Work::Lending, Work::Reading].into_iter().zip(waiting);
        let due_lanes = lanes.filter(|(work, count)| *count > 0 && !self.under_way.contains(work));
        started.extend(due_lanes.map(|(work, _)| work));
        self.under_way.extend(&*started);
        due
    }

    pub fn finish(&mut self, work: Work, now: Micros, out: &mut Outbox) -> Outcome {
        match work {
            Work::Log(position, has_records) => {
                let StoredRole { instance, actor, log } = &mut self.roles[position];
                let Ok(obsolete) = log.as_mut().unwrap().write() else { return Outcome::Failed };
                if instance.role == Role::Acceptor {
                    self.sync_clock.stop(now);
                }
                if has_records {
                    actor.on_synced(out);
                }
                obsolete.remove();
                let end = self.log_ends().map(U64::new);
                self.position.iter_mut().for_each(|position| position.end = end);
            }
            Work::Reading => {
                let (position, read) = self.reads.pop_front().unwrap();
                let StoredRole { actor, log, .. } = &mut self.roles[position];
                let page = log.as_ref().unwrap().vote_reader().read(&read);
                let damage =
                    page.as_ref().err().filter(|error| is_damage(error)).map(io::Error::to_string);
                let is_in_use = actor.on_read(&read, page.ok(), out);
                if let Some(problem) = damage.filter(|_| is_in_use) {
                    return Outcome::Damage(problem);
                }
            }
            Work::Keeping | Work::Lending => {
                let job = self.jobs[usize::from(work == Work::Lending)].pop_front().unwrap();
                self.checkpoints
                    .run(job)
                    .into_iter()
                    .for_each(|done| self.last().on_done(done, now, out));
            }
        }
        self.under_way.retain(|&other| other != work);
        Outcome::Done
    }
}
