"""What `chanlab serve --capture 1` adds to a request for one `siso-51rb` slot.

    python benchmarks/capture.py

Uses the workspace's `lmmse`, which is quick and so shows the cost most, and sweeps first if there
is none. A server that captures and one that does not take turns. The CPU time includes the
writing, which is done beside the requests.
"""

import http.client
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import psutil

from chanlab.api.bodies import write_npy
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.registry import Registry
from chanlab.platform.services import LOOPBACK, free_port, run_service
from chanlab.platform.workspace import Workspace
from chanlab.radio import load_scenario
from chanlab.radio.arrays import white_noise

SCENARIO = "siso-51rb"
PATH = f"/estimate?scenario={SCENARIO}&family=lmmse&noise_var=0.1"
ROUNDS = 10
REQUESTS = 1000  # in a turn
WRITER_SECONDS = 1.1  # after which all of a turn is on the disk


@contextmanager
def server(workspace: Workspace, share: float, folder: str) -> Iterator[int]:
    port = free_port()
    command = [sys.executable, "-m", "chanlab", "serve", f"--port={port}", f"--capture={share}"]
    environment = {"CHANLAB_CAPTURE_DIR": folder}
    with run_service(f"api-{share}", port, command, environment, workspace.folder("logs")) as api:
        api.wait_for("/ready")
        yield port


def servers_cpu_seconds() -> float:
    children = psutil.Process().children(recursive=True)
    return sum(sum(child.cpu_times()[:2]) for child in children)


def turn(port: int, body: bytes) -> tuple[float, float]:
    """The median time of a request, and the servers' CPU time for each, in ms."""
    connection = http.client.HTTPConnection(LOOPBACK, port)
    cpu_before = servers_cpu_seconds()
    moments = [time.perf_counter()]
    for _ in range(REQUESTS):
        connection.request("POST", PATH, body)
        reply = connection.getresponse()
        content = reply.read()
        assert reply.status == 200, content
        moments.append(time.perf_counter())
    connection.close()
    time.sleep(WRITER_SECONDS)
    cpu_seconds = servers_cpu_seconds() - cpu_before
    return 1e3 * float(np.median(np.diff(moments))), 1e3 * cpu_seconds / REQUESTS


def main() -> None:
    workspace = Workspace()
    if not Registry(workspace).models(SCENARIO):
        sweep(workspace, SCENARIO, SweepOptions(("lmmse",), trials=1))
    layout = load_scenario(SCENARIO).layout()
    shape = (1, 1, 1, len(layout.pilot_symbols), layout.pilot_index.shape[1])
    body = write_npy(1 + 0.1**0.5 * white_noise(np.random.default_rng(0), shape))
    rounds = []
    with (
        tempfile.TemporaryDirectory() as folder,
        server(workspace, 0, folder) as plain,
        server(workspace, 1, folder) as capturing,
    ):
        for _ in range(ROUNDS + 1):  # the first fills the caches
            rounds.append([turn(plain, body), turn(capturing, body)])
    without, with_capture = np.array(rounds[1:]).transpose(1, 2, 0)
    for name, before, after in zip(("median time", "CPU time"), without, with_capture, strict=True):
        low, middle, high = np.percentile(100 * (after / before - 1), [25, 50, 75])
        print(
            f"The {name} of a request is {np.median(before):.3f} ms, and capturing adds "
            f"{middle:.1f}% (quartiles over the rounds: {low:.1f} to {high:.1f})"
        )


if __name__ == "__main__":
    main()
