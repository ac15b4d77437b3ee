//! Many Tokio tasks that share one `AsyncClient`. Each sets random keys, one at a time.
//!
//! `cargo run --release --example tasks -- CLUSTER_FILE TASKS SECONDS` prints a line of JSON with
//! the rate. `benches/speed.py` compares that with the rate of `bpaxos bench`.

use std::error::Error;
use std::ops::Range;
use std::time::{Duration, Instant, UNIX_EPOCH};

use bpaxos::kv::{Command, Reply};
use bpaxos::{AsyncClient, Cluster};

type Failure = Box<dyn Error + Send + Sync>;

const KEYS: u64 = 100_000;
const TIMEOUT: Duration = Duration::from_secs(20);
const WARMUP: Duration = Duration::from_millis(500);

/// Sets keys until `window` ends. Returns how many replies came within it.
async fn set_keys(client: AsyncClient, seed: u64, window: Range<Instant>) -> Result<u64, Failure> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut count = 0;
    loop {
        let key = random.u64(..KEYS).to_le_bytes();
        let value = random.u64(..).to_le_bytes();
        let reply = client.call(Command::Set(&key, &value).to_bytes()?, TIMEOUT).await?;
        if Reply::decode(&reply) != Some(Reply::Done) {
            return Err(format!("a set got the reply {reply:?}").into());
        }
        let now = Instant::now();
        if now >= window.end {
            return Ok(count);
        }
        count += u64::from(now >= window.start);
    }
}

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [file, tasks, seconds] = &arguments[..] else {
        return Err("usage: tasks CLUSTER_FILE TASKS SECONDS".into());
    };
    let tasks: u64 = tasks.parse()?;
    let duration = Duration::try_from_secs_f64(seconds.parse()?)?;
    let client = AsyncClient::connect(&Cluster::load(file)?, TIMEOUT).await?;

    let started_at = UNIX_EPOCH.elapsed()?;
    let start = Instant::now() + WARMUP;
    let spawn = |seed| tokio::spawn(set_keys(client.clone(), seed, start..start + duration));
    let running: Vec<_> = (0..tasks).map(spawn).collect();
    let mut commands = 0;
    for task in running {
        commands += task.await??;
    }

    let figures = serde_json::json!({
        "commands": commands,
        "throughput": commands as f64 / duration.as_secs_f64(),
        "started_at_s": started_at.as_secs_f64(),
        "warmup_s": WARMUP.as_secs_f64(),
        "duration_s": duration.as_secs_f64(),
    });
    println!("{figures}");
    Ok(())
}
