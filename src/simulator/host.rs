//! One simulated node: the real data directory on a simulated disk, and a term for each of its epochs.

use std::io;
use std::sync::Arc;

use super::disk::Disk;
use super::term::Term;
use crate::cluster::{Charter, KnownEpochs};
use crate::protocol::replica::{Estate, ReplicaStatus, Tidings};
use crate::protocol::{Config, Micros, Outbox};
use crate::storage::MemoryFolder;
use crate::storage::directory::Directory;

/// What is lost in a crash.
pub struct Process {
    pub directory: Directory,
    pub terms: Vec<Term>,
    /// What is not in the manifest yet.
    pub news: Option<KnownEpochs>,
    estate: Option<(u64, Box<Estate>)>,
}

pub struct Host {
    name: String,
    pub incarnation: u64,
    pub disk: Disk,
    pub process: Option<Process>,
    /// Counts the starts, so that work of an earlier process can be told apart.
    pub life: u32,
    pub paused_until: Micros,
}

impl Host {
    /// One that the first epoch does not name is a joiner.
    pub fn new(node: usize, first: &Charter, seed: u64) -> Host {
        let (name, disk) = (format!("n{node:02}"), Disk::new(seed));
        let mut host = Host { name, incarnation: 0, disk, process: None, life: 0, paused_until: 0 };
        host.replace_disk(first, first.member(&host.name).is_none(), seed);
        host
    }

    pub fn replace_disk(&mut self, first: &Charter, is_joiner: bool, seed: u64) {
        (self.disk, self.incarnation) = (Disk::new(seed), seed.max(1));
        let folder = Arc::new(self.disk.clone());
        Directory::create(folder, first, &self.name, is_joiner, self.incarnation).unwrap();
    }

    /// Fails only if the disk does. `config` is that of the first epoch.
    pub fn start(
        &mut self,
        config: &Config,
        seed: u64,
        now: Micros,
        out: &mut Outbox,
    ) -> io::Result<()> {
        let (first, name) = (&config.charter, &self.name);
        let directory = if config.is_durable {
            Directory::open(Arc::new(self.disk.clone()), first, name)?
        } else {
            let is_joiner = first.member(name).is_none_or(|own| own.votes() && self.life > 0);
            self.incarnation = seed.max(1);
            Directory::create(
                Arc::new(MemoryFolder::default()),
                first,
                name,
                is_joiner,
                self.incarnation,
            )?
        };
        let mut process = Process { directory, terms: Vec::new(), news: None, estate: None };
        process.arrange(config, seed, now, out)?;
        self.life += 1;
        self.process = Some(process);
        Ok(())
    }

    /// The one that is in its manifest, if it runs.
    pub fn outlook(&self) -> Option<KnownEpochs> {
        self.process.as_ref()?.directory.profile().outlook
    }

    pub fn term(&mut self, epoch: u64) -> Option<&mut Term> {
        self.process.as_mut()?.terms.iter_mut().find(|term| term.epoch == epoch)
    }

    pub fn epochs(&self) -> Vec<u64> {
        self.process.iter().flat_map(|process| &process.terms).map(|term| term.epoch).collect()
    }

    pub fn replica_status(&self) -> Option<ReplicaStatus> {
        self.process.as_ref()?.terms.last()?.replica_status()
    }
}

impl Process {
    /// Returns whether `outlook` is news.
    pub fn hear(&mut self, outlook: &KnownEpochs) -> bool {
        let mut profile = self.directory.profile();
        profile.outlook = self.news.clone().or(profile.outlook);
        let is_news = profile.learns_from(outlook);
        self.news = is_news.then(|| outlook.clone()).or(self.news.take());
        is_news
    }

    /// What its replicas have found out.
    pub fn take_tidings(&mut self, now: Micros, out: &mut Outbox) -> Option<KnownEpochs> {
        let told =
            |term: &mut Term| Some((term.take_tidings()?, Charter::clone(&term.config.charter)));
        Some(match self.terms.iter_mut().find_map(told)? {
            (Tidings::Settled, charter) => KnownEpochs::settled(charter),
            (Tidings::Closed(current, estate), previous) => {
                self.estate = Some((current.epoch.number, estate));
                self.hand_over(now, out);
                KnownEpochs { current, previous: Some(previous) }
            }
        })
    }

    fn hand_over(&mut self, now: Micros, out: &mut Outbox) {
        for term in &mut self.terms {
            if let Some((_, estate)) = self.estate.take_if(|(epoch, _)| *epoch == term.epoch) {
                term.inherit(estate, now, out);
            }
        }
    }

    /// Makes the terms those that the manifest calls for. None of them sends anything yet.
    pub fn arrange(
        &mut self,
        first: &Config,
        seed: u64,
        now: Micros,
        out: &mut Outbox,
    ) -> io::Result<()> {
        let Some(outlook) = self.directory.profile().outlook else { return Ok(()) };
        self.terms
            .retain(|term| outlook.charters().any(|charter| charter.epoch.number == term.epoch));
        for charter in outlook.charters() {
            let is_running = self.terms.iter().any(|term| term.epoch == charter.epoch.number);
            if let Some(node) = self.directory.place_in(charter).filter(|_| !is_running) {
                let config = Arc::new(first.under(charter));
                self.terms.push(Term::start(config, node, &self.directory, seed, now, out)?);
            }
        }
        self.hand_over(now, out);
        let older = self.terms.iter_mut().filter(|term| term.epoch < outlook.current.epoch.number);
        older.for_each(Term::supersede);
        // What a failure leaves behind does no harm.
        let _ = self.directory.sweep();
        Ok(())
    }
}
