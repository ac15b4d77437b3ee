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
use super::context::{Context, Mail};
use super::crew::{Crew, Hand};
use super::report::{self, Notices};
use super::{pin, reception};
use crate::net::links::{Credentials, Links, News, PEER_QUEUE_BYTES, Peer};
use crate::net::{Channel, Event, Reactor, Token, dial};
use crate::protocol::{self, Destination, Micros, NEVER, Outbox};

/// How long a stopping shard waits for the write that is under way.
const STOP_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Shard {
    pub context: Arc<Context>,
    pub number: usize,
    pub reactor: Box<dyn Reactor>,
    pub links: Links,
    pub crew: Crew,
    /// The instances on other nodes that these roles talk to.
    pub partners: InstanceSet,
    clients: Clients,
    /// Once the epoch has ended, the frame that tells a client so.
    farewell: Option<Vec<u8>>,
    /// Takes turns with the crew's outbox, as delivering a frame can write more.
    routing: Outbox,
    /// The frames of this turn for each other shard of the node.
    for_siblings: Vec<Vec<u8>>,
    /// Connections that have sent garbage in this turn.
    broken: Vec<Token>,
    notices: Notices,
    now: Micros,
}

pub(super) fn run(
    context: &Arc<Context>,
    number: usize,
    hands: Vec<Hand>,
    out: Outbox,
    credentials: Weak<dyn Credentials>,
) -> Result<(), String> {
    context.shards[number].core.map_or(Ok(()), pin::pin_thread)?;
    crate::net::finish_turns_undisturbed();
    (Shard::new(context, number, hands, out).and_then(|mut shard| {
        shard.links.credentials = Some(credentials);
        shard.run()
    }))
    .map_err(|error| format!("a shard cannot wait on its sockets: {error}"))
}

impl Shard {
    fn new(
        context: &Arc<Context>,
        number: usize,
        hands: Vec<Hand>,
        out: Outbox,
    ) -> io::Result<Shard> {
        let (address, membership) = (&context.shards[number], &context.cluster.membership);
        let is_partner = |other: &Instance| {
            let talks = |own: Instance| protocol::partners(own.role).contains(&other.role);
            membership.node_of(*other) != context.node && address.instances.iter().any(talks)
        };
        let partners: InstanceSet = membership.instances().filter(is_partner).collect();
        // Of two nodes the first dials, so two shards share one connection for both directions.
        let wanted =
            partners.iter().filter(|&other| membership.node_of(other) > context.node).collect();
        let hello = Hello {
            from_node: (context.node as u16).into(),
            instances: address.instances,
            ..dial::hello(&context.cluster, purpose::PEER, 0)
        };
        let waker = address.mailbox.waker.clone();
        let mut crew = Crew {
            hands,
            columns: membership.columns(),
            congested_bytes: context.config.limits.congested_bytes,
            out,
            traffic: Default::default(),
            sync_us: Default::default(),
        };
        crew.on_link(membership.instances_on(context.node).iter(), true, 0);
        Ok(Shard {
            context: Arc::clone(context),
            number,
            reactor: context.home.options.io.reactor(waker.clone())?,
            links: Links::new(Arc::clone(&context.cluster), hello, wanted, waker),
            crew,
            partners,
            clients: Clients::new(context),
            farewell: None,
            routing: Outbox::default(),
            for_siblings: vec![Vec::new(); context.shards.len()],
            broken: Vec::new(),
            notices: Notices::default(),
            now: 0,
        })
    }

