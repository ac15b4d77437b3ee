//! One thread with its own reactor and connections, which drives one or more roles.
//!
//! A turn: take all that has arrived, run the roles, and queue what they wrote, so that each peer
//! gets one send. No lock is taken and nothing is allocated for a command.

use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bpaxos_wire::frame::Frame;
use bpaxos_wire::handshake::{Hello, purpose, verdict};
use bpaxos_wire::ids::{Instance, InstanceSet, Role, members};
use bpaxos_wire::message::{Kind, Message};

use super::clients::{CLIENT_BYTES, Clients};
use super::positions::Positions;
use super::report::{self, Notices};
use super::roles::{HostedRole, Roles};
use crate::machine::records::is_damage;
use crate::net::links::{Credentials, Links, News, PEER_QUEUE_BYTES, Peer};
use crate::net::{Channel, Event, Reactor, Token, dial};
use crate::node::epoch_state::{EpochState, Mail};
use crate::node::pin;
use crate::node::welcome::{dismiss, welcome};
use crate::protocol::{self, Destination, Micros, NEVER, Outbox, VotePage, VoteRead};
use crate::status::ShardStatus;
use crate::util::locked;

/// How long a stopping shard waits for the write that is under way.
const STOP_PATIENCE: Duration = Duration::from_secs(2);

struct Shard {
    epoch: Arc<EpochState>,
    number: usize,
    reactor: Box<dyn Reactor>,
    links: Links,
    roles: Roles,
    /// The instances on other nodes that these roles talk to.
    partners: InstanceSet,
    clients: Clients,
    positions: Positions,
    /// Once the epoch has ended, the frame that tells a client so.
    farewell: Option<Vec<u8>>,
    /// Takes turns with the roles's outbox, as delivering a frame can write more.
    routing: Outbox,
    /// The frames of this turn for each other shard of the node.
    for_siblings: Vec<Vec<u8>>,
    /// Connections that have sent garbage in this turn.
    broken: Vec<Token>,
    notices: Notices,
    now: Micros,
}

pub(in crate::node) fn run(
    epoch: &Arc<EpochState>,
    number: usize,
    hosted: Vec<HostedRole>,
    out: Outbox,
    positions: Positions,
) -> Result<(), String> {
    epoch.shards[number].core.map_or(Ok(()), pin::pin_thread)?;
    crate::net::finish_turns_undisturbed();
    (Shard::new(epoch, number, hosted, out, positions).and_then(Shard::run))
        .map_err(|error| format!("a shard cannot wait on its sockets: {error}"))
}

impl Shard {
    fn new(
        epoch: &Arc<EpochState>,
        number: usize,
        hosted: Vec<HostedRole>,
        out: Outbox,
        positions: Positions,
    ) -> io::Result<Shard> {
        let (address, membership) = (&epoch.shards[number], &epoch.cluster.membership);
        let is_partner = |other: &Instance| {
            let talks = |own: Instance| protocol::partners(own.role).contains(&other.role);
            membership.node_of(*other) != epoch.seat.node && address.instances.iter().any(talks)
        };
        let partners: InstanceSet = membership.instances().filter(is_partner).collect();
        // Of two nodes the first dials, so two shards share one connection for both directions.
        let wanted =
            partners.iter().filter(|&other| membership.node_of(other) > epoch.seat.node).collect();
        let hello = Hello {
            from_node: (epoch.seat.node as u16).into(),
            instances: address.instances,
            ..dial::hello(&epoch.cluster, purpose::PEER, 0)
        };
        let waker = address.mailbox.waker.clone();
        let mut roles = Roles {
            hosted,
            columns: membership.columns(),
            congested_bytes: epoch.config.limits.congested_bytes,
            out,
            traffic: Default::default(),
            sync_us: Default::default(),
        };
        roles.on_link(membership.instances_on(epoch.seat.node).iter(), true, 0);
        let mut links = Links::new(Arc::clone(&epoch.cluster), hello, wanted, waker.clone());
        links.credentials = Some(Arc::downgrade(epoch) as Weak<dyn Credentials>);
        Ok(Shard {
            epoch: Arc::clone(epoch),
            number,
            reactor: epoch.node.options.io.reactor(waker)?,
            links,
            positions,
            roles,
            partners,
            clients: Clients::new(epoch),
            farewell: None,
            routing: Outbox::default(),
            for_siblings: vec![Vec::new(); epoch.shards.len()],
            broken: Vec::new(),
            notices: Notices::default(),
            now: 0,
        })
    }

