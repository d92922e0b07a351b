"""Servers as child processes that cannot outlive the command that started them."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from chanlab.errors import ChanlabError, InputError

LOOPBACK = "127.0.0.1"

# A port stays free until its service has started, so the system may offer it twice.
_given_ports: set[int] = set()
_START_SECONDS = 180  # MLflow and Ray take this long on a busy machine
_POLL_SECONDS = 0.2


def listen(host: str, port: int, option: str) -> socket.socket:
    """A listening socket; `option` is the flag that changes the port. Port 0 takes a free one."""
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        cause = os.strerror(error.errno) if type(error) is OSError and error.errno else error
        raise InputError(
            f"cannot listen on {host}:{port}: {cause}; choose another port with {option}"
        ) from None
    # Accepted sockets inherit this. Without it a small reply waits 40 ms for a delayed ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def free_port(port: int = 0, option: str = "") -> int:
    """`port` if it is free. For 0, a free one that this process has not been given before."""
    while True:
        with listen(LOOPBACK, port, option) as listener:
            found = int(listener.getsockname()[1])
        if port or found not in _given_ports:
            _given_ports.add(found)
            return found


@dataclass(frozen=True)
class Service:
    """A server that this process has started, on a port of loopback."""

    name: str
    port: int
    log: Path
    process: subprocess.Popen[bytes]

    @property
    def url(self) -> str:
        return f"http://{LOOPBACK}:{self.port}"

    def check(self) -> None:
        """Raise ChanlabError if it has stopped."""
        if self.process.poll() is not None:
            raise ChanlabError(f"{self.name} has stopped; its log is {self.log}")

    def wait_for(self, path: str, headers: Mapping[str, str] | None = None) -> None:
        """Return once a GET of `path` succeeds."""
        import httpx

        deadline = time.monotonic() + _START_SECONDS
        with httpx.Client(headers=headers, trust_env=False) as client:
            while time.monotonic() < deadline:
                self.check()
                try:
                    if client.get(self.url + path).is_success:
                        return
                except httpx.TransportError:
                    pass
                time.sleep(_POLL_SECONDS)
        raise ChanlabError(f"{self.name} did not start in {_START_SECONDS} s; see {self.log}")


@contextmanager
def run_service(
    name: str, port: int, command: Sequence[str], environment: Mapping[str, str], logs: Path
) -> Iterator[Service]:
    """Run `command` for the length of the block, with its output in a file in `logs`."""
    log = logs / f"{name.lower().replace(' ', '-')}.log"
    with log.open("wb") as output:
        process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("tether.py")), *command],
            env={**os.environ, **environment},
            cwd=logs,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,  # Ctrl-C reaches the owner alone, which stops them in order
        )
    try:
        yield Service(name, port, log, process)
    finally:
        # Closes the tether's input and waits. `with process` would not wait after Ctrl-C.
        process.communicate()
