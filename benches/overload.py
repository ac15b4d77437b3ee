#!/usr/bin/env python3
"""Measures what is left of the rate under far too much load. A share near 1 means a plateau.

Needs redis-benchmark, and 20,000 descriptors for `reads`. Run it with nothing else on the machine.
"""

import argparse
import re
import resource
import subprocess
import time
from collections.abc import Callable, Sequence

from adversity import three_nodes
from commands import Link, fill
from harness import Cluster, bench, build, running

PROTOCOLS = ["bpaxos", "multipaxos", "epaxos", "unreplicated"]
FEW_CLIENTS, MANY_CLIENTS = 3200, 200_000
FEW_CONNECTIONS, MANY_CONNECTIONS = 8, 6000
SET_MEMBERS = 5000
PIPELINE = 1000


def report(name: str, usual: float, loaded: float, remark: str = "") -> None:
    print(f"| {name} | {usual:,.0f} | {loaded:,.0f} | {loaded / usual:.2f} | {remark} |", flush=True)


def clients(program: str, seconds: float) -> None:
    """Unbatched sets from clients that each have a session."""
    for protocol in PROTOCOLS:
        flags = f"--workload set --batch-size 1 --protocol {protocol} --warmup 2s --duration {seconds * 1000:.0f}ms"
        few, many = (bench(program, f"{flags} --clients {count}") for count in (FEW_CLIENTS, MANY_CLIENTS))
        remark = f"{many['resent']:,} resent" if "resent" in many else ""
        report(f"{protocol}, {MANY_CLIENTS:,} clients", few["throughput"], many["throughput"], remark)


def count_events(cluster: Cluster, name: str) -> int:
    nodes = [node["details"] for node in cluster.status()["nodes"] if node["details"]]
    return sum(shard["events"].get(name, 0) for node in nodes for shard in node["shards"])


def loop_reads(port: int, connections: int, seconds: float) -> float:
    """The rate of `SINTERCARD`, from the figures that redis-benchmark prints four times a second."""
    command = ["redis-benchmark", "-p", str(port), "-c", str(connections), "-n", "2000000000", "SINTERCARD", "2", "a", "b"]
    with running(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as load:
        try:
            output = load.communicate(timeout=seconds + 1)[0]
            raise SystemExit(f"redis-benchmark has ended early: {output[-200:].decode()}")
        except subprocess.TimeoutExpired:
            load.kill()
            output = load.communicate()[0]
    return float(re.findall(rb"rps=\S+ \(overall: ([\d.]+)\)", output)[-1])


def reads(program: str, seconds: float) -> None:
    """Connections to one port that each loop a costly read."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with three_nodes(program) as (cluster, ports):
        fill(ports[0], 2 * SET_MEMBERS, lambda number: f"SADD {'ab'[number % 2]} member:{number // 2}")
        few = loop_reads(ports[0], FEW_CONNECTIONS, seconds)
        batched_before = count_events(cluster, "requests")
        many = loop_reads(ports[0], MANY_CONNECTIONS, 3 * seconds)
        with Link(ports[0]) as link:
            recovery_ms = link.time_ms("SINTERCARD 2 a b")
        logged = count_events(cluster, "requests") - batched_before
        remark = f"{logged:,} requests in the log; the next read takes {recovery_ms:,.0f} ms"
        report(f"`SINTERCARD`, {MANY_CONNECTIONS:,} connections", few, many, remark)


def pipeline_sets(link: Link, seconds: float) -> float:
    requests = "".join(f"SET key:{number} value\r\n" for number in range(PIPELINE)).encode()
    replies = b"+OK\r\n" * PIPELINE
    count, start = 0, time.monotonic()
    while time.monotonic() < start + seconds:
        link.socket.sendall(requests)
        if link.replies.read(len(replies)) != replies:
            raise SystemExit("a set has failed")
        count += PIPELINE
    return count / (time.monotonic() - start)


def subscriber(program: str, seconds: float) -> None:
    """One RESP3 connection that pipelines sets, before and after it subscribes."""
    with three_nodes(program) as (_, ports), Link(ports[0]) as link:

        def skip_replies(command: str) -> None:
            link.socket.sendall(f"{command}\r\nPING\r\n".encode())
            while (line := link.replies.readline()) != b"+PONG\r\n":
                if line[:1] in (b"-", b""):
                    raise SystemExit(f"the reply to {command} is {line!r}")

        skip_replies("HELLO 3")
        before = pipeline_sets(link, seconds)
        skip_replies("SUBSCRIBE news")
        report("Sets of a subscriber", before, pipeline_sets(link, seconds))


CASES: dict[str, Callable[[str, float], None]] = {"clients": clients, "reads": reads, "subscriber": subscriber}


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default {', '.join(CASES)}")
    parser.add_argument("--program", help="a built program; by default that of the working tree")
    parser.add_argument("--seconds", type=float, default=3, help="about how long each run is")
    arguments = parser.parse_args(words)
    unknown = set(arguments.cases) - CASES.keys()
    if unknown:
        parser.error(f"there is no case {min(unknown)!r}; see --help")
    if not 1 <= arguments.seconds <= 60:
        parser.error("--seconds goes from 1 to 60")
    program = arguments.program or build()
    print("| Case | Commands/s as usual | Commands/s in this case | Share | Remark |\n|---|---|---|---|---|")
    for name in arguments.cases or CASES:
        CASES[name](program, arguments.seconds)


if __name__ == "__main__":
    main()
