"""Starting Ray, or joining a cluster that runs. What is started listens on loopback alone."""

import logging
import os
import secrets
import shlex
import signal
import site
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from chanlab.errors import ChanlabError
from chanlab.platform.cluster.tasks import Cluster
from chanlab.platform.faults import DiskFullError, is_nearly_full
from chanlab.platform.services import LOOPBACK, Service, free_port, run_service
from chanlab.platform.workspace import Workspace

# Only models, checkpoints and scores pass through the object store. Ray's default is 30% of memory.
_OBJECT_STORE_BYTES = 2**29
# Ray keeps sockets deep below its folder, and a socket's path may have only 107 bytes.
_LONGEST_PARENT_BYTES = 25

_connected: Cluster | None = None  # while a `connect` block is open


@contextmanager
def connect(workspace: Workspace, workers: int | None = None) -> Iterator[Cluster]:
    """Join the cluster that is in use or configured, or else start one for the duration.

    `workers` is the number of CPUs of a cluster that is started; by default the machine's.
    """
    global _connected
    if _connected is not None:
        yield _connected
        return
    import ray

    address = workspace.ray_address or os.environ.get("RAY_ADDRESS", "")
    # `ray job submit` reads the dashboard's URL from the same variable; that is no cluster address.
    has_address = bool(address) and not address.startswith(("http://", "https://"))
    with ExitStack() as stack:
        if ray.is_initialized():  # by the program that calls chanlab
            cluster = Cluster()
        elif has_address:
            stack.callback(ray.shutdown)
            _join(address)
            cluster = Cluster()
        else:
            scratch = stack.enter_context(_scratch())
            stack.callback(ray.shutdown)
            _start_private(workspace, workers, scratch)
            cluster = Cluster(can_grow=False)
        _connected = cluster
        try:
            yield cluster
        finally:
            _connected = None


def _join(address: str) -> None:
    goal = f"join the Ray cluster at {address}"
    if address.startswith((f"{LOOPBACK}:", "localhost:")):
        with _on_loopback():
            _init(goal, address=address, _node_ip_address=LOOPBACK)
    else:
        _init(goal, address=address)


def _start_private(workspace: Workspace, workers: int | None, scratch: str) -> None:
    # Ray keeps the first token that a process reads, so later clusters take the same one.
    os.environ.setdefault("RAY_AUTH_TOKEN_PATH", str(_token_file(workspace)))
    with _environment(_daemon_environment(workspace)), _on_loopback():
        _init(
            "start Ray",
            address="local",
            num_cpus=workers,
            include_dashboard=False,
            object_store_memory=_OBJECT_STORE_BYTES,
            _temp_dir=scratch,
            _node_ip_address=LOOPBACK,
        )


def _init(goal: str, **options: Any) -> None:
    """`ray.init`, quietly. `goal` completes the message "cannot ..."."""
    import ray

    on_sigterm = signal.getsignal(signal.SIGTERM)
    try:
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)
    except Exception as error:  # Ray raises plain ones, as when a busy machine times out
        raise ChanlabError(f"cannot {goal}: {error}") from None
    finally:
        if on_sigterm is signal.default_int_handler:
            signal.signal(signal.SIGTERM, on_sigterm)  # Ray's own handler prints a stack dump


@contextmanager
def _on_loopback() -> Iterator[None]:
    """Keep Ray from replacing 127.0.0.1 by the machine's LAN address.

    Ray has a variable for this, but this process read it when it imported Ray.
    """
    from ray._private import ray_constants

    before = ray_constants.ENABLE_RAY_CLUSTER
    ray_constants.ENABLE_RAY_CLUSTER = False
    try:
        yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = before


@contextmanager
def _environment(changes: Mapping[str, str]) -> Iterator[None]:
    """Change the environment for the block. What Ray sets in it is undone as well."""
    before = dict(os.environ)
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


@dataclass(frozen=True)
class Head(Service):
    """A running Ray head. Its `port` is the dashboard's."""

    agent_port: int  # the dashboard hands jobs to this agent, which starts later than it does


@contextmanager
def run_head(workspace: Workspace, port: int) -> Iterator[Head]:
    """A Ray head on loopback whose dashboard, on `port`, takes jobs."""
    agent_port = free_port()
    with _scratch() as scratch:
        command = [
            _ray_program(),
            "start",
            "--head",
            "--block",
            "--disable-usage-stats",
            f"--node-ip-address={LOOPBACK}",
            f"--port={free_port()}",
            f"--dashboard-host={LOOPBACK}",
            f"--dashboard-port={port}",
            f"--dashboard-agent-listen-port={agent_port}",
            "--min-worker-port=0",
            "--max-worker-port=0",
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
    """Return once the head takes jobs."""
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
    """A folder for Ray's sockets and logs."""
    parent = tempfile.gettempdir()
    if len(os.fsencode(parent)) > _LONGEST_PARENT_BYTES:
        parent = "/tmp"
    if is_nearly_full(Path(parent)):  # Ray's daemons would crash, and leave no log
        raise DiskFullError(parent)
    return tempfile.TemporaryDirectory(prefix="ray-", dir=parent, ignore_cleanup_errors=True)


def _token_file(workspace: Workspace) -> Path:
    """The secret that Ray asks of whoever joins the workspace's clusters, made at first use."""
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
