#!/usr/bin/env python3
"""Measures three durable nodes over time, through failures and through changes of members. Each node runs every role."""

import argparse
import contextlib
import os
import signal
import time
from pathlib import Path

from harness import ALL_ROLES, FULL_LOAD, Cluster, build, result

MIB = 1 << 20


def usage_mib(cluster: Cluster, node: int) -> tuple[float, float]:
    """The node's resident memory and the size of its directory."""
    pages = int(Path(f"/proc/{cluster.nodes[node].pid}/statm").read_text().split()[1])
    stored = 0
    for file in cluster.data(node).iterdir():
        with contextlib.suppress(FileNotFoundError):
            stored += file.stat().st_size
    return pages * os.sysconf("SC_PAGE_SIZE") / MIB, stored / MIB


def soak(program: str, minutes: int) -> None:
    with Cluster(program, [ALL_ROLES] * 3) as cluster:
        cluster.await_ready()
        load = cluster.load(f"{FULL_LOAD} --warmup 0 --duration {minutes}m")
        for minute in range(1, minutes + 1):
            samples, end = [], time.monotonic() + 60
            while time.monotonic() < end:
                samples += [usage_mib(cluster, node) for node in range(3)]
                time.sleep(0.1)
            memory, disk = map(max, zip(*samples))
            print(f"minute {minute}: peak of any node {memory:.0f} MiB memory, {disk:.0f} MiB disk", flush=True)
        point = result(load)
        print(f"{point['throughput']:,.0f} commands/s, {point['recoveries']} recoveries, verified {point['verified']}")
        # Bucket n of the histogram counts the syncs of up to 2^n microseconds.
        shards = [shard for node in cluster.status()["nodes"] for shard in node["details"]["shards"]]
        slow = sum(sum(shard["sync_us"]["counts"][17:]) for shard in shards)
        print(f"longest pause {point['longest_pause_us'] / 1000:.0f} ms, {slow} syncs took over 65 ms")


def failures(program: str) -> None:
    """SIGKILL closes a node's connections. SIGSTOP leaves them silent, as a power cut does."""
    for fault in (signal.SIGKILL, signal.SIGSTOP):
        for node in range(3):
            with Cluster(program, [ALL_ROLES] * 3) as cluster:
                cluster.await_ready()
                load = cluster.load(f"{FULL_LOAD} --warmup 1s --duration 4s")
                time.sleep(2)
                cluster.nodes[node].send_signal(fault)
                time.sleep(1.5)
                if fault == signal.SIGKILL:
                    cluster.start(node)
                cluster.nodes[node].send_signal(signal.SIGCONT)
                point = result(load)
                if not point["verified"]:
                    raise SystemExit(f"{fault.name} of node {node}: {'; '.join(point['problems'])}")
                pause, slowest = point["longest_pause_us"] / 1000, point["latency_us"]["max"] / 1000
                print(f"{fault.name} of node {node}: pause {pause:.0f} ms, slowest command {slowest:.0f} ms", flush=True)


def large_state(program: str, keys: int, seconds: int) -> None:
    with Cluster(program, [ALL_ROLES] * 3) as cluster:
        cluster.await_ready()
        flags = f"--workload set --keys {keys} --clients 3200 --batch-size 1000 --duration {seconds}s"
        point = result(cluster.load(flags))
        pause, slowest = point["longest_pause_us"] / 1000, point["latency_us"]["max"] / 1000
        print(
            f"{keys:,} keys: {point['throughput']:,.0f} commands/s, {point['checkpoints']} checkpoints, "
            f"longest pause {pause:.0f} ms, slowest command {slowest:.0f} ms, verified {point['verified']}"
        )
        for nodes in ([0], [0, 1, 2]):
            for node in nodes:
                cluster.kill(node)
            start = time.monotonic()
            for node in nodes:
                cluster.start(node)
            cluster.await_ready()
            print(f"  restart of {len(nodes)} of 3 nodes: {time.monotonic() - start:.1f} s", flush=True)


def changes(program: str, keys: int, seconds: int) -> None:
    """Each change starts a second into a window of its own."""
    three = {node: ALL_ROLES for node in range(3)}
    cases = {
        "no change": three,
        "add a leader": {**three, 3: ["leader", "proposer"]},
        "replace one node": {node: ALL_ROLES for node in (0, 1, 3)},
        "replace all three": {node: ALL_ROLES for node in (3, 4, 5)},
    }
    for name, members in cases.items():
        with Cluster(program, [ALL_ROLES] * 3) as cluster:
            cluster.await_ready()
            start = int(time.time()) + 4 + keys // 300_000
            flags = f"--workload set --keys {keys} --clients 3200 --batch-size 1000 --warmup 0"
            load = cluster.load(f"{flags} --duration {seconds}s --start-at {start}")
            time.sleep(start + 1 - time.time())
            cluster.change(members)
            took = time.time() - start - 1
            if took + 1 >= seconds:
                raise SystemExit("the change outlasted the load; give more --seconds")
            point = result(load)
            pause, slowest = point["longest_pause_us"] / 1000, point["latency_us"]["max"] / 1000
            print(
                f"{name}: took {took:.1f} s, pause {pause:.0f} ms, slowest command {slowest:.0f} ms, "
                f"{point['throughput']:,.0f} commands/s, verified {point['verified']}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("soak", help="memory and disk at full load").add_argument("--minutes", type=int, default=10)
    commands.add_parser("failures", help="the pause when one node fails")
    large = commands.add_parser("large", help="pauses and restart time with a large state")
    large.add_argument("--keys", type=int, default=10_000_000)
    large.add_argument("--seconds", type=int, default=30)
    change = commands.add_parser("changes", help="the pause when the members change")
    change.add_argument("--keys", type=int, default=1_000_000)
    change.add_argument("--seconds", type=int, default=10)
    arguments = parser.parse_args()
    if arguments.command == "soak":
        soak(build(), arguments.minutes)
    elif arguments.command == "failures":
        failures(build())
    elif arguments.command == "changes":
        changes(build(), arguments.keys, arguments.seconds)
    else:
        large_state(build(), arguments.keys, arguments.seconds)


if __name__ == "__main__":
    main()
