//! A replica's checkpoints: has them saved, compares them with its peers', lends and borrows them,
//! and tells the acceptors what they cover.
//!
//! A checkpoint is announced only once it is stored.

use std::collections::VecDeque;

use bpaxos_wire::U64;
use bpaxos_wire::ids::Role;
use bpaxos_wire::limits::MAX_COUNTER;
use bpaxos_wire::message::{ChunkRequest, Gossip, Holdings};
use zerocopy::IntoBytes;

use super::checkpoint::{Image, Summary};
use super::digests::{Digests, Standing};
use super::execution::State;
use super::jobs::{Done, Job};
use super::transfer::Transfer;
use crate::protocol::{Config, Event, Micros, Outbox};

/// The wait between failing saves starts at an idle beat, and doubles this many times.
const MAX_RETRY_DOUBLINGS: u32 = 3;

pub(super) struct Archive {
    replica: u8,
    pub stored: Summary,
    pub is_saving: bool,
    /// Of the barriers that pass during a save, only the last is saved next.
    queued: Option<Image>,
    /// The saves that have failed since the last one that did not, and when the latest has.
    failures: u32,
    failed_at: Micros,
    /// Whether the last copy from a peer could not be stored, and whether the last for a peer not be read.
    has_copy_failed: bool,
    has_lending_failed: bool,
    /// The barrier of the copy that the state comes from, until others have confirmed it.
    pub copied_at: Option<u64>,
    pub digests: Digests,
    pub standing: Standing,
    /// The barrier of each peer's checkpoint.
    offers: Vec<u64>,
    /// The peers for which a piece is being read.
    lending: u64,
    pub transfer: Transfer,
    pub jobs: VecDeque<Job>,
    pub has_news: bool,
}

impl Archive {
    pub fn new(replica: u8, config: &Config) -> Archive {
        let replicas = config.membership.count(Role::Replica);
        Archive {
            replica,
            stored: Summary { executed: vec![0; config.columns()], ..Summary::default() },
            is_saving: false,
            queued: None,
            failures: 0,
            failed_at: 0,
            has_copy_failed: false,
            has_lending_failed: false,
            copied_at: None,
            digests: Digests::new(replicas),
            standing: Standing::Sound,
            offers: vec![0; replicas],
            lending: 0,
            transfer: Transfer::new(replica, config),
            jobs: VecDeque::new(),
            has_news: true,
        }
    }

    pub fn is_failing(&self) -> bool {
        self.failures > 0 || self.has_copy_failed || self.has_lending_failed
    }

    /// How long ago the last save has failed, if it is time for another.
    pub fn retry_due_since(&self, now: Micros, config: &Config) -> Option<Micros> {
        let doublings = self.failures.checked_sub(1)?.min(MAX_RETRY_DOUBLINGS);
        let waited_us = now.saturating_sub(self.failed_at);
        (!self.is_saving && waited_us >= config.timing.idle_us << doublings).then_some(waited_us)
    }

    pub fn save(&mut self, mut image: Image) {
        if std::mem::replace(&mut self.is_saving, true) {
            self.queued = Some(image);
        } else {
            image.is_copy = self.copied_at.is_some();
            self.jobs.push_back(Job::Save(image));
        }
    }

    fn save_next(&mut self) {
        self.is_saving = false;
        if let Some(image) = self.queued.take() {
            self.save(image);
        }
    }

    fn adopt(&mut self, summary: Summary, out: &mut Outbox) {
        if summary.barrier > self.stored.barrier {
            let is_copy = summary.is_copy && self.copied_at.is_some();
            self.digests.add(summary.barrier, summary.digest, is_copy);
            (self.failures, self.has_copy_failed, self.has_lending_failed) = (0, false, false);
            self.stored = summary;
            self.has_news = true;
            self.judge(out);
        }
    }

    fn judge(&mut self, out: &mut Outbox) {
        if let Some(barrier) = self.copied_at.take_if(|at| self.digests.is_confirmed_since(*at)) {
            out.count(Event::CopyConfirmed);
            self.jobs.push_back(Job::Confirm(barrier));
        }
        let standing = self.digests.standing();
        if self.standing != Standing::Diverged && standing != self.standing {
            self.standing = standing;
            self.has_news = true;
            if standing == Standing::Disputed {
                out.count(Event::Disputed);
            } else if standing == Standing::Diverged {
                out.count(Event::Diverged);
                self.queued = None;
                self.jobs.push_back(Job::Discard);
            }
        }
    }

