//! One run from a seed: a random cluster under random faults, then healed, then checked.

mod cluster;
mod progress;

use std::collections::{BTreeMap, BTreeSet};

use bpaxos_wire::frame::HEADER_BYTES;
use bpaxos_wire::level;
use bpaxos_wire::message::Kind;
use cluster::{random_cluster, random_programs, small_log_bytes};

use super::disk::Disk;
use super::host::Ailment;
use super::machine::KEYS;
use super::network::Weather;
use super::operator::Operator;
use super::world::World;
use crate::cluster::Protocol;
use crate::protocol::{Event, Micros};
use crate::storage::directory::newest_checkpoint;

const LONG_US: Micros = 50_000_000;

/// The rare things that the faults themselves must bring about.
pub const RARE_FAULTS: &[&str] = &[
    "torn write",
    "failed log write",
    "failed start",
    "crash inside a checkpoint",
    "crash inside a log write",
    "whole cluster down",
    "damaged checkpoint",
    "flipped bit",
    "lost writes",
    "directory gone back",
    "log found damaged",
    "damage found by a read",
    "log found to have gone back",
    "directory found to be from before a repair",
    "voter replaced under its name",
    "level raised",
    "first level agreed",
    "slow or lossy node",
    "wrong clock",
    "f=2",
    "outcome unknown",
    "not executed",
    "reply lost",
];

/// The same for changes of members.
pub const RARE_CHANGES: &[&str] = &[
    "waypoint",
    "faults changed",
    "slept through a change",
    "restart between two epochs",
    "crash inside a change of epoch",
];

