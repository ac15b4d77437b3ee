//! One run from a seed: a random cluster under random faults, then healed, then checked.

use std::collections::{BTreeMap, BTreeSet};

use bpaxos_wire::ids::Role;

use super::machine::KEYS;
use super::network::Weather;
use super::operator::Operator;
use super::world::World;
use crate::cluster::{Charter, Protocol, Storage};
use crate::protocol::support::config::Limits;
use crate::protocol::{Config, Event, Micros};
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
    "f=2",
    "outcome unknown",
    "not executed",
    "reply lost",
];

/// The same for changes of members.
pub const RARE_CHANGES: &[&str] = &[
    "waypoint",
    "faults changed",
    "voter replaced under its name",
    "slept through a change",
    "restart between two epochs",
    "crash inside a change of epoch",
];

fn pick<T: Copy>(random: &mut fastrand::Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn random_cluster(protocol: Protocol, random: &mut fastrand::Rng) -> (Config, usize) {
    let faults = pick(random, &[1, 1, 2]);
    let counts = Role::ALL.map(|role| match role {
        Role::Dependency | Role::Acceptor => 2 * faults + 1 + usize::from(random.u8(..8) == 0),
        _ => faults + 1 + random.usize(..=faults),
    });
    // From all roles on every node, to a node for each instance.
    let (widest, total) = (*counts.iter().max().unwrap(), counts.iter().sum());
    let mut nodes = vec![Vec::new(); pick(random, &[widest, widest + 2, total])];
    let mut places = (0..nodes.len()).cycle();
    for (role, count) in Role::ALL.into_iter().zip(counts) {
        places.by_ref().take(count).for_each(|node| nodes[node].push(role));
    }
    let mut config = Config::for_tests(faults, &nodes, random.u8(..4) > 0);
    let faults = if protocol == Protocol::Unreplicated { 0 } else { faults };
    if let Some(layout) = protocol.layout(faults) {
        nodes = layout.into_iter().flat_map(|(roles, count)| vec![roles.to_vec(); count]).collect();
        let storage = Storage::Memory;
        config = config.under(&Charter { protocol, storage, ..Charter::for_tests(faults, &nodes) });
    }
    (config.batch_size, config.is_thrifty) = (pick(random, &[1, 3, 100]), random.u8(..8) > 0);
    config.limits = Limits {
        batch_bytes: pick(random, &[100, 4096]),
        waiting_bytes: pick(random, &[400, 100_000]),
        eager_vertices: pick(random, &[1, 4]),
        window_vertices: pick(random, &[2, 8]),
        unexecuted_bytes: pick(random, &[600, 100_000]),
        key_slots: pick(random, &[2, 64]),
        session_slots: pick(random, &[2, 16]),
        reserved_ids: pick(random, &[1, 4, 20]),
        page_bytes: pick(random, &[100, 300, 4096]),
        segment_bytes: pick(random, &[400, 2000]),
        unsynced_bytes: pick(random, &[500, 100_000]),
        checkpoint_log_bytes: pick(random, &[300, 2000, 100_000]),
        graph_bytes: pick(random, &[1000, 100_000]),
        turn_bytes: pick(random, &[100, 100_000]),
        kept_bytes: pick(random, &[200, 100_000, 100_000]),
        sessions: pick(random, &[4, 100, 100]),
        ..config.limits
    };
    // An unreplicated server has nowhere to fetch what its replica has no room for.
    if protocol == Protocol::Unreplicated {
        config.limits.graph_bytes = 1 << 20;
    }
    (config, nodes.len())
}

struct Scenario {
    world: World,
    sessions: Vec<usize>,
    /// The f nodes that may lose something for good: their life, their memory or a checkpoint.
    doomed: BTreeSet<usize>,
    operator: Option<Operator>,
}

impl Scenario {
    fn submit(&mut self) {
        let (random, all) = (&mut self.world.random, (1 << KEYS) - 1);
        let spread = pick(random, &[2, KEYS]);
        let mut key = || 1 << random.usize(..spread);
        let (one, other) = (key(), key());
        let keys = match random.u8(..20) {
            0 => [all, 0],
            1 => [0, all],
            2..5 => [one, other],
            5..11 => [one, 0],
            _ => [0, one],
        };
        let (position, padding) = (random.usize(..self.sessions.len()), pick(random, &[0, 0, 80]));
        let timeout_us = pick(random, &[30_000, 300_000, LONG_US, LONG_US, LONG_US]);
        if random.u8(..30) == 0 {
            let users = &mut self.world.users;
            users.close(self.sessions[position]);
            self.sessions[position] = users.open(users.client_of(self.sessions[position]));
        }
        self.world.submit(self.sessions[position], keys, padding, timeout_us);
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
        let (host, fate) = (&mut world.hosts[node], world.random.u8(..4));
        if self.doomed.contains(&node) && fate == 0 {
            if newest_checkpoint(&host.disk).unwrap().is_some_and(|name| host.disk.rot(&name)) {
                world.note("damaged checkpoint");
            }
        } else if self.doomed.contains(&node) && fate == 1 && self.operator.is_some() {
            host.replace_disk(&world.config.charter, true, world.random.u64(..));
        }
        world.restart(node);
    }

    fn fault(&mut self) {
        let nodes = self.world.hosts.len();
        let random = &mut self.world.random;
        let (node, coin, kind) = (random.usize(..nodes), random.bool(), random.u8(..24));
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
            (disk.failure_rate, disk.fuse) = (0.0, None);
            drop(disk);
            match self.doomed.contains(&node) && self.world.random.bool() {
                true => self.world.crash(node, true),
                false => self.revive(node),
            }
        }
    }

    fn check_progress(&mut self) {
        let world = &mut self.world;
        world.run_until("every command has ended", |world| world.users.are_done());
        assert!(world.now < LONG_US, "progress: a command ran into its long deadline");
        self.operator.iter().for_each(|operator| operator.finish(world));
        for &session in &self.sessions {
            // The session may have expired, or the reply may have been dropped to make room.
            let succeeds = |_| {
                let id = world.submit(session, [(1 << KEYS) - 1, 0], 0, LONG_US);
                world
                    .run_until("a new command has ended", |world| world.users.result(id).is_some());
                world.users.result(id).unwrap().is_ok()
            };
            assert!((0..5).any(succeeds), "progress: a session gets nothing done");
        }
        let replicas = |world: &World| -> Vec<_> {
            world.hosts.iter().filter_map(|host| host.replica_status()).collect()
        };
        world.run_until("idle replicas have executed the same", |world| {
            replicas(world).windows(2).all(|pair| pair[0].executed == pair[1].executed)
        });
        let barrier = world.barrier();
        world.run_until("the replicas have the same digest", |world| {
            let newest: Vec<_> =
                replicas(world).iter().map(|replica| replica.digests.first().copied()).collect();
            newest
                .iter()
                .all(|digest| *digest == newest[0] && digest.is_some_and(|(at, _)| at >= barrier))
        });
    }
}

