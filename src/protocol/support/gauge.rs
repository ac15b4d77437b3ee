//! Measures the delay to each node that a shard or a client is connected to.
//!
//! It pings one node after the other, off the commands' path, and only while there is work. Like a
//! role it does no I/O. Only speed depends on the delays. The pongs also bring the peers' [`Clocks`], and for
//! their sake an idle shard pings once a beat.

use std::sync::Arc;

use bpaxos_wire::ids::{Instance, Role, members};
use bpaxos_wire::message::{Message, Ping, Pong};

use super::clocks::Clocks;
use super::config::{Config, Micros, NEVER};
use super::delays::{Delay, Delays, ENDLESS_US};
use super::outbox::{Destination, Outbox};
use super::sync_clock::DiskDelay;

const SAMPLES: usize = 16;
/// Timeouts follow the shortest of this many round trips, so that they soon suit a longer link, and
/// a lossy one does not stretch them.
const LATEST_SAMPLES: usize = 4;
/// A column is settled after this many round trips and syncs. A retry then comes after two.
const ROUNDS_PER_RECOVERY: u64 = 6;
const MAX_RECOVERY_US: Micros = 60_000_000;

/// Who holds a gauge.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Holder {
    /// A shard of this node. One that has only voters chooses no peers, and just answers pings.
    Shard { node: usize, chooses: bool },
    /// A client, with the node that it reaches without a network.
    Client { local_node: Option<usize> },
}

#[derive(Clone, Default)]
struct Peer {
    /// Its instances that can be reached.
    routes: Vec<Instance>,
    /// Newest first.
    round_trips_us: Vec<Micros>,
    last: Pong,
    is_new: bool,
    /// When it was first pinged after its last sign of life.
    owes_since: Option<Micros>,
    is_silent: bool,
}

pub(crate) struct Gauge {
    holder: Holder,
    peers: Vec<Peer>,
    /// The node that was pinged last, and when the next may be.
    turn: usize,
    ping_at: Micros,
    busy_until: Micros,
    /// Pings from before this time tell nothing.
    valid_from: Micros,
    due: Micros,
    has_news: bool,
    delays: Delays,
    /// The delay of its own node's disk. The host keeps it up to date.
    pub disk: DiskDelay,
    pub clocks: Clocks,
    /// When all clocks are read again, if they are wanted.
    clocks_at: Micros,
}

impl Peer {
    fn delay(&self, erratic_us: Micros) -> Option<Delay> {
        let samples = self.round_trips_us.iter().copied();
        let distance_us = samples.clone().min().or(self.is_silent.then_some(0))?;
        // One slow sample is forgiven, as any machine stalls now and then.
        let two_largest =
            |(most, next): (Micros, Micros), us: Micros| (most.max(us), next.max(us.min(most)));
        let excess_us = samples.fold((0, 0), two_largest).1.saturating_sub(distance_us);
        Some(Delay {
            distance_us,
            jitter_us: if excess_us < erratic_us { 0 } else { excess_us },
            disk_us: self.last.sync_us.max(self.last.stall_us).get().min(ENDLESS_US),
            is_silent: self.is_silent,
        })
    }
}

impl Gauge {
    pub fn new(config: Arc<Config>, holder: Holder) -> Gauge {
        let nodes = config.charter.nodes.len();
        let own_node = match holder {
            Holder::Shard { node, .. } => Some(node),
            Holder::Client { .. } => None,
        };
        Gauge {
            clocks: Clocks::new(&config, own_node),
            clocks_at: if config.has_time() && matches!(holder, Holder::Shard { chooses: true, .. })
            {
                0
            } else {
                NEVER
            },
            holder,
            peers: vec![Peer::default(); nodes],
            turn: 0,
            ping_at: 0,
            busy_until: 0,
            valid_from: 0,
            due: NEVER,
            has_news: false,
            delays: Delays {
                timing: config.timing,
                nodes: vec![None; nodes],
                own_disk_us: 0,
                config,
            },
            disk: DiskDelay::default(),
        }
    }

    fn own_node(&self) -> Option<usize> {
        match self.holder {
            Holder::Shard { node, .. } => Some(node),
            Holder::Client { local_node } => local_node,
        }
    }

