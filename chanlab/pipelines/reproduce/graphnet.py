"""Figures 3 and 4 and Table II of the GraphNet paper, and its noise estimate.

The paper describes its network in two ways that disagree, so both are trained and judged.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.families import find_family
from chanlab.estimators.families.channelnet import ChannelNet
from chanlab.estimators.families.graphnet import GraphNet
from chanlab.estimators.space import Value
from chanlab.pipelines.reproduce.bench import Bench
from chanlab.pipelines.reproduce.claims import OUR_TARGET, Claim
from chanlab.pipelines.reproduce.paper import ModelPlan, Paper, Plan, variant
from chanlab.pipelines.reproduce.results import Curves, Findings, Table
from chanlab.radio.arrays import Index, Real, to_db
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import Errors
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.scenario_file import load_scenario

Scores = Mapping[str, Errors]

AS_TABLE = "graphnet, paper"  # Table II's sizes imply three neighbours and no root weight
AS_TEXT = "graphnet, equation 5"
CHANNELNET = "channelnet, paper"
FIRST_GUESS = "graphnet, first guess"
# The name of each reading in the claims.
READINGS = {AS_TABLE: "GraphNet as in Table II", AS_TEXT: "GraphNet as in equation 5"}
# Figures 4 and 5: delay spread in ns and Doppler shift in Hz, both on TDL-A.
CONDITIONS = {"calm": (3, 5), "dynamic": (300, 200)}

_TEXT_SETTINGS: Mapping[str, Value] = {**GraphNet.paper, "root_weight": True, "neighbours": 4}
_FIGURE_SNR_DB = [-10, -5, 0, 5, 10, 15]
_TEST_SLOTS = 50  # in each of the conditions
_TEST_SLOTS_AT_PAPER_SCALE = 1000
_PAPERS_SAMPLES = 11_264  # Table I; here they are the training split, 80% of the dataset
_ASSUMED_EPOCHS = 100  # the paper gives no number
_PAPERS_PARAMETERS = {AS_TABLE: 2307, AS_TEXT: 2307, CHANNELNET: 574_244}
_BYTES_PER_WEIGHT = 4
_LOW_SNR_DB = 5  # up to which chanlab's target for the gain over LS holds


def plan(paper_scale: bool) -> Plan:
    baselines = [
        ModelPlan(name, find_family(name), "mixed") for name in ("ls", "practical", "lmmse")
    ]
    networks = [
        ModelPlan(AS_TABLE, GraphNet, "mixed", GraphNet.paper, share=0.16),
        ModelPlan(AS_TEXT, GraphNet, "mixed", _TEXT_SETTINGS, same_steps_as=AS_TABLE),
        ModelPlan(CHANNELNET, ChannelNet, "mixed", ChannelNet.paper, share=0.33),
        ModelPlan(FIRST_GUESS, GraphNet, "mixed", share=0.08),
    ]
    if paper_scale:
        networks = [_at_paper_scale(network) for network in networks]
    return Plan(_scenarios(paper_scale), baselines + networks)


def _at_paper_scale(network: ModelPlan) -> ModelPlan:
    """Algorithm 3 takes one whole slot at a time."""
    settings = {**network.settings, "batch_size": 1, "crop_subcarriers": 0}
    steps = _ASSUMED_EPOCHS * _PAPERS_SAMPLES
    return replace(network, settings=settings, share=None, steps=steps, same_steps_as=None)


def _scenarios(paper_scale: bool) -> dict[str, AnyScenario]:
    mixed = load_scenario("siso-51rb")
    if paper_scale:
        mixed = variant(mixed, "graphnet-paper", trajectories=_PAPERS_SAMPLES * 10 // 8)
    scenarios = {"mixed": mixed}
    for number, (key, (spread_ns, doppler_hz)) in enumerate(CONDITIONS.items(), 1):
        scenarios[key] = variant(
            mixed,
            f"graphnet-{key}",
            channel={"profiles": ["TDL-A"], "delay_spread_ns": spread_ns, "doppler_hz": doppler_hz},
            snr_db=_FIGURE_SNR_DB,
            trajectories=_TEST_SLOTS_AT_PAPER_SCALE if paper_scale else _TEST_SLOTS,
            seed=mixed.seed + number,
        )
    return scenarios


def judge(bench: Bench) -> Findings:
    mixed = bench.data["mixed"]
    errors = {key: bench.score(bench.models, bench.data[key].whole) for key in CONDITIONS}
    # At its paper size ChannelNet would take longer on the test split than all the rest.
    quick = {label: model for label, model in bench.models.items() if label != CHANNELNET}
    overall = bench.score(quick, mixed.test)
    bench.announce("Scoring the noise estimates")
    noise_misses = {
        label: noise_miss_db(bench.models[label], mixed.test)
        for label in ("ls", *READINGS, FIRST_GUESS)
    }
    noise_lines = {label: _rms(misses).tolist() for label, misses in noise_misses.items()}
    curves = [
        *(
            Curves.by_snr(f"Figure 4: TDL-A, {spread_ns} ns, {doppler_hz} Hz", errors[key])
            for key, (spread_ns, doppler_hz) in CONDITIONS.items()
        ),
        Curves.by_snr("The test split of siso-51rb", overall),
        Curves(
            "The noise estimate", "SNR, dB", mixed.scenario.snr_db, noise_lines, "RMS error, dB"
        ),
        *(_training_loss(bench, label) for label in READINGS),
    ]
    claims: list[Claim] = []
    for label in READINGS:
        claims += _papers_claims(label, bench.models, errors["calm"], errors["dynamic"])
    for label in (*READINGS, FIRST_GUESS):
        claims += _targets(label, overall, noise_misses[label])
    return Findings(claims, curves, [_sizes(bench.models)])


def noise_miss_db(model: AnyEstimator, channels: ChannelSet) -> Real:
    """The estimated less the true noise variance in dB, [snr, trajectory], in the first slot."""
    grid = channels.scenario.snr_db
    misses = np.empty((len(grid), len(channels)))
    for row, snr_db in enumerate(grid):
        for batch in channels.at_snr(snr_db):
            untold = Observation(batch.observation.values, batch.observation.layout)
            misses[row, batch.positions] = to_db(model.estimate(untold).noise_var[:, 0]) + snr_db
    return misses


def _rms(misses: Real) -> Real:
    """[snr, trajectory] to [snr]"""
    return np.sqrt(np.mean(misses**2, axis=1))


def _training_loss(bench: Bench, label: str) -> Curves:
    learning = bench.learning[label]
    lines = {label: learning.train_loss}
    title = f"Figure 3: the training loss of {READINGS[label]}"
    return Curves(title, "step", learning.steps, lines, "loss of equation 10", logarithmic=True)


def _sizes(models: Mapping[str, AnyEstimator]) -> Table:
    rows: list[list[str | float]] = []
    for label, papers in _PAPERS_PARAMETERS.items():
        ours = models[label].parameters
        rows.append([label, ours, papers, ours * _BYTES_PER_WEIGHT / 1024])
    return Table("Table II", ["model", "parameters", "in the paper", "KiB"], rows)


def _papers_claims(
    label: str, models: Mapping[str, AnyEstimator], calm: Scores, dynamic: Scores
) -> Iterator[Claim]:
    name = READINGS[label]
    ratio = models[CHANNELNET].parameters / models[label].parameters
    statement = f"{name} is about 250 times smaller than ChannelNet"
    yield Claim(statement, "2,307 and 574,244 parameters", ratio, "times", at_least=240)
    statement = f"Calm channel: practical leads {name} slightly"
    yield Claim.gain(statement, "slightly better", calm["practical"], calm[label], at_most=2)
    for other in ("ls", "practical"):
        statement = f"Dynamic channel: {name} beats {other}"
        yield Claim.gain(statement, "better", dynamic[label], dynamic[other])
    for key, errors in (("Calm", calm), ("Dynamic", dynamic)):
        statement = f"{key} channel: ChannelNet's lead over {name} is small"
        yield Claim.gain(
            statement, "similar", errors[CHANNELNET], errors[label], at_least=-1, at_most=1
        )


def _targets(label: str, overall: Scores, noise_misses: Real) -> Iterator[Claim]:
    low = np.array(overall["ls"].snr_db) <= _LOW_SNR_DB
    count = len(overall["ls"].power)

    def least_gain_db(picks: Index) -> float:
        gain_db = overall["ls"].take(picks).by_snr_db - overall[label].take(picks).by_snr_db
        return float(gain_db[low].min())

    def worst_noise_error_db(picks: Index) -> float:
        return float(_rms(noise_misses[:, picks]).max())

    statement = f"{label}: least gain over ls up to {_LOW_SNR_DB} dB SNR"
    yield Claim.resampled(statement, OUR_TARGET, least_gain_db, count, at_least=3)
    statement = f"{label}: RMS error of the noise estimate at its worst SNR"
    yield Claim.resampled(statement, OUR_TARGET, worst_noise_error_db, count, at_most=1.5)


PAPER = Paper(
    "Lightweight Graph Neural Networks for Enhanced 5G NR Channel Estimation", plan, judge
)
