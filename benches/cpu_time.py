"""Reads the CPU time of processes from outside, so that programs of any version are measured alike."""

import bisect
import contextlib
import os
import subprocess
import time
from collections.abc import Iterable
from pathlib import Path

SAMPLE_EVERY_S = 0.05
# New processes are looked for only at first, as that costs more than a sample.
SEARCH_FOR_S = 0.5


def cpu_ns(pid: int) -> int:
    """The time of all threads of a process. Linux numbers such a clock as `clock_getcpuclockid` does."""
    return time.clock_gettime_ns(~pid << 3 | 2)


def children_of(parent: int) -> set[int]:
    children = set()
    for name in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError):
            fields = Path(f"/proc/{name}/stat").read_text().rpartition(")")[2].split()
            if int(fields[1]) == parent:
                children.add(int(name))
    return children


class Timeline:
    """The CPU time of a process, its children and some `others`, sampled until that process ends."""

    def __init__(self, process: "subprocess.Popen[bytes]", others: Iterable[int] = ()) -> None:
        self.times: list[float] = []
        self.totals: list[int] = []
        latest = dict.fromkeys([process.pid, *others], 0)
        started = time.time()
        while process.poll() is None:
            if time.time() < started + SEARCH_FOR_S:
                latest = dict.fromkeys(children_of(process.pid), 0) | latest
            for pid in latest:
                with contextlib.suppress(OSError):
                    latest[pid] = cpu_ns(pid)
            self.times.append(time.time())
            self.totals.append(sum(latest.values()))
            time.sleep(SAMPLE_EVERY_S)

    def at(self, moment: float) -> float:
        """The total at a time in seconds since 1970, on the line through the nearest two samples."""
        later = min(max(bisect.bisect(self.times, moment), 1), len(self.times) - 1)
        share = (moment - self.times[later - 1]) / (self.times[later] - self.times[later - 1])
        return self.totals[later - 1] + share * (self.totals[later] - self.totals[later - 1])
