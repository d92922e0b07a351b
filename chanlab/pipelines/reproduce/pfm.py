"""Figures 6 to 10 and 12 of the foundation-model paper."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.families.cnn import Cnn
from chanlab.estimators.families.lmmse import Lmmse
from chanlab.estimators.families.pfm import Pfm
from chanlab.estimators.families.vit import Vit
from chanlab.estimators.space import Value
from chanlab.pipelines.reproduce.bench import Bench, Data, Paper, variant
from chanlab.pipelines.reproduce.results import Claim, Curves, Findings, Table
from chanlab.radio.arrays import Conditions
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import Errors
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.scenario_file import load_scenario

Scores = Mapping[str, Errors]

_BASELINES = ("lmmse", "cnn", "vit")
_JOINT = "joint lmmse"  # not in the paper: a linear filter that also uses past slots and antennas
_ABLATIONS = {"pfm without phase 1": "phase1_share", "pfm without phase 2": "phase2_share"}
# The paper's baseline has residual blocks alone.
_PLAIN_CNN: Mapping[str, Value] = {"lmmse_form": "time-frequency", "adaptive": False, "blocks": 2}
_SHARES = {"2P": 0.125, "4P": 0.09}  # of the time, for each network
# Figure 7.
_SPEED_KMH, _SNR_DB = 90, 15
_LATER = slice(1, None)  # the slots that have a history
# Figures 8 to 10: the pilots, the paper's words, and the gain in dB that they promise.
_ZERO_SHOT = {
    "150 km/h": ("4P", "over 2 dB", 2),
    "16 antennas": ("2P", "over 4 dB", 4),
    "TDL-D": ("2P", "better", 0),
}
_OUR_TARGET = "no figure; chanlab's target"


def scenarios() -> dict[str, AnyScenario]:
    two, four = load_scenario("miso-2p"), load_scenario("miso-4p")
    line_of_sight = {"profiles": ["TDL-D"], "delay_spread_ns": 30}
    return {
        "2P": two,
        "150 km/h": variant(four, "pfm-150kmh", channel={"speed_kmh": 150}, **_fresh(two, 1, 40)),
        "16 antennas": variant(two, "pfm-16-antennas", antennas=16, **_fresh(two, 2, 30)),
        "TDL-D": variant(two, "pfm-tdl-d", channel=line_of_sight, **_fresh(two, 3, 40)),
    }


def _fresh(trained: AnyScenario, number: int, trajectories: int) -> dict[str, int]:
    return {"seed": trained.seed + number, "trajectories": trajectories}


def run(bench: Bench) -> Findings:
    two = bench.data["2P"]
    data = {"2P": two, "4P": _with_four_pilots(two)}
    models = {pilots: _fit_all(bench, pilots, data[pilots]) for pilots in data}
    ablated = {
        label: bench.fit(f"{label}, 2P", Pfm(two.scenario, {phase: 0.0}), two, _SHARES["2P"])
        for label, phase in _ABLATIONS.items()
    }
    errors = {pilots: bench.score(models[pilots], data[pilots].test) for pilots in data}
    ablation = {"pfm": errors["2P"]["pfm"]} | bench.score(ablated, two.test)
    unseen = {
        key: bench.score(
            {name: models[pilots][name] for name in (*_BASELINES, "pfm")}, bench.data[key].whole
        )
        for key, (pilots, _, _) in _ZERO_SHOT.items()
    }
    by_speed = {pilots: _by_speed(errors[pilots], two.test.conditions) for pilots in data}
    moderate = {
        f"{label}, {pilots}": _at_snr(each, _SNR_DB)
        for pilots in data
        for label, each in by_speed[pilots][_SPEED_KMH].items()
    }
    claims = [
        *(claim for pilots in data for claim in _gains(pilots, errors[pilots], by_speed[pilots])),
        *_slot_claims(errors["2P"], moderate),
        *_zero_shot_claims(unseen),
        *_ablation_claims(ablation),
    ]
    curves = [
        *(Curves.by_snr(f"{pilots}, all speeds", errors[pilots]) for pilots in data),
        *(
            Curves.by_snr(f"{pilots}, {speed:g} km/h", scores)
            for pilots in data
            for speed, scores in by_speed[pilots].items()
        ),
        _by_slot("2P, all speeds and SNRs", errors["2P"]),
        _by_slot(f"{_SPEED_KMH} km/h, {_SNR_DB} dB SNR", moderate),
        *(Curves.by_snr(f"Zero-shot: {key}, {_ZERO_SHOT[key][0]}", unseen[key]) for key in unseen),
        Curves.by_snr("Training phases, 2P", ablation),
    ]
    rows = [
        (label, each.nmse_db, errors["4P"][label].nmse_db) for label, each in errors["2P"].items()
    ]
    return Findings(claims, curves, [Table("Score on the test split, dB", ["model", *data], rows)])


def _with_four_pilots(two: Data) -> Data:
    """The same trajectories, so that the two patterns are compared in pairs."""
    pilots = load_scenario("miso-4p").model_dump(mode="json")["pilots"]
    scenario = variant(two.scenario, "miso-4p", pilots=pilots)

    def seen(channels: ChannelSet) -> ChannelSet:
        return replace(channels, scenario=scenario, layouts=scenario.training_layouts)

    return Data(scenario, *map(seen, (two.train, two.validation, two.test, two.whole)))


def _fit_all(bench: Bench, pilots: str, data: Data) -> dict[str, AnyEstimator]:
    scenario, share = data.scenario, _SHARES[pilots]
    plan: list[tuple[str, AnyEstimator, float]] = [
        ("lmmse", Lmmse(scenario, {"form": "time-frequency"}), 0.0),
        ("cnn", Cnn(scenario, _PLAIN_CNN), share),
        ("vit", Vit(scenario), share),
        ("pfm", Pfm(scenario), share),
        (_JOINT, Lmmse(scenario), 0.0),
    ]
    return {name: bench.fit(f"{name}, {pilots}", model, data, part) for name, model, part in plan}


def _gains(pilots: str, errors: Scores, by_speed: Mapping[float, Scores]) -> Iterator[Claim]:
    for other in _BASELINES:
        statement = f"{pilots}: pfm beats {other}"
        yield Claim.gain(statement, "by 1 to 5 dB", errors["pfm"], errors[other], at_least=1)
    least = min(
        float((scores[other].by_snr_db - scores["pfm"].by_snr_db).min())
        for scores in by_speed.values()
        for other in _BASELINES
    )
    statement = f"{pilots}: least gain over any of them, at any speed and SNR"
    yield Claim(statement, "at least 1 dB", least, at_least=1)


def _slot_claims(errors: Scores, moderate: Scores) -> Iterator[Claim]:
    pair = (errors[name].take(slots=_LATER) for name in ("pfm", "vit"))
    yield Claim.gain("2P: pfm beats vit from the second slot on", _OUR_TARGET, *pair, at_least=1)
    statement = "2P: drift of pfm from slots 2-4 to the last three"
    yield Claim(statement, "stable", _drift_db(errors["pfm"], errors["lmmse"]), at_most=0.5)
    statement = f"{_SPEED_KMH} km/h, {_SNR_DB} dB: pfm with 2P against lmmse with 4P"
    pair = (moderate[name].take(slots=_LATER) for name in ("pfm, 2P", "lmmse, 4P"))
    yield Claim.gain(statement, "virtually the same", *pair, at_least=-0.5)


def _drift_db(recursive: Errors, memoryless: Errors) -> float:
    """The lead lost over the slots. The reference takes out that some slots fade harder."""
    lead = memoryless.by_slot_db - recursive.by_slot_db
    return float(lead[1:4].mean() - lead[-3:].mean())


def _zero_shot_claims(unseen: Mapping[str, Scores]) -> Iterator[Claim]:
    for key, (pilots, words, promised) in _ZERO_SHOT.items():
        scores = unseen[key]
        best = min((scores[name] for name in _BASELINES), key=lambda each: each.nmse_db)
        statement = f"Zero-shot, {key}, {pilots}: pfm beats the best baseline"
        yield Claim.gain(statement, words, scores["pfm"], best, at_least=promised)


def _ablation_claims(ablation: Scores) -> Iterator[Claim]:
    for label in _ABLATIONS:
        pair = ablation["pfm"], ablation[label]
        yield Claim.gain(f"pfm beats {label}", "a notable drop", *pair, at_least=0.3)
    without_first, without_second = (ablation[label] for label in _ABLATIONS)
    yield Claim.gain(
        "Phase 2 matters more than phase 1", "more", without_first, without_second, at_least=0.1
    )


def _by_speed(errors: Scores, conditions: Conditions) -> dict[float, Scores]:
    speeds = conditions["speed_kmh"]
    return {
        speed: {label: each.take(np.flatnonzero(speeds == speed)) for label, each in errors.items()}
        for speed in np.unique(speeds).tolist()
    }


def _at_snr(errors: Errors, snr_db: float) -> Errors:
    return Errors((snr_db,), errors.error[[errors.snr_db.index(snr_db)]], errors.power)


def _by_slot(title: str, errors: Scores) -> Curves:
    lines = {label: each.by_slot_db.tolist() for label, each in errors.items()}
    return Curves(title, "slot", list(range(1, len(next(iter(lines.values()))) + 1)), lines)


PAPER = Paper(
    "Reducing Pilots in Channel Estimation With Predictive Foundation Models", scenarios, run
)
