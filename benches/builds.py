"""Builds the program and the example `tasks`, from the working tree or from any commit."""

import shutil
import subprocess
from pathlib import Path

from harness import ROOT

# The commit of each release, by its feature level.
RELEASES = {1: "a62d556", 2: "5b31075"}
LAST_RELEASE = RELEASES[max(RELEASES)]


def compile_in(source: Path, *targets: str) -> str:
    command = ["cargo", "build", "--release", "--locked", "--quiet", "--target-dir=target", "--bin=bpaxos", *targets]
    subprocess.run(command, cwd=source, check=True)
    return str(source / "target" / "release" / "bpaxos")


def check_out(commit: str) -> Path:
    """Unpacks `commit` under `target`. Its files keep their times, so a second build has nothing to do."""
    found = subprocess.run(["git", "rev-parse", "--short", "--verify", "--end-of-options", f"{commit}^{{commit}}"], cwd=ROOT, capture_output=True, text=True, check=False)
    if found.returncode != 0:
        raise SystemExit(f"{commit!r} is no commit of this repository")
    name = found.stdout.strip()
    source = ROOT / "target" / f"release-{name}"
    source.mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(["git", "archive", name], cwd=ROOT, check=True, stdout=subprocess.PIPE)
    subprocess.run(["tar", "-x"], cwd=source, check=True, input=archive.stdout)
    return source


def build_commit(commit: str) -> str:
    """Returns the path of the program as of `commit`."""
    return compile_in(check_out(commit))


def build_with_tasks(source: Path) -> str:
    """Returns the path of the program. The example is always today's, on the library of `source`."""
    example = Path("examples") / "tasks.rs"
    if source != ROOT:
        shutil.copy2(ROOT / example, source / example)
    return compile_in(source, "--example=tasks", "--features=tokio/rt-multi-thread")


def tasks_beside(program: str) -> str:
    """The example that was built together with `program`."""
    return str(Path(program).parent / "examples" / "tasks")
