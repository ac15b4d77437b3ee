#!/usr/bin/env python3
"""Measures ordinary Redis clients, one on each of three durable nodes with default settings, while
something is wrong: distance, a slow disk, a bad network, a scan, or a node that fails.

`disk` needs strace. `network` needs root, iproute2 and nftables, and makes its own namespaces.
"""

import argparse
import asyncio
import contextlib
import itertools
import signal
import socket
import statistics
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from against_redis import redis_benchmark
from harness import ALL_ROLES, Cluster, build, free_port
from links import HUB, enter_namespace, inside, namespace, network

NODES = range(3)

# A command for a client's node and the count of its commands so far.
Workload = Callable[[int, int], str]


def sets(node: int, count: int) -> str:
    return f"SET {node}:{count % 1000} value"


def gets(node: int, count: int) -> str:
    return f"GET {node}:{count % 1000}"


def hot_key(_node: int, _count: int) -> str:
    return "INCR hot"


@dataclass
class Record:
    """What one client saw in the timed window."""

    latencies_ms: list[float] = field(default_factory=list)
    errors: int = 0


def run_client(port: int, command: Callable[[int], str], start: float, end: float) -> Record:
    """One command at a time. One that has no reply a second after the end counts with that time."""
    record = Record()
    with socket.create_connection(("127.0.0.1", port)) as link, link.makefile("rb") as replies:

        def read() -> bytes:
            line = replies.readline()
            if not line:
                raise ConnectionError
            for _ in range(int(line[1:]) if line[:1] == b"*" else 0):
                read()
            if line[:1] == b"$" and line[1:2] != b"-":
                replies.readline()
            return line

        link.settimeout(end + 1 - time.monotonic())
        for count in itertools.count():
            if (sent := time.monotonic()) >= end:
                break
            try:
                link.sendall(f"{command(count)}\r\n".encode())
                record.errors += read().startswith(b"-")
            except OSError:
                record.errors, end = record.errors + 1, 0
            if time.monotonic() >= start:
                record.latencies_ms.append((time.monotonic() - sent) * 1000)
    return record


def load(
    ports: dict[int, int],
    workload: Workload,
    seconds: float,
    warmup: float = 1,
    in_namespaces: bool = False,
) -> dict[int, Record]:
    """`ports` has that of each node that gets a client."""
    start = time.monotonic() + warmup

    def client(node: int) -> Record:
        if in_namespaces:
            enter_namespace(namespace(node))
        return run_client(ports[node], lambda count: workload(node, count), start, start + seconds)

    with ThreadPoolExecutor(len(ports)) as pool:
        return dict(zip(ports, pool.map(client, ports), strict=True))


def latencies_ms(records: dict[int, Record], left_out: int | None = None) -> list[float]:
    return sorted(ms for node, record in records.items() if node != left_out for ms in record.latencies_ms)


def errors(records: dict[int, Record], left_out: int | None = None) -> int:
    return sum(record.errors for node, record in records.items() if node != left_out)


@contextlib.contextmanager
def three_nodes(
    program: str,
    addresses: Sequence[str] = (),
    wrappers: Sequence[Sequence[str]] = (),
    status_wrapper: Sequence[str] = (),
) -> Iterator[tuple[Cluster, dict[int, int]]]:
    with contextlib.ExitStack() as stack:
        ports = {node: free_port(stack) for node in NODES}
        extras = [f'redis = "127.0.0.1:{port}"' for port in ports.values()]
        cluster = Cluster(program, [ALL_ROLES] * 3, addresses=addresses, wrappers=wrappers, extras=extras)
        stack.enter_context(cluster).await_ready(status_wrapper)
        yield cluster, ports


