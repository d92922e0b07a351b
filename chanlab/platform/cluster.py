"""Ray: a private cluster for one command, a head for `chanlab up`, or the user's own."""

import logging
import os
import secrets
import shlex
import signal
import site
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Generic, TypeVar
from unittest.mock import patch

from chanlab.errors import ChanlabError, InputError
from chanlab.platform.services import LOOPBACK, Service, free_port, run_service
from chanlab.platform.workspace import Workspace

T = TypeVar("T")

# Only models, checkpoints and scores pass through the object store. Ray's default is 30% of memory.
_OBJECT_STORE_BYTES = 2**29


class TaskError(ChanlabError):
    """A task raised, or its worker was lost again and again."""

    def __init__(self, message: str, details: str) -> None:
        super().__init__(message)
        self.details = details


class WorkerLostError(TaskError):
    """A task's process or node ended under it, through no exception of the task's own."""


@dataclass(frozen=True)
class Task(Generic[T]):
    _reference: Any

    def result(self) -> T:
        import ray

        try:
            value: T = ray.get(self._reference)
        except ray.exceptions.RayError as error:
            cause = getattr(error, "cause", error)
            kind = "" if isinstance(cause, ChanlabError) else f"{type(cause).__name__}: "
            raised = isinstance(error, ray.exceptions.RayTaskError)
            failure = TaskError if raised else WorkerLostError
            raise failure(kind + str(cause).strip().partition("\n")[0], str(error)) from None
        return value

    def cancel(self) -> None:
        import ray

        ray.cancel(self._reference, force=True)


@dataclass(frozen=True, eq=False)
class Stream:
    """A task that sends messages while it runs. Its last message is what it returns."""

    _generator: Any

    def arrived(self) -> Iterator[object]:
        """The messages that have come since the last call. Raises TaskError after the last."""
        import ray

        while ray.wait([self._generator], timeout=0)[0]:
            reference = next(self._generator, None)
            if reference is None:
                return
            yield Task[object](reference).result()

    def cancel(self) -> None:
        import ray

        ray.cancel(self._generator, force=True)


class Cluster:
    """Runs functions as Ray tasks."""

    def capacity(self, cpus: int = 1, gpus: float = 0, at_least: int = 0) -> int:
        """How many tasks of this size can run at once. Raises InputError if that is none.

        `at_least` is for a cluster that adds nodes when tasks wait.
        """
        import ray

        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        slots = sum(
            int(min(node.get("CPU", 0) / cpus, node.get("GPU", 0) / gpus if gpus else 1e9))
            for node in nodes
        )
        slots = max(slots, at_least)
        if not slots:
            raise InputError(f"no node of the Ray cluster has {cpus} CPUs and {gpus:g} GPUs")
        return slots

    def submit(
        self, function: Callable[..., T], *arguments: Any, cpus: int = 1, gpus: float = 0
    ) -> Task[T]:
        """If its worker is lost, the task runs again."""
        import ray

        # By default Ray keeps short tasks on the driver's node, however idle the others are.
        remote = ray.remote(
            num_cpus=cpus, num_gpus=gpus, max_retries=2, scheduling_strategy="SPREAD"
        )(function)
        return Task(remote.remote(*arguments))

    def stream(
        self, function: Callable[..., object], *arguments: Any, cpus: int = 1, gpus: float = 0
    ) -> Stream:
        """Run `function(send, *arguments)`. It does not run again if its worker is lost."""
        remote = _remote_relay().options(num_cpus=cpus, num_gpus=gpus)
        return Stream(remote.remote(function, *arguments))

    def wait(self, streams: Sequence[Stream], seconds: float) -> None:
        """Until one of the streams has a message, or for so long."""
        import ray

        ray.wait([stream._generator for stream in streams], timeout=seconds)


@cache
def _remote_relay() -> Any:
    import ray

    return ray.remote(max_retries=0, scheduling_strategy="SPREAD")(_relay)


def _relay(function: Callable[..., object], *arguments: Any) -> Iterator[object]:
    """Ray streams what a generator yields, so the function gets a thread and a queue."""
    messages: SimpleQueue[object] = SimpleQueue()
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(function, messages.put, *arguments)
        call.add_done_callback(messages.put)
        while (message := messages.get()) is not call:
            yield message
    yield call.result()


