//! Times the inner loops: `cargo bench --features parts`.

#![allow(missing_docs)]

use bpaxos::StateMachine;
use bpaxos::kv::{Command, Store};
use bpaxos::parts::{self, COMMANDS};
use criterion::{Criterion, Throughput, criterion_group, criterion_main};

fn roles(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("command");
    group.throughput(Throughput::Elements(COMMANDS as u64));
    let (mut codec, mut table, mut execution) =
        (parts::codec(), parts::dependency_table(), parts::execution());
    group.bench_function("codec", |bencher| bencher.iter(&mut codec));
    group.bench_function("dependency table", |bencher| bencher.iter(&mut table));
    group.bench_function("execution", |bencher| bencher.iter(&mut execution));
}

fn store(criterion: &mut Criterion) {
    for keys in [100_000u64, 10_000_000] {
        let mut group = criterion.benchmark_group(format!("store of {keys} keys"));
        let (mut store, mut reply, mut random) =
            (Store::default(), Vec::new(), fastrand::Rng::with_seed(1));
        let set = |key: u64| Command::Set(&key.to_le_bytes(), &[0; 8]).to_bytes().unwrap();
        (0..keys).for_each(|key| store.apply(&set(key), &mut Vec::new()));
        let commands: Vec<Vec<u8>> = (0..1 << 20).map(|_| set(random.u64(..keys))).collect();
        let mut runs = commands.chunks(32).cycle();
        group.throughput(Throughput::Elements(32));
        for (name, prefetches) in [("set", false), ("set with prefetch", true)] {
            group.bench_function(name, |bencher| {
                bencher.iter(|| {
                    let run = runs.next().unwrap();
                    run.iter().filter(|_| prefetches).for_each(|command| store.prefetch(command));
                    run.iter().for_each(|command| store.apply(command, &mut reply));
                    reply.clear();
                })
            });
        }
        // Each snapshot is taken after writes have taken back most pages from the one before.
        group.throughput(Throughput::Elements(1)).sample_size(10).bench_function(
            "snapshot",
            |bencher| {
                bencher.iter_custom(|count| {
                    let time_one = |_| {
                        commands
                            .iter()
                            .take(keys as usize / 20)
                            .for_each(|command| store.apply(command, &mut reply));
                        reply.clear();
                        let start = std::time::Instant::now();
                        let _snapshot = store.snapshot();
                        start.elapsed()
                    };
                    (0..count).map(time_one).sum()
                })
            },
        );
    }
}

criterion_group!(benches, roles, store);
criterion_main!(benches);
