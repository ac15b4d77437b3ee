"""Each application, used as its own manual says. A function gets a port, a scratch directory and a time to
keep working for. It returns what it has counted, and raises if the application has broken its promise."""

import contextlib
import itertools
import os
import re
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jobs
import limits
import rq
from django.core.cache.backends.redis import RedisCache

import redis

HERE = Path(__file__).resolve().parent
PROGRAMS = Path(sys.executable).parent
PATIENCE_S = 60


def require(holds: bool, problem: str) -> None:
    if not holds:
        raise RuntimeError(problem)


def acknowledged(seconds: float, attempt: Callable[[int], object]) -> list[int]:
    """The numbers for which `attempt` has returned. One whose connection broke may or may not count."""
    end, numbers = time.monotonic() + seconds, []
    for number in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count()):
        with contextlib.suppress(redis.RedisError):
            attempt(number)
            numbers.append(number)
    require(len(numbers) > 0, "nothing was acknowledged")
    return numbers


def django_cache(port: int, _scratch: Path, seconds: float) -> str:
    cache = RedisCache(f"redis://127.0.0.1:{port}/1", {})
    numbers = acknowledged(seconds, lambda number: cache.set(f"page{number}", {"number": number}, 600))
    pages = cache.get_many([f"page{number}" for number in numbers])
    require([page["number"] for page in pages.values()] == numbers, "an entry was lost")
    cache.set_many({"brief": 1, "count": 1}, 1)
    require(not cache.add("brief", 2) and cache.incr("count") == 2 and cache.touch("count", None), "a wrong reply")
    time.sleep(1.1)
    require(cache.get_many(["brief", "count"]) == {"count": 2}, "the timeout did not hold")
    return f"{len(numbers)} entries, none lost"


def lock(port: int, _scratch: Path, seconds: float) -> str:
    holder, overlaps = threading.Lock(), []

    def hold(client: redis.Redis) -> None:
        with client.lock("lock", timeout=1, sleep=0.002, blocking_timeout=PATIENCE_S) as held:
            if holder.acquire(blocking=False):
                time.sleep(0.002)
                holder.release()
            else:
                overlaps.append(held)
            held.extend(0.1)

    def contend(_: int) -> int:
        client = redis.Redis("127.0.0.1", port)
        return len(acknowledged(seconds, lambda _: hold(client)))

    with ThreadPoolExecutor(4) as pool:
        count = sum(pool.map(contend, range(4)))
    require(not overlaps, f"{len(overlaps)} times the lock had two holders")
    return f"{count} holds, never two at once"


def rate_limits(port: int, _scratch: Path, seconds: float) -> str:
    storage, strategies = limits.storage.storage_from_string(f"redis://127.0.0.1:{port}"), limits.strategies
    kinds = (strategies.FixedWindowRateLimiter, strategies.MovingWindowRateLimiter, strategies.SlidingWindowCounterRateLimiter)
    limiters, limit, passed = [kind(storage) for kind in kinds], limits.parse("50/day"), [0, 0, 0]

    def hit(number: int) -> None:
        passed[number % 3] += limiters[number % 3].hit(limit, f"user{number % 3}")

    count = len(acknowledged(seconds, hit))
    require(all(40 < own <= 50 for own in passed), f"{passed} hits passed a limit of 50")
    return f"{count} hits, {passed} passed a limit of 50"


@contextlib.contextmanager
def worker(command: Sequence[str], port: int, scratch: Path) -> Iterator[Callable[[list[int]], str]]:
    """Gives a function that waits until the worker has run some jobs."""
    done = scratch / "done"
    done.touch()
    variables = {"REDIS_URL": f"redis://127.0.0.1:{port}", "DONE_FILE": str(done), "PYTHONPATH": str(HERE), "C_FORCE_ROOT": "1"}

    def await_jobs(numbers: list[int]) -> str:
        end = time.monotonic() + PATIENCE_S
        while lost := set(numbers) - set(map(int, done.read_text().split())):
            require(time.monotonic() < end, f"{len(lost)} jobs were lost: {(scratch / 'log').read_text()[-2000:]}")
            time.sleep(0.1)
        return f"{len(numbers)} jobs, 0 lost"

    with (scratch / "log").open("w") as log:
        process = subprocess.Popen([PROGRAMS / command[0], *command[1:]], env=os.environ | variables, cwd=scratch, stdout=log, stderr=log)
    try:
        yield await_jobs
    finally:
        process.kill()
        process.wait()


def celery(port: int, scratch: Path, seconds: float) -> str:
    app = jobs.make_app(f"redis://127.0.0.1:{port}")

    def send(number: int) -> None:
        app.send_task("note", [number], ignore_result=True)
        time.sleep(0.005)

    with worker(["celery", "-A", "jobs", "worker", "--pool", "solo"], port, scratch) as await_jobs:
        require(app.send_task("note", [-21]).get(PATIENCE_S) == -42, "the result did not come back")
        return await_jobs(acknowledged(seconds, send))


def redis_queue(port: int, scratch: Path, seconds: float) -> str:
    queue = rq.Queue(connection=redis.Redis("127.0.0.1", port))

    def send(number: int) -> None:
        queue.enqueue("jobs.note", number)
        time.sleep(0.01)

    with worker(["rq", "worker", "--url", f"redis://127.0.0.1:{port}", "--worker-class", "rq.SimpleWorker"], port, scratch) as await_jobs:
        result = queue.enqueue("jobs.note", -21).latest_result(timeout=PATIENCE_S)
        require(result is not None and result.return_value == -42, "the result did not come back")
        return await_jobs(acknowledged(seconds, send))


def output(command: Sequence[str | Path]) -> str:
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=5 * PATIENCE_S, check=False)
    require(done.returncode == 0, done.stdout[-2000:])
    return done.stdout


def bullmq(port: int, _scratch: Path, seconds: float) -> str:
    return output(["node", HERE / "bullmq.mjs", str(port), str(seconds)]).splitlines()[-1]


def juicefs(port: int, scratch: Path, seconds: float) -> str:
    program, url = [str(PROGRAMS / "juicefs"), "--no-agent"], f"redis://127.0.0.1:{port}/2"
    output([*program, "format", "--storage", "file", "--bucket", f"{scratch}/objects/", url, "test"])
    flags = ["--no-usage-report"] if "--no-usage-report" in output([*program, "mdtest", "--help"]) else []
    flags += ["--threads", "8", "--dirs", "3", "--depth", "2", "--files", "20"]
    logs = []
    acknowledged(seconds, lambda number: logs.append(output([*program, "mdtest", *flags, url, f"/run{number}"])))
    report = output([*program, "fsck", url]) + output([*program, "fsck", "--path", "/", "--recursive", url])
    require(not re.search("<ERROR>|<FATAL>|should be|lost|is missing", report), report)
    rates = sorted(int(rate) for log in logs for rate in re.findall(r"(\d+) files/s", log))
    return f"{len(logs)} runs of mdtest, a median of {rates[len(rates) // 2]} files/s; fsck is clean"
