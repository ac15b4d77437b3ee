//! Clients that get and set a few keys in the background, and record what they see.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use bpaxos::kv::{Command, Reply};
use bpaxos::{Client, Session};

use super::history::{Access, first_violation};
use super::{PATIENCE, TestCluster, eventually, get};

const CLIENTS: u64 = 2;
const SESSIONS: usize = 6;
const KEYS: u64 = 64;

/// The rest between rounds, which keeps a history small enough to check.
const REST: Duration = Duration::from_millis(2);

#[derive(Default)]
struct Shared {
    clock: AtomicI64,
    replies: AtomicUsize,
    is_over: AtomicBool,
}

pub struct Load {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<Vec<Access>>>,
}

fn number(value: Option<&[u8]>) -> u64 {
    value.map_or(0, |value| u64::from_le_bytes(value[..8].try_into().unwrap()))
}

fn run(mut client: Client, seed: u64, value_bytes: usize, shared: &Shared) -> Vec<Access> {
    let (mut random, mut history) = (fastrand::Rng::with_seed(seed), Vec::new());
    let mut idle: Vec<Session> = (0..SESSIONS).map(|_| client.open_session()).collect();
    while idle.len() < SESSIONS || !shared.is_over.load(SeqCst) {
        for session in idle.extract_if(.., |_| !shared.is_over.load(SeqCst)) {
            let (key, called) = (random.u64(..KEYS), shared.clock.fetch_add(1, SeqCst));
            let wrote = random.bool().then_some(called as u64 + 1);
            let (name, value) =
                (key.to_le_bytes(), wrote.unwrap_or(0).to_le_bytes().repeat(value_bytes / 8));
            let command = wrote.map_or(Command::Get(&name), |_| Command::Set(&name, &value));
            // Half of the gets skip the log.
            let submit =
                if wrote.is_none() && random.bool() { Client::submit_read } else { Client::submit };
            submit(
                &mut client,
                session,
                &command.to_bytes().unwrap(),
                history.len() as u64,
                PATIENCE,
            )
            .unwrap();
            history.push(Access { key, found: None, wrote, called, returned: i64::MAX });
        }
        let polled = client.poll(REST, |completion| {
            let access = &mut history[completion.tag as usize];
            access.returned = shared.clock.fetch_add(1, SeqCst);
            access.found = match (Reply::decode(completion.result.unwrap()), access.wrote) {
                (Some(Reply::Done), Some(_)) => None,
                (Some(Reply::Missing), None) => Some(0),
                (Some(Reply::Value(value)), None) => Some(number(Some(value))),
                other => panic!("{other:?}"),
            };
            idle.push(completion.session);
        });
        shared.replies.fetch_add(polled.unwrap(), SeqCst);
        std::thread::sleep(REST);
    }
    history
}

impl Load {
    pub fn start(cluster: &TestCluster, value_bytes: usize) -> Load {
        let shared = Arc::<Shared>::default();
        let start = |seed| {
            let (client, shared) = (cluster.client(), Arc::clone(&shared));
            std::thread::spawn(move || run(client, seed, value_bytes, &shared))
        };
        let load = Load { threads: (0..CLIENTS).map(start).collect(), shared };
        load.await_progress();
        load
    }

    pub fn replies(&self) -> usize {
        self.shared.replies.load(SeqCst)
    }

    #[track_caller]
    pub fn await_progress(&self) {
        let goal = self.replies() + 200;
        eventually("the load gets replies", || self.replies() >= goal);
    }

    /// Waits until the replies that were on their way are in, and checks that no more come.
    #[track_caller]
    pub fn assert_stalls(&self) {
        eventually("the load gets no replies", || {
            let before = self.replies();
            std::thread::sleep(Duration::from_millis(1500));
            self.replies() == before
        });
    }

    /// Every command must have succeeded. Together with a last read of every key, the history must
    /// be linearizable, so no acknowledged write is lost.
    pub fn finish(mut self, cluster: &TestCluster) {
        self.await_progress();
        self.shared.is_over.store(true, SeqCst);
        let mut history: Vec<Access> =
            self.threads.drain(..).flat_map(|thread| thread.join().unwrap()).collect();
        let (mut client, end) = (cluster.client(), self.shared.clock.load(SeqCst));
        history.extend((0..KEYS).map(|key| {
            let found = Some(number(get(&mut client, &key.to_le_bytes()).as_deref()));
            Access { key, found, wrote: None, called: end, returned: end + 1 }
        }));
        assert_eq!(first_violation(&history), None);
        cluster.await_agreement();
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.is_over.store(true, SeqCst);
    }
}
