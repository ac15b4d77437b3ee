#!/usr/bin/env python3
"""Gives each node a network namespace whose link is shaped both ways, so that links are the limit.

Needs root, iproute2 and iperf3. The load runs in a hub namespace, whose own link is not shaped.
"""

import argparse
import contextlib
import ctypes
import http.client
import json
import os
import re
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import timeline
from harness import ALL_ROLES, Cluster, Json, build, result, running

HUB = f"bpaxos-{os.getpid()}-hub"
VOTERS = [["dependency"]] * 3 + [["acceptor"]] * 3
MULTIPAXOS = [["leader", "proposer", "replica"]] * 2 + [["acceptor"]] * 3


def namespace(node: int) -> str:
    return f"bpaxos-{os.getpid()}-{node}"


def inside(name: str) -> list[str]:
    return ["ip", "netns", "exec", name]


def enter_namespace(name: str) -> None:
    """Moves the calling thread."""
    with open(f"/run/netns/{name}") as handle:
        if ctypes.CDLL(None).setns(handle.fileno(), 0) != 0:
            raise OSError(f"cannot enter the namespace {name}")


def run(command: str) -> None:
    subprocess.run(command.split(), check=True)


@contextlib.contextmanager
def network(rates_mbit: Sequence[int | None], mtu: int) -> Iterator[None]:
    """Node n is 10.0.0.(n+1). A rate of None leaves its link as it is."""
    with contextlib.ExitStack() as stack:
        for name in [HUB, *map(namespace, range(len(rates_mbit)))]:
            run(f"ip netns add {name}")
            stack.callback(run, f"ip netns delete {name}")
        run(f"ip -n {HUB} link add hub mtu {mtu} up type bridge")
        run(f"ip -n {HUB} address add 10.0.0.200/24 dev hub")
        for node, rate in enumerate(rates_mbit):
            name, peer = namespace(node), f"peer name wire mtu {mtu} netns {namespace(node)}"
            run(f"ip -n {HUB} link add port{node} mtu {mtu} master hub up type veth {peer}")
            run(f"ip -n {name} address add 10.0.0.{node + 1}/24 dev wire")
            run(f"ip -n {name} link set wire up")
            for where, device in [(name, "wire"), (HUB, f"port{node}")] if rate else []:
                burst = max(70_000, (rate or 0) * 125)  # a millisecond's worth
                run(f"tc -n {where} qdisc add dev {device} root tbf rate {rate}mbit burst {burst} latency 200ms")
        yield


def link_bytes(node: int) -> tuple[int, int]:
    """What the node's link has carried so far, out and in, with headers."""

    def sent(where: str, device: str) -> int:
        output = subprocess.check_output(f"tc -n {where} -s -j qdisc show dev {device}".split())
        return int(json.loads(output)[0]["bytes"])

    return sent(namespace(node), "wire"), sent(HUB, f"port{node}")


def measure(program: str, roles: Sequence[Sequence[str]], settings: str, flags: str, rate_mbit: int, seconds: int) -> tuple[Json, str]:
    nodes = range(len(roles))
    addresses = [f"10.0.0.{node + 1}:7101" for node in nodes]
    # The baselines do not measure their delays, and queues on a full link outlast the default timeout.
    settings = f'storage = "memory"\ntimeout_ms = 1200\n{settings}'
    with Cluster(program, roles, settings, addresses, [inside(namespace(node)) for node in nodes]) as cluster:
        cluster.await_ready(inside(HUB))
        load = cluster.load(flags, inside(HUB))
        time.sleep(1.2)
        before, start = [link_bytes(node) for node in nodes], time.monotonic()
        time.sleep(seconds - 0.6)
        link, point = fullest_link(before, roles, time.monotonic() - start, rate_mbit), result(load)
        if not point["verified"]:
            raise SystemExit("; ".join(point["problems"]))
        return point, link


