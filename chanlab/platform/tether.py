"""Run a command until standard input closes, then end it and all that it started.

The owner holds the other end of the pipe, so this works even when the owner is killed outright.
"""

import select
import subprocess
import sys
import time
from contextlib import suppress

import psutil

_GRACE_SECONDS = 5  # for the command to end by itself
_KILL_SECONDS = 20  # for killed processes to vanish


def main(command: list[str]) -> None:
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    # Remembered while they run: once their parent is gone they can no longer be found.
    descendants: list[psutil.Process] = []
    closed = False
    while not closed and child.poll() is None:
        closed = bool(select.select([sys.stdin], [], [], 1.0)[0])
        found = psutil.Process().children(recursive=True)
        descendants = found + [old for old in descendants if old not in found and old.is_running()]
    child.terminate()
    with suppress(subprocess.TimeoutExpired):
        child.wait(_GRACE_SECONDS)
    deadline = time.monotonic() + _KILL_SECONDS
    for process in descendants:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    while any(map(_is_alive, descendants)) and time.monotonic() < deadline:
        time.sleep(0.02)


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


if __name__ == "__main__":
    main(sys.argv[1:])
