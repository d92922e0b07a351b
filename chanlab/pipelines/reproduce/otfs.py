"""NMSE and BER of pilot-only BEM estimation at three speeds, against the embedded-pilot baseline.

The paper is a set of slides whose figures are not in its text, so the claims are qualitative.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.families.bem import Bem
from chanlab.estimators.families.threshold import Threshold
from chanlab.pipelines.reproduce.bench import Bench, Data, Paper, variant
from chanlab.pipelines.reproduce.otfs_picture import delay_doppler_picture
from chanlab.pipelines.reproduce.results import Claim, Curves, Findings
from chanlab.radio.arrays import energy, to_db
from chanlab.radio.block import BlockLayout
from chanlab.radio.block.bases import covering
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import Errors
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.scenario_file import load_scenario
from chanlab.simulators import block_limit
from chanlab.simulators.block_link import PERFECT, bit_error_rates

_SPEEDS_KMH = (125, 250, 500)
_BLOCKS, _FEWEST_BLOCKS = 300, 4  # at each speed
# A generous time for one block at every speed and SNR; a short budget scores fewer blocks.
_SECONDS_A_BLOCK = 0.3
_LEAST_SQUARES = "bem, paper"
_SNR_DB, _TARGET_SNR_DB = 20.0, (10.0, 20.0, 30.0)
_OUR_TARGET = "no figure; chanlab's target"


def scenarios() -> dict[str, AnyScenario]:
    mixed = load_scenario("otfs-128x16")
    return {"mixed": mixed} | {
        f"{speed} km/h": variant(
            mixed,
            f"otfs-{speed}kmh",
            channel={"speed_kmh": speed},
            trajectories=_BLOCKS,
            seed=mixed.seed + number,
        )
        for number, speed in enumerate(_SPEEDS_KMH, 1)
    }


def run(bench: Bench) -> Findings:
    mixed = bench.data["mixed"]
    blind: dict[str, AnyEstimator] = {
        family.name: bench.fit(family.name, family(mixed.scenario), mixed)
        for family in (Threshold, Bem)
    }
    blocks = slice(max(_FEWEST_BLOCKS, int(bench.seconds / _SECONDS_A_BLOCK)))
    claims: list[Claim] = []
    curves, gaps, pictures = [], [], {}
    for speed in (f"{speed} km/h" for speed in _SPEEDS_KMH):
        channels = bench.data[speed].whole.take(blocks)
        models = blind | {_LEAST_SQUARES: _papers_estimator(bench, speed, bench.data[speed])}
        errors = bench.score(models, channels) | {"limit": block_limit.errors(channels)}
        bench.announce(f"Counting bit errors at {speed}")
        rates = _bit_error_rates(models, channels)
        title, grid = f"{speed}, {len(channels)} blocks", channels.scenario.snr_db
        curves.append(Curves.by_snr(title, errors))
        curves.append(Curves(title, "SNR, dB", grid, rates, "BER", logarithmic=True))

        at = grid.index(_SNR_DB)
        claims += _claims(speed, errors, {label: line[at] for label, line in rates.items()})
        gaps.append(_gap_db(errors))
        name = f"delay-doppler-{speed.split()[0]}kmh.png"
        pictures[name] = _picture(blind, channels, f"{speed}, {_SNR_DB:g} dB SNR")
    statement = "bem: mean gap to the limit over the speeds at 10, 20 and 30 dB"
    claims.append(Claim(statement, _OUR_TARGET, float(np.mean(gaps)), at_most=1))
    claims.append(_payload_claim(models[_LEAST_SQUARES], channels))
    return Findings(claims, curves, pictures=pictures)


def _papers_estimator(bench: Bench, speed: str, data: Data) -> Bem:
    """Least squares in twice oversampled exponentials. Their number is told the speed."""
    order = covering(data.scenario.max_cycles, oversampling=2).order
    model = Bem(data.scenario, {"solver": "ls", "oversampling": 2, "order": order})
    return bench.fit(f"{_LEAST_SQUARES}, {speed}", model, data)


def _bit_error_rates(
    models: Mapping[str, AnyEstimator], channels: ChannelSet[BlockLayout]
) -> dict[str, list[float]]:
    estimators = {label: model.estimate for label, model in models.items()}
    by_snr = [bit_error_rates(estimators, channels, snr) for snr in channels.scenario.snr_db]
    return {label: [float(each[label].mean()) for each in by_snr] for label in by_snr[0]}


def _claims(speed: str, errors: Mapping[str, Errors], ber: Mapping[str, float]) -> Iterator[Claim]:
    at = {label: _at(each, (_SNR_DB,)) for label, each in errors.items()}
    where = f"{speed}, {_SNR_DB:g} dB"
    statement = f"{where}: the paper's least squares beats threshold"
    yield Claim.gain(statement, "plots only", at[_LEAST_SQUARES], at["threshold"])
    statement = f"{where}: bem beats threshold"
    yield Claim.gain(statement, _OUR_TARGET, at["bem"], at["threshold"], at_least=8)
    if excess := ber["threshold"] - ber[PERFECT]:
        statement = f"{where}: share of threshold's excess BER that bem removes"
        removed = 100 * (ber["threshold"] - ber["bem"]) / excess
        yield Claim(statement, "plots only", removed, "%", at_least=50)


def _gap_db(errors: Mapping[str, Errors]) -> float:
    ours, limit = (_at(errors[label], _TARGET_SNR_DB) for label in ("bem", "limit"))
    return ours.nmse_db - limit.nmse_db


def _at(errors: Errors, snr_db: tuple[float, ...]) -> Errors:
    return Errors(snr_db, errors.error[[errors.snr_db.index(snr) for snr in snr_db]], errors.power)


def _payload_claim(model: AnyEstimator, channels: ChannelSet[BlockLayout]) -> Claim:
    layout, rng = channels.layouts[0], np.random.default_rng(0)
    truth = next(channels.clean(layout))
    first, second = (
        model.estimate(Observation(layout.observe(truth, np.zeros(1), rng), layout, 0)).channel
        for _ in range(2)
    )
    change = float(to_db(energy(first - second, 0) / energy(first, 0)))
    # Single precision leaves about -130 dB.
    return Claim("Another payload changes the estimate by", "nothing", change, at_most=-100)


def _picture(
    models: Mapping[str, AnyEstimator], channels: ChannelSet[BlockLayout], title: str
) -> bytes:
    batch = next(channels.take(slice(1)).at_snr(_SNR_DB))
    found = {label: model.estimate(batch.observation).channel[0] for label, model in models.items()}
    return delay_doppler_picture(batch.truth[0], found, batch.observation.layout.columns, title)


PAPER = Paper("Optimal BEM-based Pilot-only Channel Estimation for OTFS", scenarios, run)