    fn run(mut self) -> io::Result<()> {
        let (timing, start) = (self.epoch.config.timing, Instant::now());
        let (mut wait_us, mut clock_us) = (0, 0);
        while !self.epoch.life.is_over() {
            self.reactor.wait(Duration::from_micros(wait_us))?;
            // Time in which this thread could not run is left out. Otherwise a machine that stood
            // still would find all its peers late at once.
            let last_us = std::mem::replace(&mut clock_us, start.elapsed().as_micros() as Micros);
            self.now += (clock_us - last_us).min(wait_us + timing.progress_us);
            self.receive();
            wait_us = self.end_turn().saturating_sub(self.now).min(60 * timing.idle_us);
        }
        // A farewell may have come with the stop.
        self.receive();
        self.reactor.wait(Duration::ZERO)?;
        self.receive();
        let deadline = Instant::now() + STOP_PATIENCE;
        let is_writing = |role: &HostedRole| {
            role.log.as_ref().is_some_and(|log| log.is_busy && log.error.is_none())
        };
        while self.roles.hosted.iter().any(is_writing) && Instant::now() < deadline {
            self.reactor.wait(STOP_PATIENCE / 100)?;
            self.receive();
        }
        self.roles.hosted.drain(..).filter_map(|role| role.log).for_each(|log| log.close());
        Ok(())
    }

