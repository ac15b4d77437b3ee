//! Checks that a healed cluster repairs itself, answers, and ends with equal replicas.

use bpaxos_wire::level;

use super::{LONG_US, Scenario};
use crate::simulator::host::Host;
use crate::simulator::machine::KEYS;
use crate::simulator::world::World;

/// Whether a voter of the first epoch is down, and was never recorded by one that has been admitted.
fn has_unknown_voter(world: &World) -> bool {
    let processes = world.hosts.iter().filter_map(|host| host.process.as_ref());
    let records = processes.map(|own| own.decider.record()).filter(|own| own.roster.is_admitted);
    let is_unknown = |node: usize| records.clone().all(|own| own.roster.incarnations[node] == 0);
    let mut nodes = world.config.charter.nodes.iter().enumerate();
    world.epochs.len() == 1
        && nodes.any(|(node, member)| member.votes() && !world.is_up(node) && is_unknown(node))
}

impl Scenario {
    /// Whether f+1 replicas of the latest epoch run, without which no log shrinks and no epoch settles.
    fn has_enough_replicas(world: &World) -> bool {
        let latest = world.epochs.last().unwrap();
        let is_there = |host: &&usize| {
            let (host, charter) = (&world.hosts[**host], &latest.config.charter);
            let seat = host.process.as_ref().and_then(|own| own.decider.record().seat(charter));
            seat.is_some_and(|seat| seat.member().is_replica())
        };
        latest.hosts.iter().filter(is_there).count() > latest.config.membership.faults
    }

    /// Whether the nodes have ordered an epoch by themselves, and have lost a replica that it needs before
    /// it was settled. The members can then never change again.
    fn cannot_settle(world: &World) -> bool {
        let [.., before, latest] = &world.epochs[..] else { return false };
        let rank = 2 * world.epochs.len() as u64 - 1;
        let is_settled = |host: &Host| host.known().is_some_and(|own| own.rank() == rank);
        let replicas =
            [before, latest].map(|epoch| Vec::from_iter(epoch.config.charter.replicas()));
        replicas[0] == replicas[1]
            && !world.hosts.iter().any(is_settled)
            && !Scenario::has_enough_replicas(world)
    }

    /// Every damaged node that runs gets its vote back, and the level rises if all members can.
    fn check_repairs(&mut self) {
        self.world.run_until("the repairs and the raise are done", |world| {
            let mut processes = world.hosts.iter().filter_map(|host| host.process.as_ref());
            let is_repaired = processes.all(|process| process.decider.repair().is_none());
            let latest = world.epochs.last().unwrap();
            let members = latest.hosts.iter().map(|&host| &world.hosts[host]);
            let is_at = |host: &Host, level| {
                host.runtimes().next_back().is_some_and(|own| own.seat.charter.epoch.level == level)
            };
            let is_low = latest.config.charter.epoch.waypoint.is_none()
                && members.clone().all(|host| {
                    is_at(host, level::FIRST)
                        && host.process.as_ref().unwrap().profile().newest_level > level::FIRST
                });
            let may_wait = !Scenario::has_enough_replicas(world) || has_unknown_voter(world);
            may_wait || (is_repaired && !is_low)
        });
    }

    pub fn check_progress(&mut self) {
        if self.world.config.limits.log_bytes < 100_000 && self.world.random.u8(..4) == 0 {
            self.flood();
        }
        self.check_repairs();
        let world = &mut self.world;
        let is_stuck = |world: &World| {
            let limit = world.config.limits.log_bytes;
            let mut runtimes = world.hosts.iter().flat_map(Host::runtimes);
            runtimes.any(|own| own.log_bytes(world.now) >= limit - limit / 8)
                && !Scenario::has_enough_replicas(world)
        };
        let succeeds = |world: &mut World, session: usize| {
            let id = world.submit(session, [(1 << KEYS) - 1, 0], 0, LONG_US);
            world.run_until("a new command has ended", |world| {
                world.users.result(id).is_some() || is_stuck(world)
            });
            if world.users.result(id) == Some(&Err(crate::ClientError::LogFull)) {
                world.run_for(3_000_000);
            }
            world.users.result(id).is_some_and(Result::is_ok) || is_stuck(world)
        };
        world.run_until("every command has ended", |world| {
            world.users.are_done() || is_stuck(world)
        });
        assert!(world.now < LONG_US, "progress: a command ran into its long deadline");
        self.operator.iter().for_each(|operator| operator.finish(world, Scenario::cannot_settle));
        for &session in &self.sessions {
            // The session may have expired, or the reply may have been dropped to make room.
            let has_succeeded = (0..8).any(|_| succeeds(world, session));
            assert!(has_succeeded, "progress: a session gets nothing done");
        }
        if is_stuck(world) {
            // Even then a barrier has room.
            world.barrier();
            return world.note("log full for good");
        }
        let replicas = |world: &World| -> Vec<_> {
            let latest = world.epochs.len() as u64 - 1;
            let runtimes = world.hosts.iter().flat_map(Host::runtimes);
            runtimes
                .filter(|own| own.seat.epoch() == latest)
                .filter_map(|own| own.replica_status())
                .collect()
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
