"""How the time and memory of a block receiver grow when the block is ten times as long.

    python benchmarks/block_scaling.py

A block is transmitted, its noise and taps are estimated by `bem`, and it is equalised. A model is
built once: its basis, the layout check and a filter for each Doppler hypothesis. Times are CPU
times on one thread; memory is the peak of NumPy's allocations, and a block's includes the model.
"""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from chanlab.cli.output import print_table
from chanlab.estimators.families.bem import Bem
from chanlab.pipelines.reproduce.paper import variant
from chanlab.radio import Observation, load_scenario
from chanlab.radio.arrays import white_noise
from chanlab.radio.block import design, noise
from chanlab.simulators.block_link import equalise

NOISE_VAR = np.array([0.01])
CASES: dict[str, dict[str, Any]] = {
    "the preset": {},
    "ten times the rows": {"grid": {"rows": 1280}},
    "ten times the columns, a tenth of the speed": {
        "grid": {"columns": 160},
        "channel": {"speed_kmh": 50},
    },
    # Ten times the Doppler cycles in a block, so the basis grows along with the block.
    "ten times the columns, the same speed": {"grid": {"columns": 160}},
}


def seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return float(np.median(times))


def costs(changes: dict[str, Any]) -> tuple[list[int], list[float]]:
    """Samples and order; then milliseconds and MiB for a block, and for building the model."""
    scenario = variant(load_scenario("otfs-128x16"), "scaling", **changes)
    layout, rng = scenario.training_layouts[0], np.random.default_rng(0)
    channel = np.repeat(white_noise(rng, (1, layout.taps, 1)), layout.samples, axis=2)

    def receive(model: Bem) -> None:
        samples = layout.observe(channel, NOISE_VAR, rng)
        estimate = model.estimate(Observation(samples, layout))
        equalise(layout, samples[0], estimate.channel[0], estimate.noise_var[0])

    def build() -> Bem:
        design.judge.cache_clear()
        noise._quiet_space.cache_clear()
        model = Bem(scenario)
        receive(model)
        return model

    build_s = seconds(build, 3)
    tracemalloc.start()
    model = build()
    build_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.reset_peak()
    receive(model)
    block_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    block_s = seconds(lambda: receive(model), 50)
    measured = [1e3 * block_s, block_bytes / 2**20, 1e3 * build_s, build_bytes / 2**20]
    return [layout.samples, model.settings.order], measured


def main() -> None:
    with threadpool_limits(1):
        results = {name: costs(changes) for name, changes in CASES.items()}
    base = results["the preset"][1]
    print_table(
        ["block", "samples", "order", "a block, ms", "MiB", "the model, ms", "MiB"],
        (
            [name, *sizes, *(f"{x:.1f} ({x / y:.1f}x)" for x, y in zip(found, base, strict=True))]
            for name, (sizes, found) in results.items()
        ),
    )


if __name__ == "__main__":
    main()
