"""What the benchmark scripts share: the program, free ports, and clusters that clean up."""

import contextlib
import json
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
ALL_ROLES = ["leader", "proposer", "dependency", "acceptor", "replica"]
FULL_LOAD = "--workload set --keys 100000 --clients 3200 --batch-size 1000"

Json = dict[str, Any]


def build() -> str:
    """Builds the release program, and returns its path."""
    command = ["cargo", "build", "--release", "--quiet", "--message-format=json-render-diagnostics"]
    lines = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout.splitlines()
    return next(str(path) for line in lines if (path := json.loads(line).get("executable")))


def free_port(stack: contextlib.ExitStack) -> int:
    """A loopback port that stays reserved, and that a server can still listen on."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return int(holder.getsockname()[1])


@contextlib.contextmanager
def running(command: Sequence[str], **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    process = subprocess.Popen(command, **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def bench(program: str, flags: str, wrapper: Sequence[str] = ()) -> Json:
    """Measures one point. One that is not verified is an error."""
    done = subprocess.run([*wrapper, program, "bench", "--json", *flags.split()], capture_output=True)
    if done.returncode != 0:
        raise SystemExit(f"bpaxos bench {flags}: {done.stderr.decode()}")
    return dict(json.loads(done.stdout))


class Cluster(contextlib.ExitStack):
    """Nodes n00, n01 and so on, as processes that end with the `with` block."""

    def __init__(
        self,
        program: str,
        roles: Sequence[Sequence[str]],
        settings: str = 'storage = "disk"',
        addresses: Sequence[str] = (),
        wrappers: Sequence[Sequence[str]] = (),
        extras: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.program, self.wrappers, self.is_durable = program, wrappers, '"disk"' in settings
        self.directory = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="bpaxos-")))
        self.settings, self.addresses, self.extras = settings, dict(enumerate(addresses)), extras
        self.nodes: dict[int, subprocess.Popen[bytes]] = {}
        self.file = self.describe(dict(enumerate(roles)))
        if "tls_directory" in settings:
            subprocess.run([program, "certs", "--cluster", str(self.file)], check=True, stdout=subprocess.DEVNULL)
        for node in range(len(roles)):
            self.create(node)

    def describe(self, members: Mapping[int, Sequence[str]]) -> Path:
        """Writes a cluster file with these nodes and roles."""
        text = f'name = "bench"\nfaults = 1\ninsecure = true\n{self.settings}\n'
        for node, roles in members.items():
            address = self.addresses[node] = self.addresses.get(node) or f"127.0.0.1:{free_port(self)}"
            text += f'[[node]]\nname = "n{node:02}"\naddress = "{address}"\nroles = {json.dumps(roles)}\n'
            text += f"{self.extras[node]}\n" if self.extras else ""
        file = self.directory / f"cluster-{len(list(self.directory.glob('*.toml')))}.toml"
        file.write_text(text)
        return file

    def data(self, node: int) -> Path:
        return self.directory / f"n{node:02}"

    def flags(self, node: int) -> list[str]:
        data = ["--data", str(self.data(node))] if self.is_durable else []
        return ["--cluster", str(self.file), "--name", f"n{node:02}", *data]

    def create(self, node: int, *flags: str) -> None:
        """Starts a node for the first time."""
        if self.is_durable:
            subprocess.run([self.program, "init", *self.flags(node), *flags], check=True, stdout=subprocess.DEVNULL)
        self.start(node, *([] if self.is_durable else flags))

    def start(self, node: int, *flags: str) -> None:
        wrapper = self.wrappers[node] if self.wrappers else []
        command = [*wrapper, self.program, "node", "--log=error", "--until-stdin-closes", *self.flags(node), *flags]
        self.nodes[node] = self.enter_context(running(command, stdin=subprocess.PIPE))

    def change(self, members: Mapping[int, Sequence[str]], wrapper: Sequence[str] = ()) -> None:
        """Starts the members that are new, changes to them, and kills the nodes that are left out."""
        old, self.file = self.file, self.describe(members)
        for node in members.keys() - self.nodes.keys():
            self.create(node, "--join")
        command = [*wrapper, self.program, "reconfigure", "--cluster", str(old), "--to", str(self.file)]
        done = subprocess.run(command, capture_output=True)
        if done.returncode != 0:
            raise SystemExit(done.stderr.decode())
        for node in self.nodes.keys() - members.keys():
            self.kill(node)

    def kill(self, node: int) -> None:
        self.nodes[node].kill()
        self.nodes[node].wait()

    def status(self, wrapper: Sequence[str] = ()) -> Json:
        command = [*wrapper, self.program, "status", "--json", "--cluster", str(self.file)]
        return dict(json.loads(subprocess.run(command, capture_output=True).stdout))

    def await_ready(self, wrapper: Sequence[str] = ()) -> None:
        for _ in range(600):
            status = self.status(wrapper)
            if status["can_commit"] and not any(node["problem"] for node in status["nodes"]):
                return
            time.sleep(0.1)
        raise SystemExit("the cluster did not come up")

    def load(self, flags: str, wrapper: Sequence[str] = ()) -> "subprocess.Popen[bytes]":
        """Starts `bench` against the cluster. `result` waits for its figures."""
        command = [*wrapper, self.program, "bench", "--json", "--cluster", str(self.file), *flags.split()]
        return self.enter_context(running(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL))


def result(load: "subprocess.Popen[bytes]") -> Json:
    return dict(json.loads(load.communicate()[0]))
