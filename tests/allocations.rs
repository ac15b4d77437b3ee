//! Counts the allocations of a whole cluster and its client, all in this process.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bpaxos::kv::{Command, Store};
use bpaxos::{Client, Cluster, Node, NodeOptions, Session};
use socket2::{Domain, Socket, Type};

const PATIENCE: Duration = Duration::from_secs(60);

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

struct Counting;

// SAFETY: it passes every call on to the system's allocator. Growth goes through `alloc` too.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Returns the allocations for each command.
fn run(client: &mut Client, sessions: &[Session], count: usize, value: &[u8]) -> f64 {
    let (mut idle, mut command, mut done) = (sessions.to_vec(), Vec::new(), 0);
    let (before, mut keys) =
        (ALLOCATIONS.load(Relaxed), (0..count).map(|number| (number % 1001).to_le_bytes()));
    while done < count {
        while !idle.is_empty()
            && let Some(key) = keys.next()
        {
            command.clear();
            let is_get = keys.len() % 2 == 0;
            if is_get { Command::Get(&key) } else { Command::Set(&key, value) }
                .encode(&mut command)
                .unwrap();
            client.submit(idle.pop().unwrap(), &command, 0, PATIENCE).unwrap();
        }
        done += client
            .poll(PATIENCE, |completion| {
                idle.push(completion.result.map(|_| completion.session).unwrap())
            })
            .unwrap();
    }
    (ALLOCATIONS.load(Relaxed) - before) as f64 / count as f64
}

/// What remains is for heartbeats and checkpoints. One allocation for each command would give 1.
#[test]
fn the_steady_state_does_not_allocate_for_each_command() {
    for (batch_size, value_bytes) in [(1, 8), (1000, 8), (1000, 100)] {
        let mut text = format!(
            "name = \"test\"\nfaults = 1\nstorage = \"memory\"\nbatch_size = {batch_size}\n"
        );
        let ports = ["a", "b", "c"].map(|name| {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
            socket.set_reuse_address(true).unwrap();
            socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
            let address = socket.local_addr().unwrap().as_socket().unwrap();
            text += &format!("[[node]]\nname = {name:?}\naddress = \"{address}\"\n");
            text +=
                "roles = [\"leader\", \"proposer\", \"dependency\", \"acceptor\", \"replica\"]\n";
            (name, socket)
        });
        let cluster: Cluster = text.parse().unwrap();
        let mut options = NodeOptions::default();
        options.pin = "auto".parse().unwrap();
        let _nodes = ports
            .each_ref()
            .map(|(name, _)| Node::start::<Store>(&cluster, name, options.clone()).unwrap());
        let mut client = Client::connect(&cluster, PATIENCE).unwrap();
        let sessions: Vec<Session> = (0..500).map(|_| client.open_session()).collect();
        let value = vec![0; value_bytes];
        run(&mut client, &sessions, 50_000, &value);
        let each = run(&mut client, &sessions, 200_000, &value);
        println!(
            "batches of {batch_size}, values of {value_bytes} bytes: {each:.4} allocations a command"
        );
        assert!(each < 0.05);
    }
}
