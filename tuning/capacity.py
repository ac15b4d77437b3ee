#!/usr/bin/env python3
"""Projects the capacity of the paper's layout on m5.4xlarge from what `bench` measures here.

It takes each role's CPU time and network bytes for a command, and asks where one core or one NIC of
a machine of its own would run out. Nothing here has run on an m5.4xlarge.
"""

import math
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "benches"))
from harness import Json, bench, build  # noqa: E402

# The sustained rate, less 66 bytes of headers in each frame of 9,015.
NIC_BYTES_PER_S = 5e9 / 8 * 8949 / 9015


# With the cores for interrupts and checkpoints left free.
EXECUTORS = 6
SIZES = [8, 32, 128, 1024, 16384]


def limits(point: Json, roles: list[str], is_shared: bool = False) -> tuple[float, float]:
    """The commands/s at which a node with `roles` fills its NIC, and its core.

    The figures of voters are means. Where all `is_shared`, the busiest counts.
    """
    costs = [cost for cost in point["roles"] if cost["role"] in roles]
    scale = costs[0]["imbalance"] if is_shared else 1
    busiest = max(sum(cost[f"{way}_bytes_per_command"] for cost in costs) for way in ("sent", "received"))
    return NIC_BYTES_PER_S / busiest / scale, 1e9 / costs[0]["cpu_ns_per_command"] / scale


def main() -> None:
    program = build()
    print(f"| Value | One leader: NIC, core | Acceptor: NIC, core | Replica: NIC, 1 executor, {EXECUTORS} | Cluster | First to fill | Leaders |")
    print("|---|---|---|---|---|---|---|")
    for size in SIZES:
        clients = min(25600, (4 << 20) // size)
        flags = f"--workload set --leaders 5 --value-size {size} --clients {clients} --sessions 50 --batch-size 4000 --duration 2s"
        point, apart = bench(program, flags), bench(program, f"{flags} --pin replica=0,executor.0=1")
        leader = limits(point, ["leader", "proposer"])
        others = {role: limits(point, [role], is_shared=True) for role in ("acceptor", "dependency")}
        nic, alone = limits(point, ["replica"])
        # With its executor on another core, the replica's thread has only the work that no executor takes over.
        # Of several executors, the first is that thread, and gets next to no keys.
        own_rate, applying_ns = limits(apart, ["replica"])[1], apart["executor_ns_per_command"]
        others["replica"] = (nic, min(own_rate, (EXECUTORS - 1) * 1e9 / applying_ns) if applying_ns else own_rate)
        ends = [(rate, f"{role}'s {part}") for role, rates in others.items() for rate, part in zip(rates, ("NIC", "core"))]
        rate, first = min(ends)
        groups = (leader, others["acceptor"], (nic, alone, others["replica"][1]))
        cells = [", ".join(f"{figure / 1e6:.2f}" for figure in group) for group in groups]
        print(f"| {size} B | {' | '.join(cells)} | {rate / 1e6:.2f} | {first} | {max(2, math.ceil(rate / min(leader)))} |", flush=True)
    print(f"The busiest acceptor has {next(cost['imbalance'] for cost in point['roles'] if cost['role'] == 'acceptor'):.2f} times the mean.")


if __name__ == "__main__":
    main()
