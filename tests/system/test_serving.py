"""The server as it is deployed: several workers, under load, while the registry changes."""

import http.client
import io
import os
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import numpy as np
import psutil
from numpy.lib import format as npy

from chanlab.api.bodies import write_npy
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.registry import Registry
from chanlab.platform.services import free_port
from chanlab.radio import Observation
from chanlab.radio.arrays import white_noise
from tests.machine import CHANLAB, eventually, processes_with, started
from tests.tiny import tiny_file

CLIENTS, REQUESTS = 16, 10_000
VALUES = white_noise(np.random.default_rng(0), (1, 1, 2, 2, 8))
LOADING = threading.Lock()  # np.load is not thread-safe before Python 3.11.8


def client(port, expected, served, stop):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    body, deadline = write_npy(VALUES), time.monotonic() + 400
    while not stop.is_set() and time.monotonic() < deadline:
        connection.request("POST", "/estimate?scenario=tiny&noise_var=0.1", body)
        reply = connection.getresponse()
        content = reply.read()
        assert reply.status == 200, content
        version = int(reply.headers["X-Chanlab-Version"])
        with LOADING:
            channel = np.load(io.BytesIO(content))
        assert np.abs(channel - expected[version]).max() < 1e-5
        served.append(version)


def test_no_request_fails_across_a_promotion_a_rollback_and_an_outage(cluster, workspace, tmp_path):
    champion = sweep(workspace, tiny_file(tmp_path), SweepOptions(("ls",), trials=1))
    registry = Registry(workspace)
    ls = next(model for model in registry.models("tiny") if model.family == "ls")
    expected = {}
    for model in (champion, ls):
        estimator = registry.load(model)
        observation = Observation(VALUES, estimator.scenario.layout(), 0.1)
        expected[model.version] = estimator.estimate(observation).channel
    served, stop, port = [], threading.Event(), free_port()
    url = f"http://127.0.0.1:{port}"

    with ExitStack() as stack:
        registry_server = stack.enter_context(ExitStack())
        mlflow = registry_server.enter_context(registry.tracker.run_ui(free_port()))
        mlflow.wait_for("/health")
        settings = {
            "CHANLAB_MLFLOW_URL": mlflow.url,
            "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
            "MARK": str(tmp_path),
        }
        serve = [*CHANLAB, "serve", f"--port={port}", "--workers=2"]
        server = stack.enter_context(
            started(serve, env=os.environ | settings, stdout=subprocess.PIPE)
        )
        assert url in server.stdout.readline()
        web = stack.enter_context(httpx.Client(base_url=url, trust_env=False, timeout=120))
        pool = stack.enter_context(ThreadPoolExecutor(CLIENTS))
        stack.callback(stop.set)
        clients = [pool.submit(client, port, expected, served, stop) for _ in range(CLIENTS)]

        def until(reached):
            eventually(lambda: [c.result() for c in clients if c.done()] or reached())

        until(lambda: served[-500:] == [champion.version] * 500)
        registry.promote(ls, "to see it served", by_hand=True)
        until(lambda: served[-500:] == [ls.version] * 500)
        registry.rollback("tiny")
        until(lambda: served[-500:] == [champion.version] * 500)
        registry_server.close()
        until(lambda: web.get("/ready").json()["status"] == "stale")
        total = max(len(served) + 1000, REQUESTS)
        until(lambda: len(served) >= total)
        stop.set()
        for each in clients:
            each.result()
        assert served[-1000:] == [champion.version] * 1000

        lines = web.get("/metrics").text.splitlines()
        counts = [line for line in lines if line.startswith("chanlab_estimate_seconds_count")]
        assert sum(float(line.split()[-1]) for line in counts) == len(served)

        # With 32 MiB to spare, a header that declares 8 GB is refused and not allocated.
        for worker in psutil.Process(server.pid).children():
            cap = worker.memory_info().vms + 2**25
            worker.rlimit(psutil.RLIMIT_AS, (cap, cap))
        huge = io.BytesIO()
        header = {"descr": "<c8", "fortran_order": False, "shape": (2**25, 1, 2, 2, 8)}
        npy.write_array_header_1_0(huge, header)
        assert web.post("/estimate?scenario=tiny", content=huge.getvalue()).status_code == 413

        server.kill()
        eventually(lambda: not processes_with("MARK", tmp_path))
