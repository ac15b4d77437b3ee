//! A lock service with leases and fencing tokens: `cargo run --release --example locks`.
//!
//! A lease ends by itself, so a holder that dies blocks nobody for good. But a holder that was only slow
//! may then act after its time. So each grant of a lock has a higher *token* than the last, and whatever
//! the lock guards refuses a token below the highest that it has seen.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::time::{Duration, Instant};

use bpaxos::Footprint;
use bpaxos::testing::TestCluster;
use bpaxos::typed::{self, Client, Context, Service};
use serde::{Deserialize, Serialize};

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Serialize, Deserialize)]
struct Locks {
    max_lease_ms: u64,
    /// A lock stays when it is free, so that its tokens keep rising.
    locks: BTreeMap<String, Lock>,
    /// The leases, in the order in which they end.
    ends: BTreeSet<(u64, String)>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Lock {
    token: u64,
    ends_us: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct Command {
    lock: String,
    action: Action,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Action {
    Acquire { lease_ms: u64 },
    Renew { token: u64, lease_ms: u64 },
    Release { token: u64 },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Refusal {
    Held,
    /// The lease of that token has ended.
    Lost,
    LeaseTooLong,
}

impl Locks {
    fn new(max_lease_ms: u64) -> Locks {
        Locks { max_lease_ms, locks: BTreeMap::new(), ends: BTreeSet::new() }
    }

    fn set(&mut self, name: String, lock: Lock) {
        if let Some(Lock { ends_us: Some(ends_us), .. }) = self.locks.get(&name) {
            self.ends.remove(&(*ends_us, name.clone()));
        }
        self.ends.extend(lock.ends_us.map(|ends_us| (ends_us, name.clone())));
        self.locks.insert(name, lock);
    }
}

impl Service for Locks {
    const NAME: &str = "locks";
    const KEEPS_TIME: bool = true;
    type Command = Command;
    /// The token.
    type Reply = Result<u64, Refusal>;

    fn footprint(command: &Command, footprint: &mut Footprint) {
        footprint.write(command.lock.as_bytes());
        footprint.read_time();
    }

    fn apply(&mut self, Command { lock, action }: Command, context: &Context) -> Self::Reply {
        let old = self.locks.get(&lock).cloned().unwrap_or_default();
        let holder = old.ends_us.map(|_| old.token);
        let (token, lease_ms) = match action {
            Action::Acquire { .. } if holder.is_some() => return Err(Refusal::Held),
            Action::Acquire { lease_ms } => (old.token + 1, Some(lease_ms)),
            Action::Renew { token, lease_ms } if holder == Some(token) => (token, Some(lease_ms)),
            Action::Release { token } if holder == Some(token) => (token, None),
            _ => return Err(Refusal::Lost),
        };
        if lease_ms > Some(self.max_lease_ms) {
            return Err(Refusal::LeaseTooLong);
        }
        // The time is known only as a range. Counting from its end, a lease never ends early.
        self.set(
            lock,
            Lock { token, ends_us: lease_ms.map(|ms| context.time.latest_us + 1000 * ms) },
        );
        Ok(token)
    }

    fn next_deadline_us(&self) -> Option<u64> {
        self.ends.first().map(|(ends_us, _)| *ends_us)
    }

    fn wake(&mut self, now_us: u64) {
        while let Some((_, name)) =
            self.ends.first().filter(|(ends_us, _)| *ends_us <= now_us).cloned()
        {
            self.set(name.clone(), Lock { ends_us: None, ..self.locks[&name] });
        }
    }
}

/// Stands for a file server or a database that the lock guards.
#[derive(Default)]
struct Guarded {
    highest_token: u64,
}

impl Guarded {
    fn accepts(&mut self, token: u64) -> bool {
        self.highest_token = self.highest_token.max(token);
        token == self.highest_token
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let sample = |number: u64| {
        let (token, lease_ms) = (number / 12, 300 * (number % 7));
        let actions = [
            Action::Acquire { lease_ms },
            Action::Renew { token, lease_ms },
            Action::Release { token },
        ];
        Command { lock: format!("lock {}", number % 4), action: actions[number as usize % 3] }
    };
    typed::check(&Locks::new(60_000), &Vec::from_iter((0..100).map(sample)))?;

    let mut nodes = TestCluster::start_typed(Locks::new(60_000))?;
    let (mut client, mut guarded) =
        (Client::<Locks>::connect(nodes.cluster(), TIMEOUT)?, Guarded::default());
    let mut call = |action| client.call(&Command { lock: "report".to_owned(), action }, TIMEOUT);

    let first = call(Action::Acquire { lease_ms: 300 })?.expect("it is free");
    assert!(guarded.accepts(first));
    println!("A worker has the lock with token {first}, and stalls. Node 0 dies.");
    nodes.kill(0);

    let deadline = Instant::now() + TIMEOUT;
    let second = loop {
        match call(Action::Acquire { lease_ms: 60_000 })? {
            Ok(token) => break token,
            Err(_) if Instant::now() > deadline => return Err("the lease has not ended".into()),
            Err(_) => std::thread::sleep(Duration::from_millis(20)),
        }
    };
    assert!(guarded.accepts(second));
    println!("The lease has ended, and another worker has token {second}.");

    assert!(!guarded.accepts(first));
    assert_eq!(call(Action::Renew { token: first, lease_ms: 300 })?, Err(Refusal::Lost));
    assert_eq!(call(Action::Acquire { lease_ms: 300 })?, Err(Refusal::Held));
    assert_eq!(call(Action::Release { token: second })?, Ok(second));
    println!("The first worker wakes up, and both its write and its renewal are refused.");
    Ok(())
}

#[test]
fn a_stalled_holder_is_fenced_off() {
    main().unwrap();
}
