"""What `guard` costs on clean signals, and how models fare under an impairment that they never met.

    python benchmarks/guard.py [PRESET ...]

Each model is its family's first guess, fitted on the preset's clean channels.
"""

import sys
from itertools import product

import numpy as np
from accuracy import new_channels
from threadpoolctl import threadpool_limits

from chanlab.estimators import Budget, find_family
from chanlab.estimators.base import AnyEstimator, without_stages
from chanlab.estimators.impairment_contract import SINGLE_IMPAIRMENTS, conduct, with_impairments
from chanlab.radio import ChannelSet, load_scenario, measure

FAMILIES = ("lmmse", "bayes", "delaynet")
CLEAN_SLOTS = 4000
IMPAIRED_TRAJECTORIES = 12


def warned_slots(model: AnyEstimator, channels: ChannelSet) -> tuple[int, int]:
    """How many slots drew a warning, of how many. A slot with two kinds counts twice."""
    warned = 0
    slots = 0
    for snr_db in channels.scenario.snr_db:
        for batch in channels.at_snr(snr_db):
            found = model.estimate(batch.observation)
            slots += found.noise_var.size
            warned += sum(int(text.split("pilots of ")[1].split()[0]) for text in found.warnings)
    return warned, slots


def on_clean_signals(model: AnyEstimator, channels: ChannelSet) -> None:
    some = channels.take(slice(len(channels) // 4))
    bare = measure(without_stages(model).estimate, some)
    cost_db = measure(model.estimate, some).nmse_db - bare.nmse_db
    warned, slots = warned_slots(model, channels)
    print(f"  clean: the guard costs {cost_db:.3f} dB, and warns in {warned} of {slots} slots")


def under_impairments(model: AnyEstimator, channels: ChannelSet) -> None:
    low, *_, high = channels.scenario.snr_db
    found = {
        f"{name} at {snr_db:g} dB": conduct(model, with_impairments(channels, section), snr_db)
        for name, section in SINGLE_IMPAIRMENTS.items()
        for snr_db in np.linspace(low, high, 3)
    }
    behind = {name: each.behind_ls_db for name, each in found.items()}
    silent = {name: each.understated_db for name, each in found.items() if not each.warned}
    for label, values in (("error over ls", behind), ("unwarned error over variance", silent)):
        worst = max(values, key=values.get)
        print(f"  {label}: at most {values[worst]:+.1f} dB ({worst})", flush=True)


def main() -> None:
    for preset, family in product(sys.argv[1:] or ("demo", "siso-51rb"), FAMILIES):
        scenario = load_scenario(preset)
        count = CLEAN_SLOTS // (scenario.grid.slots * len(scenario.snr_db))
        train = new_channels(scenario, 400, 0)
        test = new_channels(scenario, count, 2)
        model = find_family(family)(scenario)
        model.fit(train, new_channels(scenario, 40, 1), Budget(steps=300))
        print(f"{preset}, {family}")
        on_clean_signals(model, test)
        under_impairments(model, test.take(slice(IMPAIRED_TRAJECTORIES)))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
