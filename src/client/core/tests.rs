//! A client against a cluster that is just a queue, whose requests each test answers or loses.

use std::collections::VecDeque;

use bpaxos_wire::frame::Frame;
use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::Message;
use bpaxos_wire::request::{Entries, Entry, Reply, Request, SESSION_SLOT_BITS, operation, status};

use super::Core;
use crate::client::pace::{MIN_COMMAND_WINDOW, MIN_READ_WINDOW};
use crate::protocol::{Config, Destination, Micros, NEVER};
use crate::{ClientError, Completion, Session};

const MS: Micros = 1000;

#[derive(Clone, Copy)]
struct Sent {
    request: Request,
    to: Instance,
}

struct Story {
    core: Core,
    now: Micros,
    queue: VecDeque<Sent>,
    opened: u64,
    results: Vec<Result<(), ClientError>>,
}

impl Story {
    /// There are no pings, as no peer has offered them.
    fn new() -> Story {
        let config = Config::for_tests(1, &vec![Role::ALL.to_vec(); 3], false);
        let mut core = Core::new(&config, None, 0);
        for index in 0..3 {
            core.on_link(Instance { role: Role::Leader, index }, true, 0);
            core.on_link(Instance { role: Role::Replica, index }, true, 0);
            core.dispatch.add_reader(index);
        }
        // Until it has seen replies, a client expects large ones.
        (0..1000).for_each(|_| core.pace.on_result(0));
        let mut story =
            Story { core, now: 0, queue: VecDeque::new(), opened: 0, results: Vec::new() };
        story.turn();
        story
    }

    fn write(&mut self, deadline: Micros) -> Session {
        let session = self.core.open();
        self.core.submit(session, b"write", 0, deadline, self.now).unwrap();
        session
    }

    fn read(&mut self) {
        let session = self.core.open();
        self.core.submit_read(session, b"read", 0, NEVER, self.now).unwrap();
    }

    /// Takes 10 ms.
    fn turn(&mut self) {
        self.core.end_turn(self.now, &mut |done| self.results.push(done.result.map(drop)));
        for parcel in self.core.outbox().parcels() {
            let bytes = parcel.parts().concat();
            let frame = Frame::take(&mut &bytes[..]).unwrap().unwrap();
            let requests = match Message::decode(frame, 0).unwrap() {
                Message::Requests(_, requests) => requests,
                Message::Reads(_, requests) => requests,
                other => panic!("the client has sent {other:?}"),
            };
            let Destination::Instances(role, mask) = parcel.to else {
                panic!("it is for a client")
            };
            let to = Instance { role, index: mask.trailing_zeros() as u8 };
            self.queue.extend(requests.map(|(&request, _)| Sent { request, to }));
        }
        self.core.outbox().clear();
        self.now += 10 * MS;
    }

    /// Answers up to `count` of the oldest requests with `status`.
    fn answer(&mut self, count: usize, status: u8) {
        for Sent { request, to } in self.queue.drain(..count.min(self.queue.len())) {
            self.opened += u64::from(request.operation == operation::OPEN);
            let id: u64 = 1 << SESSION_SLOT_BITS | self.opened;
            let Request { session, sequence, .. } = request;
            let mut bytes = Vec::new();
            Reply { session, sequence, length: 8.into(), status }
                .put(&id.to_le_bytes(), &mut bytes);
            let sink = &mut |done: Completion<'_>| self.results.push(done.result.map(drop));
            match to.role {
                Role::Leader => self.core.on_replies(Entries::new(&bytes), self.now, sink),
                _ => self.core.on_results(Entries::new(&bytes), self.now, sink),
            }
        }
    }

    /// Answers `per_turn` requests in each turn, until none is left. Returns the longest queue.
    fn serve(&mut self, per_turn: usize) -> usize {
        let mut longest = 0;
        self.turn();
        while !self.queue.is_empty() {
            longest = longest.max(self.queue.len());
            self.answer(per_turn, status::OK);
            self.turn();
        }
        longest
    }

    /// How long it takes until something is sent.
    fn await_request(&mut self) -> (Micros, Sent) {
        let start = self.now;
        while self.queue.is_empty() {
            assert!(self.now - start < 10_000 * MS, "nothing is sent");
            self.turn();
        }
        (self.now - start, self.queue.pop_front().unwrap())
    }
}

