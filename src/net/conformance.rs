//! One suite for both reactors.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::*;
use crate::util::SharedBytes;

const PATIENCE: Duration = Duration::from_secs(30);

struct Rig {
    io: Io,
    reactor: Box<dyn Reactor>,
    waker: Waker,
    address: std::net::SocketAddr,
    accepted: Vec<TcpStream>,
    received: Vec<u8>,
    ended: Vec<Token>,
    closed: Vec<(Token, Channel)>,
}

impl Rig {
    fn turn(&mut self, timeout: Duration) {
        self.reactor.wait(timeout).unwrap();
        self.reactor.drain(&mut |event| match event {
            Event::Accepted(stream) => self.accepted.push(stream),
            Event::Received(token, []) => self.ended.push(token),
            Event::Received(_, bytes) => self.received.extend(bytes),
            Event::Closed(token, stream) => self.closed.push((token, stream)),
        });
    }

    #[track_caller]
    fn until(&mut self, is_reached: impl Fn(&Rig) -> bool) {
        let start = Instant::now();
        while !is_reached(self) {
            assert!(start.elapsed() < PATIENCE);
            self.turn(Duration::from_millis(5));
        }
    }

    fn connect(&mut self) -> (Token, TcpStream) {
        let peer = TcpStream::connect(self.address).unwrap();
        peer.set_read_timeout(Some(PATIENCE)).unwrap();
        peer.set_write_timeout(Some(PATIENCE)).unwrap();
        self.until(|rig| !rig.accepted.is_empty());
        (self.reactor.attach(self.accepted.remove(0).into()).unwrap(), peer)
    }
}

