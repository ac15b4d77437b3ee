//! Carries frames between the parties, and loses, repeats and delays them.

use std::rc::Rc;

use bpaxos_wire::frame::Frame;
use bpaxos_wire::ids::{Instance, members};
use bpaxos_wire::message::{Kind, Message, Position};

use super::epochs::Epoch;
use super::host::Ailment;
use super::world::{Happening, World};
use crate::protocol::membership::Refusal;
use crate::protocol::{Destination, Micros};

/// The shortest retransmission timeout of Linux.
const RESEND_US: Micros = 200_000;

/// How the network and the disks behave.
#[derive(Clone, Copy, Debug)]
pub struct Weather {
    pub loss: f32,
    pub duplication: f32,
    /// The chance that a message takes up to a thousand times as long.
    pub straggling: f32,
    /// A message takes 100 µs, and up to this much more. With 0, none overtakes another.
    pub jitter_us: Micros,
    pub disk_us: Micros,
    /// Executors that have work left go on after this long.
    pub executor_us: Micros,
}

impl Weather {
    pub const CALM: Weather = Weather {
        loss: 0.0,
        duplication: 0.0,
        straggling: 0.0,
        jitter_us: 0,
        disk_us: 200,
        executor_us: 0,
    };
}

/// Parties are the nodes, and after them the clients.
#[derive(Clone)]
pub struct Packet {
    pub from: usize,
    pub to: usize,
    pub kind: Kind,
    epoch: u64,
    receiver: Option<Instance>,
    pub frame: Rc<[u8]>,
    /// Between two nodes, what would go ahead of it on their connection.
    preamble: Option<Rc<Preamble>>,
}

struct Preamble {
    runtime: u64,
    place: usize,
    roster: Rc<[u8]>,
    position: Option<Position>,
}

impl World {
    pub fn delay_us(&mut self) -> Micros {
        let delay = self.random.u64(..=self.weather.jitter_us) + 100;
        delay
            * if self.random.f32() < self.weather.straggling { self.random.u64(1..1000) } else { 1 }
    }

    pub fn disk_us(&mut self) -> Micros {
        self.random.u64(self.weather.disk_us / 4..=self.weather.disk_us)
    }

    pub fn is_lost(&mut self, from: usize, to: usize) -> bool {
        let loss = self.weather.loss + self.ailment(from).loss + self.ailment(to).loss;
        self.cuts.contains(&(from, to)) || self.random.f32() < loss
    }

    fn ailment(&self, party: usize) -> Ailment {
        self.hosts.get(party).map(|host| host.ailment).unwrap_or_default()
    }

    pub fn release(&mut self, packet: Packet) {
        let ends = [packet.from, packet.to];
        let is_between_nodes = ends.iter().all(|&party| party < self.hosts.len());
        let mut at =
            self.now + self.delay_us() + if is_between_nodes { self.distance_us } else { 0 };
        for Ailment { link_us, resends, .. } in ends.map(|party| self.ailment(party)) {
            let is_resent = resends > 0.0 && self.random.f32() < resends;
            at += link_us + if is_resent { RESEND_US } else { 0 };
        }
        self.schedule(at, packet.to, Happening::Arrival(packet));
    }

    fn transmit(&mut self, packet: Packet) {
        if (self.trap)(&packet) {
            return self.held.push(packet);
        } else if packet.from == packet.to {
            return self.schedule(self.now, packet.to, Happening::Arrival(packet));
        }
        let is_from_role = packet.from < self.hosts.len() && packet.kind != Kind::Requests;
        if (is_from_role && packet.preamble.is_none()) || self.is_lost(packet.from, packet.to) {
            return;
        }
        if self.random.f32() < self.weather.duplication {
            self.release(packet.clone());
        }
        self.release(packet);
    }