    fn receive(&mut self) {
        let Shard {
            epoch, reactor, links, roles, clients, positions, farewell, broken, now, ..
        } = self;
        reactor.drain(&mut |event| match event {
            Event::Received(token, bytes) if !broken.contains(&token) => {
                let Some(connection) = links.connection(token) else { return };
                let peer = &connection.peer;
                let deliver = |frame: Frame<'_>| match peer {
                    Peer::Shard(from) if frame.header.kind == Kind::Position as u8 => {
                        positions.observe(frame, *from, epoch)
                    }
                    _ => roles.deliver(frame, Some(peer), *now),
                };
                if let Err(error) = connection.deframer.feed(bytes, deliver) {
                    if epoch.node.may_warn() {
                        tracing::warn!(%error, "closing a connection that sent a bad frame");
                    }
                    broken.push(token);
                } else if matches!(peer, Peer::Client(_)) {
                    clients.unaudited_bytes += bytes.len();
                    clients.to_pause.extend(roles.is_congested().then_some(token));
                }
            }
            Event::Closed(token, _) => {
                broken.retain(|&other| other != token);
                clients.forget(token);
                positions.forget(token);
                let lost = links.remove(token);
                if farewell.is_none() {
                    report::link_lost(epoch, lost);
                }
                roles.on_link(lost.iter(), false, *now);
            }
            Event::Written(position, block, result) => {
                let role = &mut roles.hosted[position];
                if role.log.as_mut().is_some_and(|log| log.on_written(block, result)) {
                    roles.on_synced(position, epoch);
                }
            }
            _ => {}
        });
        broken.drain(..).for_each(|token| reactor.close(token));
        while let Some(mail) = self.epoch.shards[self.number].mailbox.take() {
            self.on_mail(mail);
        }
        while self.epoch.is_admitted()
            && let Some(news) = self.links.poll(&mut *self.reactor)
        {
            match news {
                News::Up(instances) => self.roles.on_link(instances.iter(), true, self.now),
                News::Failed { node, error } => report::dial_failed(&self.epoch, node, &error),
            }
        }
    }

    fn on_mail(&mut self, mail: Mail) {
        let Roles { hosted, out, .. } = &mut self.roles;
        match mail {
            Mail::Connection(stream, peer, tail) => self.adopt(stream, peer, &tail),
            Mail::Frames(mut frames) => {
                let mut rest = &frames[..];
                while let Ok(Some(frame)) = Frame::take(&mut rest) {
                    self.roles.deliver_own(frame, self.now);
                }
                let address = &self.epoch.shards[self.number];
                address.frame_bytes.fetch_sub(frames.len(), Ordering::Relaxed);
                frames.clear();
                // With enough spare buffers, this one is freed.
                let _ = address.spare.push(frames);
            }
            Mail::Logged(position, log) => {
                let role = &mut hosted[position];
                role.log.as_mut().expect("the log came from this role").on_logged(log);
                self.roles.on_synced(position, &self.epoch);
            }
            Mail::LogFailing(position, error) => {
                hosted[position].log.as_mut().expect("the log came from this role").error =
                    Some(error);
            }
            Mail::Done(done) => {
                let replica = hosted.iter_mut().find(|role| role.jobs.is_some());
                replica.expect("the job came from a replica").actor.on_done(done, self.now, out);
            }
            Mail::Rumour => {
                let leader = hosted.iter_mut().find(|role| role.instance.role == Role::Leader);
                let sounding = Message::BarrierRequest(&protocol::SOUNDING, ());
                leader
                    .expect("it goes to a leader's shard")
                    .actor
                    .on_message(0, sounding, self.now, out);
            }
            Mail::Superseded(farewell) => {
                hosted.iter_mut().for_each(|role| role.actor.on_superseded());
                self.links.clients().for_each(|token| self.reactor.queue(token).push(&farewell));
                self.farewell = Some(farewell);
            }
            Mail::Read(read) => self.on_read(&read.0, read.1),
            Mail::Status(asker) => {
                *locked(&self.epoch.shards[self.number].status) = self.status();
                // The asker may have given up.
                let _ = asker.try_send(());
            }
        }
    }

    fn on_read(&mut self, read: &VoteRead, page: io::Result<VotePage>) {
        let (page, error) =
            page.map_or_else(|error| (None, Some(error)), |page| (Some(page), None));
        let Roles { hosted, out, .. } = &mut self.roles;
        let acceptor = hosted.iter_mut().find(|role| role.reads.is_some());
        let is_in_use =
            acceptor.expect("the read came from an acceptor").actor.on_read(read, page, out);
        match error.filter(|_| is_in_use && !self.epoch.life.is_over()) {
            Some(error) if is_damage(&error) => {
                self.epoch.life.end();
                self.epoch.node.tell(|decider, _| decider.on_damage(error.to_string()));
            }
            Some(error) if self.epoch.node.may_warn() => {
                tracing::error!(%error, "cannot read old votes")
            }
            _ => {}
        }
    }

    fn status(&self) -> ShardStatus {
        let unreachable = self.partners.iter().filter(|&other| self.links.route(other).is_none());
        ShardStatus {
            system_calls: self.reactor.system_calls(),
            clients: self.links.clients().len(),
            unreachable: unreachable.map(|instance| instance.to_string()).collect(),
            ..report::status(&self.epoch.shards[self.number], &self.roles, self.now)
        }
    }

    fn adopt(&mut self, stream: Channel, peer: Peer, tail: &[u8]) {
        if matches!(peer, Peer::Client(_)) && self.links.clients().len() >= self.clients.limit {
            let reason = format!(
                "it has its limit of {} clients; use more sessions on fewer clients",
                self.clients.limit
            );
            return dismiss(stream, verdict::BUSY, reason.as_bytes());
        }
        let Ok(token) = self.links.add(stream, peer, &mut *self.reactor) else { return };
        let instances = self.epoch.shards[self.number].instances;
        self.reactor.queue(token).push(&welcome(verdict::ACCEPTED, instances, tail));
        match (peer, &self.farewell) {
            (Peer::Shard(instances), _) => self.roles.on_link(instances.iter(), true, self.now),
            (Peer::Client(_), Some(farewell)) => self.reactor.queue(token).push(farewell),
            (Peer::Client(_), None) => {}
        }
    }

    /// Returns when the next turn is wanted.
    fn end_turn(&mut self) -> Micros {
        let mut due = loop {
            let Roles { hosted, out, .. } = &mut self.roles;
            let due = hosted
                .iter_mut()
                .fold(NEVER, |due, role| due.min(role.actor.end_turn(self.now, out)));
            let mut has_delivered = false;
            while !self.roles.out.is_empty() {
                has_delivered |= self.route();
            }
            if !has_delivered {
                break due;
            }
        };
        for HostedRole { actor, log, jobs, reads, .. } in &mut self.roles.hosted {
            if let Some(log) = log.as_mut().filter(|_| self.epoch.is_admitted()) {
                due = due.min(log.poll(&mut **actor, &mut *self.reactor, self.now));
            }
            jobs.iter().for_each(|jobs| jobs.poll(&mut **actor, &self.epoch));
            reads.iter().for_each(|reads| reads.poll(&mut **actor));
        }
        self.post_to_siblings();
        self.clients.push_back(self.roles.is_congested(), self.now, &mut *self.reactor);
        self.clients.audit(&mut self.links, &mut *self.reactor, &self.epoch);
        self.notices.log(&self.roles.out.events, self.now);
        due
    }

    /// Sends the outbox on its way. Returns whether any frame was for a role of this shard.
    fn route(&mut self) -> bool {
        self.roles.out.swap_frames(&mut self.routing);
        self.positions.refresh(&self.epoch);
        let mut has_delivered = false;
        for parcel in self.routing.parcels() {
            let frame =
                Frame::take(&mut &*parcel.frame).ok().flatten().expect("a parcel is a frame");
            let (mut copies, mut local) = (1, 0);
            match parcel.to {
                Destination::Client(id) => {
                    if let Some(token) = self.links.client(id) {
                        self.clients.unaudited_bytes += parcel.frame.len();
                        self.reactor.queue(token).offer(
                            parcel.frame,
                            parcel.shared,
                            2 * CLIENT_BYTES,
                        );
                    }
                }
                Destination::Instances(role, mask) => {
                    copies = mask.count_ones().into();
                    for instance in members(mask).map(|index| Instance { role, index }) {
                        if let Some(token) = self.links.route(instance) {
                            let queue = self.reactor.queue(token);
                            self.positions.precede(token, queue);
                            queue.offer(parcel.frame, parcel.shared, PEER_QUEUE_BYTES);
                        } else if let Some(shard) = self.epoch.shard_of(instance) {
                            local += 1;
                            if shard == self.number {
                                self.roles.deliver_own(frame, self.now);
                                has_delivered = true;
                            } else {
                                self.for_siblings[shard].extend_from_slice(parcel.frame);
                            }
                        }
                    }
                }
            }
            if let Ok(kind) = Kind::from_number(frame.header.kind)
                && let Some(sender) = kind.sender()
            {
                let bytes = parcel.frame.len() as u64;
                self.roles.count(sender, kind, bytes, copies).sent_bytes +=
                    bytes * (copies - local);
            }
        }
        self.routing.clear();
        has_delivered
    }

    /// A shard that is too far behind loses frames, just as a peer does.
    fn post_to_siblings(&mut self) {
        for (frames, address) in self.for_siblings.iter_mut().zip(&self.epoch.shards) {
            let bytes = frames.len();
            if bytes > 0 && address.frame_bytes.load(Ordering::Relaxed) < PEER_QUEUE_BYTES {
                let frames = std::mem::replace(frames, address.spare.pop().unwrap_or_default());
                address.frame_bytes.fetch_add(bytes, Ordering::Relaxed);
                if address.mailbox.post(Mail::Frames(frames)).is_err() {
                    address.frame_bytes.fetch_sub(bytes, Ordering::Relaxed);
                }
            }
            frames.clear();
        }
    }
}
