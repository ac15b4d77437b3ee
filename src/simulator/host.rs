//! One simulated node: the real data directory on a simulated disk, and the real decider.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::disk::Disk;
use super::machine::START_US;
use super::runtime::Runtime;
use crate::cluster::{Charter, KnownEpochs, Profile};
use crate::protocol::membership::{Decider, Record};
use crate::protocol::replica::ReplicaStatus;
use crate::protocol::support::clocks::Reading;
use crate::protocol::{Config, Micros, NEVER};
use crate::storage::MemoryFolder;
use crate::storage::directory::Directory;

/// What is lost in a crash.
pub struct Process {
    pub directory: Directory,
    pub decider: Decider,
    /// When the decider is next asked for actions, unless it waits for a save.
    pub drive_at: Micros,
    pub saving: Option<Box<(Record, Record)>>,
    /// Oldest first.
    pub runtimes: Vec<Runtime>,
}

/// A peer that is sure to answer a node whose disk has gone back in time, until that has retired its
/// incarnation or is past `epoch`. Without any such peer the fault cannot be seen.
pub struct Testimony {
    pub profile: Profile,
    pub incarnation: u64,
    pub epoch: u64,
}

/// What is wrong with a node that runs.
#[derive(Clone, Copy, Default)]
pub struct Ailment {
    /// Added to each sync, and to each message from or to it.
    pub sync_us: Micros,
    pub link_us: Micros,
    /// The share of those messages that is lost, and the share that comes only after TCP's timeout.
    pub loss: f32,
    pub resends: f32,
}

pub struct Host {
    pub name: String,
    pub incarnation: u64,
    /// The highest level that its program has.
    pub program: u32,
    pub disk: Disk,
    pub process: Option<Process>,
    /// Counts the starts, so that work of an earlier process can be told apart.
    pub life: u32,
    pub paused_until: Micros,
    pub ailment: Ailment,
    /// By how much its clock is ahead.
    pub clock_error_us: i64,
    /// How many times as long as other disk work a checkpoint takes.
    pub save_slowness: u64,
    /// For each of its incarnations, the last epoch in which that has had a vote.
    pub voted_in: BTreeMap<u64, u64>,
    /// Only a node whose disk has been tampered with has a reason to distrust it.
    pub is_tampered: bool,
    pub testimony: Option<Testimony>,
    /// Its last process was killed while it ran, so all that it wrote can be read.
    pub was_killed: bool,
}

impl Process {
    pub fn profile(&self) -> Profile {
        let mut profile = self.decider.profile();
        for runtime in &self.runtimes {
            profile.sightings.extend(runtime.witness.sightings(runtime.seat.epoch()));
        }
        profile
    }
}

impl Host {
    /// One that the first epoch does not name is a joiner.
    pub fn new(node: usize, first: &Charter, program: u32, seed: u64) -> Host {
        let mut host = Host {
            name: format!("n{node:02}"),
            incarnation: 0,
            program,
            disk: Disk::new(seed),
            process: None,
            life: 0,
            paused_until: 0,
            ailment: Ailment::default(),
            clock_error_us: 0,
            save_slowness: 1,
            voted_in: BTreeMap::new(),
            is_tampered: false,
            testimony: None,
            was_killed: false,
        };
        host.replace_disk(first, first.member(&host.name).is_none(), seed);
        host
    }

    /// The cluster file as its program reads it.
    pub fn file(&self, first: &Charter) -> Charter {
        let mut file = first.clone();
        file.epoch.level = self.program;
        file
    }

    pub fn replace_disk(&mut self, first: &Charter, is_joiner: bool, seed: u64) {
        (self.disk, self.incarnation, self.testimony) = (Disk::new(seed), seed.max(1), None);
        let record = Record::new(&self.file(first), &self.name, is_joiner, self.incarnation);
        Directory(Arc::new(self.disk.clone())).create(&record).unwrap();
    }

    /// Fails only if the disk does. `config` is that of the first epoch.
    pub fn start(&mut self, config: &Config, seed: u64, now: Micros) -> io::Result<()> {
        let (file, name) = (self.file(&config.charter), &self.name);
        let (directory, record) = if config.is_durable {
            let directory = Directory(Arc::new(self.disk.clone()));
            directory.open(&file, name).map(|record| (directory.clone(), record))?
        } else {
            let is_joiner = file.member(name).is_none_or(|own| own.votes() && self.life > 0);
            let record = Record::new(&file, name, is_joiner, seed.max(1));
            (Directory(Arc::new(MemoryFolder::default())), record)
        };
        (self.incarnation, self.life) = (record.incarnation, self.life + 1);
        let decider = Decider::new(record, file, self.program, seed, now);
        let runtimes = Vec::new();
        self.process =
            Some(Process { directory, decider, drive_at: NEVER, saving: None, runtimes });
        Ok(())
    }

    pub fn clocks(&self, now: Micros) -> Reading {
        Reading {
            wall_us: (START_US + now).saturating_add_signed(self.clock_error_us),
            steady_us: now,
        }
    }

    /// Those in its manifest, if it runs.
    pub fn known(&self) -> Option<&KnownEpochs> {
        self.process.as_ref()?.decider.record().known.as_ref()
    }

    pub fn runtimes(&self) -> impl DoubleEndedIterator<Item = &Runtime> {
        self.process.iter().flat_map(|process| &process.runtimes)
    }

    pub fn runtime(&mut self, epoch: u64) -> Option<&mut Runtime> {
        self.process.as_mut()?.runtimes.iter_mut().find(|runtime| runtime.seat.epoch() == epoch)
    }

    pub fn epochs(&self) -> Vec<u64> {
        self.runtimes().map(|runtime| runtime.seat.epoch()).collect()
    }

    pub fn replica_status(&self) -> Option<ReplicaStatus> {
        self.runtimes().next_back()?.replica_status()
    }
}
