//! The roles that one shard drives, and the delivery of frames to them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use bpaxos_wire::WireError;
use bpaxos_wire::frame::{Frame, HEADER_BYTES, Header};
use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::limits::MAX_INSTANCES;
use bpaxos_wire::message::{Kind, Message};
use zerocopy::FromBytes;

use super::jobs::{JobRunner, VoteRunner};
use super::log_writer::LogWriter;
use crate::net::links::Peer;
use crate::node::audience::Heard;
use crate::node::epoch_state::EpochState;
use crate::protocol::membership::log_slot;
use crate::protocol::support::clocks::Reading;
use crate::protocol::support::gauge::{Gauge, Holder};
use crate::protocol::support::histogram::Histogram;
use crate::protocol::support::outbox::Parcel;
use crate::protocol::support::sync_clock::{DiskDelay, SyncClock};
use crate::protocol::{Actor, Destination, Micros, NEVER, Outbox, chooses_peers};
use crate::status::Traffic;
use crate::storage::roles::StoredRole;

/// A role with the helpers that it needs.
pub(crate) struct HostedRole {
    pub(super) instance: Instance,
    pub(super) actor: Box<dyn Actor>,
    pub(super) log: Option<LogWriter>,
    pub(super) jobs: Option<JobRunner>,
    pub(super) reads: Option<VoteRunner>,
}

impl HostedRole {
    /// `place` is its shard and its position there.
    pub(in crate::node) fn start(
        StoredRole { instance, actor, log }: StoredRole,
        place: (usize, usize),
        epoch: &Arc<EpochState>,
        threads: &mut Vec<JoinHandle<()>>,
    ) -> io::Result<HostedRole> {
        let mut role = HostedRole { instance, actor, log: None, jobs: None, reads: None };
        if let Some(log) = log {
            if instance.role == Role::Acceptor {
                role.reads = Some(VoteRunner::start(log.vote_reader(), place.0, epoch, threads)?);
            }
            role.log = Some(LogWriter::start(log, place, epoch, threads)?);
        } else if instance.role == Role::Replica {
            role.jobs = Some(JobRunner::start(place.0, epoch, threads)?);
        }
        Ok(role)
    }

    pub(in crate::node) fn close(self) {
        self.log.into_iter().for_each(LogWriter::close);
    }
}

fn read_clocks() -> Reading {
    let steady = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
    let wall_us = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as Micros;
    Reading { wall_us, steady_us: (steady.tv_sec * 1_000_000 + steady.tv_nsec / 1000) as Micros }
}

/// A frame names an index only for a role that repeats. For any other it has 0.
fn receivers_for(receiver: Role, hosted: &[HostedRole]) -> [Option<u8>; MAX_INSTANCES] {
    std::array::from_fn(|to| {
        let is_receiver = |hosted: &HostedRole| {
            let Instance { role, index } = hosted.instance;
            (role == receiver || hosted.actor.stands_in_for(receiver))
                && (!receiver.repeats() || usize::from(index) == to)
        };
        hosted.iter().position(is_receiver).map(|position| position as u8)
    })
}

pub(super) struct Roles {
    pub hosted: Vec<HostedRole>,
    /// For each role and each index that a frame can name, the position of its receiver in `hosted`.
    receivers: [[Option<u8>; MAX_INSTANCES]; 5],
    pub columns: usize,
    pub congested_bytes: usize,
    pub out: Outbox,
    pub traffic: [Traffic; 5],
    pub sync_us: Histogram,
    pub gauge: Gauge,
    sync_clock: SyncClock,
    /// Whether the epoch has pings.
    is_measured: bool,
    /// Whether some role here wants the time.
    is_timed: bool,
    /// Whether commands have passed in this turn.
    has_work: bool,
}

impl Roles {
    pub fn new(hosted: Vec<HostedRole>, out: Outbox, epoch: &EpochState) -> Roles {
        let chooses = hosted.iter().any(|role| chooses_peers(role.instance.role));
        let mut roles = Roles {
            receivers: Role::ALL.map(|role| receivers_for(role, &hosted)),
            hosted,
            columns: epoch.config.columns(),
            congested_bytes: epoch.config.limits.congested_bytes,
            out,
            traffic: Default::default(),
            sync_us: Default::default(),
            gauge: Gauge::new(
                Arc::clone(&epoch.config),
                Holder::Shard { node: epoch.seat.node, chooses },
            ),
            sync_clock: SyncClock::default(),
            is_measured: epoch.config.has_short_paths(),
            is_timed: chooses && epoch.config.has_time(),
            has_work: false,
        };
        roles.on_link(epoch.config.membership.instances_on(epoch.seat.node).iter(), true, 0);
        roles
    }

