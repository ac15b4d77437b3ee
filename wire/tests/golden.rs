//! Holds every layout to its bytes. A failure here is a break of the wire format.

use bpaxos_wire::frame::Frame;
use bpaxos_wire::handshake::{Hello, Identity, Preamble, Welcome};
use bpaxos_wire::hash::hash;
use bpaxos_wire::ids::{Ballot, Column, Instance, InstanceSet, Role, VertexId};
use bpaxos_wire::message::*;
use bpaxos_wire::request::{Group, Reply, Request, Run, Stamp, Vote};
use bpaxos_wire::{U32, U64};
use zerocopy::IntoBytes;

const COLUMN: Column = Column { leader: 1 };
const VERTEX: VertexId = VertexId { column: COLUMN, index: n(2) };
const BALLOT: Ballot = Ballot { round: n(3), life: n(4) };

const fn n(number: u64) -> U64 {
    U64::new(number)
}

/// Hex digits, where `q7` stands for the eight bytes of 7, low byte first.
fn bytes(text: &str) -> Vec<u8> {
    let word = |word: &str| match word.strip_prefix('q') {
        Some(number) => vec![number.parse().unwrap(), 0, 0, 0, 0, 0, 0, 0],
        None => (0..word.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&word[at..at + 2], 16).unwrap())
            .collect(),
    };
    text.split_whitespace().flat_map(word).collect()
}

#[track_caller]
fn check(kind: u8, fixed: impl Fixed, layout: &str, tail: &str) -> u8 {
    let (mut frame, body) = (Vec::new(), bytes(&format!("{layout} {tail}")));
    fixed.encode(5, 6, &[&bytes(tail)], &mut frame);
    assert_eq!(frame, [&[body.len() as u8, 0, 0, 0, kind, 5, 6, 0], &body[..]].concat());
    Message::decode(Frame::take(&mut &frame[..]).unwrap().unwrap(), 2).unwrap();
    kind
}

#[test]
fn messages() {
    let (column, vertex, from, ballot) = (COLUMN, VERTEX, VERTEX, BALLOT);
    let (stream, index, chosen, end, checkpoint, offset) = (n(9), n(2), n(5), n(6), n(7), n(8));
    let (vote, vectors) = ("q2 q3 q4 01000000 ff", "q1 q2 q3 q4");
    let digests = [Digest { barrier: n(1), value: n(2) }; 8];
    let (ping, hashes) =
        (Ping { sent_at: n(1), node: 2.into(), steady_us: n(7) }, "01000000 00000000 aabbccdd");
    let checked = [
        check(
            1,
            Requests { batch_size: U32::new(0x0102) },
            "02010000",
            "q1 q2 01000000 0000 00 00 ff",
        ),
        check(2, Replies {}, "", "q1 q2 01000000 00 ff"),
        check(
            3,
            DependencyRequest { stream, index, scope: 1 },
            "q9 q2 01",
            "01000000 00000000 aabbccdd 07000000",
        ),
        check(4, DependencyReply { stream, index }, "q9 q2", "q1 q2"),
        check(5, Attach { stream }, "q9", ""),
        check(6, Propose { stream, index }, "q9 q2", "ff"),
        check(
            7,
            Marks { stream, base: n(1), next: n(2), chosen, executed: n(3) },
            "q9 q1 q2 q5 q3",
            "",
        ),
        check(8, Detached { stream }, "q9", ""),
        check(9, Prepare { from, ballot }, "01 q2 q3 q4", ""),
        check(10, Promise { from, ballot, end, chosen }, "01 q2 q3 q4 q6 q5", vote),
        check(11, Accept { vertex, ballot, chosen }, "01 q2 q3 q4 q5", "ff"),
        check(12, Accepted { vertex, ballot }, "01 q2 q3 q4", ""),
        check(13, Preempted { column, promised: ballot }, "01 q3 q4", ""),
        check(14, Chosen { vertex, replier: 7 }, "01 q2 07", "ff"),
        check(15, Heartbeat { column, ballot, chosen }, "01 q3 q4 q5", ""),
        check(16, Settle { column, end }, "01 q6", ""),
        check(17, Progress { serving: 1 }, "01", "q1 q2"),
        check(18, Fetch { from, end }, "01 q2 q6", ""),
        check(19, Fetched { from, end, collected: n(1) }, "01 q2 q6 q1", vote),
        check(20, Holdings { checkpoint_bytes: n(9) }, "q9", vectors),
        check(21, BarrierRequest { number: n(9) }, "q9", ""),
        check(22, Gossip { checkpoint, digests }, &format!("q7 {}", "q1 q2 ".repeat(8)), vectors),
        check(23, ChunkRequest { checkpoint, offset }, "q7 q8", ""),
        check(24, Chunk { checkpoint, offset, total_bytes: n(9) }, "q7 q8 q9", "ff"),
        check(25, Moved {}, "", "7b7d"),
        check(
            26,
            Position { incarnation: n(1), life: n(2), start: [n(3), n(4)], end: [n(5), n(6)] },
            "q1 q2 q3 q4 q5 q6",
            "",
        ),
        check(27, LogUse { fill: fill::TIGHT }, "01", ""),
        check(28, LogRoom { fill: fill::FULL }, "02", ""),
        check(29, AlarmRequest { replica: 3, raised: 1 }, "03 01", ""),
        check(30, ping, "q1 0200 q7", ""),
        check(
            31,
            Pong { ping, sync_us: n(3), stall_us: n(4), timeout_us: n(5), clock_us: n(6) },
            "q1 0200 q7 q3 q4 q5 q6",
            "",
        ),
        check(
            32,
            Offer { stream, index, answered: n(4), scope: 1 },
            "q9 q2 q4 01",
            &format!("11000000 q1 q2 ff {hashes}"),
        ),
        check(33, Consult { stream, vertex, scope: 1 }, "q9 01 q2 01", hashes),
        check(34, Consulted { stream, vertex }, "q9 01 q2", "q1 q2"),
        check(
            35,
            Proposed { stream, index, ballot, chosen, replicas: n(6), replier: 7, wants_vote: 1 },
            "q9 q2 q3 q4 q5 q6 07 01",
            "q1 q2",
        ),
        check(36, Relay { vertex, ballot, chosen }, "01 q2 q3 q4 q5", "ff"),
        check(37, Voted { vertex, ballot }, "01 q2 q3 q4", ""),
        check(
            38,
            Tally { stream, base: n(1), ballot, voted: n(6), chosen, executed: n(2) },
            "q9 q1 q3 q4 q6 q5 q2",
            "",
        ),
        check(39, Learned { vertex, replier: 7 }, "01 q2 07", "ff"),
        check(40, Canvass { column }, "01", ""),
        check(41, Vacancy { column, promised: ballot, chosen, is_vacant: 1 }, "01 q3 q4 q5 01", ""),
        check(42, Orphaned { column, end }, "01 q6", ""),
        check(43, Reads {}, "", "q1 q2 01000000 0000 00 00 ff"),
        check(44, Results {}, "", "q1 q2 01000000 00 ff"),
        check(45, Query { id: n(9), scope: 1 }, "q9 01", hashes),
        check(46, Writers { id: n(9) }, "q9", "q1 q2"),
        check(47, Ride { ticket: n(9), scope: 1 }, "q9 01", hashes),
        check(48, Decided { vertex, ballot, replier: 7 }, "01 q2 q3 q4 07", ""),
        check(49, Forwarded { vertex, replier: 7 }, "01 q2 07", "ff"),
        check(50, TickRequest { time_us: n(1) }, "q1", ""),
        check(51, Schedule { ticked_us: n(1), due_us: n(2) }, "q1 q2", ""),
        check(64, PreAccept { vertex, ballot, fast_quorum: n(6) }, "01 q2 q3 q4 q6", "ff"),
        check(65, PreAccepted { vertex, ballot }, "01 q2 q3 q4", "q1 q2"),
        check(66, SlowAccept { vertex, ballot, is_short: 1 }, "01 q2 q3 q4 01", "ff"),
        check(67, SlowAccepted { vertex, ballot }, "01 q2 q3 q4", ""),
        check(68, Commit { vertex, is_short: 1 }, "01 q2 01", "ff"),
        check(69, Recover { vertex, ballot }, "01 q2 q3 q4", ""),
        check(
            70,
            Recovered {
                vertex,
                promised: ballot,
                voted: Ballot::default(),
                stage: 2,
                fast_quorum: n(6),
            },
            "01 q2 q3 q4 q0 q0 02 q6",
            "ff",
        ),
    ];
    let known: Vec<u8> = (0..=255).filter(|&kind| Kind::from_number(kind).is_ok()).collect();
    assert_eq!(known, checked, "every kind needs its bytes here");
}