    pub fn delays(&self) -> &Delays {
        &self.delays
    }

    /// Only for a connection that takes pings.
    pub fn on_link(&mut self, instance: Instance, is_up: bool, now: Micros) {
        let node = self.delays.config.membership.node_of(instance);
        let only_answers = matches!(self.holder, Holder::Shard { chooses: false, .. });
        if only_answers || Some(node) == self.own_node() {
            return;
        }
        let peer = &mut self.peers[node];
        let was_up = !peer.routes.is_empty();
        peer.routes.retain(|&other| other != instance);
        peer.routes.extend(is_up.then_some(instance));
        if was_up == peer.routes.is_empty() {
            *peer =
                Peer { routes: std::mem::take(&mut peer.routes), is_new: is_up, ..Peer::default() };
            (self.due, self.has_news) = (0, true);
            self.on_work(now);
        }
    }

    /// Commands are on their way, so the delays matter. A shard pings for a while, and a client once.
    #[inline]
    pub fn on_work(&mut self, now: Micros) {
        self.busy_until = match self.holder {
            Holder::Shard { .. } => now + self.delays.timing.idle_us / 4,
            Holder::Client { .. } => now.max(self.ping_at) + self.delays.timing.progress_us,
        };
        self.due = self.due.min(self.ping_at);
    }

    /// Something has come from `node`. A pong can be stuck behind a lot of that.
    #[inline]
    pub fn on_heard(&mut self, node: usize) {
        let peer = &mut self.peers[node];
        peer.owes_since = None;
        self.has_news |= std::mem::take(&mut peer.is_silent);
    }

    /// Its holder has not read its sockets for a while, so it cannot tell when answers came.
    pub fn on_absence(&mut self, now: Micros) {
        self.valid_from = now;
        self.peers.iter_mut().for_each(|peer| peer.owes_since = None);
    }

    /// Takes a ping or a pong. `sender` is where an answer goes.
    pub fn on_message(
        &mut self,
        sender: Destination,
        message: Message<'_>,
        now: Micros,
        out: &mut Outbox,
    ) {
        match message {
            Message::Ping(&ping, ()) => {
                let (sync_us, stall_us) = (self.disk.sync_us.into(), self.disk.stall_us.into());
                let timeout_us = self.delays.timing.recovery_us.into();
                let clock_us = self.clocks.own.wall_us.min(bpaxos_wire::limits::MAX_COUNTER).into();
                out.send_to(
                    0,
                    sender,
                    &Pong { ping, sync_us, stall_us, timeout_us, clock_us },
                    &[],
                );
            }
            Message::Pong(pong, ()) => self.on_pong(pong, now),
            _ => {}
        }
    }

    pub fn on_pong(&mut self, pong: &Pong, now: Micros) {
        let (node, sent_at) = (usize::from(pong.ping.node.get()), pong.ping.sent_at.get());
        let Some(peer) = self.peers.get_mut(node).filter(|peer| !peer.routes.is_empty()) else {
            return;
        };
        peer.last = *pong;
        self.clocks.on_pong(node, pong.clock_us.get(), pong.ping.steady_us.get());
        if (self.valid_from..=now).contains(&sent_at) {
            peer.round_trips_us.truncate(SAMPLES - 1);
            peer.round_trips_us.insert(0, now - sent_at);
        }
        self.has_news = true;
        self.on_heard(node);
    }

    /// Sends the pings that are due.
    #[inline]
    pub fn end_turn(&mut self, now: Micros, out: &mut Outbox) {
        if now >= self.due {
            self.ping(now, out);
        }
    }

    /// When the next turn is wanted.
    #[inline]
    pub fn due(&self) -> Micros {
        self.due
    }

