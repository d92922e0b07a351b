"""How far the champions of `siso-51rb` and `miso-2p` are from the limit.

    chanlab train siso-51rb --family bayes
    chanlab train miso-2p --family bayes
    python benchmarks/accuracy.py

Channels are the dataset's test split, and newly simulated ones for conditions that the presets do
not have. With `--model FOLDER`, a saved model is measured instead, on new channels throughout.
"""

import argparse
import time
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from chanlab.errors import ChanlabError
from chanlab.estimators import load_estimator
from chanlab.estimators.base import AnyEstimator
from chanlab.pipelines.generate import dataset_for
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace
from chanlab.radio import ChannelSet, Errors, Scenario, measure
from chanlab.radio.arrays import to_db
from chanlab.radio.scenario_file import parse_scenario
from chanlab.simulators import simulate
from chanlab.simulators.limit import limit_errors

RAYLEIGH = ["TDL-A", "TDL-B", "TDL-C"]
SPARSE_TAPS = (2, 3, 4, 6, 8)
PAST_SLOTS = 5
SPEEDS_KMH = (30, 90, 150, 300)
# Far past the shards of any dataset, so that no model has seen these channels.
FIRST_SHARD = 10**9


def changed(scenario: Any, **sections: dict[str, Any]) -> Any:
    fields = scenario.model_dump()
    return parse_scenario(fields | {key: fields[key] | new for key, new in sections.items()})


def new_channels(scenario: Scenario, count: int, seed: int) -> ChannelSet:
    return ChannelSet.of(scenario, *simulate(scenario, count, FIRST_SHARD + seed))


def limit(channels: ChannelSet) -> Errors:
    errors = limit_errors(channels)
    assert errors is not None
    return errors


def show(label: str, value: str) -> None:
    print(f"  {label:<58}{value}", flush=True)


def in_db(values: Any) -> str:
    return " ".join(f"{value:+.2f}" for value in np.atleast_1d(values)) + " dB"


def show_difference(label: str, errors: Errors, other: Errors) -> None:
    low, high = errors.difference_db(other)
    show(label, f"{in_db(errors.nmse_db - other.nmse_db)}  (95%: {low:+.2f} to {high:+.2f})")


def show_latency(model: AnyEstimator, channels: ChannelSet) -> None:
    """Over many observations, since the time can depend on the channel."""
    rng, times_ms = np.random.default_rng(0), []
    for _ in range(100):
        seen, repeats = channels.draw(rng, 1).observation, []
        for _ in range(3):
            started = time.perf_counter()
            model.estimate(seen)
            repeats.append(time.perf_counter() - started)
        times_ms.append(1e3 * np.median(repeats) / seen.values.shape[1])
    median, high = np.percentile(times_ms, [50, 95])
    show("one slot on one thread", f"{median:.2f} ms  (95th percentile {high:.2f})")


def show_self_knowledge(model: AnyEstimator, channels: ChannelSet) -> None:
    """What the model loses without the noise variance, and how well it knows its own error."""
    told = measure(model.estimate, channels)
    blind = measure(model.estimate, channels, give_noise_var=False)
    show_difference("cost of leaving out the noise variance", blind, told)
    claimed = np.zeros(len(told.snr_db))
    for index, snr_db in enumerate(told.snr_db):
        for batch in channels.at_snr(snr_db):
            error_var = model.estimate(batch.observation).error_var
            claimed[index] += np.broadcast_to(error_var, batch.truth.shape).sum(dtype=np.float64)
    excess_db = to_db(claimed / told.error.sum(axis=(1, 2)))
    show("error variance over true error, by SNR", in_db(excess_db))


def sparse_channels(scenario: Scenario, taps: int, seed: int) -> ChannelSet:
    """Rayleigh taps anywhere in the cyclic prefix, with powers spread over 15 dB."""
    rng, prefix_ns = np.random.default_rng([seed, taps]), scenario.layout().cyclic_prefix_s * 1e9
    profiles = [
        {
            "name": f"sparse-{index}",
            "delays_ns": np.sort(rng.uniform(1, prefix_ns, taps)).tolist(),
            "powers_db": rng.uniform(-15, 0, taps).tolist(),
        }
        for index in range(60)
    ]
    sparse = changed(scenario, channel={"profiles": profiles, "delay_spread_ns": None})
    return new_channels(sparse, len(profiles), seed + taps)