    fn run(mut self) -> io::Result<()> {
        let (timing, start) = (self.context.config.timing, Instant::now());
        let (mut wait_us, mut clock_us) = (0, 0);
        while !self.context.life.is_over() {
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
        let is_writing =
            |hand: &Hand| hand.log.as_ref().is_some_and(|log| log.is_busy && log.error.is_none());
        while self.crew.hands.iter().any(is_writing) && Instant::now() < deadline {
            self.reactor.wait(STOP_PATIENCE / 100)?;
            self.receive();
        }
        self.crew.hands.drain(..).filter_map(|hand| hand.log).for_each(|log| log.close());
        Ok(())
    }

    fn receive(&mut self) {
        let Shard { context, reactor, links, crew, clients, farewell, broken, now, .. } = self;
        reactor.drain(&mut |event| match event {
            Event::Received(token, bytes) if !broken.contains(&token) => {
                let Some(connection) = links.connection(token) else { return };
                let peer = &connection.peer;
                if let Err(error) =
                    connection.deframer.feed(bytes, |frame| crew.deliver(frame, Some(peer), *now))
                {
                    if context.home.may_warn() {
                        tracing::warn!(%error, "closing a connection that sent a bad frame");
                    }
                    broken.push(token);
                } else if matches!(peer, Peer::Client(_)) {
                    clients.unaudited_bytes += bytes.len();
                    clients.to_pause.extend(crew.is_congested().then_some(token));
                }
            }
            Event::Closed(token, _) => {
                broken.retain(|&other| other != token);
                clients.forget(token);
                let lost = links.remove(token);
                if farewell.is_none() {
                    report::link_lost(context, lost);
                }
                crew.on_link(lost.iter(), false, *now);
            }
            Event::Written(position, block, result) => {
                let hand = &mut crew.hands[position];
                if hand.log.as_mut().is_some_and(|log| log.on_written(block, result)) {
                    crew.on_synced(position);
                }
            }
            _ => {}
        });
        broken.drain(..).for_each(|token| reactor.close(token));
        while let Some(mail) = self.context.shards[self.number].mailbox.take() {
            self.on_mail(mail);
        }
        while self.context.is_admitted()
            && let Some(news) = self.links.poll(&mut *self.reactor)
        {
            match news {
                News::Up(instances) => self.crew.on_link(instances.iter(), true, self.now),
                News::Failed { node, error } => report::dial_failed(&self.context, node, &error),
            }
        }
    }

    fn on_mail(&mut self, mail: Mail) {
        let Crew { hands, out, .. } = &mut self.crew;
        match mail {
            Mail::Connection(stream, peer, tail) => self.adopt(stream, peer, &tail),
            Mail::Frames(mut frames) => {
                let mut rest = &frames[..];
                while let Ok(Some(frame)) = Frame::take(&mut rest) {
                    self.crew.deliver_own(frame, self.now);
                }
                let address = &self.context.shards[self.number];
                address.frame_bytes.fetch_sub(frames.len(), Ordering::Relaxed);
                frames.clear();
                // With enough spare buffers, this one is freed.
                let _ = address.spare.push(frames);
            }
            Mail::Logged(position, log) => {
                let hand = &mut hands[position];
                hand.log.as_mut().expect("the log came from this role").on_logged(log);
                self.crew.on_synced(position);
            }
            Mail::LogFailing(position, error) => {
                hands[position].log.as_mut().expect("the log came from this role").error =
                    Some(error);
            }
            Mail::Done(done) => {
                let replica = hands.iter_mut().find(|hand| hand.jobs.is_some());
                replica.expect("the job came from a replica").actor.on_done(done, self.now, out);
            }
            Mail::Rumour => {
                let leader = hands.iter_mut().find(|hand| hand.instance.role == Role::Leader);
                let sounding = Message::BarrierRequest(&protocol::SOUNDING, ());
                leader
                    .expect("it goes to a leader's shard")
                    .actor
                    .on_message(0, sounding, self.now, out);
            }
            Mail::Superseded(farewell) => {
                hands.iter_mut().for_each(|hand| hand.actor.on_superseded());
                self.links.clients().for_each(|token| self.reactor.queue(token).push(&farewell));
                self.farewell = Some(farewell);
            }
            Mail::Status(asker) => drop(asker.try_send(report::status(self))),
        }
    }

    fn adopt(&mut self, stream: Channel, peer: Peer, tail: &[u8]) {
        if matches!(peer, Peer::Client(_)) && self.links.clients().len() >= self.clients.limit {
            let reason = format!(
                "it has its limit of {} clients; use more sessions on fewer clients",
                self.clients.limit
            );
            return reception::dismiss(stream, verdict::BUSY, reason.as_bytes());
        }
        let Ok(token) = self.links.add(stream, peer, &mut *self.reactor) else { return };
        let instances = self.context.shards[self.number].instances;
        self.reactor.queue(token).push(&reception::welcome(verdict::ACCEPTED, instances, tail));
        match (peer, &self.farewell) {
            (Peer::Shard(instances), _) => self.crew.on_link(instances.iter(), true, self.now),
            (Peer::Client(_), Some(farewell)) => self.reactor.queue(token).push(farewell),
            (Peer::Client(_), None) => {}
        }
    }

    /// Returns when the next turn is wanted.
    fn end_turn(&mut self) -> Micros {
        let due = loop {
            let Crew { hands, out, .. } = &mut self.crew;
            let due = hands
                .iter_mut()
                .fold(NEVER, |due, hand| due.min(hand.actor.end_turn(self.now, out)));
            let mut has_delivered = false;
            while !self.crew.out.is_empty() {
                has_delivered |= self.route();
            }
            if !has_delivered {
                break due;
            }
        };
        for Hand { actor, log, jobs, .. } in &mut self.crew.hands {
            log.iter_mut().for_each(|log| log.poll(&mut **actor, &mut *self.reactor));
            jobs.iter().for_each(|jobs| jobs.poll(&mut **actor, &self.context));
        }
        self.post_to_siblings();
        self.clients.push_back(self.crew.is_congested(), self.now, &mut *self.reactor);
        self.clients.audit(&mut self.links, &mut *self.reactor, &self.context);
        self.notices.log(&self.crew.out.events, self.now);
        due
    }

    /// Sends the outbox on its way. Returns whether any frame was for a role of this shard.
    fn route(&mut self) -> bool {
        self.crew.out.swap_frames(&mut self.routing);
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
                            self.reactor.queue(token).offer(
                                parcel.frame,
                                parcel.shared,
                                PEER_QUEUE_BYTES,
                            );
                        } else if let Some(shard) = self.context.shard_of(instance) {
                            local += 1;
                            if shard == self.number {
                                self.crew.deliver_own(frame, self.now);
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
                self.crew.count(sender, kind, bytes, copies).sent_bytes += bytes * (copies - local);
            }
        }
        self.routing.clear();
        has_delivered
    }

    /// A shard that is too far behind loses frames, just as a peer does.
    fn post_to_siblings(&mut self) {
        for (frames, address) in self.for_siblings.iter_mut().zip(&self.context.shards) {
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
