"""The champion of `field-51rb` under each offset and an interferer, and on Sionna's UMi.

    chanlab sweep field-51rb --time 10m
    python benchmarks/field.py

Channels are the dataset's test split. With `--model FOLDER`, a saved model is measured instead, on
new channels.
"""

import argparse

import numpy as np
from accuracy import in_db, limit, new_channels, show, show_difference, show_self_knowledge
from threadpoolctl import threadpool_limits

from chanlab.estimators import Budget, find_family, load_estimator
from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.impairment_contract import with_impairments
from chanlab.pipelines.generate import dataset_for
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace
from chanlab.radio import ChannelSet, measure
from chanlab.radio.scenario_file import parse_scenario

SCENARIO = "field-51rb"
OFFSETS = {
    "timing_offset_ns": (-1000, -370, 610, 1000),
    "frequency_offset_hz": (-1000, -370, 610, 1000),
}
INTERFERER = {"interferer": {"rb": 4, "inr_db": 20}}
UMI = {"model": "umi", "carrier_ghz": 3.5, "speed_kmh": {"min": 3, "max": 60}}


def champion_and_test() -> tuple[AnyEstimator, ChannelSet]:
    workspace = Workspace()
    registry = Registry(workspace)
    champion = registry.champion(SCENARIO)
    model = registry.load(champion)
    dataset = Datasets(workspace).open(dataset_for(workspace, champion.dataset))
    return model, dataset.split(model.scenario, "test")


def as_the_preset_has_it(model: AnyEstimator, test: ChannelSet) -> None:
    errors = measure(model.estimate, test)
    best = limit(test)
    show_difference("gap to the limit", errors, best)
    show("  by SNR", in_db(errors.by_snr_db - best.by_snr_db))
    show_difference(
        "against fir", errors, measure(find_family("fir")(test.scenario).estimate, test)
    )
    show_self_knowledge(model, test)


def one_impairment_at_a_time(model: AnyEstimator, test: ChannelSet) -> None:
    clean = with_impairments(test, None)
    usual_db = measure(model.estimate, clean).nmse_db
    for key, values in OFFSETS.items():
        sets = [with_impairments(test, {key: value}) for value in values]
        moved_db = [measure(model.estimate, each).nmse_db - usual_db for each in sets]
        show(f"{key} of {', '.join(map(str, values))}", in_db(moved_db))
    hit = with_impairments(test, INTERFERER)
    costs_db = (
        measure(model.estimate, hit).nmse_db - usual_db,
        limit(hit).nmse_db - limit(clean).nmse_db,
    )
    show("cost of 20 dB on 4 RB: to the model, to the limit", in_db(costs_db))


def on_umi(model: AnyEstimator) -> None:
    """One antenna and no impairments. `bayes` is fitted on these channels, the model is not."""
    changes = {"name": "umi", "antennas": 1, "channel": UMI, "impairments": None}
    scenario = parse_scenario(model.scenario.model_dump() | changes)
    shards = [new_channels(scenario, 100, seed) for seed in range(11)]
    channels = ChannelSet.of(
        scenario,
        np.concatenate([shard.source for shard in shards]),
        np.concatenate([shard.conditions for shard in shards]),
    )
    bayes = find_family("bayes")(scenario)
    bayes.fit(channels.take(slice(300, None)), channels.take(slice(200, 300)), Budget())
    test = channels.take(slice(200))
    errors = measure(model.estimate, test)
    others = measure(bayes.estimate, test)
    show_difference("on UMi, against bayes fitted on UMi", errors, others)
    show("  by SNR", in_db(errors.by_snr_db - others.by_snr_db))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", metavar="FOLDER", help="a saved model")
    folder = parser.parse_args().model
    if folder:
        model = load_estimator(folder)
        test = new_channels(model.scenario, 100, 50)
    else:
        model, test = champion_and_test()
    print(f"{SCENARIO}: {model.name}, {model.settings}")
    with threadpool_limits(1):
        as_the_preset_has_it(model, test)
        one_impairment_at_a_time(model, test)
        on_umi(model)


if __name__ == "__main__":
    main()
