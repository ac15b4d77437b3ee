#!/usr/bin/env python3
"""Compares the speed of the working tree with that of a commit, in short alternating pairs.

A ratio above 1 means that the working tree is better. Each is the median of the pairs, with their range.
docs/benchmarks.md says what each row is. Needs redis-benchmark. Run it with nothing else on the machine.
"""

import argparse
import contextlib
import json
import resource
import statistics
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from adversity import three_nodes
from against_redis import redis_benchmark
from builds import LAST_RELEASE, build_with_tasks, check_out, tasks_beside
from commands import RELEASE as UNLOCK_SCRIPT
from commands import Link
from cpu_time import Timeline, cpu_ns
from harness import ALL_ROLES, ROOT, Cluster, running


@dataclass(frozen=True)
class Figures:
    throughput: float
    # Of all nodes and the load together.
    cpu_ns_per_command: float
    p99_ms: float | None


# A side of a comparison takes the length of a run in seconds. A row makes one for a program.
Side = Callable[[float], Figures]
Row = Callable[[str], contextlib.AbstractContextManager[Side]]

SETS = "--workload set --keys 100000"
TASKS = 6400


def run_load(command: Sequence[str], cluster: Cluster | None = None) -> Figures:
    """Runs a program that prints its timed window and its figures as `bench --json` does."""
    nodes = [node.pid for node in cluster.nodes.values()] if cluster else []
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        with running(command, stdout=output, stderr=errors) as load:
            timeline = Timeline(load, nodes)
        output.seek(0)
        errors.seek(0)
        if load.returncode != 0:
            raise SystemExit(f"{' '.join(command)}: {errors.read().decode()}")
        point = json.load(output)
    start = point["started_at_s"] + point["warmup_s"]
    spent_ns = timeline.at(start + point["duration_s"]) - timeline.at(start)
    p99_ms = point["latency_us"]["p99"] / 1000 if "latency_us" in point else None
    return Figures(point["throughput"], spent_ns / point["commands"], p99_ms)


def bench_command(program: str, flags: str, warmup: str, seconds: float) -> list[str]:
    return [program, "bench", "--json", *f"{SETS} {flags}".split(), f"--warmup={warmup}", f"--duration={seconds * 1000:.0f}ms"]


def native(flags: str, warmup: str = "500ms") -> Row:
    """`bpaxos bench` on a cluster of its own."""
    return lambda program: contextlib.nullcontext(lambda seconds: run_load(bench_command(program, flags, warmup, seconds)))


def through_port(flags: str, commands_per_second: int) -> Row:
    """`redis-benchmark` on one port of three durable nodes. The rate is a guess that sets the length of a run."""

    @contextlib.contextmanager
    def start(program: str) -> Iterator[Side]:
        with three_nodes(program) as (cluster, ports):
            with Link(ports[0]) as link:
                sha = link.ask(f'SCRIPT LOAD "{UNLOCK_SCRIPT}"').decode()

            def spent_ns() -> float:
                client = resource.getrusage(resource.RUSAGE_CHILDREN)
                return (client.ru_utime + client.ru_stime) * 1e9 + sum(cpu_ns(node.pid) for node in cluster.nodes.values())

            def measure(seconds: float) -> Figures:
                count, before_ns = int(commands_per_second * seconds), spent_ns()
                figures = redis_benchmark(ports[0], f"-r 100000 -n {count} {flags.format(sha=sha)}")
                return Figures(figures.throughput, (spent_ns() - before_ns) / count, figures.p99_ms)

            # The first run makes the keys.
            measure(1)
            yield measure

    return start


@contextlib.contextmanager
def in_memory(program: str) -> Iterator[Cluster]:
    with Cluster(program, [ALL_ROLES] * 3, 'storage = "memory"') as cluster:
        cluster.await_ready()
        yield cluster


def run_tasks(cluster: Cluster, seconds: float) -> Figures:
    return run_load([tasks_beside(cluster.program), str(cluster.file), str(TASKS), str(seconds)], cluster)


def run_shared_sessions(cluster: Cluster, seconds: float) -> Figures:
    command = bench_command(cluster.program, f"--clients {TASKS} --sessions 16", "500ms", seconds)
    return run_load([*command, "--cluster", str(cluster.file)], cluster)


@contextlib.contextmanager
def tasks(program: str) -> Iterator[Side]:
    """Tokio tasks that share one `AsyncClient`, on three nodes in memory."""
    with in_memory(program) as cluster:
        yield lambda seconds: run_tasks(cluster, seconds)