fn on_both(test: impl Fn(&mut Rig)) {
    for io in [Io::Epoll, Io::Uring] {
        if let Err(error) = io.resolve() {
            eprintln!("SKIPPED: {error}");
            continue;
        }
        let (waker, listener) = (Waker::new().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
        let (mut reactor, address) =
            (io.reactor(waker.clone()).unwrap(), listener.local_addr().unwrap());
        reactor.listen(listener).unwrap();
        println!("on {io:?}");
        let (accepted, received, ended, closed) = Default::default();
        test(&mut Rig { io, reactor, waker, address, accepted, received, ended, closed });
    }
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

#[test]
fn more_than_all_buffers_hold_is_received_in_order_before_the_close() {
    on_both(|rig| {
        let ((_, mut peer), bytes) = (rig.connect(), noise(20 << 20));
        let sent = bytes.clone();
        let writer = std::thread::spawn(move || peer.write_all(&sent).unwrap());
        rig.until(|rig| !rig.closed.is_empty());
        writer.join().unwrap();
        assert!(rig.received == bytes);
    });
}

#[test]
fn reads_in_place_and_events_take_turns_without_a_gap() {
    on_both(|rig| {
        let ((token, mut peer), bytes) = (rig.connect(), noise(20 << 20));
        let (sent, mut random, mut in_place) = (bytes.clone(), fastrand::Rng::with_seed(3), 0);
        let writer = std::thread::spawn(move || peer.write_all(&sent).map(|()| peer).unwrap());
        let start = Instant::now();
        for turn in 0.. {
            if rig.received.len() >= bytes.len() || start.elapsed() >= PATIENCE {
                break;
            }
            rig.turn(Duration::from_millis(10));
            if turn % 16 < 8 {
                in_place +=
                    rig.reactor.read_into(token, &mut rig.received, random.usize(1..200_000));
            }
        }
        assert!(rig.received == bytes && in_place > 0, "{in_place}");
        writer.join().unwrap();
    });
}

#[test]
fn copied_and_shared_frames_keep_their_order_through_short_sends() {
    on_both(|rig| {
        let ((token, mut peer), bytes) = (rig.connect(), noise(20 << 20));
        let (mut random, mut rest) = (fastrand::Rng::with_seed(2), &bytes[..]);
        while let Some(frame) = rest
            .split_off(..random.usize(1..90_000).min(rest.len()))
            .filter(|frame| !frame.is_empty())
        {
            let (head, tail) = frame.split_at(if random.bool() { frame.len() } else { 1 });
            let shared =
                SharedBytes { buffer: Arc::new([tail, b"unsent"].concat()), length: tail.len() };
            rig.reactor.queue(token).offer(
                head,
                Some(&shared).filter(|_| !tail.is_empty()),
                usize::MAX,
            );
            if random.u8(..8) == 0 {
                rig.turn(Duration::ZERO);
            }
        }
        let mut got = vec![0; bytes.len()];
        let reader = std::thread::spawn(move || peer.read_exact(&mut got).map(|()| got).unwrap());
        rig.until(|_| reader.is_finished());
        assert!(reader.join().unwrap() == bytes);
    });
}

#[test]
fn a_turns_frames_go_out_in_one_send() {
    on_both(|rig| {
        let (token, mut peer) = rig.connect();
        let before = rig.reactor.system_calls();
        (0..1000).for_each(|_| rig.reactor.queue(token).push(b"frame"));
        rig.turn(Duration::ZERO);
        assert!(rig.reactor.system_calls() - before <= 2);
        peer.read_exact(&mut [0; 5000]).unwrap();
    });
}

/// Attaches 2,000 sockets, or none if the process may not have that many.
fn crowd(rig: &mut Rig) -> Vec<(Token, TcpStream)> {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    if maximum.is_some_and(|limit| limit < 10_000) {
        eprintln!("SKIPPED: it needs 10,000 descriptors");
        return Vec::new();
    }
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let connect = |_| {
        let peer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        peer.set_nodelay(true).unwrap();
        (rig.reactor.attach(listener.accept().unwrap().0.into()).unwrap(), peer)
    };
    (0..2000).map(connect).collect()
}

/// Sends `message` on every socket, and returns the turns and system calls that receiving takes.
fn count_round(rig: &mut Rig, peers: &[(Token, TcpStream)], message: &[u8]) -> (usize, u64) {
    peers.iter().for_each(|(_, peer)| { peer }.write_all(message).unwrap());
    let (before, mut turns) = (rig.reactor.system_calls(), 0);
    let mut got = std::collections::HashMap::<Token, Vec<u8>>::new();
    let (start, mut missing) = (Instant::now(), peers.len() * message.len());
    while missing > 0 {
        assert!(start.elapsed() < PATIENCE);
        rig.reactor.wait(Duration::from_secs(1)).unwrap();
        rig.reactor.drain(&mut |event| {
            let Event::Received(token, bytes) = event else { panic!("nothing else happens") };
            got.entry(token).or_default().extend(bytes);
            missing -= bytes.len();
        });
        turns += 1;
    }
    assert!(got.values().all(|bytes| bytes == message));
    let calls = rig.reactor.system_calls() - before;
    println!("{} bytes on {} sockets: {turns} turns, {calls} calls", message.len(), peers.len());
    (turns, calls)
}

#[test]
fn thousands_of_ready_sockets_take_few_turns() {
    on_both(|rig| {
        let peers = crowd(rig);
        // Epoll reads each socket with a call of its own.
        let (call_limit, single_limit) = if rig.io == Io::Uring { (200, 1) } else { (2010, 2) };
        // In the first round all receives start at once and find data, so most find no buffer.
        for _ in 0..3 {
            let (turns, calls) = count_round(rig, &peers, b"PING\r\n");
            assert!(turns <= 3 && calls <= call_limit);
        }
        // These outgrow the small buffers, and are more than a turn takes.
        for _ in 0..3 {
            let (turns, calls) = count_round(rig, &peers, &noise(3000));
            assert!(turns <= 12 && calls <= 2 * call_limit);
        }
        (0..3).for_each(|_| rig.turn(Duration::ZERO));
        assert!(count_round(rig, &peers[..peers.len().min(1)], b"PING\r\n").1 <= single_limit);
    });
}

#[test]
fn a_paused_connection_delivers_nothing_until_it_is_resumed() {
    on_both(|rig| {
        let (token, mut peer) = rig.connect();
        rig.turn(Duration::ZERO);
        rig.reactor.set_paused(token, true);
        (0..3).for_each(|_| rig.turn(Duration::from_millis(5)));
        peer.write_all(b"later").unwrap();
        (0..3).for_each(|_| rig.turn(Duration::from_millis(5)));
        assert_eq!(rig.received, b"");
        assert!(rig.reactor.has_unread(token));
        rig.reactor.set_paused(token, false);
        rig.until(|rig| rig.received == b"later");
        assert!(!rig.reactor.has_unread(token));
    });
}

#[test]
fn closing_ends_a_stuck_send_and_hands_back_a_working_socket() {
    on_both(|rig| {
        let (token, mut peer) = rig.connect();
        rig.reactor.queue(token).push(&noise(30 << 20));
        (0..5).for_each(|_| rig.turn(Duration::from_millis(5)));
        assert!(!rig.reactor.queue(token).is_empty());
        rig.reactor.close(token);
        rig.reactor.close(token);
        rig.until(|rig| !rig.closed.is_empty());
        let (closed, stream) = rig.closed.pop().unwrap();
        rig.reactor.attach(stream).unwrap();
        peer.write_all(b"still here").unwrap();
        rig.until(|rig| rig.received == b"still here");
        assert_eq!((closed, rig.closed.len()), (token, 0));
    });
}

/// A connection with more queued than its socket takes, whose peer has stopped sending.
fn half_closed(rig: &mut Rig, bytes: &[u8]) -> (Token, TcpStream) {
    let (token, peer) = rig.connect();
    rig.reactor.allow_half_close(token);
    rig.reactor.queue(token).push(bytes);
    peer.shutdown(Shutdown::Write).unwrap();
    rig.until(|rig| !rig.ended.is_empty());
    assert!(rig.reactor.unsent_bytes(token) > 0);
    (token, peer)
}

#[test]
fn a_half_closed_connection_sends_all_before_it_finishes() {
    on_both(|rig| {
        let bytes = noise(20 << 20);
        let (token, mut peer) = half_closed(rig, &bytes[..bytes.len() - 9]);
        rig.reactor.queue(token).push(&bytes[bytes.len() - 9..]);
        rig.reactor.finish(token);
        let mut got = Vec::new();
        let reader = std::thread::spawn(move || peer.read_to_end(&mut got).map(|_| got).unwrap());
        rig.until(|rig| !rig.closed.is_empty());
        // The socket in `closed` is still open, as it is while a kernel worker holds it.
        assert!(reader.join().unwrap() == bytes);
        assert_eq!(rig.ended, [token]);
    });
}

#[test]
fn a_half_closed_connection_closes_when_its_peer_has_gone() {
    on_both(|rig| {
        drop(half_closed(rig, &noise(20 << 20)));
        rig.until(|rig| !rig.closed.is_empty());
    });
}

#[test]
fn a_finished_connection_receives_until_its_peer_ends() {
    on_both(|rig| {
        let (token, mut peer) = rig.connect();
        rig.reactor.allow_half_close(token);
        rig.reactor.queue(token).push(b"last");
        rig.reactor.finish(token);
        let mut reading = peer.try_clone().unwrap();
        let reader = std::thread::spawn(move || io::read_to_string(&mut reading).unwrap());
        rig.until(|_| reader.is_finished());
        assert_eq!((&*reader.join().unwrap(), rig.closed.len()), ("last", 0));
        peer.write_all(b"late").unwrap();
        drop(peer);
        rig.until(|rig| !rig.closed.is_empty());
        assert_eq!(rig.received, b"late");
    });
}

#[test]
fn the_waker_ends_every_wait() {
    on_both(|rig| {
        let start = Instant::now();
        for _ in 0..100 {
            let waker = rig.waker.clone();
            let thread = std::thread::spawn(move || waker.wake());
            rig.turn(PATIENCE);
            thread.join().unwrap();
            assert!(start.elapsed() < PATIENCE);
        }
    });
}
