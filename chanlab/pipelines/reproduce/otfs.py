"""NMSE and BER of pilot-only BEM estimation at three speeds, against the embedded-pilot baseline.

The paper is a set of slides whose figures are not in its text, so its claims are qualitative.
Its estimator is least squares. The MMSE form, and the mismatched channel, are chanlab's.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.families.bem import Bem
from chanlab.estimators.families.threshold import Threshold
from chanlab.estimators.space import Value
from chanlab.pipelines.reproduce.bench import Bench
from chanlab.pipelines.reproduce.claims import OUR_TARGET, Claim, at_snr
from chanlab.pipelines.reproduce.otfs_mismatch import Estimator, mismatched_channels, with_more_taps
from chanlab.pipelines.reproduce.otfs_picture import delay_doppler_picture, pilot_response_picture
from chanlab.pipelines.reproduce.paper import ModelPlan, Paper, Plan, variant
from chanlab.pipelines.reproduce.results import Curves, Findings
from chanlab.radio.arrays import Index, Real, energy, to_db
from chanlab.radio.block import BlockLayout, BlockScenario
from chanlab.radio.block.bases import covering
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import Errors, measure
from chanlab.radio.observation import Observation
from chanlab.radio.scenario_file import load_scenario
from chanlab.simulators import block_limit
from chanlab.simulators.block_link import PERFECT, bit_error_rates

_THRESHOLD = "threshold"
_LEAST_SQUARES = "bem, paper"
_MMSE = "bem, chanlab's MMSE"
_LIMIT = "limit"
_SPEEDS_KMH = (125, 250, 500)
_MISMATCHED_SPEED_KMH = 250
_OVERSAMPLING = 2  # of the paper's exponentials; the slides' text gives no value
# Blocks at each speed. The slides give no number.
_BLOCKS = 300
_BLOCKS_AT_PAPER_SCALE = 5000
# A generous time for one block on every channel and SNR; a short budget scores fewer blocks.
_SECONDS_A_BLOCK = 0.4
_FEWEST_BLOCKS = 4
_CLAIM_SNR_DB = 20.0
_GAP_SNR_DB = (10.0, 20.0, 30.0)
_UNCHANGED_DB = -100  # the rounding of single precision leaves about -130 dB


@dataclass(frozen=True)
class _Scores:
    """All estimators on one channel, by label."""

    errors: dict[str, Errors]
    bit_error_rates: dict[str, Real]  # [snr, block], with `perfect` among the labels


def plan(paper_scale: bool) -> Plan:
    mixed = load_scenario("otfs-128x16")
    scenarios = {"mixed": mixed}
    models = [ModelPlan(_THRESHOLD, Threshold, "mixed"), ModelPlan(_MMSE, Bem, "mixed")]
    for number, speed in enumerate(_SPEEDS_KMH, 1):
        key = f"{speed} km/h"
        scenario = variant(
            mixed,
            f"otfs-{speed}kmh",
            channel={"speed_kmh": speed},
            trajectories=_BLOCKS_AT_PAPER_SCALE if paper_scale else _BLOCKS,
            seed=mixed.seed + number,
        )
        assert isinstance(scenario, BlockScenario)
        scenarios[key] = scenario
        models.append(ModelPlan(f"{_LEAST_SQUARES}, {key}", Bem, key, _papers_settings(scenario)))
    return Plan(scenarios, models)


def _papers_settings(scenario: BlockScenario) -> dict[str, Value]:
    """Least squares in oversampled exponentials, whose number is told the speed."""
    order = covering(scenario.max_cycles, oversampling=_OVERSAMPLING).order
    return {"solver": "ls", "oversampling": _OVERSAMPLING, "order": order}


def judge(bench: Bench) -> Findings:
    claims: list[Claim] = []
    curves: list[Curves] = []
    pictures: dict[str, bytes] = {}
    by_speed = []
    for speed in _SPEEDS_KMH:
        channels = _test_blocks(bench, speed)
        estimators = _estimators(bench, speed)
        bench.announce(f"Scoring at {speed} km/h")
        scores = _score(estimators, channels)
        scores.errors[_LIMIT] = block_limit.errors(channels)
        by_speed.append(scores.errors)
        curves += _curves(f"{speed} km/h", scores)
        claims += _claims(f"{speed} km/h", scores, mmse_lead_db=8)
        pictures |= _pictures(estimators, channels, speed)

    bench.announce("Scoring on the mismatched channel")
    mismatched = _score_mismatched(bench)
    where = f"Mismatched channel, {_MISMATCHED_SPEED_KMH} km/h"
    curves += _curves(where, mismatched)
    claims += _claims(where, mismatched, mmse_lead_db=0)

    claims.append(_gap_claim(by_speed))
    fastest = _SPEEDS_KMH[-1]
    model = bench.models[f"{_LEAST_SQUARES}, {fastest} km/h"]
    claims.append(_payload_claim(model, _test_blocks(bench, fastest)))
    return Findings(claims, curves, pictures=pictures)


def _test_blocks(bench: Bench, speed: int) -> ChannelSet[BlockLayout]:
    channels = bench.data[f"{speed} km/h"].whole
    if bench.paper_scale:
        return channels
    return channels.take(slice(max(_FEWEST_BLOCKS, int(bench.seconds / _SECONDS_A_BLOCK))))


def _estimators(bench: Bench, speed: int) -> dict[str, Estimator]:
    return {
        _THRESHOLD: bench.models[_THRESHOLD].estimate,
        _LEAST_SQUARES: bench.models[f"{_LEAST_SQUARES}, {speed} km/h"].estimate,
        _MMSE: bench.models[_MMSE].estimate,
    }


def _score(estimators: Mapping[str, Estimator], channels: ChannelSet[BlockLayout]) -> _Scores:
    errors = {label: measure(estimate, channels) for label, estimate in estimators.items()}
    by_snr = [bit_error_rates(estimators, channels, snr) for snr in channels.scenario.snr_db]
    rates = {label: np.array([each[label] for each in by_snr]) for label in by_snr[0]}
    return _Scores(errors, rates)


def _score_mismatched(bench: Bench) -> _Scores:
    """With the estimators as they are, which expect four taps and Jakes' spectrum."""
    assumed = bench.data[f"{_MISMATCHED_SPEED_KMH} km/h"].scenario
    channels = mismatched_channels(assumed, len(_test_blocks(bench, _MISMATCHED_SPEED_KMH)))
    estimators = {
        label: with_more_taps(estimate, assumed.layout())
        for label, estimate in _estimators(bench, _MISMATCHED_SPEED_KMH).items()
    }
    return _score(estimators, channels)


