//! A deterministic simulator that runs the real roles, client, log and vault on encoded messages.
//!
//! `BPAXOS_SEEDS` is a count of seeds to run, or a range like `17..18`. With `BPAXOS_TRACE` set,
//! every message is printed.

mod disk;
mod exhaustive;
#[path = "../../tests/support/history.rs"]
mod history;
mod host;
mod machine;
mod referee;
mod scenario;
mod stories;
mod users;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use crate::protocol::Event;

const DEFAULT_SEEDS: u64 = 3000;

/// With fewer seeds than this, a rare path may well be missed.
const SEEDS_FOR_COVERAGE: u64 = 1000;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("BPAXOS_SEEDS") else { return 0..DEFAULT_SEEDS };
    let number =
        |text: &str| text.parse().expect("BPAXOS_SEEDS is a count, or a range like 17..18");
    text.split_once("..")
        .map_or_else(|| 0..number(&text), |(start, end)| number(start)..number(end))
}

#[test]
fn random_faults_break_nothing() {
    let (remaining, reached) = (Mutex::new(seeds()), Mutex::new(BTreeMap::<&str, u64>::new()));
    let next = || remaining.lock().unwrap().next();
    let work = || {
        while let Some(seed) = next() {
            let Ok(seen) = std::panic::catch_unwind(|| scenario::run(seed)) else {
                *remaining.lock().unwrap() = 0..0;
                panic!("seed {seed} has failed; replay it with BPAXOS_SEEDS={seed}..{}", seed + 1);
            };
            let mut reached = reached.lock().unwrap();
            seen.into_iter().for_each(|(path, count)| {
                *reached.entry(path).or_default() += u64::from(count > 0)
            });
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));

    let reached = reached.into_inner().unwrap();
    // Sound replicas never diverge, and few seeds restart a transfer. Stories bring those about.
    let scripted = [Event::Disputed, Event::Diverged, Event::TransferRestarted];
    let events = Event::ALL.iter().filter(|event| !scripted.contains(event));
    println!("{} seeds passed. The seeds that reached each path:", seeds().count());
    let mut missed = Vec::new();
    for path in events.map(|event| event.name()).chain(scenario::RARE_FAULTS.iter().copied()) {
        let count = reached.get(path).copied().unwrap_or(0);
        println!("{count:>9}  {path}");
        missed.extend((count == 0).then_some(path));
    }
    assert!(
        missed.is_empty() || (seeds().count() as u64) < SEEDS_FOR_COVERAGE,
        "never reached: {missed:?}"
    );
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..20 {
        assert_eq!(scenario::run(seed), scenario::run(seed), "seed {seed}");
    }
}
