//! A deterministic simulator that runs the real roles, membership, client and storage on encoded messages.
//!
//! `BPAXOS_SEEDS` is a count of seeds to run, or a range like `17..18`. With `BPAXOS_TRACE` set,
//! every message is printed.

mod actions;
mod disk;
mod epochs;
mod exhaustive;
#[path = "../../tests/support/history.rs"]
mod history;
mod host;
mod machine;
mod network;
mod operator;
mod order;
mod referee;
mod runtime;
mod scenario;
mod stories;
mod tamper;
mod users;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::cluster::Protocol;
use crate::protocol::Event;

/// With fewer seeds than this, a rare path may well be missed.
const SEEDS_FOR_COVERAGE: u64 = 1000;

/// A long run goes on after a failure: it takes one for each so many seeds.
const SEEDS_PER_FAILURE: u64 = 20_000;

fn seeds(default: u64) -> Range<u64> {
    let Ok(text) = std::env::var("BPAXOS_SEEDS") else { return 0..default };
    let number =
        |text: &str| text.parse().expect("BPAXOS_SEEDS is a count, or a range like 17..18");
    text.split_once("..")
        .map_or_else(|| 0..number(&text), |(start, end)| number(start)..number(end))
}

/// Runs `seeds` on all cores. Prints how many of them reached each of `paths`, which all must be.
fn run_seeds(
    protocol: Protocol,
    has_changes: bool,
    seeds: Range<u64>,
    paths: impl Iterator<Item = &'static str>,
) {
    let (remaining, reached) =
        (Mutex::new(seeds.clone()), Mutex::new(BTreeMap::<&str, u64>::new()));
    let failures = AtomicU64::new(0);
    let next = || remaining.lock().unwrap().next();
    let work = || {
        while let Some(seed) = next() {
            let Ok(seen) = std::panic::catch_unwind(|| scenario::run(protocol, has_changes, seed))
            else {
                println!(
                    "seed {seed} has failed; replay it with BPAXOS_SEEDS={seed}..{}",
                    seed + 1
                );
                if failures.fetch_add(1, Ordering::Relaxed)
                    >= (seeds.end - seeds.start) / SEEDS_PER_FAILURE
                {
                    *remaining.lock().unwrap() = 0..0;
                }
                continue;
            };
            let mut reached = reached.lock().unwrap();
            seen.into_iter().for_each(|(path, count)| {
                *reached.entry(path).or_default() += u64::from(count > 0)
            });
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));

    assert_eq!(failures.into_inner(), 0, "some seeds have failed");
    let (reached, count) = (reached.into_inner().unwrap(), seeds.count() as u64);
    println!("{count} seeds passed. The seeds that reached each path:");
    let mut missed = Vec::new();
    for path in paths {
        let seeds = reached.get(path).copied().unwrap_or(0);
        println!("{seeds:>9}  {path}");
        missed.extend((seeds == 0).then_some(path));
    }
    assert!(missed.is_empty() || count < SEEDS_FOR_COVERAGE, "never reached: {missed:?}");
}

/// The paths that every cluster has to reach.
fn paths() -> impl Iterator<Item = &'static str> {
    use Event::*;
    // Sound replicas never diverge, and few seeds restart a transfer. Stories bring those about.
    let elsewhere = [Disputed, Diverged, TransferRestarted, FastCommit, SlowCommit];
    let events = Event::ALL.iter().filter(move |event| !elsewhere.contains(event));
    events.map(|event| event.name()).chain(scenario::RARE_FAULTS.iter().copied())
}

#[test]
fn random_faults_break_nothing() {
    run_seeds(Protocol::Bpaxos, false, seeds(3000), paths().chain(["log full for good"]));
}

#[test]
fn changes_of_members_among_faults_break_nothing() {
    let paths = paths().chain(scenario::RARE_CHANGES.iter().copied());
    run_seeds(Protocol::Bpaxos, true, seeds(1500), paths);
}

#[test]
fn baseline_multipaxos() {
    let events =
        [Event::Preempted, Event::ValueRecovered, Event::NoopProposed, Event::CheckpointInstalled];
    run_seeds(Protocol::Multipaxos, false, seeds(1000), events.map(Event::name).into_iter());
}

#[test]
fn baseline_epaxos() {
    use Event::*;
    let events = [
        FastCommit,
        SlowCommit,
        ValueRecovered,
        BatchRenumbered,
        NoopProposed,
        CheckpointInstalled,
    ];
    run_seeds(Protocol::Epaxos, false, seeds(1000), events.map(Event::name).into_iter());
}

#[test]
fn baseline_unreplicated() {
    run_seeds(
        Protocol::Unreplicated,
        false,
        seeds(1000),
        [Event::RepeatAnswered.name()].into_iter(),
    );
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..20 {
        assert_eq!(
            scenario::run(Protocol::Bpaxos, seed % 2 == 1, seed),
            scenario::run(Protocol::Bpaxos, seed % 2 == 1, seed),
            "seed {seed}"
        );
    }
}