/// Runs one seed. Panics with the name of the check that failed, or returns what it has reached.
pub fn run(protocol: Protocol, has_changes: bool, seed: u64) -> BTreeMap<&'static str, u64> {
    let mut random = fastrand::Rng::with_seed(bpaxos_wire::hash::hash(&seed.to_le_bytes()));
    let (config, nodes) = random_cluster(protocol, &mut random);
    let (faults, clients) = (config.membership.faults, random.usize(1..4));
    let nodes = nodes + if has_changes { random.usize(1..5) } else { 0 };
    let mut world = World::new(config, nodes, clients, random.u64(..));
    world.weather = Weather {
        loss: pick(&mut random, &[0.0, 0.0, 0.01, 0.1]),
        duplication: pick(&mut random, &[0.0, 0.02, 0.2]),
        straggling: pick(&mut random, &[0.0, 0.01, 0.05]),
        jitter_us: pick(&mut random, &[0, 300, 3000]),
        disk_us: pick(&mut random, &[100, 2000, 20_000]),
    };
    let sessions =
        (0..random.usize(2..8)).map(|session| world.users.open(session % clients)).collect();
    let least_faults = if has_changes && random.bool() { 1 } else { faults };
    let doomed = (0..least_faults).map(|_| random.usize(..nodes)).collect();
    let operator = has_changes.then(|| Operator::new(&world, least_faults));
    let mut scenario = Scenario { world, sessions, doomed, operator };
    let (fault_rate, pace_us) =
        (pick(&mut random, &[0.05, 0.2, 0.5]), pick(&mut random, &[3000, 20_000, 60_000]));
    for _ in 0..random.usize(20..70) {
        (0..pick(&mut random, &[0, 1, 1, 4])).for_each(|_| scenario.submit());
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
