"""One `siso-51rb` slot on one thread: chanlab against Sionna's LMMSE and `mlflow models serve`.

    python benchmarks/serving.py

Uses the workspace's models, and sweeps for a minute first if it has none.
"""

import http.client
import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
import torch
from sionna.phy.ofdm import LMMSEChannelEstimator, PilotPattern, ResourceGrid
from threadpoolctl import threadpool_limits

from chanlab.api.bodies import write_npy
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from chanlab.platform.services import LOOPBACK, free_port, run_service
from chanlab.platform.workspace import Workspace
from chanlab.radio import Observation, measure
from chanlab.radio.arrays import to_parts
from chanlab.radio.measures import measure_batches

SCENARIO = "siso-51rb"
SNRS_DB = (-5.0, 5.0, 15.0)
SLOTS_COMPARED = 16  # Sionna takes half a second for each
PATH = os.pathsep.join(
    [str(Path(sys.executable).parent), os.environ["PATH"]]
)  # MLflow runs uvicorn


def seconds(job: Callable[[], object], calls: int) -> float:
    times = []
    for _ in range(calls + 1):
        started = time.perf_counter()
        job()
        times.append(time.perf_counter() - started)
    return median(times[1:])


def sionna_estimator(lmmse) -> Callable[[Observation], np.ndarray]:
    """Sionna's estimator with the covariances that `lmmse` learned."""
    layout = lmmse.scenario.layout()
    roots = {name.partition("/")[2]: root for name, root in lmmse.tensors().items()}
    in_time, in_frequency = (
        torch.tensor(roots[k] @ roots[k].conj().T) for k in ("time", "frequency")
    )
    mask = layout.pilot_mask[None]
    pattern = PilotPattern(mask, np.ones((1, 1, mask.sum()), np.complex64))
    grid = ResourceGrid(layout.symbols, layout.subcarriers, 30e3, pilot_pattern=pattern)
    estimator = LMMSEChannelEstimator(grid, in_time, in_frequency, order="f-t")

    def estimate(seen: Observation) -> np.ndarray:
        received = np.zeros((len(seen.values), *mask.shape), np.complex64)
        received[:, mask] = seen.values.reshape(len(received), -1)
        channel, _ = estimator(torch.tensor(received), torch.tensor(seen.noise_var[:, 0]).float())
        return channel.numpy().reshape(received.shape)

    return estimate


def over_http(workspace, command, probe, path, body, media, environment) -> float:
    port = free_port()
    words = [sys.executable, "-m", *command, f"--port={port}"]
    environment = environment | {"OMP_NUM_THREADS": "1"}
    with run_service(command[0], port, words, environment, workspace.folder("logs")) as server:
        server.wait_for(probe)
        connection = http.client.HTTPConnection(LOOPBACK, port)

        def call() -> None:
            connection.request("POST", path, body, {"Content-Type": media})
            reply = connection.getresponse()
            content = reply.read()
            assert reply.status == 200, content

        return seconds(call, 300)


def main() -> None:
    workspace = Workspace()
    registry = Registry(workspace)
    if not registry.models(SCENARIO):
        sweep(workspace, SCENARIO, SweepOptions(("bayes",), seconds=60))
    champion = registry.champion(SCENARIO)
    linear = [model for model in registry.models(SCENARIO) if model.family == "lmmse"]
    lmmse = registry.load(min(linear, key=lambda model: model.validation_nmse_db))
    datasets = Datasets(workspace)
    version = datasets.find(champion.dataset)
    test = datasets.open(version).split(version.scenario, "test").take(slice(SLOTS_COMPARED))
    slot = next(test.take(slice(1)).at_snr(10)).observation

    torch.set_num_threads(1)
    with threadpool_limits(1):
        sionna = sionna_estimator(lmmse)
        theirs_s, ours_s = (
            seconds(lambda: sionna(slot), 7),
            seconds(lambda: lmmse.estimate(slot), 999),
        )
        theirs_db = measure_batches(lambda batch: sionna(batch.observation), test, SNRS_DB).nmse_db
        ours_db = measure(lmmse.estimate, test, SNRS_DB).nmse_db
    path = f"/estimate?scenario={SCENARIO}&noise_var=0.1"
    api_s = over_http(
        workspace,
        ["chanlab", "serve"],
        "/ready",
        path,
        write_npy(slot.values),
        "application/x-npy",
        {},
    )
    inputs = {"inputs": {"observation": to_parts(slot.values).tolist(), "noise_var": 0.1}}
    mlflow_s = over_http(
        workspace,
        [
            "mlflow",
            "models",
            "serve",
            f"--model-uri=models:/{SCENARIO}@champion",
            "--env-manager=local",
        ],
        "/ping",
        "/invocations",
        json.dumps(inputs).encode(),
        "application/json",
        {"MLFLOW_TRACKING_URI": registry.tracker.uri, "PATH": PATH},
    )
    print(f"Sionna's LMMSE: {theirs_s * 1e3:.0f} ms a slot, NMSE {theirs_db:.2f} dB")
    print(f"lmmse: {theirs_s / ours_s:.0f} times as fast, {ours_s * 1e3:.3f} ms, {ours_db:.2f} dB")
    print(
        f"{champion.family} over HTTP: {theirs_s / api_s:.0f} times as fast ({api_s * 1e3:.2f} ms)"
    )
    print(f"/estimate: {mlflow_s / api_s:.1f} times as fast as `mlflow models serve`")


if __name__ == "__main__":
    main()