    fn ping(&mut self, now: Micros, out: &mut Outbox) {
        let (count, silence_us) = (self.peers.len(), 2 * self.delays.timing.retry_us);
        let mut in_turn = (1..=count).map(|step| (self.turn + step) % count);
        let next = in_turn.find(|&node| !self.peers[node].routes.is_empty());
        // Timeouts that a queue has stretched would otherwise stay so for as long as the cluster is idle.
        let is_stretched = matches!(self.holder, Holder::Shard { .. }) && self.queue_us() > 0;
        let is_busy = (now < self.busy_until || is_stretched) && next.is_some();
        let next = next.filter(|_| is_busy && now >= self.ping_at);
        if now >= self.ping_at {
            self.turn = next.unwrap_or(self.turn);
            self.ping_at = now + self.delays.timing.progress_us * 3 / 2;
        }
        let reads_clocks = now >= self.clocks_at;
        if reads_clocks {
            self.clocks_at = now + self.delays.timing.idle_us;
        }
        self.due = self.clocks_at.min(if is_busy { self.ping_at } else { NEVER });
        for (node, peer) in self.peers.iter_mut().enumerate() {
            if std::mem::take(&mut peer.is_new)
                || next == Some(node)
                || (reads_clocks && !peer.routes.is_empty())
            {
                let ping = Ping {
                    sent_at: now.into(),
                    node: (node as u16).into(),
                    steady_us: self.clocks.own.steady_us.into(),
                };
                out.send_to(0, peer.routes[0].into(), &ping, &[]);
                peer.owes_since.get_or_insert(now);
            }
            match peer.owes_since.filter(|_| !peer.is_silent).map(|since| since + silence_us) {
                Some(silent_at) if now >= silent_at => {
                    (peer.is_silent, self.has_news) = (true, true)
                }
                silent_at => self.due = self.due.min(silent_at.unwrap_or(NEVER)),
            }
        }
    }

    /// The delays, if they have changed since the last call.
    #[inline]
    pub fn take_news(&mut self) -> Option<&Delays> {
        std::mem::take(&mut self.has_news).then(|| {
            self.review();
            &self.delays
        })
    }

    fn review(&mut self) {
        let least = self.delays.config.timing;
        for (delay, peer) in self.delays.nodes.iter_mut().zip(&self.peers) {
            *delay = peer.delay(least.progress_us);
        }
        if let Some(node) = self.own_node() {
            let disk_us = self.disk.sync_us.max(self.disk.stall_us).min(ENDLESS_US);
            self.delays.own_disk_us = self.disk.sync_us;
            self.delays.nodes[node] = Some(Delay { disk_us, ..Delay::default() });
        }
        let latest_us =
            |peer: &Peer| peer.round_trips_us.iter().take(LATEST_SAMPLES).min().copied();
        // What a silent peer has last shown would otherwise hold for good.
        let heard = || self.peers.iter().filter(|peer| !peer.is_silent);
        let network_us = heard().filter_map(latest_us).max().unwrap_or(0);
        let recovery_us = match self.holder {
            Holder::Shard { .. } => (network_us.max(self.queue_us()) + self.quorum_sync_us())
                .saturating_mul(ROUNDS_PER_RECOVERY),
            // The nodes know how far they are from each other.
            Holder::Client { .. } => {
                let told = heard().map(|peer| peer.last.timeout_us.get());
                told.filter(|&us| us > 0).min().unwrap_or(0).max(network_us * ROUNDS_PER_RECOVERY)
            }
        };
        self.delays.timing = least.stretched(recovery_us.min(MAX_RECOVERY_US));
    }

    /// The jitter that no choice of peers avoids, because all nodes of some role have it. That is a full
    /// link, where asking again only adds to the queue.
    fn queue_us(&self) -> Micros {
        let membership = &self.delays.config.membership;
        let least_us = |role: Role| {
            let nodes = members(membership.all(role))
                .map(|index| membership.node_of(Instance { role, index }))
                .filter(|&node| Some(node) != self.own_node());
            let heard = nodes.filter_map(|node| Some((node, self.delays.nodes[node]?)));
            let mut heard = heard.filter(|(_, delay)| !delay.is_silent);
            let (first, delay) = heard.next()?;
            let others = heard.filter(|&(node, _)| node != first);
            Some(others.map(|(_, delay)| delay.jitter_us).min()?.min(delay.jitter_us))
        };
        Role::ALL.into_iter().filter_map(least_us).max().unwrap_or(0)
    }

