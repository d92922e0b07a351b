"""Run the API on a socket."""

import ipaddress
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from chanlab.errors import ChanlabError, InputError
from chanlab.platform.services import listen
from chanlab.platform.workspace import Workspace


@dataclass(frozen=True)
class RunningApi:
    url: str
    thread: threading.Thread

    def check(self) -> None:
        if not self.thread.is_alive():
            raise ChanlabError("the API has stopped")


@contextmanager
def run_api(workspace: Workspace, host: str, port: int) -> Iterator[RunningApi]:
    """Serve from a thread for the duration of the block. Port 0 takes a free one."""
    if not (workspace.api_token or _is_loopback(host)):
        raise InputError(f"serving on {host} lets other machines in: set CHANLAB_API_TOKEN first")
    with listen(host, port, "--port") as listener:
        # Only now, so that a port in use is reported before these take their seconds.
        import uvicorn

        from chanlab.api.app import create_app

        config = uvicorn.Config(
            create_app(workspace),
            log_level="warning",
            access_log=False,
            timeout_graceful_shutdown=5,
        )
        server = uvicorn.Server(config)
        shown = f"[{host}]" if listener.family == socket.AF_INET6 and ":" in host else host
        api = RunningApi(
            f"http://{shown}:{listener.getsockname()[1]}",
            threading.Thread(target=server.run, args=([listener],), name="api", daemon=True),
        )
        api.thread.start()
        try:
            while not server.started:
                api.check()
                time.sleep(0.02)
            yield api
        finally:
            server.should_exit = True
            api.thread.join()


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
