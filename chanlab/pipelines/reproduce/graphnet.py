"""Figure 4 and Table II of the GraphNet paper, and its noise estimate."""

from collections.abc import Iterator, Mapping

import numpy as np

from chanlab.estimators.base import AnyEstimator, Family
from chanlab.estimators.families import find_family
from chanlab.estimators.families.channelnet import ChannelNet
from chanlab.estimators.families.graphnet import GraphNet
from chanlab.estimators.space import Value
from chanlab.pipelines.reproduce.bench import Bench, Paper, variant
from chanlab.pipelines.reproduce.results import Claim, Curves, Findings
from chanlab.radio.arrays import to_db
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import Errors
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.scenario_file import load_scenario

_GRAPHNET, _CHANNELNET = "graphnet, paper", "channelnet, paper"
_OUR_GRAPHNET, _OUR_CHANNELNET = "graphnet, first guess", "channelnet, first guess"
# Figure 4: delay spread in ns and Doppler shift in Hz, both on TDL-A.
_CONDITIONS = {"calm": (3, 5), "dynamic": (300, 200)}
_FIGURE_SNR_DB = [-10, -5, 0, 5, 10, 15]
_OUR_TARGET = "no figure; chanlab's target"


def scenarios() -> dict[str, AnyScenario]:
    mixed = load_scenario("siso-51rb")
    return {"mixed": mixed} | {
        key: variant(
            mixed,
            f"graphnet-{key}",
            channel={"profiles": ["TDL-A"], "delay_spread_ns": spread, "doppler_hz": doppler},
            snr_db=_FIGURE_SNR_DB,
            trajectories=50,
            seed=mixed.seed + number,
        )
        for number, (key, (spread, doppler)) in enumerate(_CONDITIONS.items(), 1)
    }


def run(bench: Bench) -> Findings:
    mixed = bench.data["mixed"]
    plan: list[tuple[str, Family, Mapping[str, Value], float]] = [
        *((name, find_family(name), {}, 0.0) for name in ("ls", "practical", "lmmse")),
        (_GRAPHNET, GraphNet, GraphNet.paper, 0.13),
        (_OUR_GRAPHNET, GraphNet, {}, 0.13),
        (_CHANNELNET, ChannelNet, ChannelNet.paper, 0.38),
        (_OUR_CHANNELNET, ChannelNet, {}, 0.13),
    ]
    models = {
        label: bench.fit(label, family(mixed.scenario, settings), mixed, share)
        for label, family, settings, share in plan
    }
    errors = {key: bench.score(models, bench.data[key].whole) for key in _CONDITIONS}
    # At its paper size ChannelNet would take longer on the test split than all the rest.
    overall = bench.score({k: m for k, m in models.items() if k != _CHANNELNET}, mixed.test)
    bench.announce("Scoring the noise estimates")
    noise = {
        label: _noise_error_db(models[label], mixed.test)
        for label in ("ls", _GRAPHNET, _OUR_GRAPHNET)
    }
    curves = [
        *(
            Curves.by_snr(f"TDL-A, {spread} ns, {doppler} Hz", errors[key])
            for key, (spread, doppler) in _CONDITIONS.items()
        ),
        Curves.by_snr("The test split of siso-51rb", overall),
        Curves("The noise estimate", "SNR, dB", mixed.scenario.snr_db, noise, "RMS error, dB"),
    ]
    claims = [*_papers_claims(models, errors["calm"], errors["dynamic"]), *_targets(overall, noise)]
    return Findings(claims, curves)


def _papers_claims(
    models: Mapping[str, AnyEstimator], calm: Mapping[str, Errors], dynamic: Mapping[str, Errors]
) -> Iterator[Claim]:
    ratio = models[_CHANNELNET].parameters / models[_GRAPHNET].parameters
    statement = "GraphNet is about 250 times smaller than ChannelNet"
    yield Claim(statement, "2,307 and 574,244 parameters", ratio, "times", at_least=240)
    statement = "Calm channel: practical leads GraphNet slightly"
    yield Claim.gain(statement, "slightly better", calm["practical"], calm[_GRAPHNET], at_most=2)
    for other in ("ls", "practical"):
        statement = f"Dynamic channel: GraphNet beats {other}"
        yield Claim.gain(statement, "better", dynamic[_GRAPHNET], dynamic[other])
    for key, errors in (("Calm", calm), ("Dynamic", dynamic)):
        statement = f"{key} channel: ChannelNet's lead over GraphNet is small"
        pair = errors[_CHANNELNET], errors[_GRAPHNET]
        yield Claim.gain(statement, "similar", *pair, at_least=-1, at_most=1)


def _targets(overall: Mapping[str, Errors], noise: Mapping[str, list[float]]) -> Iterator[Claim]:
    low = np.array(overall["ls"].snr_db) <= 5
    for label in (_GRAPHNET, _OUR_GRAPHNET):
        gain = float((overall["ls"].by_snr_db - overall[label].by_snr_db)[low].min())
        yield Claim(f"{label}: least gain over ls up to 5 dB SNR", _OUR_TARGET, gain, at_least=3)
        statement = f"{label}: RMS error of the noise estimate at its worst SNR"
        yield Claim(statement, _OUR_TARGET, max(noise[label]), at_most=1.5)


def _noise_error_db(model: AnyEstimator, channels: ChannelSet) -> list[float]:
    """At each SNR, the RMS over slots of the estimated less the true noise variance in dB."""
    errors = []
    for snr_db in channels.scenario.snr_db:
        seen = (batch.observation for batch in channels.at_snr(snr_db))
        found = [model.estimate(Observation(each.values, each.layout)).noise_var for each in seen]
        errors.append(float(np.sqrt(np.mean((to_db(np.concatenate(found)) + snr_db) ** 2))))
    return errors


PAPER = Paper(
    "Lightweight Graph Neural Networks for Enhanced 5G NR Channel Estimation", scenarios, run
)