    /// How long the fastest quorum takes to sync. Nobody needs to wait for a slower disk.
    fn quorum_sync_us(&self) -> Micros {
        let membership = &self.delays.config.membership;
        let sync_us = |index: u8| match membership.node_of(Instance { role: Role::Acceptor, index })
        {
            node if Some(node) == self.own_node() => Some(self.disk),
            node => self.delays.nodes[node].filter(|delay| !delay.is_silent).map(|_| {
                let Pong { sync_us, stall_us, .. } = self.peers[node].last;
                DiskDelay { sync_us: sync_us.get(), stall_us: stall_us.get() }
            }),
        };
        let disks = (0..membership.count(Role::Acceptor) as u8).filter_map(sync_us);
        let voting = disks.filter(|disk| *disk != DiskDelay::MUTED).map(|disk| disk.sync_us);
        let is_enough = |limit: &Micros| {
            voting.clone().filter(|us| us <= limit).count() >= membership.quorum(Role::Acceptor)
        };
        voting.clone().filter(is_enough).min().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Micros = 1000;

    fn gauge() -> Gauge {
        let config = Config::for_tests(1, &vec![Role::ALL.to_vec(); 3], true);
        let mut gauge = Gauge::new(Arc::new(config), Holder::Shard { node: 0, chooses: true });
        (1..3).for_each(|index| gauge.on_link(Instance { role: Role::Replica, index }, true, 0));
        gauge
    }

    fn answer(gauge: &mut Gauge, node: u16, round_trip_us: Micros, sync_us: Micros) -> Delays {
        let ping = Ping { sent_at: 0.into(), node: node.into(), ..Ping::default() };
        gauge.on_pong(&Pong { ping, sync_us: sync_us.into(), ..Pong::default() }, round_trip_us);
        gauge.take_news().unwrap().clone()
    }

    #[test]
    fn timeouts_follow_the_network_and_a_quorum_of_disks_but_not_one_slow_disk() {
        let gauge = &mut gauge();
        answer(gauge, 1, 100, 300);
        assert_eq!(answer(gauge, 2, 100, 900 * MS).timing.recovery_us, 60 * MS);
        assert_eq!(answer(gauge, 1, 100, 50 * MS).timing.recovery_us, 6 * (50 * MS + 100));
        let timings = [0; 4].map(|_| answer(gauge, 1, 150 * MS, 0).timing);
        assert_eq!(timings.map(|timing| timing.recovery_us / MS), [60, 60, 60, 900]);
        assert_eq!(timings[3].idle_us, 1000 * MS);
    }

    #[test]
    fn timeouts_follow_a_queue_before_all_peers_and_not_the_losses_of_one() {
        let gauge = &mut gauge();
        answer(gauge, 2, 100, 0);
        let mut burst = |node| [30 * MS, 30 * MS, 0].map(|us| answer(gauge, node, us, 0).timing)[2];
        assert_eq!([1, 2].map(|node| burst(node).recovery_us / MS), [60, 180]);
        gauge.end_turn(9000 * MS, &mut Outbox::default());
        assert!(gauge.due() < 9020 * MS, "it pings on without work, to see the queue go");
    }

    #[test]
    fn one_slow_answer_is_forgiven_and_two_are_not() {
        let gauge = &mut gauge();
        let delays =
            [100, 200 * MS, 100, 30 * MS].map(|us| answer(gauge, 1, us, 0).nodes[1].unwrap());
        assert_eq!(delays.map(|delay| delay.network_us()), [100, 100, 100, 30 * MS]);
    }

    #[test]
    fn a_peer_that_owes_an_answer_turns_silent_and_an_idle_gauge_sends_nothing() {
        let (gauge, out) = (&mut gauge(), &mut Outbox::default());
        gauge.end_turn(0, out);
        gauge.on_heard(2);
        gauge.end_turn(40 * MS, out);
        assert_eq!(gauge.take_news().unwrap().silent(Role::Leader), 0b010);
        out.clear();
        gauge.end_turn(250 * MS, out);
        assert!(out.is_empty() && gauge.due() == NEVER);
    }
}