ROWS: dict[str, Row] = {
    "batched": native("--clients 3200 --batch-size 1000"),
    "peak": native("--clients 12800 --sessions 400 --batch-size 12800"),
    "unbatched": native("--clients 3200 --batch-size 1"),
    "1kib": native("--clients 3200 --batch-size 1000 --value-size 1024", warmup="5s"),
    "set": through_port("-c 50 -P 64 -t set -d 8", 1_000_000),
    "set-1kib": through_port("-c 50 -P 16 -t set -d 1024", 100_000),
    "hset": through_port("-c 50 -P 64 -t hset", 500_000),
    "sadd": through_port("-c 50 -P 64 -t sadd", 500_000),
    "set-ex": through_port("-c 50 -P 64 SET key:__rand_int__ value EX 600", 300_000),
    "evalsha": through_port("-c 50 -P 64 EVALSHA {sha} 1 lock:__rand_int__ token", 150_000),
    "set-unpipelined": through_port("-c 50 -t set -d 8", 40_000),
    "get-unpipelined": through_port("-c 50 -t get", 80_000),
    "tasks": tasks,
}
# This row compares the tasks with `bench` of the same program, on one cluster.
TASKS_TO_BENCH = "tasks-to-bench"
# These run only when they are named.
MORE_ROWS: dict[str, Row] = {
    "disk": native("--clients 3200 --batch-size 1000 --storage disk"),
    "disk-coupled": native("--clients 3200 --batch-size 1000 --storage disk --layout coupled"),
    "disk-one-client": native("--clients 1 --batch-size 1000 --storage disk --layout coupled"),
    "multipaxos": native("--clients 3200 --batch-size 1 --protocol multipaxos"),
    "epaxos": native("--clients 3200 --batch-size 1 --protocol epaxos"),
    "unreplicated": native("--clients 3200 --batch-size 1 --protocol unreplicated"),
    "get": through_port("-c 50 -P 64 -t get", 2_000_000),
}


def spread(ratios: Sequence[float]) -> str:
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})" if ratios else ""


def compare(name: str, old: Side, new: Side, rounds: int, seconds: float) -> None:
    """Prints a row. The side that goes first changes with each pair."""
    pairs: list[tuple[Figures, Figures]] = []
    for turn in range(rounds):
        if turn % 2 == 0:
            pairs.append((old(seconds), new(seconds)))
        else:
            after = new(seconds)
            pairs.append((old(seconds), after))
    sides = list(zip(*pairs, strict=True))
    cells = [
        name,
        " to ".join(f"{statistics.median(run.throughput for run in side):,.0f}" for side in sides),
        spread([after.throughput / before.throughput for before, after in pairs]),
        " to ".join(f"{statistics.median(run.cpu_ns_per_command for run in side):,.0f}" for side in sides),
        spread([before.cpu_ns_per_command / after.cpu_ns_per_command for before, after in pairs]),
        spread([before.p99_ms / after.p99_ms for before, after in pairs if before.p99_ms and after.p99_ms]),
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


def compare_tasks_with_bench(program: str, rounds: int, seconds: float) -> None:
    with in_memory(program) as cluster:
        compare(TASKS_TO_BENCH, lambda time: run_shared_sessions(cluster, time), lambda time: run_tasks(cluster, time), rounds, seconds)


def find_program(name: str) -> str:
    """The absolute path of a built `bpaxos`."""
    path = str(Path(name).absolute())
    try:
        version = subprocess.run([path, "--version"], capture_output=True, check=False, timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SystemExit(f"cannot run {name!r}: {error}") from None
    if not version.startswith(b"bpaxos "):
        raise SystemExit(f"{name!r} is not bpaxos")
    return path


def main(words: Sequence[str] | None = None) -> None:
    every_row = ROWS | MORE_ROWS
    usual = [*ROWS, TASKS_TO_BENCH]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"by default {', '.join(usual)}; there are also {', '.join(MORE_ROWS)}")
    parser.add_argument("--against", default=LAST_RELEASE, metavar="COMMIT", help="by default the last release")
    parser.add_argument("--programs", nargs=2, metavar=("OLD", "NEW"), help="compares two built programs; the same one twice shows the noise")
    parser.add_argument("--rounds", type=int, default=5, help="the pairs of each row, from 1 to 99; by default 5")
    parser.add_argument("--seconds", type=float, default=2, help="about how long each run is, from 0.2 to 60; by default 2")
    arguments = parser.parse_args(words)
    unknown = set(arguments.rows) - {*every_row, TASKS_TO_BENCH}
    if unknown:
        parser.error(f"there is no row {min(unknown)!r}; see --help")
    if not (1 <= arguments.rounds <= 99 and 0.2 <= arguments.seconds <= 60):
        parser.error("--rounds goes from 1 to 99, and --seconds from 0.2 to 60")
    old, new = map(find_program, arguments.programs) if arguments.programs else (build_with_tasks(check_out(arguments.against)), build_with_tasks(ROOT))

    print("| Row | Commands/s, old to new | Ratio of those | CPU ns a command, old to new | Ratio of those | Ratio of p99 |\n|---|---|---|---|---|---|")
    for name in arguments.rows or usual:
        if name == TASKS_TO_BENCH:
            compare_tasks_with_bench(new, arguments.rounds, arguments.seconds)
            continue
        with every_row[name](old) as before, every_row[name](new) as after:
            compare(name, before, after, arguments.rounds, arguments.seconds)


if __name__ == "__main__":
    main()
