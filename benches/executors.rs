//! One replica alone on recorded vertices, with one executor and with one for each core, in turn:
//! `cargo bench --features parts --bench executors`.

#![allow(missing_docs)]

use bpaxos::parts::Replay;

const ROUNDS: usize = 9;
const SETS_PER_ROUND: usize = 2_000_000;

fn main() {
    let (cores, mut random) = (
        std::thread::available_parallelism().map_or(1, usize::from).min(64),
        fastrand::Rng::with_seed(1),
    );
    println!(
        "Million sets/s with 1 and with {cores} executors, and the ratio: medians of {ROUNDS} rounds."
    );
    for keys in [100_000, 10_000_000] {
        let mut replay = Replay::default();
        replay.time(&Vec::from_iter(0..keys), 1000, 1);
        for batch_size in [1000, 8000] {
            let mut round = |_| {
                let [one, all] = [1, cores].map(|executors| {
                    let sets: Vec<u64> = (0..SETS_PER_ROUND).map(|_| random.u64(..keys)).collect();
                    SETS_PER_ROUND as f64
                        / replay.time(&sets, batch_size, executors).as_secs_f64()
                        / 1e6
                });
                [one, all, all / one]
            };
            let rounds: Vec<[f64; 3]> = (0..ROUNDS).map(&mut round).collect();
            let [one, all, ratio] = [0, 1, 2].map(|column| {
                let mut figures: Vec<f64> = rounds.iter().map(|round| round[column]).collect();
                figures.sort_by(f64::total_cmp);
                figures[ROUNDS / 2]
            });
            println!("{keys:>8} keys, batches of {batch_size}: {one:5.1} {all:5.1} {ratio:5.2}");
        }
    }
}