def siso(model: AnyEstimator, test: ChannelSet, seed: int) -> None:
    rayleigh = test.take(np.isin(test.conditions["profile"], RAYLEIGH))
    errors, best = measure(model.estimate, rayleigh), limit(rayleigh)
    show_difference(f"gap to the limit, TDL-A/B/C ({len(rayleigh)} trajectories)", errors, best)
    show("  by SNR", in_db(errors.by_snr_db - best.by_snr_db))
    gaps_db = []
    for taps in SPARSE_TAPS:
        channels = sparse_channels(model.scenario, taps, seed)
        gaps_db.append(measure(model.estimate, channels).nmse_db - limit(channels).nmse_db)
    show("gap to the limit, sparse profiles", in_db(np.mean(gaps_db)))
    show(f"  with {', '.join(map(str, SPARSE_TAPS))} taps", in_db(gaps_db))
    show_latency(model, test)


def four_pilot_lmmse(channels: ChannelSet) -> Errors:
    """The last slot from four pilot symbols of its own, each antenna alone, statistics known."""
    scenario = changed(channels.scenario, grid={"slots": 1}, pilots={"symbols": [2, 5, 8, 11]})
    conditions = channels.conditions.copy()
    conditions["antenna_correlation"] = 0
    return limit(ChannelSet.of(scenario, channels.source[channels.rows][:, -1:], conditions))


def miso(model: AnyEstimator, test: ChannelSet, seed: int) -> None:
    """Each speed and profile counts equally, or the fastest channels would decide alone."""
    profiles, last = model.scenario.channel.profile_names, slice(-1, None)
    scores = []
    for index, (speed, profile) in enumerate(product(SPEEDS_KMH, profiles)):
        channel = {"speed_kmh": speed, "profiles": [profile]}
        scenario = changed(model.scenario, grid={"slots": PAST_SLOTS + 1}, channel=channel)
        channels = new_channels(scenario, 40, seed + index)
        errors = measure(model.estimate, channels), limit(channels), four_pilot_lmmse(channels)
        scores.append([each.take(slots=last).nmse_db for each in errors])
    ours, best, four_pilots = np.reshape(np.transpose(scores), (3, len(SPEEDS_KMH), -1))
    speeds = ", ".join(map(str, SPEEDS_KMH))
    for label, excess_db in (
        (f"gap to the limit with {PAST_SLOTS} past slots", ours - best),
        ("against time-frequency LMMSE with four pilot symbols", ours - four_pilots),
        ("the limit against the same", best - four_pilots),
    ):
        show(f"{label},", "")
        show(f"  at {speeds} km/h", in_db(excess_db.mean(axis=1)))
    show_latency(model, test)


REPORTS = {"siso-51rb": siso, "miso-2p": miso}


def report_champion(workspace: Workspace, name: str, seed: int) -> None:
    registry = Registry(workspace)
    champion = registry.champion(name)
    model = registry.load(champion)
    test = Datasets(workspace).open(dataset_for(workspace, champion.dataset))
    channels = test.split(model.scenario, "test")
    print(f"{name}: {champion.family} version {champion.version}, {champion.settings}")
    REPORTS[name](model, channels, seed)
    show_self_knowledge(model, channels)


def report_saved(folder: str, seed: int) -> None:
    model = load_estimator(folder)
    name = model.scenario.name
    if name not in REPORTS:
        raise SystemExit(f"{folder} was trained on {name}; give a model of {' or '.join(REPORTS)}")
    channels = new_channels(model.scenario, model.scenario.trajectories // 10, seed + 50)
    print(f"{name}: {model.name} from {folder}, {model.settings}")
    REPORTS[name](model, channels, seed)
    show_self_knowledge(model, channels)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", action="append", metavar="FOLDER", help="a saved model")
    parser.add_argument("--scenario", action="append", choices=list(REPORTS), help="only this one")
    parser.add_argument("--seed", type=int, default=0, help="of the newly simulated channels")
    options = parser.parse_args(arguments)
    try:
        with threadpool_limits(1):
            for folder in options.model or ():
                report_saved(folder, 100 * options.seed)
            for name in () if options.model else options.scenario or REPORTS:
                report_champion(Workspace(), name, 100 * options.seed)
    except ChanlabError as error:
        raise SystemExit(str(error)) from None


if __name__ == "__main__":
    main()