def fullest_link(before: Sequence[tuple[int, int]], roles: Sequence[Sequence[str]], seconds: float, rate_mbit: int) -> str:
    """The link that has carried the most since `before`, by the shaper's count."""
    shares = []
    for node, counts in enumerate(before):
        for way, old, new in zip(("out", "in"), counts, link_bytes(node)):
            kind = "every role" if len(roles[node]) == 5 else "+".join(roles[node])
            shares.append(((new - old) * 8 / seconds / rate_mbit / 1e6, f"{kind}, {way}"))
    return "{1} ({0:.0%})".format(*max(shares))


def scaling(program: str, rate_mbit: int, seconds: int) -> None:
    coupled = [["leader", "proposer", "acceptor", "replica"]] * 2 + [["acceptor"]]
    systems = [("multipaxos, coupled", coupled, 'protocol = "multipaxos"'), ("multipaxos, split", MULTIPAXOS, 'protocol = "multipaxos"')]
    systems += [("epaxos", [ALL_ROLES] * 3, 'protocol = "epaxos"'), ("bpaxos, coupled", [ALL_ROLES] * 3, "")]
    for leaders in range(2, 8):
        systems.append((f"bpaxos, {leaders} leaders", [["leader", "proposer"]] * leaders + VOTERS + [["replica"]] * 2, ""))
    flags = f"--workload set --keys 1000 --clients 6400 --batch-size 1000 --warmup 1s --duration {seconds}s"
    base = 0.0
    print(f"Links of {rate_mbit} Mbit/s. Nodes, commands/s, the ratio to MultiPaxos, the fullest link and the bottleneck:")
    for name, roles, settings in systems:
        with network([rate_mbit] * len(roles), mtu=1500):
            point, link = measure(program, roles, settings, flags, rate_mbit, seconds)
        base = base or point["throughput"]
        print(f"{name:19} {len(roles):2} {point['throughput']:9,.0f} {point['throughput'] / base:5.2f}  {link}; {point['bottleneck']}", flush=True)


def growth(program: str, rate_mbit: int, seconds: int, plot: Path) -> None:
    """One load runs throughout, and one replica's count of commands is read four times a second."""
    members = dict(enumerate([["replica"]] * 2 + VOTERS + [["leader", "proposer"]] * 2))
    nodes = range(len(members) + 5)
    addresses, wrappers = [f"10.0.0.{node + 1}:7101" for node in nodes], [inside(namespace(node)) for node in nodes]
    settings, extras = 'storage = "memory"\ntimeout_ms = 1200', ['metrics = "10.0.0.1:9101"', *[""] * len(nodes)]
    with (
        network([rate_mbit] * len(nodes), mtu=1500),
        Cluster(program, list(members.values()), settings, addresses, wrappers, extras) as cluster,
    ):
        cluster.await_ready(inside(HUB))
        flags = f"--workload set --keys 1000 --clients 6400 --batch-size 1000 --warmup 0 --duration {6 * (seconds + 2)}s"
        load = cluster.load(flags, inside(HUB))
        time.sleep(1)
        samples: list[tuple[float, int]] = []
        is_over, stages = threading.Event(), [(time.monotonic(), 2)]

        def sample() -> None:
            enter_namespace(HUB)
            while not is_over.wait(0.25):
                with contextlib.closing(http.client.HTTPConnection("10.0.0.1", 9101, timeout=5)) as port:
                    port.request("GET", "/metrics")
                    count = re.search(rb"^bpaxos_commands_total (\d+)", port.getresponse().read(), re.MULTILINE)
                samples.extend([(time.monotonic(), int(count[1]))] if count else [])

        sampler = threading.Thread(target=sample, daemon=True)
        sampler.start()
        for node in nodes[len(members) :]:
            time.sleep(seconds)
            members[node] = ["leader", "proposer"]
            cluster.change(members, inside(HUB))
            stages.append((time.monotonic(), stages[-1][1] + 1))
        time.sleep(seconds)
        is_over.set()
        sampler.join()
        if load.poll() is not None:
            raise SystemExit("the load ended before the changes did")
        point = result(load)

    def rate(first: tuple[float, int], last: tuple[float, int]) -> float:
        return (last[1] - first[1]) / (last[0] - first[0])

    for start, leaders in stages:
        own = [sample for sample in samples if start <= sample[0] <= start + seconds]
        print(f"{leaders} leaders: {rate(own[0], own[-1]):,.0f} commands/s")
    print(f"longest pause {point['longest_pause_us'] / 1000:.0f} ms, verified {point['verified']}")
    origin, halves = stages[0][0], samples[::2]
    rates = [((first[0] + last[0]) / 2 - origin, rate(first, last)) for first, last in zip(halves, halves[1:])]
    marks = [(start - origin, f"{leaders} leaders") for start, leaders in stages]
    plot.write_text(timeline.draw(f"Commands/s as leaders are added, on links of {rate_mbit} Mbit/s", rates, marks))


