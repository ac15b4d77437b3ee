//! Redis clients that get and set a few keys on any node, and record what they see.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use super::history::{Access, first_violation};

const TIMEOUT: Duration = Duration::from_secs(1);

pub struct RedisLoad {
    is_over: Arc<AtomicBool>,
    threads: Vec<JoinHandle<Vec<Access>>>,
}

fn connect(address: &str) -> redis::RedisResult<redis::Connection> {
    let connection =
        redis::Client::open(format!("redis://{address}"))?.get_connection_with_timeout(TIMEOUT)?;
    connection.set_read_timeout(Some(TIMEOUT)).map(|()| connection)
}

/// After any error it connects again. A set that has failed may have run.
fn run(address: &str, seed: u64, clock: &AtomicI64, is_over: &AtomicBool) -> Vec<Access> {
    let (mut random, mut history, mut held) = (fastrand::Rng::with_seed(seed), Vec::new(), None);
    while !is_over.load(SeqCst) {
        std::thread::sleep(Duration::from_millis(2));
        let Some(mut connection) = held.take().or_else(|| connect(address).ok()) else { continue };
        let (key, called) = (random.u64(..32), clock.fetch_add(1, SeqCst));
        let wrote = random.bool().then_some(called as u64 + 1);
        let mut command = redis::cmd(wrote.map_or("GET", |_| "GETSET"));
        let reply =
            command.arg(format!("redis {key}")).arg(wrote).query::<Option<u64>>(&mut connection);
        let returned = reply.as_ref().map_or(i64::MAX, |_| clock.fetch_add(1, SeqCst));
        let found = reply.ok().map(Option::unwrap_or_default);
        history.extend(found.or(wrote).map(|_| Access { key, found, wrote, called, returned }));
        held = found.map(|_| connection);
    }
    history
}

impl RedisLoad {
    pub fn start(addresses: impl Iterator<Item = String>) -> RedisLoad {
        let (clock, is_over) = (Arc::<AtomicI64>::default(), Arc::<AtomicBool>::default());
        let start = |(seed, address): (u64, String)| {
            let (clock, is_over) = (Arc::clone(&clock), Arc::clone(&is_over));
            std::thread::spawn(move || run(&address, seed, &clock, &is_over))
        };
        RedisLoad { threads: (0..).zip(addresses).map(start).collect(), is_over }
    }

    pub fn finish(mut self) {
        self.is_over.store(true, SeqCst);
        let history: Vec<Access> =
            self.threads.drain(..).flat_map(|thread| thread.join().unwrap()).collect();
        let answered = history.iter().filter(|access| access.found.is_some()).count();
        println!("{answered} replies through the Redis port");
        assert!(answered > 0);
        assert_eq!(first_violation(&history), None);
    }
}

impl Drop for RedisLoad {
    fn drop(&mut self) {
        self.is_over.store(true, SeqCst);
    }
}
