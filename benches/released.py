#!/usr/bin/env python3
"""Sets this program beside the releases: upgrades a cluster of each, or runs `speed.py`."""

import argparse
import contextlib
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import speed
from builds import RELEASES, build_commit
from harness import ALL_ROLES, Cluster, build, result

WINDOW_SECONDS = 12
NEWEST_LEVEL = 2


def require(holds: bool, problem: str) -> None:
    if not holds:
        raise SystemExit(f"FAILED: {problem}")


def run(program: str, *arguments: str | Path) -> str:
    done = subprocess.run([program, *arguments], capture_output=True, text=True, check=False)
    require(done.returncode == 0, f"{program} {arguments}: {done.stderr}")
    return done.stdout.strip()


def eventually(goal: str, is_reached: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not is_reached():
        require(time.monotonic() < deadline, f"still waiting until {goal}")
        time.sleep(0.1)


@contextlib.contextmanager
def checked_load(step: str, cluster: Cluster, old: str, new: str) -> Iterator[None]:
    """Loads the cluster with the released `bench`, which checks every reply and the digests. Beside
    it, each program's client must read what the other's has just written. No command may fail."""
    problems: list[str] = []
    is_over, file, rounds = threading.Event(), cluster.file, 0

    def write_and_read() -> None:
        nonlocal rounds
        try:
            while not is_over.is_set():
                writer, reader = (old, new) if rounds % 2 else (new, old)
                value = f"{step} {rounds}"
                run(writer, "kv", "--cluster", file, "set", "witness", value)
                found = run(reader, "kv", "--cluster", file, "get", "witness")
                require(found == value, f"read {found!r} after {value!r} was acknowledged")
                rounds += 1
        except SystemExit as problem:
            problems.append(str(problem))

    program, cluster.program = cluster.program, old
    load = cluster.load(f"--workload set --keys 20000 --clients 200 --batch-size 100 --warmup 0 --duration {WINDOW_SECONDS}s")
    cluster.program = program
    checker = threading.Thread(target=write_and_read)
    checker.start()
    try:
        time.sleep(1)
        yield
        require(load.poll() is None, f"{step}: it took longer than its load")
    finally:
        is_over.set()
        checker.join()
    point = result(load)
    require(not problems and rounds > 0, f"{step}: {problems}")
    require(point["verified"], f"{step}: {point}")
    pause_ms = point["longest_pause_us"] / 1000
    print(f"{step}: {point['commands']:,} commands, none failed, longest pause {pause_ms:.0f} ms", flush=True)


def restart(cluster: Cluster, node: int, program: str, *, is_killed: bool = False) -> None:
    if not is_killed:
        cluster.nodes[node].terminate()
        require(cluster.nodes[node].wait() == 0, f"node {node} did not stop cleanly")
    cluster.kill(node)
    time.sleep(0.3)
    observer, cluster.program = cluster.program, program
    cluster.start(node)
    cluster.program = observer
    cluster.await_ready()


def restore(program: str, backup: Path, expected: str) -> None:
    """Starts a new cluster of `program` from `backup`."""

    class Restored(Cluster):
        def create(self, node: int, *flags: str) -> None:
            run(program, "restore", *self.flags(node), "--from", backup)
            self.start(node)

    with Restored(program, [ALL_ROLES] * 3) as cluster:
        cluster.await_ready()
        require(run(program, "kv", "--cluster", cluster.file, "get", "kept") == expected, "the backup has lost a key")


def upgrade(old: str, new: str, old_level: int) -> None:
    is_rising = old_level < NEWEST_LEVEL
    with Cluster(old, [ALL_ROLES] * 3) as cluster:
        cluster.await_ready()
        backup, later_backup = cluster.directory / "released.backup", cluster.directory / "later.backup"
        run(old, "kv", "--cluster", cluster.file, "set", "kept", "from the release")
        run(old, "backup", "--cluster", cluster.file, "--output", backup)
        cluster.program = new
        programs = [old] * 3
        for node in range(2):
            with checked_load(f"upgrade node {node}, then kill each node", cluster, old, new):
                programs[node] = new
                restart(cluster, node, new)
                for victim in range(3):
                    restart(cluster, victim, programs[victim], is_killed=True)
            status, waiting = cluster.status(), [f"n{other:02}" for other in range(node + 1, 3) if is_rising]
            require((status["level"], status["level_held_back_by"]) == (old_level, waiting), f"status says {status}")
        with checked_load("take node 0 back to the release, and upgrade it again", cluster, old, new):
            restart(cluster, 0, old)
            restart(cluster, 0, new)
        with checked_load("upgrade the last node, and let the level rise", cluster, old, new):
            restart(cluster, 2, new)
            eventually("the level has risen", lambda: bool(cluster.status()["level"] == NEWEST_LEVEL))
            cluster.await_ready()
            restart(cluster, 1, new, is_killed=True)
        with checked_load("add a leader with the released `reconfigure`", cluster, old, new):
            before, cluster.file = cluster.file, cluster.describe({0: ["leader", *ALL_ROLES], 1: ALL_ROLES, 2: ALL_ROLES})
            run(old, "reconfigure", "--cluster", before, "--to", cluster.file)
        require(cluster.status()["level"] == NEWEST_LEVEL, "the released `reconfigure` has lowered the level")
        run(old, "status", "--cluster", cluster.file)
        run(old, "backup", "--cluster", cluster.file, "--output", later_backup)
        require(run(old, "kv", "--cluster", cluster.file, "get", "kept") == "from the release", "a key is lost")

        cluster.kill(0)
        if is_rising:
            refusal = subprocess.run([old, "node", *cluster.flags(0)], capture_output=True, text=True, timeout=60, check=False)
            require(refusal.returncode == 1 and f"format {NEWEST_LEVEL}" in refusal.stderr, f"the release says {refusal.stderr!r}")
            print("the release refuses an upgraded directory")
        for file in (backup, later_backup):
            restore(new, file, "from the release")
        print("both backups that the release has made are restored")


def upgrade_in_memory(old: str, new: str) -> None:
    """The leader has no directory, and has to find out at which level the cluster is."""
    with Cluster(old, [ALL_ROLES] * 3 + [["leader", "proposer"]], 'storage = "memory"') as cluster:
        cluster.await_ready()
        cluster.program = new
        with checked_load("in memory, upgrade a leader and then each voter", cluster, old, new):
            restart(cluster, 3, new)
            for node in range(3):
                cluster.kill(node)
                cluster.start(node, "--join")
                run(new, "reconfigure", "--cluster", cluster.file, "--to", cluster.file)
            eventually("the level has risen", lambda: bool(cluster.status()["level"] == NEWEST_LEVEL))
            cluster.await_ready()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["upgrade", "speed"])
    parser.add_argument("rest", nargs=argparse.REMAINDER, help="for upgrade, the commits of some releases; for speed, see speed.py --help")
    arguments = parser.parse_args()
    if arguments.job == "speed":
        speed.main(arguments.rest)
        return
    if not set(arguments.rest) <= set(RELEASES.values()):
        parser.error(f"the releases are {', '.join(RELEASES.values())}")
    new = build()
    for level, commit in RELEASES.items():
        if commit in (arguments.rest or RELEASES.values()):
            old = build_commit(commit)
            upgrade(old, new, level)
            upgrade_in_memory(old, new)
            print(f"The upgrade from {commit} works.")


if __name__ == "__main__":
    main()
