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


def limits(point: Json, roles: list[str], scale: float = 1) -> tuple[float, float]:
    """The commands/s at which a node with `roles` fills its NIC, and its core."""
    costs = [cost for cost in point["roles"] if cost["role"] in roles]
    busiest = max(sum(cost[f"{way}_bytes_per_command"] for cost in costs) for way in ("sent", "received"))
    return NIC_BYTES_PER_S / busiest / scale, 1e9 / costs[0]["cpu_ns_per_command"] / scale


def main() -> None:
    program = build()
    print("| Value | Batch | One leader: NIC, core | Acceptor: NIC, core | Replica: NIC, core | Cluster | First to fill | Leaders |")
    print("|---|---|---|---|---|---|---|---|")
    for size, batch in [(8, 1), (8, 1000), (128, 1000), (1024, 1000), (16384, 1000)]:
        clients = min(3200, (8 << 20) // size)
        point = bench(program, f"--workload set --value-size {size} --clients {clients} --batch-size {batch} --duration 3s")
        leader = limits(point, ["leader", "proposer"])
        # The figures are means over three voters, of which two do all the work.
        others = {role: limits(point, [role], 1.5) for role in ("acceptor", "dependency")}
        others["replica"] = limits(point, ["replica"])
        ends = [(rate, f"{role}'s {part}") for role, rates in others.items() for rate, part in zip(rates, ("NIC", "core"))]
        rate, first = min(ends)
        cells = [", ".join(f"{figure / 1e6:.2f}" for figure in pair) for pair in (leader, others["acceptor"], others["replica"])]
        print(f"| {size} B | {batch} | {' | '.join(cells)} | {rate / 1e6:.2f} | {first} | {max(2, math.ceil(rate / min(leader)))} |")


if __name__ == "__main__":
    main()
