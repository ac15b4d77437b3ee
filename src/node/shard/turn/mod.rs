//! A shard: some of an epoch's roles with their connections, as a tenant of a worker.
//!
//! A turn: take all that has arrived, run the roles, and queue what they wrote, so that each peer
//! gets one send. Nothing is allocated for a command.

mod mail;
mod receiving;
mod routing;

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bpaxos_wire::frame::Frame;
use bpaxos_wire::handshake::{Hello, purpose};
use bpaxos_wire::ids::{Instance, InstanceSet};
use crossbeam_channel::{Receiver, Sender, bounded};

use super::clients::Clients;
use super::positions::Positions;
use super::report::{self, Notices};
use super::roles::{HostedRole, Roles};
use crate::net::links::{Credentials, Links, News};
use crate::net::{Event, Pipe, Reactor, Token, dial};
use crate::node::epoch_state::{EpochState, Mail};
use crate::node::worker::Tenant;
use crate::protocol::{self, Micros, NEVER, Outbox};

/// How long a stopping shard waits for the write that is under way.
const STOP_PATIENCE: Duration = Duration::from_secs(2);

/// The steps of a shard's end.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Running,
    /// A farewell may have come with the stop, and has one turn to go out.
    Parting,
    /// Its connections and its writes end.
    Closing(Instant),
}

struct Shard {
    epoch: Arc<EpochState>,
    number: usize,
    stage: Stage,
    links: Links,
    /// The clients in this process, with their ids.
    pipes: Vec<(u64, Pipe)>,
    roles: Roles,
    /// The instances on other nodes that these roles talk to.
    partners: InstanceSet,
    clients: Clients,
    positions: Positions,
    /// Once the epoch has ended, the frame that tells a client so.
    farewell: Option<Vec<u8>>,
    /// Takes turns with the roles' outbox, as delivering a frame can write more.
    routing: Outbox,
    /// The votes of this turn for other nodes, which go out after all else. On the short route a client
    /// waits for its reply, and nobody for them.
    votes: Vec<(Instance, Range<usize>)>,
    vote_frames: Vec<u8>,
    /// The frames of this turn for each other shard of the node.
    for_siblings: Vec<Vec<u8>>,
    /// Connections that have sent garbage in this turn.
    broken: Vec<Token>,
    /// Those that are in the middle of a large frame.
    unfinished: Vec<Token>,
    notices: Notices,
    now: Micros,
    /// The real time of the last turn, and when the roles want the next. Any input makes that now.
    woke_at: Instant,
    due: Micros,
    is_admitted: bool,
    was_congested: bool,
    end: Sender<Vec<HostedRole>>,
}

/// Has its worker run a shard until the epoch's life is over. The roles then come back through the result.
pub(in crate::node) fn start(
    epoch: &Arc<EpochState>,
    number: usize,
    hosted: Vec<HostedRole>,
    out: Outbox,
    positions: Positions,
) -> Receiver<Vec<HostedRole>> {
    let (address, membership) = (&epoch.shards[number], &epoch.cluster.membership);
    let is_partner = |other: &Instance| {
        let talks = |own: Instance| protocol::are_partners(own.role, other.role, &epoch.config);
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
    let mut links =
        Links::new(Arc::clone(&epoch.cluster), hello, wanted, address.mailbox.waker.clone());
    links.credentials = Some(Arc::downgrade(epoch) as Weak<dyn Credentials>);
    let (end, roles) = bounded(1);
    let shard = Shard {
        epoch: Arc::clone(epoch),
        number,
        stage: Stage::Running,
        links,
        pipes: Vec::new(),
        positions,
        roles: Roles::new(hosted, out, epoch),
        partners,
        clients: Clients::new(epoch),
        farewell: None,
        routing: Outbox::default(),
        votes: Vec::new(),
        vote_frames: Vec::new(),
        for_siblings: vec![Vec::new(); epoch.shards.len()],
        broken: Vec::new(),
        unfinished: Vec::new(),
        notices: Notices::default(),
        now: 0,
        woke_at: Instant::now(),
        due: 0,
        is_admitted: false,
        was_congested: false,
        end,
    };
    address.worker.host(|_| Ok(Box::new(shard)));
    roles
}

impl Tenant for Shard {
    /// Time in which the thread could not run is left out. Otherwise a machine that stood still would find
    /// all its peers late at once.
    fn begin_turn(&mut self) {
        let elapsed_us = self.woke_at.elapsed().as_micros() as Micros;
        self.woke_at += Duration::from_micros(elapsed_us);
        self.now += elapsed_us
            .min(self.due.saturating_sub(self.now) + self.epoch.config.timing.progress_us);
        if self.stage == Stage::Parting {
            self.stage = Stage::Closing(Instant::now() + STOP_PATIENCE);
        }
    }

    #[inline]
    fn on_event<'a>(&mut self, event: Event<'a>) -> Option<Event<'a>> {
        match event {
            Event::Received(token, bytes) if self.links.connection(token).is_some() => {
                self.on_received(token, bytes)
            }
            Event::Closed(token, _) if self.links.connection(token).is_some() => {
                self.on_closed(token)
            }
            other => return Some(other),
        }
        self.due = self.now;
        None
    }

    fn end_turn(&mut self, reactor: &mut dyn Reactor) -> io::Result<Option<Duration>> {
        // Mail that was posted before the end is taken below.
        let is_over = self.epoch.life.is_over();
        self.finish_large_frames(reactor);
        self.broken.drain(..).for_each(|token| reactor.close(token));
        while let Some(mail) = self.epoch.shards[self.number].mailbox.take() {
            if self.stage == Stage::Running
                || matches!(mail, Mail::Logged(..) | Mail::LogFailing(..))
            {
                self.on_mail(mail, reactor);
                self.due = self.now;
            }
        }
        if is_over {
            return Ok(self.wind_up(reactor));
        }
        self.poll_links(reactor);
        let has_results = &self.epoch.shards[self.number].has_results;
        if has_results.load(Ordering::Relaxed) && has_results.swap(false, Ordering::AcqRel) {
            self.due = self.now;
        }
        // Most rounds of a busy worker are for its other tenants.
        if self.now >= self.due || self.pipes.iter().any(|(_, pipe)| pipe.has_frames()) {
            self.due =
                self.run_roles(reactor).min(self.now + 60 * self.epoch.config.timing.idle_us);
        }
        Ok(Some(Duration::from_micros(self.due.saturating_sub(self.now))))
    }

    fn before_wait(&mut self, reactor: &mut dyn Reactor) {
        self.send_votes(reactor);
    }
}