    pub fn on_gossip(&mut self, peer: usize, gossip: &Gossip, out: &mut Outbox) {
        self.offers[peer] = gossip.checkpoint.get();
        self.digests.on_gossip(peer, &gossip.digests);
        self.judge(out);
    }

    pub fn on_chunk_request(&mut self, replica: u8, request: &ChunkRequest) {
        if self.standing == Standing::Sound && self.lending >> replica & 1 == 0 {
            self.lending |= 1 << replica;
            self.jobs.push_back(Job::Lend { replica, request: *request });
        }
    }

    /// Returns the state of a checkpoint that has been loaded, with its executed vector.
    pub fn on_done(
        &mut self,
        done: Done,
        config: &Config,
        now: Micros,
        out: &mut Outbox,
    ) -> Option<(Box<State>, Vec<u64>)> {
        match done {
            Done::Saved(summary) => {
                out.count(Event::CheckpointSaved);
                self.failures = 0;
                self.adopt(summary, out);
                self.save_next();
            }
            Done::SaveFailed => {
                out.count(Event::CheckpointFailed);
                (self.failures, self.failed_at) = (self.failures.saturating_add(1), now);
                self.save_next();
            }
            Done::Lent { replica, piece } => {
                self.lending &= !(1 << replica);
                self.has_lending_failed = piece.is_none() && self.stored.barrier > 0;
                if let Some((chunk, bytes)) = piece {
                    out.send(self.replica, replica, &chunk, &[&bytes]);
                }
            }
            Done::Received => self.transfer.on_stored(),
            Done::ReceiveFailed => {
                self.has_copy_failed = true;
                self.transfer.finish(now + config.timing.idle_us);
            }
            Done::Loaded(state, summary) => {
                let executed = summary.executed.clone();
                out.count_many(Event::CheckpointInstalled, self.transfer.is_storing().into());
                self.transfer.finish(now);
                self.has_copy_failed = false;
                self.copied_at = summary.is_copy.then_some(summary.barrier);
                self.adopt(summary, out);
                return Some((state, executed));
            }
            Done::Inherited(_) => {}
        }
        None
    }

    /// How many replicas are known to have a checkpoint.
    pub fn holders(&self) -> usize {
        self.sources(0).count_ones() as usize + usize::from(self.stored.barrier > 0)
    }

    /// The mask of the peers with a checkpoint beyond `barriers`.
    pub fn sources(&self, barriers: u64) -> u64 {
        let beyond = self.offers.iter().enumerate().filter(|&(_, &offer)| offer > barriers);
        beyond.fold(0, |mask, (peer, _)| mask | 1 << peer)
    }

    /// Tells the acceptors and the other replicas how far this one has come. One whose digest is in
    /// doubt offers no checkpoint, and one that has diverged needs no log and casts no vote.
    pub fn report(&mut self, executed: &[U64], config: &Config, out: &mut Outbox) {
        self.has_news = false;
        let offer = |count: u64| U64::new(if self.standing == Standing::Sound { count } else { 0 });
        let covered: Vec<U64> = self.stored.executed.iter().copied().map(offer).collect();
        let mut gossip = Gossip { checkpoint: offer(self.stored.barrier), ..Gossip::default() };
        let mut needed = executed.to_vec();
        if self.standing == Standing::Diverged {
            needed.fill(MAX_COUNTER.into());
        } else {
            gossip.digests = self.digests.own;
        }
        let holdings = Holdings { checkpoint_bytes: self.stored.bytes.into() };
        let acceptors = config.membership.all(Role::Acceptor);
        out.send_all(self.replica, acceptors, &holdings, &[needed.as_bytes(), covered.as_bytes()]);
        let peers = config.membership.all(Role::Replica) & !(1 << self.replica);
        out.send_all(self.replica, peers, &gossip, &[executed.as_bytes(), covered.as_bytes()]);
    }
}