@contextlib.contextmanager
def delaying_proxies(routes: dict[int, int], delay_s: float) -> Iterator[None]:
    """Forwards each port of `routes` to its value, and delays every byte both ways."""
    loop = asyncio.new_event_loop()

    async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError):
            while chunk := await reader.read(1 << 16):
                loop.call_later(delay_s, writer.write, chunk)
        loop.call_later(delay_s, writer.close)

    async def listen(port: int, target: int) -> asyncio.Server:
        async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with contextlib.suppress(OSError):
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", target)
                await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))
            loop.call_later(delay_s, writer.close)

        return await asyncio.start_server(serve, "127.0.0.1", port, reuse_address=True)

    loop.set_exception_handler(lambda _loop, _context: None)
    servers = [loop.run_until_complete(listen(*route)) for route in routes.items()]
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield
    finally:
        for server in servers:
            loop.call_soon_threadsafe(server.close)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()


def distance(program: str, seconds: int) -> None:
    print("Median and slowest command, in round trips between two nodes:")
    for round_trip_ms in (20, 80, 150):
        with contextlib.ExitStack() as stack:
            routes = {free_port(stack): free_port(stack) for _ in NODES}
            stack.enter_context(delaying_proxies(routes, round_trip_ms / 2000))
            wrappers = [["sh", "-c", f'exec "$@" --listen 127.0.0.1:{port}', "sh"] for port in routes.values()]
            addresses = [f"127.0.0.1:{port}" for port in routes]
            _, ports = stack.enter_context(three_nodes(program, addresses, wrappers))
            line = f"{round_trip_ms:4} ms:"
            for workload in (sets, gets, hot_key):
                records = load(ports, workload, seconds)
                trips = [ms / round_trip_ms for ms in latencies_ms(records)]
                line += f"  {workload.__name__} {statistics.median(trips):.2f}, {trips[-1]:.1f}, {errors(records)} errors;"
            print(line, flush=True)


def disk(program: str, seconds: int) -> None:
    slow = ["strace", "-f", "-D", "--seccomp-bpf", "-qq", "-o", "/dev/null", "-e", "trace=fdatasync"]
    slow += ["-e", "inject=fdatasync:delay_exit=15000"]
    for late in NODES:
        medians = []
        for wrapper in ([], slow):
            with three_nodes(program, wrappers=[wrapper if node == late else [] for node in NODES]) as (_, ports):
                records = load(ports, sets, seconds)
                medians.append(statistics.median(latencies_ms(records, late)))
        own = statistics.median(records[late].latencies_ms)
        print(
            f"node {late} syncs 15 ms late: the others' median is {medians[1]:.2f} ms, "
            f"{medians[1] / medians[0]:.2f} times the calm one; its own {own:.2f} ms; {errors(records)} errors",
            flush=True,
        )


# nftables rules for what comes in on the bad node's link and for what goes out, with `{next}` a peer.
BAD_NETWORKS = {
    "loses 10%": ("numgen random mod 10 0 drop",) * 2,
    "loses 10% of what it sends": ("accept", "numgen random mod 10 0 drop"),
    "loses 2%": ("numgen random mod 50 0 drop",) * 2,
    "loses 40%": ("numgen random mod 5 < 2 drop",) * 2,
    "receives nothing": ("drop", "accept"),
    "loses all over 200 bytes": ("meta length > 200 drop",) * 2,
    "does not reach one peer": ("ip saddr {next} drop", "ip daddr {next} drop"),
}


def add_rule(wrapper: Sequence[str], family: str, chain: str) -> None:
    table = f"table {family} bad {{\nchain bad {{ {chain}; }}\n}}"
    subprocess.run([*wrapper, "nft", "-f", "-"], input=table, text=True, check=True)