def rate_during(process: "subprocess.Popen[bytes]", start_s: float, seconds: float) -> float:
    """The Gbit/s out of node 0's link, over a window that starts `start_s` from now."""
    time.sleep(start_s)
    before, start = link_bytes(0)[0], time.monotonic()
    time.sleep(seconds)
    rate = (link_bytes(0)[0] - before) * 8 / (time.monotonic() - start) / 1e9
    if process.poll() is not None:
        raise SystemExit("the load ended before the window did")
    return rate


def fill(program: str, cases: Sequence[tuple[int, int]], seconds: int) -> None:
    """The load reaches only leader 0. Both rates are read from the shaper, so both count headers."""
    roles = [["leader", "proposer"]] * 2 + VOTERS + [["replica"]] * 2
    for rate, size in cases:
        with network([rate * 1000] + [None] * (len(roles) - 1), mtu=9001):
            quiet = {"stdout": subprocess.DEVNULL}
            with running([*inside(HUB), "iperf3", "-s", "-1", "-B", "10.0.0.200"], **quiet):
                time.sleep(0.5)
                with running([*inside(namespace(0)), "iperf3", "-c", "10.0.0.200", "-t", str(seconds + 3)], **quiet) as client:
                    ceiling = rate_during(client, 1, seconds)
            addresses = [f"10.0.0.{node + 1}:7101" for node in range(len(roles))]
            wrappers = [inside(namespace(node)) for node in range(len(roles))]
            with Cluster(program, roles, 'storage = "memory"', addresses, wrappers) as cluster:
                cluster.await_ready(inside(HUB))
                run(f"ip -n {HUB} route add unreachable 10.0.0.2/32")
                flags = f"--workload set --keys 100000 --value-size {size} --warmup 0 --duration {seconds + 8}s"
                flags += f" --clients {max(3200, 1_600_000 // size)} --sessions 32"
                load = cluster.load(flags, inside(HUB))
                carried = rate_during(load, 7, seconds)
                point = json.loads(load.communicate()[0])
        print(
            f"{rate} Gbit/s, {size} bytes: iperf3 {ceiling:.2f}, bpaxos {carried:.2f} Gbit/s ({carried / ceiling:.0%}), "
            f"{point['throughput']:,.0f} commands/s, verified {point['verified']}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=["scaling", "growth", "fill"])
    parser.add_argument("--mbit", type=int, default=100, help="the rate of every link, for scaling and growth")
    parser.add_argument("--plot", type=Path, default=Path("growth.svg"), help="where growth draws its result")
    parser.add_argument("--seconds", type=int, default=4)
    arguments = parser.parse_args()
    if os.geteuid() != 0:
        parser.error("making network namespaces needs root")
    if arguments.experiment == "scaling":
        scaling(build(), arguments.mbit, arguments.seconds)
    elif arguments.experiment == "growth":
        growth(build(), arguments.mbit, arguments.seconds, arguments.plot)
    else:
        fill(build(), [(5, 128), (5, 1024), (10, 1024)], arguments.seconds)


if __name__ == "__main__":
    main()
