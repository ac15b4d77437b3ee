//! Races and failures as short scripts, on a calm network.

mod deadlines;
mod digests;
mod limits;
mod races;
mod reads;
mod repairs;
mod short_route;

use bpaxos_wire::ids::Role;

use super::world::World;
use crate::ClientError;
use crate::protocol::replica::Standing;
use crate::protocol::{Config, Micros};

const MS: Micros = 1000;
const MINUTE: Micros = 60_000 * MS;

// The nodes, as in the paper: each leader shares one with its proposer.
const LEADER: [usize; 2] = [0, 1];
const DEPENDENCY: [usize; 3] = [2, 3, 4];
const ACCEPTOR: [usize; 3] = [5, 6, 7];
const REPLICA: [usize; 3] = [8, 9, 10];

const fn write(key: u8) -> [u8; 2] {
    [0, 1 << key]
}

const fn read(key: u8) -> [u8; 2] {
    [1 << key, 0]
}

/// Two clients with one session each, which have run one command (ids 1 and 2) on key 5.
fn cluster(replicas: usize, adjust: impl FnOnce(&mut Config)) -> World {
    let mut nodes = vec![vec![Role::Leader, Role::Proposer]; 2];
    for (role, count) in [(Role::Dependency, 3), (Role::Acceptor, 3), (Role::Replica, replicas)] {
        nodes.extend(vec![vec![role]; count]);
    }
    let mut config = Config::for_tests(1, &nodes, true);
    adjust(&mut config);
    let mut world = World::new(config, &vec![bpaxos_wire::level::NEWEST; nodes.len()], 2, 0);
    for client in 0..2 {
        let session = world.users.open(client);
        world.call(session, read(5)).unwrap();
    }
    world.run_for(20 * MS);
    world
}

/// Three nodes with every role, `distance_us` apart. Session n is of a client beside node n, which reaches
/// no other, and has run one command on key 5.
fn coupled(distance_us: Micros) -> World {
    let config =
        Config { keeps_time: true, ..Config::for_tests(1, &vec![Role::ALL.to_vec(); 3], true) };
    let mut world = World::new(config, &[bpaxos_wire::level::NEWEST; 3], 3, 0);
    world.distance_us = distance_us;
    world.run_for(20 * distance_us + 20 * MS);
    for client in 0..3 {
        world.confine(client);
        let session = world.users.open(client);
        world.call(session, read(5)).unwrap();
    }
    // Whoever was shunned while the distances were unknown is trusted again by then.
    world.run_for(5000 * MS);
    (0..3).for_each(|session| drop(world.call(session, read(5))));
    world.barrier();
    world.run_for(20 * distance_us + 20 * MS);
    world
}

impl World {
    /// Lets a client of three coupled nodes reach only the one with its number.
    fn confine(&mut self, client: usize) {
        (0..3).for_each(|node| self.hint(3 + client, node, node == client));
    }

    /// How long it takes until the command that `start` submits has its reply, to 50 µs.
    fn time(&mut self, start: impl FnOnce(&mut World) -> u32) -> Micros {
        let (since, id) = (self.now, start(self));
        while self.users.result(id).is_none() {
            assert!(self.now - since < 2 * MINUTE, "progress: command {id} does not end");
            self.run_for(50);
        }
        assert!(self.users.result(id).unwrap().is_ok());
        self.now - since
    }

    /// Lets the client of `session` see only one leader.
    fn steer(&mut self, session: usize, leader: usize) {
        let client = self.hosts.len() + self.users.client_of(session);
        self.hint(client, LEADER[leader], true);
        self.hint(client, LEADER[1 - leader], false);
    }

    /// The writer that the command found at its key.
    fn finish(&mut self, id: u32) -> Result<u32, ClientError> {
        self.run_until("the command has ended", |world| world.users.result(id).is_some());
        self.users
            .result(id)
            .unwrap()
            .clone()
            .map(|reply| u32::from_le_bytes(reply[..4].try_into().unwrap()))
    }

    fn call(&mut self, session: usize, keys: [u8; 2]) -> Result<u32, ClientError> {
        let id = self.submit(session, keys, 0, MINUTE / 2);
        self.finish(id)
    }

    fn spring_trap(&mut self) {
        self.trap = Box::new(|_| false);
        std::mem::take(&mut self.held).into_iter().for_each(|packet| self.release(packet));
    }

    fn standing(&self, replica: usize) -> Standing {
        self.hosts[REPLICA[replica]].replica_status().unwrap().standing
    }
}
