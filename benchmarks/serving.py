"""One `siso-51rb` slot on one thread: against `fir` in C, Sionna's LMMSE and MLflow's server.

    python benchmarks/serving.py

Uses the workspace's models, and sweeps for a minute first if it has none. `bayes` works harder on
some channels than on others, so calls go through many test slots. The contenders take turns, so
that a change in the machine's speed touches all alike.
"""

import http.client
import io
import json
import os
import sys
import timeit
from collections.abc import Callable
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sionna.phy.ofdm import LMMSEChannelEstimator, PilotPattern, ResourceGrid
from threadpoolctl import threadpool_limits

from chanlab.api.bodies import JSON, NPY, write_npy
from chanlab.estimators import find_family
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
SLOTS_TIMED, ROUNDS = 50, 9

Call = Callable[[], object]


def seconds(contenders: dict[str, list[Call]]) -> dict[str, np.ndarray]:
    """Each call's median time over the rounds. A first round fills the caches."""
    times: dict[str, list[list[float]]] = {name: [] for name in contenders}
    for _ in range(ROUNDS + 1):
        for name, calls in contenders.items():
            times[name].append([timeit.timeit(call, number=1) for call in calls])
    return {name: np.median(rounds[1:], axis=0) for name, rounds in times.items()}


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


@contextmanager
def server(workspace: Workspace, command: list[str], probe: str, tracking_uri: str):
    """Yields a function that posts to the server, on a connection that is kept open."""
    port = free_port()
    environment = {
        "OMP_NUM_THREADS": "1",
        "MLFLOW_TRACKING_URI": tracking_uri,
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",  # for uvicorn
    }
    words = [sys.executable, "-m", *command, f"--port={port}"]
    with run_service(command[0], port, words, environment, workspace.folder("logs")) as service:
        service.wait_for(probe)
        connection = http.client.HTTPConnection(LOOPBACK, port)

        def post(path: str, body: bytes, media: str, status: int = 200) -> None:
            try:
                connection.request("POST", path, body, {"Content-Type": media})
                reply = connection.getresponse()
            except ConnectionError:  # the server closed it during the others' turns
                connection.close()
                connection.request("POST", path, body, {"Content-Type": media})
                reply = connection.getresponse()
            content = reply.read()
            assert reply.status == status, content

        yield post


def as_json(content: object) -> bytes:
    return json.dumps(content, default=lambda values: to_parts(values).tolist()).encode()


def huge_header() -> bytes:
    """A .npy file that declares 8 TB, and holds nothing."""
    stream, header = io.BytesIO(), {"descr": "<c8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


def main() -> None:
    workspace = Workspace()
    registry = Registry(workspace)
    if not registry.models(SCENARIO):
        sweep(workspace, SCENARIO, SweepOptions(("bayes",), seconds=60))
    champion = registry.champion(SCENARIO)
    linear = [model for model in registry.models(SCENARIO) if model.family == "lmmse"]
    lmmse = registry.load(min(linear, key=lambda model: model.validation_nmse_db))
    best = registry.load(champion)
    fir = find_family("fir")(lmmse.scenario, {"guard": False})  # what a gNB runs
    datasets = Datasets(workspace)
    version = datasets.find(champion.dataset)
    test = datasets.open(version).split(version.scenario, "test")
    slots = [next(test.take(slice(i, i + 1)).at_snr(10)).observation for i in range(SLOTS_TIMED)]
    values = [slot.values for slot in slots]

    uri, path = registry.tracker.uri, f"/estimate?scenario={SCENARIO}&noise_var=0.1"
    theirs = [
        "mlflow",
        "models",
        "serve",
        f"--model-uri=models:/{SCENARIO}@champion",
        "--env-manager=local",
    ]
    torch.set_num_threads(1)
    with (
        server(workspace, ["chanlab", "serve"], "/ready", uri) as api,
        server(workspace, theirs, "/ping", uri) as mlflow,
        threadpool_limits(1),
    ):
        sionna = sionna_estimator(lmmse)
        inputs = [{"inputs": {"observation": each, "noise_var": 0.1}} for each in values]
        took = seconds(
            {
                "sionna": [partial(sionna, slots[0])],
                "fir": [partial(fir.estimate, slot) for slot in slots],
                "champion": [partial(best.estimate, slot) for slot in slots],
                "lmmse": [partial(lmmse.estimate, slot) for slot in slots],
                "npy": [partial(api, path, write_npy(each), NPY) for each in values],
                "refusal": [partial(api, path, huge_header(), NPY, 413)],
                "json": [partial(api, path, as_json(each), JSON) for each in values],
                "mlflow": [partial(mlflow, "/invocations", as_json(one), JSON) for one in inputs],
            }
        )
        few = test.take(slice(SLOTS_COMPARED))
        theirs_db = measure_batches(lambda batch: sionna(batch.observation), few, SNRS_DB).nmse_db
        ours_db = measure(lmmse.estimate, few, SNRS_DB).nmse_db

    print(f"NMSE: lmmse {ours_db:.2f} dB, Sionna's LMMSE {theirs_db:.2f} dB")
    print(f"A header that declares 8 TB is refused in {1e3 * took['refusal'][0]:.2f} ms")
    for what, ours, rival in (
        (f"fir in C against {champion.family}, both from Python", "fir", "champion"),
        ("fir in C against lmmse, both from Python", "fir", "lmmse"),
        ("lmmse against Sionna", "lmmse", "sionna"),
        (f"{champion.family} over HTTP against Sionna", "npy", "sionna"),
        ("/estimate with .npy against MLflow", "npy", "mlflow"),
        ("/estimate with JSON against MLflow", "json", "mlflow"),
    ):
        ours_s, rival_s = took[ours], took[rival]
        print(
            f"{what}: {1e3 * np.median(ours_s):.3f} and {1e3 * np.median(rival_s):.2f} ms; "
            f"{np.median(rival_s) / np.median(ours_s):.1f} times as fast by the median slot, "
            f"{rival_s.mean() / ours_s.mean():.1f} by the mean, "
            f"{np.quantile(rival_s / ours_s, 0.05):.1f} at the slowest 5%"
        )


if __name__ == "__main__":
    main()
