"""Run the API on a socket."""

import ipaddress
import multiprocessing
import os
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from chanlab.errors import ChanlabError, InputError
from chanlab.platform.services import listen
from chanlab.platform.workspace import Workspace

if TYPE_CHECKING:
    from fastapi import FastAPI

_UVICORN: dict[str, Any] = {
    "log_level": "warning",
    "access_log": False,
    "proxy_headers": False,  # nothing reads the client's address
    "timeout_graceful_shutdown": 5,
}


@dataclass(frozen=True)
class RunningApi:
    """A server in a thread of this process."""

    url: str
    thread: threading.Thread

    def check(self) -> None:
        """Raises ChanlabError if it has stopped."""
        if not self.thread.is_alive():
            raise ChanlabError("the API has stopped")


@contextmanager
def run_api(workspace: Workspace, host: str, port: int) -> Iterator[RunningApi]:
    """Serve from a thread for the duration of the block. Port 0 takes a free one."""
    with bind(workspace, host, port) as listener:
        # Only now, so that a port in use is reported before these take their seconds.
        import uvicorn

        from chanlab.api.app import create_app

        server = uvicorn.Server(uvicorn.Config(create_app(workspace), **_UVICORN))
        thread = threading.Thread(target=server.run, args=([listener],), name="api", daemon=True)
        api = RunningApi(url_of(listener), thread)
        api.thread.start()
        try:
            while not server.started:
                api.check()
                time.sleep(0.02)
            yield api
        finally:
            server.should_exit = True
            api.thread.join()


def run_workers(listener: socket.socket, workers: int) -> None:
    """Serve the environment's workspace from several processes, until a signal ends them."""
    import uvicorn
    from uvicorn.supervisors import Multiprocess

    factory = f"{__name__}:{_worker_app.__name__}"
    config = uvicorn.Config(
        factory, factory=True, workers=workers, timeout_worker_healthcheck=60, **_UVICORN
    )
    with tempfile.TemporaryDirectory() as metrics:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = metrics
        Multiprocess(config, sockets=[listener]).run()


def bind(workspace: Workspace, host: str, port: int) -> socket.socket:
    """A listening socket. Raises InputError for a host beyond loopback, without a token."""
    if not (workspace.api_token or _is_loopback(host)):
        raise InputError(f"serving on {host} lets other machines in: set CHANLAB_API_TOKEN first")
    return listen(host, port, "--port")


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    if ":" in host:  # IPv6
        host = f"[{host}]"
    return f"http://{host}:{port}"


def _worker_app() -> "FastAPI":
    from chanlab.api.app import create_app

    def end_with_the_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    return create_app(Workspace())


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
