//! The inner loops, each as a closure for `benches/parts.rs` to time. Not part of the API.

use std::hint::black_box;
use std::sync::Arc;

use bpaxos_wire::frame::Frame;
use bpaxos_wire::ids::{Column, Instance, Role, VertexId};
use bpaxos_wire::message::{Chosen, DependencyRequest, Fixed, Message, Requests};
use bpaxos_wire::request::{Entries, Entry, Group, Reply, Request, operation};
use zerocopy::{FromBytes, IntoBytes};

use crate::machine::{Footprint, MachineType};
use crate::protocol::{self, Actor, Config, Outbox};
use crate::store::{Command, Store};

/// The commands that each call handles.
pub const COMMANDS: usize = 100;

fn start(role: Role) -> Box<dyn Actor> {
    let config = Config {
        limits: Default::default(),
        ..Config::for_tests(1, &vec![Role::ALL.to_vec(); 3], false)
    };
    protocol::start(Instance { role, index: 0 }, &Arc::new(config), MachineType::of::<Store>(), 0)
}

fn deliver(
    actor: &mut dyn Actor,
    fixed: &impl Fixed,
    tail: &[&[u8]],
    frame: &mut Vec<u8>,
    out: &mut Outbox,
) {
    frame.clear();
    out.clear();
    fixed.encode(0, 0, tail, frame);
    let frame = Frame::take(&mut &frame[..]).ok().flatten().expect("it was just written");
    actor.on_message(0, Message::decode(frame, 3).expect("it was just written"), 0, out);
}

fn put_sets(sessions: &[u64], sequence: u64, random: &mut fastrand::Rng, requests: &mut Vec<u8>) {
    requests.clear();
    for &session in sessions {
        let request = Request {
            session: session.into(),
            sequence: sequence.into(),
            length: 19.into(),
            ..Request::default()
        };
        requests.extend_from_slice(request.as_bytes());
        Command::Set(&random.u64(..100_000).to_le_bytes(), &[0; 8])
            .encode(requests)
            .expect("it is short");
    }
}

/// Encodes a frame of requests, and checks it.
pub fn codec() -> impl FnMut() {
    let (mut random, mut requests, mut frame) =
        (fastrand::Rng::with_seed(1), Vec::new(), Vec::new());
    move || {
        put_sets(&[1; COMMANDS], 0, &mut random, &mut requests);
        frame.clear();
        Requests::default().encode(0, 0, &[&requests], &mut frame);
        black_box(
            Frame::take(&mut &frame[..]).ok().flatten().map(|frame| Message::decode(frame, 3)),
        );
    }
}

/// Hashes a batch's keys, and answers for them from the dependency table.
pub fn dependency_table() -> impl FnMut() {
    let (mut node, mut random, mut index) =
        (start(Role::Dependency), fastrand::Rng::with_seed(1), 0);
    let (mut footprint, mut hashes, mut frame, mut out) =
        <(Footprint, Vec<u8>, Vec<u8>, Outbox)>::default();
    move || {
        (0..COMMANDS).for_each(|_| footprint.write(&random.u64(..100_000).to_le_bytes()));
        hashes.clear();
        footprint.encode(&mut hashes);
        footprint.clear();
        index += 1;
        deliver(
            &mut *node,
            &DependencyRequest { index: index.into(), ..Default::default() },
            &[&hashes],
            &mut frame,
            &mut out,
        );
    }
}

/// Takes a chosen vertex of sets through a replica: graph, sessions, store and replies.
pub fn execution() -> impl FnMut() {
    let (mut replica, mut random, mut index) =
        (start(Role::Replica), fastrand::Rng::with_seed(1), 0);
    let (mut requests, mut frame, mut out) = <(Vec<u8>, Vec<u8>, Outbox)>::default();
    let mut choose = move |requests: &[u8], index: u64, out: &mut Outbox| {
        let (chosen, group) = (
            Chosen { vertex: VertexId::new(Column::new(0), index), replier: 0 },
            Group { client: 1.into(), length: (requests.len() as u32).into() },
        );
        deliver(&mut *replica, &chosen, &[&[0; 24], group.as_bytes(), requests], &mut frame, out);
    };
    (0..COMMANDS).for_each(|_| {
        Request { operation: operation::OPEN, ..Request::default() }.put(&[], &mut requests)
    });
    choose(&requests, 0, &mut out);
    let replies = out.parcels().flat_map(|parcel| Entries::<Reply>::new(&parcel.frame[8..]));
    let sessions: Vec<u64> =
        replies.filter_map(|(_, id)| u64::read_from_bytes(id).ok().map(u64::from_le)).collect();
    assert_eq!(sessions.len(), COMMANDS);
    move || {
        put_sets(&sessions, index, &mut random, &mut requests);
        index += 1;
        choose(&requests, index, &mut out);
    }
}
