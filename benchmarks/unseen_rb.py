"""How far the champion of `uma-128` is ahead of oracle-covariance LMMSE on unseen RB counts.

    chanlab sweep uma-128 --time 8m
    python benchmarks/unseen_rb.py

Every test trajectory is scored at every unseen RB count and SNR, and averaged as in Table I of the
ReFLEX paper. The oracle has the covariance of the test channels themselves. With `--model FOLDER`,
a saved model is measured instead.
"""

import argparse

from chanlab.errors import ChanlabError, InputError
from chanlab.estimators import load_estimator
from chanlab.pipelines.generate import dataset_for
from chanlab.pipelines.reproduce.reflex_table import (
    FrequencyLmmse,
    errors_at,
    over_rb,
    rb_layouts,
    table_entry,
    unseen_rb,
)
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace

SCENARIO = "uma-128"


def report(folder: str | None) -> None:
    workspace = Workspace()
    if folder:
        model, reference = load_estimator(folder), SCENARIO
    else:
        registry = Registry(workspace)
        champion = registry.champion(SCENARIO)
        model, reference = registry.load(champion), champion.dataset
    if not model.scenario.name.endswith(SCENARIO):
        raise InputError(f"the model was trained on {model.scenario.name}, not on {SCENARIO}")
    version = dataset_for(workspace, reference)
    scenario = version.scenario
    test = Datasets(workspace).open(version).split(scenario, "test")
    counts, layouts = unseen_rb(scenario), rb_layouts(scenario)
    ours, oracle = {}, {}
    for rb in counts:
        layout = layouts[rb]
        ours[rb] = errors_at(model.estimate, test, layout)
        oracle[rb] = errors_at(FrequencyLmmse.oracle(layout, test).estimate, test, layout)

    print(f"{model.name} on {len(test)} test trajectories of {version.reference}, RB {counts}")
    print(f"{'SNR, dB':>10}", *(f"{snr:6g}" for snr in scenario.snr_db), " Table I")
    for label, by_rb in ((model.name, ours), ("oracle", oracle)):
        by_snr = (f"{nmse:6.1f}" for nmse in over_rb(by_rb, counts).by_snr_db)
        print(f"{label:>10}", *by_snr, f"{table_entry(by_rb, counts).nmse_db:8.2f}")
    better, worse = table_entry(ours, counts), table_entry(oracle, counts)
    low, high = worse.difference_db(better)
    print(f"Ahead by {worse.nmse_db - better.nmse_db:.2f} dB (95%: {low:.2f} to {high:.2f})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", metavar="FOLDER", help="a saved model instead of the champion")
    try:
        report(parser.parse_args().model)
    except ChanlabError as error:
        raise SystemExit(str(error)) from None