impl Shard {
    fn on_closed(&mut self, token: Token) {
        self.broken.retain(|&other| other != token);
        self.clients.forget(token);
        self.positions.forget(token);
        let lost = self.links.remove(token);
        if self.farewell.is_none() {
            report::link_lost(&self.epoch, lost);
        }
        self.roles.on_link(lost.iter(), false, self.now);
    }

    fn poll_links(&mut self, reactor: &mut dyn Reactor) {
        if !self.is_admitted && self.epoch.is_admitted() {
            (self.is_admitted, self.due) = (true, self.now);
        }
        while self.is_admitted
            && let Some(news) = self.links.poll(reactor)
        {
            self.due = self.now;
            match news {
                News::Up(instances, _) => self.roles.on_link(instances.iter(), true, self.now),
                News::Failed { node, error } => report::dial_failed(&self.epoch, node, &error),
            }
        }
    }

    /// Like a socket, a pipe is not read while the leaders are congested, and is read once whenever they
    /// have stopped being so.
    fn read_pipes(&mut self) {
        let (roles, now) = (&mut self.roles, self.now);
        self.pipes.retain_mut(|(client, pipe)| {
            let mut frames =
                if self.was_congested && roles.is_congested() { &[] } else { pipe.receive() };
            while let Ok(Some(frame)) = Frame::take(&mut frames) {
                roles.deliver_piped(frame, *client, now);
            }
            !pipe.is_closed()
        });
    }

    /// Returns when the next turn is wanted.
    fn run_roles(&mut self, reactor: &mut dyn Reactor) -> Micros {
        self.read_pipes();
        let ping_due = self.roles.watch_delays(&self.epoch, self.now);
        // What the roles have written so far is delivered first, so that one round of turns mostly does.
        self.route_all(reactor);
        let due = loop {
            let Roles { hosted, out, .. } = &mut self.roles;
            let due = hosted
                .iter_mut()
                .fold(NEVER, |due, role| due.min(role.actor.end_turn(self.now, out)));
            if !self.route_all(reactor) {
                break due;
            }
        };
        let disk_due = self.roles.start_work(&self.epoch, self.now);
        self.roles.pass_on_events(&self.epoch);
        self.post_to_siblings();
        let is_congested = self.roles.is_congested();
        self.was_congested = is_congested;
        self.clients.push_back(is_congested, self.now, reactor);
        self.clients.audit(&mut self.links, reactor, &self.epoch);
        self.notices.log(&self.roles.out.events, self.now);
        match !is_congested && self.pipes.iter().any(|(_, pipe)| pipe.has_frames()) {
            true => self.now,
            false => due.min(ping_due).min(disk_due),
        }
    }

    /// Returns whether any frame was for a role of this shard.
    fn route_all(&mut self, reactor: &mut dyn Reactor) -> bool {
        let mut has_delivered = false;
        while !self.roles.out.is_empty() {
            has_delivered |= self.route(reactor);
        }
        has_delivered
    }

    fn wind_up(&mut self, reactor: &mut dyn Reactor) -> Option<Duration> {
        let Stage::Closing(deadline) = self.stage else {
            self.stage = Stage::Parting;
            return Some(Duration::ZERO);
        };
        self.pipes.clear();
        self.links.close_all(reactor);
        let mut logs = self.roles.hosted.iter().filter_map(|role| role.log.as_ref());
        let is_writing =
            Instant::now() < deadline && logs.any(|log| log.is_busy() && log.error.is_none());
        if is_writing || self.links.has_connections() {
            return Some(STOP_PATIENCE / 100);
        }
        // The epoch's runtime waits for them, unless it has failed to start.
        let _ = self.end.send(std::mem::take(&mut self.roles.hosted));
        None
    }
}