    /// Hands a frame to its receiver. `peer` is whom it came from, if that is another process. A frame of
    /// this thread may go on in `rest`.
    #[inline(always)]
    pub fn deliver(
        &mut self,
        (Frame { header, body }, rest): (Frame<'_>, &[u8]),
        peer: Option<&Peer>,
        now: Micros,
    ) -> Result<(), WireError> {
        self.deliver_parts(header, body, rest, peer, now)
    }

    /// A frame's parts travel in registers, where a whole one would go through the stack.
    #[inline(never)]
    fn deliver_parts(
        &mut self,
        header: &Header,
        body: &[u8],
        rest: &[u8],
        peer: Option<&Peer>,
        now: Micros,
    ) -> Result<(), WireError> {
        let (kind, frame) = (Kind::from_number(header.kind)?, Frame { header, body });
        if let (Kind::Ping, Some(peer)) | (Kind::Pong, Some(peer @ Peer::Shard(_))) = (kind, peer) {
            return self.measure(Frame { header, body }, peer, now);
        }
        let from = match (peer, kind.sender()) {
            (Some(&Peer::Client(id)), None) => id,
            (Some(Peer::Shard(senders)), Some(role))
                if senders.contains(Instance { role, index: header.from }) =>
            {
                header.from.into()
            }
            (None, _) => header.from.into(),
            _ => return Err(WireError::Malformed("sender")),
        };
        let receiver = kind.receiver().ok_or(WireError::Malformed("receiver"))?;
        let index = if receiver.repeats() { header.to } else { 0 };
        let position = self.receivers[receiver as usize].get(usize::from(index)).copied().flatten();
        let role = &mut self.hosted[usize::from(position.ok_or(WireError::Malformed("receiver"))?)];
        role.actor.on_message(
            from,
            Message::decode_parts(frame, rest, self.columns)?,
            now,
            &mut self.out,
        );
        let bytes = HEADER_BYTES as u64 + u64::from(header.length.get());
        self.count(receiver, kind, (1, bytes)).received_bytes +=
            if peer.is_some() { bytes } else { 0 };
        Ok(())
    }

    fn measure(&mut self, frame: Frame<'_>, peer: &Peer, now: Micros) -> Result<(), WireError> {
        let sender = match *peer {
            Peer::Client(id) => Destination::Client(id),
            Peer::Shard(_) => peer.instance().ok_or(WireError::Malformed("sender"))?.into(),
        };
        self.gauge.clocks.own = read_clocks();
        self.gauge.on_message(sender, Message::decode(frame, self.columns)?, now, &mut self.out);
        Ok(())
    }

    /// Sends the pings that are due, and tells the roles what has been measured. Returns when it wants to
    /// be called again.
    pub fn watch_delays(&mut self, epoch: &EpochState, now: Micros) -> Micros {
        if self.hosted.iter().any(|role| role.reads.is_some()) {
            let DiskDelay { sync_us, stall_us } =
                self.sync_clock.read(now, epoch.config.timing.retry_us);
            epoch
                .disk_delay_us
                .iter()
                .zip([sync_us, stall_us])
                .for_each(|(shared, us)| shared.store(us, Ordering::Relaxed));
        }
        let [sync_us, stall_us] =
            epoch.disk_delay_us.each_ref().map(|us| us.load(Ordering::Relaxed));
        self.gauge.disk =
            if epoch.seat.is_muted { DiskDelay::MUTED } else { DiskDelay { sync_us, stall_us } };
        if std::mem::take(&mut self.has_work) {
            self.gauge.on_work(now);
        }
        if self.is_timed {
            self.gauge.clocks.own = read_clocks();
            let time = self.gauge.clocks.time();
            self.hosted.iter_mut().for_each(|role| role.actor.on_time(time));
        }
        self.gauge.end_turn(now, &mut self.out);
        if let Some(delays) = self.gauge.take_news() {
            self.hosted.iter_mut().for_each(|role| role.actor.on_delays(delays, now));
        }
        self.gauge.due()
    }

    /// A frame from this node can be out of range too, if a faulty peer has driven a counter there.
    #[inline]
    fn deliver_own(&mut self, frame: Frame<'_>, rest: &[u8], now: Micros) {
        if let Err(error) = self.deliver((frame, rest), None, now) {
            tracing::debug!(%error, "dropping a frame between two roles of this node");
        }
    }

    /// Delivers whole `frames` that roles of this node have written.
    pub fn deliver_frames(&mut self, mut frames: &[u8], now: Micros) {
        while let Ok(Some(frame)) = Frame::take(&mut frames) {
            self.deliver_own(frame, &[], now);
        }
    }

    /// Delivers what a role of this thread has written. Its receiver may keep the tail without a copy.
    pub fn deliver_parcel(&mut self, parcel: &Parcel<'_>, now: Micros) {
        let Some(tail) = parcel.tail else { return self.deliver_frames(parcel.head, now) };
        let (header, body) = Header::ref_from_prefix(parcel.head).expect("a parcel is a frame");
        self.out.delivered = Some(tail.clone());
        self.deliver_own(Frame { header, body }, tail, now);
        self.out.delivered = None;
    }

    /// The same for a frame from a client of this process.
    pub fn deliver_piped(&mut self, frame: Frame<'_>, client: u64, now: Micros) {
        if let Err(error) = self.deliver((frame, &[]), Some(&Peer::Client(client)), now) {
            tracing::debug!(%error, "dropping a frame from the Redis port");
        }
    }

    /// Counts so many `frames` of one kind that `role` has sent or received, with all their `bytes`.
    #[inline]
    pub fn count(&mut self, role: Role, kind: Kind, (frames, bytes): (u64, u64)) -> &mut Traffic {
        let traffic = &mut self.traffic[role as usize];
        traffic.bytes += bytes;
        match kind.carries_work() {
            true => (traffic.messages, self.has_work) = (traffic.messages + frames, true),
            false => traffic.control_messages += frames,
        }
        traffic
    }

    /// The write of the role at `position` is on disk.
    pub fn on_synced(&mut self, position: usize, epoch: &EpochState, now: Micros) {
        let HostedRole { instance, actor, log, .. } = &mut self.hosted[position];
        if instance.role == Role::Acceptor {
            self.sync_clock.stop(now);
        }
        let Some(log) = log.as_ref().filter(|log| log.has_records) else { return };
        self.sync_us.record(log.busy_since.elapsed().as_micros() as u64);
        let end = log.end().expect("the log is back");
        epoch.log_ends[log_slot(instance.role)].store(end, Ordering::Release);
        actor.on_synced(&mut self.out);
    }

    /// Starts the disk work that the roles want. Returns when it has to be called again.
    pub fn start_work(&mut self, epoch: &EpochState, now: Micros) -> Micros {
        let mut due = NEVER;
        for HostedRole { instance, actor, log, jobs, reads } in &mut self.hosted {
            if let Some(log) = log.as_mut().filter(|log| !log.is_busy() && epoch.is_admitted()) {
                due = due.min(log.poll(&mut **actor, now));
                if log.is_busy() && instance.role == Role::Acceptor {
                    self.sync_clock.start(now);
                }
            }
            jobs.iter().for_each(|jobs| jobs.poll(&mut **actor, epoch));
            reads.iter().for_each(|reads| reads.poll(&mut **actor));
        }
        due
    }

    pub fn pass_on_events(&mut self, epoch: &EpochState) {
        let mut news = Vec::new();
        for role in self.hosted.iter_mut().filter(|role| role.instance.role == Role::Replica) {
            role.actor.take_events(&mut |event| {
                news.push(event.map_or(Heard::Gap, |event| Heard::Event(event.into())))
            });
        }
        if !news.is_empty() {
            epoch.node.audience.tell(&news);
        }
    }

    pub fn on_link(&mut self, peers: impl Iterator<Item = Instance>, is_up: bool, now: Micros) {
        for peer in peers {
            self.hosted.iter_mut().for_each(|role| role.actor.on_link(peer, is_up, now));
            self.gauge.on_link(peer, is_up && self.is_measured, now);
        }
    }

    pub fn is_congested(&self) -> bool {
        self.hosted.iter().any(|role| role.actor.queued_bytes() >= self.congested_bytes)
    }
}