def _curves(where: str, scores: _Scores) -> list[Curves]:
    some = scores.errors[_THRESHOLD]
    title = f"{where}, {len(some.power)} blocks"
    rates = {label: each.mean(axis=1).tolist() for label, each in scores.bit_error_rates.items()}
    return [
        Curves.by_snr(title, scores.errors),
        Curves(title, "SNR, dB", some.snr_db, rates, "BER", logarithmic=True),
    ]


def _claims(where: str, scores: _Scores, mmse_lead_db: float) -> Iterator[Claim]:
    where = f"{where}, {_CLAIM_SNR_DB:g} dB"
    errors = {label: at_snr(each, [_CLAIM_SNR_DB]) for label, each in scores.errors.items()}
    row = scores.errors[_THRESHOLD].snr_db.index(_CLAIM_SNR_DB)
    rates = {label: each[row] for label, each in scores.bit_error_rates.items()}

    def excess_removed(picks: Index) -> float:
        """In percent of what the baseline's BER is above that of perfect knowledge."""
        baseline = rates[_THRESHOLD][picks].mean()
        excess = baseline - rates[PERFECT][picks].mean()
        if excess <= 0:
            return np.nan
        return float(100 * (baseline - rates[_LEAST_SQUARES][picks].mean()) / excess)

    statement = f"{where}: the paper's least squares beats threshold"
    yield Claim.gain(statement, "plots only", errors[_LEAST_SQUARES], errors[_THRESHOLD])
    statement = f"{where}: share of threshold's excess BER that the paper's least squares removes"
    blocks = len(rates[PERFECT])
    yield Claim.resampled(statement, "plots only", excess_removed, blocks, "%", at_least=50)
    statement = f"{where}: chanlab's MMSE form beats threshold"
    yield Claim.gain(
        statement, OUR_TARGET, errors[_MMSE], errors[_THRESHOLD], at_least=mmse_lead_db
    )


def _gap_claim(by_speed: list[dict[str, Errors]]) -> Claim:
    pairs = [
        (at_snr(errors[_MMSE], _GAP_SNR_DB), at_snr(errors[_LIMIT], _GAP_SNR_DB))
        for errors in by_speed
    ]

    def mean_gap_db(picks: Index) -> float:
        gaps = [ours.take(picks).nmse_db - limit.take(picks).nmse_db for ours, limit in pairs]
        return float(np.mean(gaps))

    statement = "chanlab's MMSE form: mean gap to the limit over the speeds at 10, 20 and 30 dB"
    blocks = len(by_speed[0][_LIMIT].power)
    return Claim.resampled(statement, OUR_TARGET, mean_gap_db, blocks, at_most=1)


def _payload_claim(model: AnyEstimator, channels: ChannelSet[BlockLayout]) -> Claim:
    """The same channels without noise, twice, each time with another payload."""
    layout = channels.layouts[0]
    rng = np.random.default_rng(0)
    truth = next(channels.clean(layout))
    first, second = (
        model.estimate(Observation(layout.observe(truth, np.zeros(1), rng), layout, 0)).channel
        for _ in range(2)
    )
    change_db = float(to_db(energy(first - second, 0) / energy(first, 0)))
    statement = "Another payload changes the estimate by"
    return Claim(statement, "nothing", change_db, at_most=_UNCHANGED_DB)


def _pictures(
    estimators: Mapping[str, Estimator], channels: ChannelSet[BlockLayout], speed: int
) -> dict[str, bytes]:
    """Of the first block."""
    batch = next(channels.take(slice(1)).at_snr(_CLAIM_SNR_DB))
    layout = batch.observation.layout
    truth = batch.truth[0]
    taps = {label: estimate(batch.observation).channel[0] for label, estimate in estimators.items()}
    title = f"{speed} km/h, {_CLAIM_SNR_DB:g} dB SNR"
    return {
        f"delay-doppler-{speed}kmh.png": delay_doppler_picture(truth, taps, layout.columns, title),
        f"pilot-response-{speed}kmh.png": pilot_response_picture(truth, taps, layout, title),
    }


PAPER = Paper("Optimal BEM-based Pilot-only Channel Estimation for OTFS", plan, judge)
