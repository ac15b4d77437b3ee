#!/usr/bin/env python3
"""Measures bpaxos and one unreplicated redis-server in turn, and prints the ratios.

Needs redis-server and redis-benchmark. Run it with nothing else on the machine.
"""

import argparse
import contextlib
import csv
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass

from harness import ALL_ROLES, FULL_LOAD, Cluster, bench, build, free_port, running

SET = "--workload set --keys 100000"
PIPELINED = "-t set -d 8 -r 100000 -c 50 -P 64"


@dataclass(frozen=True)
class Figures:
    throughput: float
    p50_ms: float
    p99_ms: float


def redis_benchmark(port: int, flags: str) -> Figures:
    command = ["redis-benchmark", "-p", str(port), "--csv", *flags.split()]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    row = next(csv.DictReader(output.splitlines()))
    return Figures(float(row["rps"]), float(row["p50_latency_ms"]), float(row["p99_latency_ms"]))


def redis(flags: str, is_durable: bool = False) -> Figures:
    with contextlib.ExitStack() as stack:
        port, directory = free_port(stack), stack.enter_context(tempfile.TemporaryDirectory())
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--dir", directory, "--save", ""]
        command += ["--appendonly", "yes", "--appendfsync", "always"] if is_durable else []
        stack.enter_context(running(command, stdout=subprocess.DEVNULL))
        time.sleep(0.5)
        redis_benchmark(port, f"{PIPELINED} -n 500000")
        return redis_benchmark(port, flags)


def three_nodes(program: str, settings: str, measure: Callable[[Cluster, int], Figures]) -> Figures:
    """Measures three nodes with every role. `measure` also gets the first one's Redis port."""
    with contextlib.ExitStack() as stack:
        port = free_port(stack)
        cluster = stack.enter_context(Cluster(program, [ALL_ROLES] * 3, settings, extras=[f'redis = "127.0.0.1:{port}"', "", ""]))
        cluster.await_ready()
        return measure(cluster, port)


def cases(program: str, seconds: int) -> dict[str, tuple[str, Callable[[], Figures]]]:
    """Each case, with the one that it is compared with."""

    def bpaxos(flags: str) -> Callable[[], Figures]:
        def run() -> Figures:
            point = bench(program, f"{flags} --duration {seconds}s")
            latency = point["latency_us"]
            return Figures(point["throughput"], latency["p50"] / 1000, latency["p99"] / 1000)

        return run

    def through_port(_: Cluster, port: int) -> Figures:
        redis_benchmark(port, f"{PIPELINED} -n 500000")
        return redis_benchmark(port, f"{PIPELINED} -n {seconds * 500_000}")

    def native(cluster: Cluster, _: int) -> Figures:
        return bpaxos(f"{FULL_LOAD} --cluster {cluster.file}")()

    # A batch of over 192 keys conflicts with everything, whichever they are.
    listed = "--workload set --clients 3200 --batch-size 100"
    unbatched = f"{SET} --clients 3200 --batch-size 1"
    return {
        "redis": ("", lambda: redis(f"{PIPELINED} -n {seconds * 1_000_000}")),
        "batched": ("redis", bpaxos(FULL_LOAD)),
        "peak": ("redis", bpaxos(f"{SET} --clients 25600 --sessions 50 --batch-size 6400")),
        "unbatched": ("redis", bpaxos(unbatched)),
        "ten-times-the-clients": ("batched", bpaxos(f"{SET} --clients 32000 --batch-size 1000")),
        "batched-epoll": ("batched", bpaxos(f"{FULL_LOAD} --io epoll")),
        "unbatched-epoll": ("unbatched", bpaxos(f"{unbatched} --io epoll")),
        "redis-fsync": ("", lambda: redis(f"{PIPELINED} -n {seconds * 500_000}", is_durable=True)),
        "disk": ("redis-fsync", bpaxos(f"{FULL_LOAD} --storage disk")),
        "redis-port": ("redis-fsync", lambda: three_nodes(program, 'storage = "disk"', through_port)),
        "plain": ("", lambda: three_nodes(program, 'storage = "memory"', native)),
        "tls": ("plain", lambda: three_nodes(program, 'storage = "memory"\ntls_directory = "certs"', native)),
        "redis-one-client": ("", lambda: redis(f"-t set -d 8 -r 100000 -c 1 -n {seconds * 20_000}")),
        "one-client": ("redis-one-client", bpaxos(f"{SET} --clients 1 --batch-size 1000 --layout coupled")),
        "many-keys": ("", bpaxos(f"{listed} --keys 100000")),
        "one-key": ("many-keys", bpaxos(f"{listed} --keys 1")),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["batched"], help="names of cases, or all")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=3)
    arguments = parser.parse_args()
    known = cases(build(), arguments.seconds)
    asked = set(known if arguments.cases == ["all"] else arguments.cases)
    if not asked <= set(known) or min(arguments.rounds, arguments.seconds) < 1:
        parser.error(f"the cases are {', '.join(known)}; rounds and seconds start at 1")
    names = [name for name in known if name in asked or name in {known[other][0] for other in asked}]
    rounds = [{name: known[name][1]() for name in names} for _ in range(arguments.rounds)]

    print(f"Medians of {len(rounds)} rounds. Each ratio is taken within a round.")
    print(f"{'case':22} {'commands/s':>11} {'p50 ms':>7} {'p99 ms':>7}  ratios")
    for name in names:
        fields = ("throughput", "p50_ms", "p99_ms")
        throughput, p50, p99 = (statistics.median(getattr(one[name], field) for one in rounds) for field in fields)
        line = f"{name:22} {throughput:11,.0f} {p50:7.3f} {p99:7.3f}"
        if (base := known[name][0]) in names:
            ratios = [[getattr(one[name], field) / getattr(one[base], field) for one in rounds] for field in fields]
            speed, median, tail = map(statistics.median, ratios)
            line += f"  {speed:.2f} ({min(ratios[0]):.2f} to {max(ratios[0]):.2f}) times {base}"
            line += f"; p50 {median:.2f}, p99 {tail:.2f}"
        print(line)


if __name__ == "__main__":
    main()