fn pick<T: Copy>(random: &mut fastrand::Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

struct Scenario {
    world: World,
    sessions: Vec<usize>,
    /// The f nodes that may lose something for good: their life, their memory or what they stored.
    doomed: BTreeSet<usize>,
    /// An earlier state of their disks.
    copies: BTreeMap<usize, Disk>,
    operator: Option<Operator>,
    /// The share of the reads that try to skip the log.
    peeks: f32,
}

impl Scenario {
    /// Now and then several commands go to one session, which makes a run.
    fn submit(&mut self) {
        let position = self.world.random.usize(..self.sessions.len());
        let count = pick(&mut self.world.random, &[1, 1, 1, 1, 1, 1, 1, 4]);
        (0..count).for_each(|_| self.submit_to(position));
    }

    fn submit_to(&mut self, position: usize) {
        let (random, all) = (&mut self.world.random, (1 << KEYS) - 1);
        let spread = pick(random, &[2, KEYS]);
        let mut key = || 1 << random.usize(..spread);
        let (one, other) = (key(), key());
        let keys = match random.u8(..20) {
            0 => [all, 0],
            1 => [0, all],
            2..5 => [one, other],
            5..8 => [one, 0],
            8..11 => [one | other, 0],
            _ => [0, one],
        };
        let padding = pick(random, &[0, 0, 80]);
        let timeout_us = pick(random, &[30_000, 300_000, LONG_US, LONG_US, LONG_US]);
        if random.u8(..30) == 0 {
            let users = &mut self.world.users;
            users.close(self.sessions[position]);
            self.sessions[position] = users.open(users.client_of(self.sessions[position]));
        }
        self.world.users.life_ms = pick(&mut self.world.random, &[0, 0, 1, 30, 250]);
        // A caller can also be wrong about a command being a read.
        match self.world.random.f32() < if keys[1] == 0 { self.peeks } else { self.peeks / 20.0 } {
            true => self.world.peek(self.sessions[position], keys, timeout_us),
            false => self.world.submit(self.sessions[position], keys, padding, timeout_us),
        };
    }

    /// Writes to two keys and reads of both. Meanwhile the answers to queries may be held up, and some
    /// announcements, so that replicas meet the writes in any order while reads wait.
    fn race_reads(&mut self) {
        let world = &mut self.world;
        let (holds_answers, late_column) = (world.random.u8(..4) > 0, world.random.u8(..3));
        let late_nodes = world.random.u64(..);
        world.trap = Box::new(move |packet| match packet.kind {
            Kind::Writers => holds_answers,
            Kind::Chosen => {
                late_nodes >> packet.to & 1 == 1 && packet.frame[HEADER_BYTES] == late_column
            }
            _ => false,
        });
        let mut sessions = self.sessions.clone();
        world.random.shuffle(&mut sessions);
        for (key, &session) in [3, 1, 2, 3].into_iter().zip(sessions.iter().cycle()) {
            match key {
                3 => world.peek(session, [3, 0], LONG_US),
                key => world.submit(session, [0, key], 0, LONG_US),
            };
            let command_us = 1000 + world.weather.disk_us + 6 * world.weather.jitter_us;
            let pause_us =
                if world.random.bool() { command_us } else { world.random.u64(..command_us) };
            world.run_for(pause_us);
        }
        world.trap = Box::new(|_| false);
        let (answers, announcements): (Vec<_>, _) = std::mem::take(&mut world.held)
            .into_iter()
            .partition(|packet| packet.kind == Kind::Writers);
        for packets in [answers, announcements] {
            packets.into_iter().for_each(|packet| world.release(packet));
            world.run_for(1000);
        }
    }

    /// Makes a node slow or lossy, or well again.
    fn afflict(&mut self, node: usize) {
        let well = Ailment::default();
        let ailments = [
            well,
            Ailment { sync_us: 15_000, ..well },
            Ailment { link_us: 10_000, ..well },
            Ailment { link_us: 75_000, ..well },
            Ailment { loss: 0.2, ..well },
            Ailment { resends: 0.1, ..well },
        ];
        self.world.hosts[node].ailment = pick(&mut self.world.random, &ailments);
        self.world.note("slow or lossy node");
    }

    /// Sets the clock of a doomed node wrong, or right again.
    fn set_clock(&mut self) {
        let world = &mut self.world;
        if let Some(&node) = world.random.choice(&self.doomed).filter(|_| world.config.keeps_time) {
            world.hosts[node].clock_error_us =
                pick(&mut world.random, &[0, -5, 5, -3600, 3600]) * 1_000_000;
            world.note("wrong clock");
        }
    }

    fn may_crash(&self, node: usize) -> bool {
        let is_stateless =
            self.operator.is_none() && !self.world.config.charter.nodes[node].stores_data();
        self.world.config.is_durable || is_stateless || self.doomed.contains(&node)
    }

    fn partition(&mut self) {
        let world = &mut self.world;
        let share = pick(&mut world.random, &[0.15, 0.5]);
        let side: Vec<bool> = (0..world.parties()).map(|_| world.random.f32() < share).collect();
        let (directions, is_noticed) =
            (pick(&mut world.random, &[1, 2, 3, 3]), world.random.bool());
        for inside in (0..side.len()).filter(|&party| side[party]) {
            for outside in (0..side.len()).filter(|&party| !side[party]) {
                for (bit, pair) in [(1, (inside, outside)), (2, (outside, inside))] {
                    if directions & bit != 0 && world.cuts.insert(pair) && is_noticed {
                        world.hint(pair.0, pair.1, false);
                    }
                }
            }
        }
    }

    fn mend_network(&mut self) {
        for (from, to) in std::mem::take(&mut self.world.cuts) {
            self.world.hint(from, to, self.world.is_up(to));
        }
    }

    fn revive(&mut self, node: usize) {
        let world = &mut self.world;
        if world.is_up(node) {
            return;
        }
        let (host, fate) = (&mut world.hosts[node], world.random.u8(..8));
        if world.random.bool() {
            host.program = level::NEWEST;
        }
        match (fate, self.copies.get(&node)) {
            _ if !self.doomed.contains(&node) || !world.config.is_durable => {}
            (0, _) => {
                let checkpoint = newest_checkpoint(&host.disk).unwrap();
                if checkpoint.is_some_and(|name| host.disk.rot(&name, usize::MAX)) {
                    world.note("damaged checkpoint");
                }
            }
            (1, _) if self.operator.is_some() => {
                host.replace_disk(&world.config.charter, true, world.random.u64(..))
            }
            (2..4, _) => world.flip_log_bit(node),
            (4, Some(copy)) => world.lose_writes(node, copy),
            (5..7, Some(copy)) if world.turn_back(node, copy.copy()) => {
                world.note("directory gone back")
            }
            _ => {}
        }
        world.restart(node);
    }

    /// Copies the disk of a doomed node, damages it, or restarts the node so that more can befall it.
    fn tamper(&mut self) {
        let (kind, world) = (self.world.random.u8(..6), &mut self.world);
        let Some(&node) = world.random.choice(&self.doomed) else { return };
        if kind == 0 || !self.copies.contains_key(&node) {
            self.copies.insert(node, world.hosts[node].disk.copy());
        } else if kind == 1 {
            world.flip_log_bit(node);
        } else {
            world.crash(node, kind == 2);
            self.revive(node);
        }
    }

    fn fault(&mut self) {
        let nodes = self.world.hosts.len();
        let random = &mut self.world.random;
        let (node, coin, kind) = (random.usize(..nodes), random.bool(), random.u8(..37));
        let (fuse, pause_us) = (random.u32(1..12), random.u64(..300_000));
        let world = &mut self.world;
        match kind {
            0..2 => self.partition(),
            2..6 => self.mend_network(),
            6 => world.hosts[node].paused_until = world.now + pause_us,
            7 if world.config.is_durable && coin => {
                (0..nodes).for_each(|node| world.crash(node, true));
                world.note("whole cluster down");
                (0..nodes).for_each(|node| self.revive(node));
            }
            8..10 => world.hosts[node].disk.state().failure_rate = if coin { 0.2 } else { 0.0 },
            10..12 if world.config.is_durable => world.hosts[node].disk.state().fuse = Some(fuse),
            12..17 if self.may_crash(node) => {
                self.world.crash(node, coin);
                if kind < 14 {
                    self.revive(node);
                }
            }
            24..29 if self.world.config.is_durable => self.tamper(),
            29..31 => self.hamper_checkpoints(),
            31..35 => self.afflict(node),
            35..37 => self.set_clock(),
            _ => {
                (0..nodes).filter(|other| coin || *other == node).for_each(|node| self.revive(node))
            }
        }
    }

    /// Ends all faults, except that some of the doomed nodes stay down or go down.
    fn heal(&mut self) {
        // Like TCP, a healed network keeps order. A full leader drops all but the first frames of a
        // resend, and those have to be the oldest.
        self.world.weather = Weather::CALM;
        self.mend_network();
        for node in 0..self.world.hosts.len() {
            let mut disk = self.world.hosts[node].disk.state();
            (disk.failure_rate, disk.refuses_checkpoints, disk.fuse) = (0.0, false, None);
            drop(disk);
            self.world.hosts[node].save_slowness = 1;
            self.world.hosts[node].ailment = Ailment::default();
            let is_old = std::mem::replace(&mut self.world.hosts[node].program, level::NEWEST)
                < level::NEWEST;
            // An older program takes no part in a cluster that was founded at a later level.
            if is_old && self.may_crash(node) {
                self.world.crash(node, false);
            }
            match self.doomed.contains(&node) && self.world.random.bool() {
                true => self.world.crash(node, true),
                false => self.revive(node),
            }
        }
    }

    /// Some replicas cannot save, or are slow to. Often enough commands follow to fill a small log.
    fn hamper_checkpoints(&mut self) {
        let world = &mut self.world;
        let (is_slow, share) = (world.random.bool(), pick(&mut world.random, &[0.0, 0.5, 1.0]));
        for host in &mut world.hosts {
            let is_hit = world.random.f32() < share;
            host.disk.state().refuses_checkpoints = is_hit && !is_slow;
            host.save_slowness = if is_hit && is_slow { 100 } else { 1 };
        }
        match world.random.u8(..4) {
            0 => world.run_for(1_200_000),
            _ if world.config.limits.log_bytes < 100_000 => self.flood(),
            _ => {}
        }
    }

    fn flood(&mut self) {
        for turn in 0..12 {
            let session = self.sessions[turn % self.sessions.len()];
            self.world.submit(session, [0, 1 << (turn % KEYS)], 400, LONG_US);
            self.world.run_for(5000);
        }
    }
}

/// Runs one seed. Panics with the name of the check that failed, or returns what it has reached.
pub fn run(protocol: Protocol, has_changes: bool, seed: u64) -> BTreeMap<&'static str, u64> {
    let mut random = fastrand::Rng::with_seed(bpaxos_wire::hash::hash(&seed.to_le_bytes()));
    let (mut config, nodes) = random_cluster(protocol, &mut random);
    let (faults, clients) = (config.membership.faults, random.usize(1..4));
    let nodes = nodes + if has_changes { random.usize(1..5) } else { 0 };
    let least_faults = if has_changes && random.bool() { 1 } else { faults };
    let doomed = (0..least_faults).map(|_| random.usize(..nodes)).collect();
    let programs = match protocol {
        Protocol::Bpaxos => random_programs(nodes, &doomed, &mut random),
        _ => vec![level::NEWEST; nodes],
    };
    // The first level has no way to keep a small limit.
    if protocol == Protocol::Bpaxos && !programs.contains(&level::FIRST) && random.bool() {
        config.limits.log_bytes = small_log_bytes(&config);
    }
    config.keeps_time = random.u8(..3) > 0;
    let mut world = World::new(config, &programs, clients, random.u64(..));
    world.weather = Weather {
        loss: pick(&mut random, &[0.0, 0.0, 0.01, 0.1]),
        duplication: pick(&mut random, &[0.0, 0.02, 0.2]),
        straggling: pick(&mut random, &[0.0, 0.01, 0.05]),
        jitter_us: pick(&mut random, &[0, 300, 3000]),
        disk_us: pick(&mut random, &[100, 2000, 20_000]),
        executor_us: pick(&mut random, &[20, 300]),
    };
    let sessions =
        (0..random.usize(2..8)).map(|session| world.users.open(session % clients)).collect();
    let operator = has_changes.then(|| Operator::new(&world, least_faults));
    let (copies, peeks) = (BTreeMap::new(), pick(&mut random, &[0.0, 0.5, 1.0]));
    let mut scenario = Scenario { world, sessions, doomed, copies, operator, peeks };
    let (fault_rate, pace_us) =
        (pick(&mut random, &[0.05, 0.2, 0.5]), pick(&mut random, &[3000, 20_000, 60_000]));
    for _ in 0..random.usize(20..70) {
        (0..pick(&mut random, &[0, 1, 1, 4])).for_each(|_| scenario.submit());
        if peeks == 1.0 && protocol == Protocol::Bpaxos && random.u8(..5) == 0 {
            scenario.race_reads();
        }
        if let Some(operator) = scenario.operator.as_mut().filter(|_| random.u8(..4) == 0) {
            operator.act(&mut scenario.world, &scenario.doomed);
        }
        scenario.world.run_for(random.u64(..2000));
        if random.f32() < fault_rate {
            scenario.fault();
        }
        scenario.world.run_for(random.u64(..pace_us));
    }
    scenario.heal();
    scenario.check_progress();

    let mut world = scenario.world;
    for epoch in &world.epochs {
        epoch.referee.check_chosen_conflicts().unwrap_or_else(|problem| panic!("{problem}"));
    }
    world.users.check();
    assert_eq!(
        world.count(Event::Disputed) + world.count(Event::Diverged),
        0,
        "digests: replicas differed"
    );
    let errors =
        world.users.journal.calls.iter().filter_map(|call| call.result.as_ref()?.as_ref().err());
    for outcome in errors.map(crate::ClientError::outcome).collect::<Vec<_>>() {
        world.note(match outcome {
            crate::Outcome::NotExecuted => "not executed",
            crate::Outcome::Unknown => "outcome unknown",
            crate::Outcome::Executed => "reply lost",
        });
    }
    let mut seen = std::mem::take(&mut world.seen);
    seen.insert("f=2", u64::from(faults == 2));
    seen.extend(Event::ALL.iter().map(|&event| (event.name(), world.count(event))));
    seen
}