/// Leaves one leader and one replica, as a queue that is shared by several starves all but one at a time.
fn story_with_one_node() -> Story {
    let mut story = Story::new();
    for index in 1..3 {
        story.core.on_link(Instance { role: Role::Leader, index }, false, 0);
        story.core.on_link(Instance { role: Role::Replica, index }, false, 0);
    }
    story.turn();
    story
}

#[test]
fn opens_and_commands_in_a_long_queue_that_moves_are_sent_once() {
    let mut story = story_with_one_node();
    (0..10_000).for_each(|_| _ = story.write(NEVER));
    // Each request waits for 2 s.
    assert!(story.serve(20) < MIN_COMMAND_WINDOW + 100);
    assert_eq!(story.results, vec![Ok(()); 10_000]);
    assert_eq!((story.core.resent(), story.opened), (0, 10_000));
}

#[test]
fn costly_reads_are_sent_once_and_stay_out_of_the_log() {
    let mut story = story_with_one_node();
    (0..1000).for_each(|_| story.read());
    assert!(story.core.is_full_of_reads());
    assert!(story.serve(1) < MIN_READ_WINDOW + 10);
    assert_eq!(story.results, vec![Ok(()); 1000]);
    assert_eq!((story.core.resent(), story.opened), (0, 0));
}

#[test]
fn a_command_that_later_ones_overtake_is_resent() {
    let mut story = story_with_one_node();
    let [lost, busy] = [(); 2].map(|()| story.write(NEVER));
    story.serve(2);
    story.core.submit(lost, b"lost", 0, NEVER, story.now).unwrap();
    let (_, first) = story.await_request();
    for _ in 0..10 {
        assert_eq!(story.core.resent(), 0);
        story.core.submit(busy, b"later", 0, NEVER, story.now).unwrap();
        story.answer(1, status::OK);
        story.turn();
    }
    assert!(story.queue.iter().any(|sent| sent.request.session == first.request.session));
}

#[test]
fn an_open_moves_on_from_a_silent_leader_and_counts_as_resent_once() {
    let mut story = Story::new();
    story.write(NEVER);
    let (_, first) = story.await_request();
    let (waited_us, second) = story.await_request();
    assert_eq!((waited_us, second.request.operation), (100 * MS, operation::OPEN));
    assert_ne!(first.to, second.to);
    (0..100).for_each(|_| story.turn());
    assert_eq!(story.core.resent(), 1);
}

#[test]
fn a_read_without_a_reply_goes_to_the_log_unless_the_client_is_full_of_reads() {
    // The receivers of the first read, up to the opening of its session.
    let receivers = |reads: usize| {
        let (mut story, mut replicas) = (Story::new(), Vec::new());
        (0..reads).for_each(|_| story.read());
        loop {
            let (_, Sent { request, to }) = story.await_request();
            if to.role == Role::Leader {
                return replicas;
            } else if request.session.get() as u32 == 0 {
                replicas.push(to.index);
            }
        }
    };
    assert_eq!(receivers(1), [1]);
    assert_eq!(receivers(MIN_READ_WINDOW).len(), 3);
}

#[test]
fn time_in_which_the_client_did_not_run_is_not_silence() {
    let mut story = Story::new();
    story.read();
    story.await_request();
    story.now += 3000 * MS;
    assert_eq!(story.await_request().0, 60 * MS);
}

#[test]
fn a_command_that_waits_for_room_fails_at_its_deadline() {
    let mut story = Story::new();
    (0..MIN_COMMAND_WINDOW).for_each(|_| _ = story.write(NEVER));
    story.write(story.now + 30 * MS);
    (0..3).for_each(|_| story.turn());
    assert!(story.results.is_empty());
    story.turn();
    assert_eq!(story.results, [Err(ClientError::NotSent)]);
}

#[test]
fn opens_that_find_the_table_full_leave_room_for_commands() {
    let mut story = Story::new();
    let session = story.write(NEVER);
    story.serve(1);
    (0..MIN_COMMAND_WINDOW).for_each(|_| _ = story.write(NEVER));
    story.core.submit(session, b"write", 0, NEVER, story.now).unwrap();
    story.turn();
    story.answer(MIN_COMMAND_WINDOW, status::TABLE_FULL);
    assert_eq!(story.await_request().1.request.operation, operation::COMMAND);
}
