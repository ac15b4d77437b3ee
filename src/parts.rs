//! The inner loops, for the programs in `benches/` to time. Not part of the API.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bpaxos_wire::frame::Frame;
use bpaxos_wire::ids::{Column, Instance, Role, VertexId};
use bpaxos_wire::message::{Chosen, DependencyRequest, Fixed, Kind, Message, Requests};
use bpaxos_wire::request::{Entries, Entry, Group, Reply, Request, Run, operation};
use zerocopy::{FromBytes, IntoBytes};

use crate::machine::{Executors, Footprint, MachineType};
use crate::net::Team;
use crate::node::pin;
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

/// A replica, and the vertices that are chosen for it.
struct Feed {
    replica: Box<dyn Actor>,
    sessions: Vec<u64>,
    index: u64,
    out: Outbox,
}

impl Feed {
    fn new() -> Feed {
        let (mut feed, mut requests) = (
            Feed {
                replica: start(Role::Replica),
                sessions: Vec::new(),
                index: 0,
                out: Outbox::default(),
            },
            Vec::new(),
        );
        (0..COMMANDS).for_each(|_| {
            Request { operation: operation::OPEN, ..Request::default() }.put(&[], &mut requests)
        });
        let mut frame = Vec::new();
        feed.record(&requests, &mut frame);
        feed.play(&frame);
        let replies = (feed.out.frames().filter(|parcel| parcel.kind == Kind::Replies))
            .flat_map(|parcel| Entries::<Reply>::new(&parcel.head[8..]));
        feed.sessions =
            replies.filter_map(|(_, id)| u64::read_from_bytes(id).ok().map(u64::from_le)).collect();
        assert_eq!(feed.sessions.len(), COMMANDS);
        feed
    }

    /// Appends the frame of the next vertex.
    fn record(&mut self, requests: &[u8], frames: &mut Vec<u8>) {
        let chosen = Chosen { vertex: VertexId::new(Column::new(0), self.index), replier: 0 };
        let group = Group { client: 1.into(), length: (requests.len() as u32).into() };
        chosen.encode(0, 0, &[&[0; 24], group.as_bytes(), requests], frames);
        self.index += 1;
    }

    fn play(&mut self, mut frames: &[u8]) {
        while let Ok(Some(frame)) = Frame::take(&mut frames) {
            self.out.clear();
            self.replica.on_message(
                0,
                Message::decode(frame, 3).expect("it was recorded here"),
                0,
                &mut self.out,
            );
            self.replica.end_turn(0, &mut self.out);
            // A vertex stays in the graph while the executors have all that they may take.
            while self.replica.replica_status().is_some_and(|status| status.lag > 0) {
                self.replica.end_turn(0, &mut self.out);
            }
        }
    }
}

/// Takes a chosen vertex of sets through a replica: graph, sessions, store and replies.
pub fn execution() -> impl FnMut() {
    let (mut feed, mut random) = (Feed::new(), fastrand::Rng::with_seed(1));
    let (mut requests, mut frame) = (Vec::new(), Vec::new());
    move || {
        put_sets(&feed.sessions, feed.index - 1, &mut random, &mut requests);
        frame.clear();
        feed.record(&requests, &mut frame);
        feed.play(&frame);
    }
}

/// One replica alone, on vertices that are recorded beforehand.
pub struct Replay {
    feed: Feed,
    sequence: u64,
}

impl Default for Replay {
    fn default() -> Replay {
        Replay { feed: Feed::new(), sequence: 0 }
    }
}

impl Replay {
    /// Times a set of 8 bytes for each of `keys`, in vertices of `batch_size` with runs of 1,000. Executor
    /// n is pinned to the nth core.
    pub fn time(&mut self, keys: &[u64], batch_size: usize, executors: usize) -> Duration {
        let (mut frames, mut requests, mut run, mut command) =
            <(Vec<u8>, Vec<u8>, Vec<u8>, Vec<u8>)>::default();
        for batch in keys.chunks(batch_size) {
            requests.clear();
            for keys in batch.chunks(1000) {
                run.clear();
                for key in keys {
                    command.clear();
                    Command::Set(&key.to_le_bytes(), &[0; 8])
                        .encode(&mut command)
                        .expect("it is short");
                    Run::put(&command, &mut run);
                }
                let (session, sequence, length) =
                    (self.feed.sessions[0].into(), self.sequence.into(), (run.len() as u32).into());
                Request {
                    session,
                    sequence,
                    length,
                    operation: operation::RUN,
                    ..Request::default()
                }
                .put(&run, &mut requests);
                self.sequence += keys.len() as u64;
            }
            self.feed.record(&requests, &mut frames);
        }
        // A ping waits for all commands before it.
        self.feed.record(
            Request { operation: operation::PING, ..Request::default() }.as_bytes(),
            &mut frames,
        );
        let (team, cores) = (Arc::new(Team::new(executors)), pin::allowed_cores());
        let pin = |number: usize| {
            pin::pin_thread(cores[number % cores.len()]).expect("the core is allowed")
        };
        let threaded = || Executors::new(Arc::<Team>::clone(&team), Arc::new(|| {}));
        self.feed.replica.use_executors(if executors > 1 {
            threaded()
        } else {
            Executors::default()
        });
        let run = |number: usize, feed: Option<&mut Feed>| {
            pin(number);
            let start = Instant::now();
            match feed {
                Some(feed) => feed.play(&frames),
                None => team.serve(number, Duration::MAX),
            }
            team.dismiss();
            start.elapsed()
        };
        let elapsed = std::thread::scope(|scope| {
            (1..executors).for_each(|number| drop(scope.spawn(move || run(number, None))));
            scope
                .spawn(|| run(0, Some(&mut self.feed)))
                .join()
                .expect("the replica has not panicked")
        });
        assert_eq!(
            self.feed.replica.replica_status().map(|status| status.commands),
            Some(self.sequence)
        );
        elapsed
    }
}