#[test]
fn entries() {
    let (session, sequence, length) = (n(1), n(2), U32::new(3));
    let request =
        Request { session, sequence, length, unanswered: 4.into(), operation: 5, flags: 1 };
    assert_eq!(request.as_bytes(), bytes("q1 q2 03000000 0400 05 01"));
    assert_eq!(
        Reply { session, sequence, length, status: 4 }.as_bytes(),
        bytes("q1 q2 03000000 04")
    );
    let mut run = Vec::new();
    [&[7][..], &[]].iter().for_each(|item| Run::put(item, &mut run));
    assert_eq!(run, bytes("0100 07 0000"));
    assert_eq!(Group { client: n(1), length }.as_bytes(), bytes("q1 03000000"));
    assert_eq!(
        Stamp { earliest_us: n(1), latest_us: n(2), ticks: 1 }.as_bytes(),
        bytes("q1 q2 01")
    );
    assert_eq!(Vote { index: n(2), ballot: BALLOT, length }.as_bytes(), bytes("q2 q3 q4 03000000"));
}

#[test]
fn handshake() {
    let instances: InstanceSet =
        (0..).zip(Role::ALL).map(|(index, role)| Instance { role, index }).collect();
    let (preamble, start, set) = (Preamble::CURRENT, "425041584f53 0100", "q1 q2 q4 q8 q16");
    let hello = Hello {
        preamble,
        identity: Identity { cluster: n(1), membership: n(2), epoch: n(3) },
        purpose: 4,
        target_role: Role::Acceptor as u8,
        target_index: 5,
        from_node: 6.into(),
        to_node: 7.into(),
        sender: n(8),
        instances,
        tail_length: 9.into(),
    };
    assert_eq!(
        hello.as_bytes(),
        bytes(&format!("{start} q1 q2 q3 04 03 05 0600 0700 q8 {set} 0900"))
    );
    let welcome = Welcome { preamble, verdict: 2, instances, tail_length: 9.into() };
    assert_eq!(welcome.as_bytes(), bytes(&format!("{start} 02 {set} 09000000")));
}

#[test]
fn hashes() {
    let inputs: [&[u8]; 4] = [b"", b"a", b"12345678", b"a key of over sixteen bytes"];
    assert_eq!(
        inputs.map(hash),
        [0x01199719bdc2f07b, 0x5666b9a141aa3c22, 0xd265f1301c30a042, 0x0e6ad7a783713cb6]
    );
}
