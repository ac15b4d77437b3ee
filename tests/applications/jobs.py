"""The job that Celery's and RQ's workers run: it notes its number in a file."""

import os
from pathlib import Path

from celery import Celery


def note(number: int) -> int:
    with Path(os.environ["DONE_FILE"]).open("a") as done:
        done.write(f"{number}\n")
    return number * 2


def make_app(url: str) -> Celery:
    app = Celery("jobs", broker=url, backend=url)
    app.conf.task_acks_late = True
    app.task(name="note")(note)
    return app


app = make_app(os.environ.get("REDIS_URL", "memory://"))
