"""Blind scores and fits without truth, against the truth that they never saw.

    python benchmarks/blind.py scores
    python benchmarks/blind.py fits --families lmmse,bayes,delaynet --steps 300

A scenario's channels get their impairments and noise, and become a capture: of the pilots alone,
or with `--dense` of the whole grid. The noise variance differs by sample and is not given.

`scores` fits each family on such a capture, then scores it on fresh ones, blind and by the truth.
`fits` compares each family fitted on a capture with itself fitted on the clean channels.
"""

import argparse
from dataclasses import dataclass

import numpy as np

from chanlab.estimators import Budget
from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.families import find_family
from chanlab.radio import ChannelSet, Observation, Scenario, load_scenario, measure
from chanlab.radio.arrays import Complex, Real, energy, expand, from_db, to_db
from chanlab.radio.awgn import add_noise
from chanlab.radio.captures import Capture, CapturedSet, estimate_capture_noise
from chanlab.simulators.generate import simulate

SNR_SPREAD_DB = 2  # each sample's SNR lies this far from the nominal one, at most
SHARD = 100


@dataclass(frozen=True)
class Channels:
    """Impaired channels of unit power, and the noise that each subcarrier gets over the thermal."""

    scenario: Scenario
    truth: Complex
    noise_factor: Real  # [trajectory, subcarrier]

    @classmethod
    def simulated(cls, scenario: Scenario, count: int, first_shard: int) -> "Channels":
        shards = range(first_shard, first_shard - (-count // SHARD))
        stored = np.concatenate([simulate(scenario, SHARD, shard)[0] for shard in shards])[:count]
        layout = scenario.layout()
        stored /= expand(np.sqrt(layout.mean_power(stored)), stored.ndim)
        # The seed gives each trajectory its impairments.
        channels = ChannelSet.of(scenario.model_copy(update={"seed": first_shard}), stored)
        factor = np.ones((count, layout.subcarriers))
        if distortion := channels.distortion():
            thermal = np.full(count, from_db(-5))
            factor = distortion.total_noise_var(layout, thermal) / thermal[:, None]
        return cls(scenario, np.concatenate(list(channels.clean(layout))), factor)

    def captured(self, snr_db: float, dense: bool, seed: int) -> CapturedSet:
        rng = np.random.default_rng([seed, round(snr_db) + 100])
        layout = self.scenario.layout()
        measured = layout.pilot_mask | dense
        thermal = from_db(rng.uniform(-SNR_SPREAD_DB, SNR_SPREAD_DB, len(self.truth)) - snr_db)
        values = np.empty_like(self.truth)
        for index, variance in enumerate(thermal[:, None] * self.noise_factor):
            values[index] = add_noise(self.truth[index], variance[None, None, None], rng) * measured
        noise_var = estimate_capture_noise(values, measured, layout)
        capture = Capture(measured, noise_var, np.ones(len(values), bool))
        return CapturedSet.of_capture(imported(self.scenario, snr_db, seed), values, capture)

    def true_scores_db(self, model: AnyEstimator, captures: CapturedSet) -> tuple[float, float]:
        """From the captured pilots: on the places that the blind score sees, and on all."""
        sums = np.zeros((2, 2))
        for batch in captures.at_snr(0):
            stored = captures.source[batch.positions]
            seen = batch.observation
            observation = Observation(seen.layout.at_pilots(stored), seen.layout)
            truth = self.truth[batch.positions]
            miss = model.estimate(observation).channel - truth
            sums[0] += energy(miss * batch.labelled, 0), energy(truth * batch.labelled, 0)
            sums[1] += energy(miss, 0), energy(truth, 0)
        labelled_db, whole_db = to_db(sums[:, 0] / sums[:, 1])
        return float(labelled_db), float(whole_db)


def imported(scenario: Scenario, snr_db: float, seed: int, noisy: bool = True) -> Scenario:
    fields = scenario.model_dump(exclude={"impairments"})
    channel = {"model": "imported", "noisy": noisy}
    return Scenario(**fields | {"channel": channel, "snr_db": [snr_db], "seed": seed})


def fitted(name: str, channels: ChannelSet, steps: int, align: bool) -> AnyEstimator:
    family = find_family(name)
    settings = {"align": True} if align and family.stage_space(channels.scenario) else {}
    model = family(channels.scenario, settings)
    held_out = len(channels) // 11
    train = channels.take(slice(held_out, None))
    model.fit(train, channels.take(slice(held_out)), Budget(steps=steps))
    return model


def scores(scenario: Scenario, options: argparse.Namespace) -> None:
    training = Channels.simulated(scenario, options.slots * 11 // 10, 0)
    seeds = range(options.first_run, options.first_run + options.runs)
    runs = [Channels.simulated(scenario, options.scored, 1000 * seed) for seed in seeds]
    names = options.families.split(",")
    print("SNR  family     true: grid  measured  blind  largest miss  held  resolved")
    for snr_db in options.snr_db:
        captures = training.captured(snr_db, options.dense, 0)
        models = [
            fitted(name, captures, options.steps, bool(scenario.impairments)) for name in names
        ]
        table = np.empty((len(runs), len(models), 6))
        for run, channels in enumerate(runs):
            captures = channels.captured(snr_db, options.dense, seeds[run])
            for place, model in enumerate(models):
                errors = measure(model.estimate, captures)
                true_db = channels.true_scores_db(model, captures)
                table[run, place] = errors.nmse_db, *errors.interval_db(), errors.resolved, *true_db
        blind, low, high, resolved, measured, whole = table.transpose(2, 1, 0)
        held = (low <= measured) & (measured <= high)
        for at, name in enumerate(names):
            print(
                f"{snr_db:3g}  {name:10} {whole[at].mean():10.2f} {measured[at].mean():9.2f} "
                f"{blind[at].mean():6.2f} {abs(blind - measured)[at].max():13.2f} "
                f"{held[at].sum():5} {resolved[at].sum():9.0f}"
            )
        regret_db = whole[blind.argmin(axis=0), np.arange(len(runs))] - whole.min(axis=0)
        print(f"     the blind champion is at most {regret_db.max():.2f} dB behind", flush=True)


def fits(scenario: Scenario, options: argparse.Namespace) -> None:
    training = Channels.simulated(scenario, options.slots * 11 // 10, 0)
    test = Channels.simulated(scenario, options.scored, 1000)
    print("SNR  family      clean  captured   loss")
    for snr_db in options.snr_db:
        captures = training.captured(snr_db, options.dense, 0)
        # With the same channels, and with fresh noise and interferers at that SNR.
        clean_scenario = imported(scenario, snr_db, 0, noisy=False)
        if scenario.impairments:
            noise = scenario.impairments.model_dump(include={"interferer", "spur"})
            clean_scenario = Scenario(**clean_scenario.model_dump() | {"impairments": noise})
        clean = ChannelSet.of(clean_scenario, training.truth)
        scored = test.captured(snr_db, False, 1)
        for name in options.families.split(","):
            clean_db, captured_db = (
                test.true_scores_db(
                    fitted(name, data, options.steps, bool(scenario.impairments)), scored
                )[1]
                for data in (clean, captures)
            )
            loss_db = captured_db - clean_db
            print(
                f"{snr_db:3g}  {name:10} {clean_db:6.2f} {captured_db:9.2f} {loss_db:6.2f}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=("scores", "fits"))
    parser.add_argument("--scenario", default="siso-51rb")
    parser.add_argument("--subcarriers", type=int, help="in place of the scenario's")
    parser.add_argument("--dense", action="store_true", help="capture the whole grid")
    parser.add_argument("--families", default="ls,fir,practical,lmmse,bayes")
    parser.add_argument("--snr-db", type=float, nargs="+")
    parser.add_argument("--slots", type=int, default=2000, help="to fit on")
    parser.add_argument("--scored", type=int, default=200, help="slots in each run")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--first-run", type=int, default=1, help="its seed")
    parser.add_argument("--steps", type=int, default=300, help="of each network")
    options = parser.parse_args()
    fields = load_scenario(options.scenario).model_dump()
    if options.subcarriers:
        fields["grid"]["subcarriers"] = options.subcarriers
    options.snr_db = options.snr_db or ([0, 5, 15] if options.what == "scores" else [5])
    (scores if options.what == "scores" else fits)(Scenario(**fields), options)


if __name__ == "__main__":
    main()
