"""Slots a second through `/estimate` on one server process, for one client and for two.

    chanlab sweep field-51rb --families delaynet --time 10m
    python benchmarks/clients.py

It needs two idle cores, which the server and the clients share. The counts of clients take turns,
so that a change in the machine's speed touches both alike.
"""

import http.client
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from chanlab.api.bodies import NPY, write_npy
from chanlab.estimators.families.delaynet.sampling import random_channel
from chanlab.platform.registry import Registry
from chanlab.platform.services import LOOPBACK, free_port, run_service
from chanlab.platform.workspace import Workspace

SCENARIO = "field-51rb"
NOISE_VAR = 0.1
BATCHES = (1, 32)
SECONDS, ROUNDS = 0.7, 5


def requests_a_second(port: int, body: bytes, _client: int) -> float:
    """One client, which sends its next request when it has read the whole reply."""
    connection = http.client.HTTPConnection(LOOPBACK, port)
    path = f"/estimate?scenario={SCENARIO}&noise_var={NOISE_VAR}"
    content = bytearray()
    count = 0
    started = time.perf_counter()
    while (elapsed := time.perf_counter() - started) < SECONDS:
        connection.request("POST", path, body, {"Content-Type": NPY})
        reply = connection.getresponse()
        assert reply.status == 200, reply.read()
        content = content or bytearray(reply.length)
        assert reply.readinto(content) == len(content)
        count += 1
    connection.close()
    return count / elapsed


def main() -> None:
    workspace = Workspace()
    registry = Registry(workspace)
    model = registry.load(registry.champion(SCENARIO))
    layout = model.scenario.layout()
    rng = np.random.default_rng(0)
    channels = np.stack([random_channel(layout, rng) for _ in range(max(BATCHES))])[:, None]
    values = layout.observe(channels, np.full(len(channels), NOISE_VAR), rng)
    print(f"{SCENARIO}: {model.name}, {model.settings}")

    port = free_port()
    words = [sys.executable, "-m", "chanlab", "serve", f"--port={port}"]
    with (
        run_service("chanlab", port, words, {}, workspace.folder("logs")) as service,
        ThreadPoolExecutor(2) as pool,
    ):
        service.wait_for("/ready")
        for batch in BATCHES:
            client = partial(requests_a_second, port, write_npy(values[:batch]))
            rates = [[sum(pool.map(client, range(n))) for n in (1, 2)] for _ in range(ROUNDS + 1)]
            one, two = batch * np.array(rates[1:]).T
            print(
                f"Batches of {batch}: {np.median(one):.0f} slots a second for one client, and "
                f"{np.median(two):.0f} for two; {np.median(two / one):.2f} times "
                f"({min(two / one):.2f} to {max(two / one):.2f})"
            )


if __name__ == "__main__":
    main()