    /// The sender as its receiver knows it, and the message.
    fn open<'a>(&self, from: usize, epoch: u64, mut bytes: &'a [u8]) -> (u64, Message<'a>) {
        let frame = Frame::take(&mut bytes).unwrap().unwrap();
        let sender = if from < self.hosts.len() { frame.header.from.into() } else { from as u64 };
        (sender, Message::decode(frame, self.epochs[epoch as usize].config.columns()).unwrap())
    }

    pub fn send_outbox(&mut self, from: usize, epoch: u64) {
        let parcels: Vec<(Destination, Rc<[u8]>)> =
            self.out.frames().map(|parcel| (parcel.to, parcel.parts().concat().into())).collect();
        self.out.clear();
        let has_work =
            |(_, frame): &(_, Rc<[u8]>)| Kind::from_number(frame[4]).unwrap().carries_work();
        if let Some(own) = self.hosts.get_mut(from).and_then(|host| host.runtime(epoch))
            && parcels.iter().any(has_work)
        {
            own.gauge.on_work(self.now);
        }
        let preamble = parcels.first().and_then(|_| self.preamble(from, epoch));
        for (destination, frame) in parcels {
            let (sender, message) = self.open(from, epoch, &frame);
            if self.is_traced {
                let text: String =
                    format!("{message:?}").replace("U64", "").chars().take(200).collect();
                println!("{:>10} {from} in epoch {epoch} to {destination:?}: {text}", self.now);
            }
            self.epochs[epoch as usize]
                .referee
                .observe(sender, message)
                .unwrap_or_else(|problem| panic!("{problem}"));
            let packet = Packet {
                from,
                to: 0,
                kind: Kind::from_number(frame[4]).unwrap(),
                epoch,
                receiver: None,
                frame,
                preamble: preamble.clone(),
            };
            match destination {
                // A node that has ordered an epoch needs no reply.
                Destination::Client(0) => {}
                Destination::Client(id) => self.transmit(Packet { to: id as usize, ..packet }),
                Destination::Instances(role, mask) => {
                    for receiver in members(mask).map(|index| Instance { role, index }) {
                        let Epoch { config, hosts, .. } = &self.epochs[epoch as usize];
                        let to = hosts[config.membership.node_of(receiver)];
                        self.transmit(Packet { to, receiver: Some(receiver), ..packet.clone() });
                    }
                }
            }
        }
    }

    /// A node that is not admitted has no connections.
    fn preamble(&self, node: usize, epoch: u64) -> Option<Rc<Preamble>> {
        let mut runtimes = self.hosts.get(node)?.runtimes();
        let own = runtimes.find(|own| own.seat.epoch() == epoch && own.is_admitted)?;
        let roster = Rc::clone(&own.roster);
        Some(Rc::new(Preamble {
            runtime: own.id,
            place: own.seat.node,
            roster,
            position: own.position,
        }))
    }

    /// Whether the receiver has a connection for `packet`, and believes its sender.
    fn is_accepted(&mut self, packet: &Packet) -> bool {
        let Packet { from, to, epoch, .. } = *packet;
        let Some(own) = self.hosts[to].runtime(epoch) else { return false };
        let Some(preamble) = packet.preamble.as_ref().filter(|_| from != to && own.is_admitted)
        else {
            return from == to || own.is_admitted;
        };
        if !own.linked.contains(&preamble.runtime) {
            let charter = own.seat.charter.clone();
            match self.tell(to, |decider| decider.on_roster(&charter, &preamble.roster)) {
                Ok(()) => {}
                Err(Refusal::Mismatch(_)) => return false,
                Err(Refusal::Saving) => {
                    self.schedule(self.now + 5000, to, Happening::Arrival(packet.clone()));
                    return false;
                }
            }
        }
        let own = self.hosts[to].runtime(epoch).unwrap();
        own.linked.insert(preamble.runtime);
        preamble.position.is_none_or(|position| own.witness.observe(preamble.place, &position))
    }

    pub fn deliver(&mut self, packet: Packet) {
        let Packet { from, to, epoch, .. } = packet;
        let (sender, message) = self.open(from, epoch, &packet.frame);
        let Epoch { config, hosts, .. } = &self.epochs[epoch as usize];
        let place = hosts.iter().position(|&host| host == from);
        let home = place.and_then(|place| config.membership.instances_on(place).iter().next());
        if let Some(client) = to.checked_sub(self.hosts.len()) {
            if let Some(place) = place.filter(|_| self.users.epochs[client] == epoch) {
                self.users.cores[client].on_heard(place);
            } else if packet.kind == Kind::Pong {
                return;
            }
            return self.users.on_message(client, message, self.now);
        } else if !self.is_accepted(&packet) {
            return;
        }
        let (clocks, own) =
            (self.hosts[to].clocks(self.now), self.hosts[to].runtime(epoch).unwrap());
        own.gauge.clocks.own = clocks;
        place.into_iter().for_each(|place| own.gauge.on_heard(place));
        if packet.kind.carries_work() {
            own.gauge.on_work(self.now);
        }
        if packet.kind.receiver().is_none() {
            let sender = home.map_or(Destination::Client(sender), Destination::from);
            own.gauge.on_message(sender, message, self.now, &mut self.out);
        } else {
            own.actor(packet.receiver.unwrap()).on_message(
                sender,
                message,
                self.now,
                &mut self.out,
            );
        }
        self.send_outbox(to, epoch);
    }
}