@contextmanager
def connect(workspace: Workspace, workers: int | None = None) -> Iterator[Cluster]:
    """Join the cluster that is in use or configured, or else start one for the duration."""
    address = workspace.ray_address or os.environ.get("RAY_ADDRESS", "")
    # `ray job submit` reads the dashboard's URL from the same variable; that is no cluster address.
    private = not address or address.startswith(("http://", "https://"))
    import ray

    if ray.is_initialized():
        yield Cluster()
        return
    options: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    with ExitStack() as stack, ExitStack() as while_starting:
        if private:
            options |= {
                "num_cpus": workers,
                "include_dashboard": False,
                "object_store_memory": _OBJECT_STORE_BYTES,
                "_temp_dir": stack.enter_context(_scratch()),
            }
            # Ray keeps the first token that a process reads, so later clusters take the same one.
            os.environ.setdefault("RAY_AUTH_TOKEN_PATH", str(_token_file(workspace)))
            while_starting.enter_context(patch.dict(os.environ, _daemon_environment(workspace)))
        if private or address.startswith((f"{LOOPBACK}:", "localhost:")):
            options["_node_ip_address"] = LOOPBACK
            # This process read the switch for loopback when it imported Ray.
            switch = "ray._private.ray_constants.ENABLE_RAY_CLUSTER"
            while_starting.enter_context(patch(switch, False))
        stack.callback(ray.shutdown)
        if signal.getsignal(signal.SIGTERM) is signal.default_int_handler:
            # Ray installs its own handler, which prints a stack dump.
            while_starting.callback(signal.signal, signal.SIGTERM, signal.default_int_handler)
        try:
            ray.init(address="local" if private else address, **options)
        except Exception as error:  # Ray raises plain ones, as when a busy machine times out
            what = "start Ray" if private else f"join the Ray cluster at {address}"
            raise ChanlabError(f"cannot {what}: {error}") from None
        while_starting.close()
        yield Cluster()


@dataclass(frozen=True)
class Head(Service):
    agent_port: int  # the dashboard hands jobs to this agent, which starts later than it does


@contextmanager
def run_head(workspace: Workspace, port: int) -> Iterator[Head]:
    """A Ray head on loopback whose dashboard, on `port`, takes jobs."""
    agent_port = free_port()
    with _scratch() as scratch:
        command = [
            *(_ray_program(), "start", "--head", "--block", "--disable-usage-stats"),
            f"--node-ip-address={LOOPBACK}",
            f"--port={free_port()}",
            f"--dashboard-host={LOOPBACK}",
            f"--dashboard-port={port}",
            f"--dashboard-agent-listen-port={agent_port}",
            *("--min-worker-port=0", "--max-worker-port=0"),
            f"--ray-client-server-port={free_port()}",
            f"--object-store-memory={_OBJECT_STORE_BYTES}",
            f"--temp-dir={scratch}",
        ]
        # Jobs get the head's environment, not the submitter's.
        environment = _daemon_environment(workspace) | {
            "RAY_AUTH_TOKEN_PATH": str(_token_file(workspace)),
            "CHANLAB_HOME": str(workspace.home),
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}",
        }
        with run_service("Ray", port, command, environment, workspace.folder("logs")) as head:
            yield Head(**vars(head), agent_port=agent_port)


def wait_for_head(workspace: Workspace, head: Head) -> None:
    token = _token_file(workspace).read_text(encoding="ascii")
    headers = {"Authorization": f"Bearer {token}"}
    head.wait_for("/api/jobs/", headers)
    replace(head, port=head.agent_port).wait_for("/api/local_raylet_healthz", headers)


def submit_command(workspace: Workspace, head: Service, job: Sequence[str]) -> str:
    """A shell line that sends `job` to the head, from any folder and with no venv activated."""
    words = [_ray_program(), "job", "submit", "--address", head.url, "--", *job]
    return f"RAY_AUTH_TOKEN_PATH={shlex.quote(str(_token_file(workspace)))} {shlex.join(words)}"


def _ray_program() -> str:
    beside_python = Path(sys.executable).with_name("ray")
    return str(beside_python) if beside_python.exists() else "ray"


def _scratch() -> tempfile.TemporaryDirectory[str]:
    # Ray keeps sockets below this folder, and a socket's path may have only 107 bytes.
    parent = None if len(os.fsencode(tempfile.gettempdir())) <= 25 else "/tmp"
    return tempfile.TemporaryDirectory(prefix="ray-", dir=parent, ignore_cleanup_errors=True)


def _token_file(workspace: Workspace) -> Path:
    path = workspace.folder("ray") / "token"
    with workspace.lock("ray-token"):
        if not path.exists() or not path.stat().st_size:
            path.touch(mode=0o600)
            path.write_text(secrets.token_hex(32), encoding="ascii")
    return path


def _daemon_environment(workspace: Workspace) -> dict[str, str]:
    # Even with usage statistics off, Ray asks cloud metadata addresses which cloud it is in,
    # unless this file is in HOME.
    home = workspace.folder("ray", "home")
    (home / "ray_bootstrap_config.yaml").write_text("{}", encoding="ascii")
    return {
        "HOME": str(home),
        "CHANLAB_USER_HOME": str(Path.home()),
        "PYTHONUSERBASE": site.getuserbase(),  # where `pip install --user` put its packages
        # Without this Ray replaces 127.0.0.1 by the machine's LAN address, and listens there.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }
