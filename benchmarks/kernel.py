"""Accuracy against time for the C kernel on `field-51rb`, on one thread.

    python benchmarks/kernel.py

The baseline is `fir` without the guard, which is what a gNB runs, in the same library. Each point
of `delaynet` is fitted for 800 steps, and kept in `--models` for the next run. Channels are new
ones, with the preset's impairments and at all of its SNRs. The contenders take turns, so that a
change in the machine's speed touches all alike. Times are the thread's processor time, which leaves
out what other programs take from its core.
"""

import argparse
import ctypes
import subprocess
import tempfile
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from accuracy import limit, new_channels
from threadpoolctl import threadpool_limits

from chanlab.estimators import Budget, find_family, load_estimator, save_estimator
from chanlab.estimators.base import AnyEstimator
from chanlab.radio import ChannelSet, Observation, Scenario, load_scenario, measure
from chanlab.radio.scenario_file import parse_scenario
from chanlab.simulators import simulate

SCENARIO = "field-51rb"
# bins, stages, width, profiles
POINTS = ((64, 2, 4, 0), (128, 2, 8, 0), (256, 2, 8, 1), (256, 3, 12, 1), (512, 4, 16, 1))
STEPS = 800
# antennas, RB, trajectories
SHAPES = ((4, 51, 100), (1, 51, 40), (16, 51, 10), (1, 273, 10), (4, 273, 10), (16, 273, 4))
ROUNDS = 3

Timer = Callable[[], np.ndarray]  # to the seconds of each slot


def fitted(scenario: Scenario, folder: Path) -> dict[str, AnyEstimator]:
    keys = ("bins", "stages", "width", "profiles")
    wanted = {"-".join(map(str, p)): ("delaynet", dict(zip(keys, p, strict=True))) for p in POINTS}
    wanted["bayes"] = ("bayes", {})
    if missing := [name for name in wanted if not (folder / name).exists()]:
        shards = [simulate(scenario, 100, shard) for shard in range(8)]
        train = ChannelSet.of(scenario, *map(np.concatenate, zip(*shards, strict=True)))
        validation = ChannelSet.of(scenario, *simulate(scenario, 60, 8))
        for name in missing:
            family, settings = wanted[name]
            model = find_family(family)(scenario, settings)
            model.fit(train, validation, Budget(steps=STEPS))
            save_estimator(model, folder / name)
    fir = partial(find_family("fir"), scenario)
    baselines = {
        "fir": fir({"guard": False}),
        "fir, averaging": fir({"guard": False, "in_time": "average"}),
    }
    return baselines | {name: load_estimator(folder / name) for name in wanted}


def reshaped(scenario: Scenario, antennas: int, rb: int) -> Scenario:
    fields = scenario.model_dump()
    grid = fields["grid"] | {"subcarriers": 12 * rb}
    return parse_scenario(fields | {"antennas": antennas, "grid": grid})


def all_slots(channels: ChannelSet) -> Observation:
    seen = [each.observation for snr in channels.scenario.snr_db for each in channels.at_snr(snr)]
    values = np.concatenate([each.values for each in seen])
    return Observation(values, seen[0].layout, np.concatenate([each.noise_var for each in seen]))


def build_timer() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "timer.so")
        source = Path(__file__).with_name("kernel_timer.c")
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", built], check=True)
        return ctypes.CDLL(str(built))


def in_c(timer: ctypes.CDLL, model: AnyEstimator, slots: Observation) -> Timer:
    kernel = model.kernel(model.settings.guard)
    plan = kernel.plan(slots.layout, False)
    channel = np.empty(slots.layout.channel_shape(slots.values.shape)[2:], np.complex64)
    error_var = np.empty(channel.shape[1:], np.float32)
    scratch = np.empty(plan.scratch_bytes, np.uint8)
    arrays = (slots.values, slots.noise_var.astype(np.float32), channel, error_var, scratch)

    def run() -> np.ndarray:
        seconds = np.empty(len(slots.values))
        failed = timer.time_slots(
            kernel.library.chanlab_estimate,
            plan.address,
            ctypes.c_size_t(len(seconds)),
            ctypes.c_size_t(2 * slots.values[0].size),
            *(each.ctypes for each in arrays),
            ctypes.c_size_t(len(scratch)),
            seconds.ctypes,
        )
        assert not failed
        return seconds

    return run


def in_python(model: AnyEstimator, slots: Observation, step: int = 1) -> Timer:
    """One call of `estimate` for each slot, as the leaderboard times it."""
    pairs = zip(slots.values[::step], slots.noise_var[::step], strict=True)
    calls = [partial(model.estimate, Observation(y[None], slots.layout, v)) for y, v in pairs]
    return lambda: np.array(
        [timeit.timeit(call, timer=time.thread_time, number=1) for call in calls]
    )


def microseconds(timers: dict[object, Timer]) -> dict[object, np.ndarray]:
    """Of every call, [round, slot]. A first round fills the caches."""
    rounds = [{key: timer() for key, timer in timers.items()} for _ in range(ROUNDS + 1)]
    return {key: 1e6 * np.array([each[key] for each in rounds[1:]]) for key in timers}


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=Path, default=Path("build/kernel-models"))
    scenario = load_scenario(SCENARIO)
    models = fitted(scenario, parser.parse_args().models)
    compiled = {name: model for name, model in models.items() if name != "bayes"}
    tests = {(a, rb): new_channels(reshaped(scenario, a, rb), n, 50) for a, rb, n in SHAPES}
    slots = {shape: all_slots(test) for shape, test in tests.items()}
    own = (4, 51)

    timer = build_timer()
    timers: dict[object, Timer] = {}
    for name, model in compiled.items():
        timers |= {(name, shape): in_c(timer, model, slots[shape]) for shape in slots}
        timers[name] = in_python(model, slots[own])
    timers["bayes"] = in_python(models["bayes"], slots[own], step=10)
    took = microseconds(timers)
    median = {key: float(np.median(times)) for key, times in took.items()}

    def with_tail(key: object) -> str:
        return f"{median[key]:.0f}; {np.percentile(took[key], 99):.0f}"

    nmse_db = {
        (name, shape): measure(model.estimate, test).nmse_db
        for name, model in compiled.items()
        for shape, test in tests.items()
    }
    limit_db = limit(tests[own]).nmse_db
    print("4 antennas, 51 RB. Times are the median and the 99th percentile, in microseconds.")
    row("Model", "NMSE, dB", "To the limit", "In C", "Times fir", "From Python", "bayes over it")
    for name in compiled:
        scores = (f"{nmse_db[name, own]:.2f}", f"{nmse_db[name, own] - limit_db:.2f}")
        from_c = (with_tail((name, own)), f"{median[name, own] / median['fir', own]:.1f}")
        row(name, *scores, *from_c, with_tail(name), f"{median['bayes'] / median[name]:.1f}")
    print(f"bayes from Python, on every tenth slot: {with_tail('bayes')}")

    print("\nNMSE in dB and the median time in C, by antennas and RB.")
    shapes = sorted(slots, key=lambda shape: shape[::-1])
    row("Model", *(f"{a} x {rb}" for a, rb in shapes), "16 over 4", "273 over 51")
    for name in compiled:
        cells = [f"{nmse_db[name, shape]:.1f}; {median[name, shape]:.0f}" for shape in shapes]
        growth = [median[name, shape] / median[name, own] for shape in ((16, 51), (4, 273))]
        row(name, *cells, *(f"{each:.1f}" for each in growth))


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        main()