def bad_network(program: str, seconds: int) -> None:
    def rate(bad: int, rules: tuple[str, ...] | None) -> tuple[float, int]:
        addresses, wrappers = [f"10.0.0.{node + 1}:7101" for node in NODES], [inside(namespace(node)) for node in NODES]
        with network([None] * 3, mtu=1500):
            for wrapper in wrappers:
                subprocess.run([*wrapper, "ip", "link", "set", "lo", "up"], check=True)
            with three_nodes(program, addresses, wrappers, inside(HUB)) as (cluster, ports):
                load(ports, sets, 0.1, 0.2, in_namespaces=True)
                if rules is None:
                    cluster.kill(bad)
                    del ports[bad]
                else:
                    incoming, outgoing = (rule.format(next=f"10.0.0.{(bad + 1) % 3 + 1}") for rule in rules)
                    hook = 'type filter hook input priority 0; iifname "wire"'
                    add_rule(wrappers[bad], "inet", f"{hook} {incoming}")
                    add_rule(inside(HUB), "netdev", f'type filter hook ingress device "port{bad}" priority 0; {outgoing}')
                records = load(ports, sets, seconds, in_namespaces=True)
                return len(latencies_ms(records)) / seconds, errors(records, bad)

    print("Sets a second of all clients, as a share of those with that node dead, for each node in turn:")
    for name, rules in BAD_NETWORKS.items():
        pairs = [(rate(bad, None), rate(bad, rules)) for bad in NODES]
        shares = ", ".join(f"{own / base:.0%}" for (base, _), (own, _) in pairs)
        print(f"{name}: {shares}; the others had {sum(failed for _, (_, failed) in pairs)} errors", flush=True)


def scan(program: str, seconds: int) -> None:
    def beside_scan(workload: Workload) -> Workload:
        return lambda node, count: workload(node % 3, count) if node < 3 else "SCAN 0 MATCH no* COUNT 10"

    with three_nodes(program) as (_, ports):
        redis_benchmark(ports[0], "-t set -d 8 -r 1000000000 -c 50 -P 64 -n 2002000")
        for workload in (sets, gets):
            calm = latencies_ms(load(ports, workload, seconds))
            records = load(ports | {3: ports[0]}, beside_scan(workload), seconds)
            others = latencies_ms(records, 3)
            print(
                f"{workload.__name__}: p99 {others[len(others) * 99 // 100]:.2f} ms beside "
                f"{len(records[3].latencies_ms) / seconds:.0f} scans a second, "
                f"{calm[len(calm) * 99 // 100]:.2f} ms without; {errors(records)} errors",
                flush=True,
            )


def idle_reads(program: str, seconds: int) -> None:
    def written(cluster: Cluster) -> list[int]:
        files = (Path(f"/proc/{process.pid}/io").read_text() for process in cluster.nodes.values())
        return [int(dict(line.split(": ") for line in text.splitlines())["write_bytes"]) for text in files]

    def slow_gets(node: int, count: int) -> str:
        time.sleep(1)
        return f"GET key:{node * 1000 + count:012}"

    with three_nodes(program) as (cluster, ports):
        redis_benchmark(ports[0], "-t set -d 1000 -r 20000 -c 50 -P 16 -n 100000")
        # The last of those sets is in a checkpoint by then.
        time.sleep(25)
        before = written(cluster)
        records = load(ports, slow_gets, 6 * seconds, warmup=0)
        grown = [after - before for after, before in zip(written(cluster), before, strict=True)]
        print(f"{len(latencies_ms(records))} GETs in {6 * seconds} s, {errors(records)} errors; bytes written by each node: {grown}")


def failures(program: str, _seconds: int) -> None:
    print("The others' slowest command in ms, for each node that fails:")
    for fault, workload in itertools.product((signal.SIGKILL, signal.SIGSTOP), (sets, gets, hot_key)):
        slowest, failed = [], 0
        for victim in NODES:
            with three_nodes(program) as (cluster, ports):
                timer = threading.Timer(0.8, cluster.nodes[victim].send_signal, [fault])
                timer.start()
                records = load(ports, workload, 0.7, warmup=0.7)
                slowest.append(f"{latencies_ms(records, victim)[-1]:.0f}")
                failed += errors(records, victim)
        print(f"{fault.name}, {workload.__name__}: {', '.join(slowest)}; {failed} errors", flush=True)


CASES = {"distance": distance, "disk": disk, "network": bad_network, "scan": scan, "idle": idle_reads, "failures": failures}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--seconds", type=int, default=5, choices=range(1, 61), metavar="1..60")
    arguments = parser.parse_args()
    program = build()
    for case in arguments.cases:
        CASES[case](program, arguments.seconds)


if __name__ == "__main__":
    main()
