"""The foundation-model paper's results: Figures 5 to 10 and 12 to 14, and Table II.

`pfm_plan` says what is fitted. Figure 5 is in `pfm_forecast`, and Figure 11 in `links.pfm`.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.families.cnn import Cnn
from chanlab.estimators.families.pfm import Pfm
from chanlab.estimators.families.vit import Vit
from chanlab.pipelines.reproduce import pfm_forecast, pfm_plan
from chanlab.pipelines.reproduce.bench import Bench
from chanlab.pipelines.reproduce.claims import OUR_TARGET, Claim, at_snr
from chanlab.pipelines.reproduce.paper import Paper
from chanlab.pipelines.reproduce.pfm_forecast import LATER_SLOTS
from chanlab.pipelines.reproduce.pfm_plan import JOINT, PATTERNS, UNSEEN
from chanlab.pipelines.reproduce.results import Curves, Findings, Table
from chanlab.pipelines.timing import time_in_turns
from chanlab.radio.arrays import Index, Real
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import Errors

Scores = Mapping[str, Errors]  # by a model's name

_BASELINES = ("lmmse", "cnn", "vit")
_COMPARED = (*_BASELINES, "pfm")
# The conditions of Figure 7.
_SPEED_KMH = 90
_SNR_DB = 15
# How the paper's words are read.
_NOTABLE_DB = 0.3
_SUBSTANTIAL_DB = 1.0
_THE_SAME_DB = 0.5
# Table II: milliseconds for a slot on a GPU, and millions of parameters.
_TABLE_II = {"lmmse": (0.43, None), "cnn": (0.52, 1.04), "vit": (0.83, 3.13), "pfm": (2.81, 24.0)}
_TIMING_SHARE = 0.001  # of the reproduction's time, for each model


def judge(bench: Bench) -> Findings:
    """Score the fitted models, and give the findings in the paper's order."""
    two = bench.data["2P"].test
    tests = {"2P": two, "4P": pfm_plan.with_four_pilots(two)}
    errors = {
        pilots: bench.score(_models(bench, (*_COMPARED, JOINT), pilots), tests[pilots])
        for pilots in PATTERNS
    }
    unseen = {
        key: bench.score(_models(bench, _COMPARED, condition.pilots), bench.data[key].whole)
        for key, condition in UNSEEN.items()
    }
    speeds = two.conditions["speed_kmh"]
    parts = [
        pfm_forecast.judge(bench),
        *(_by_speed(pilots, errors[pilots], speeds) for pilots in PATTERNS),
        _over_slots(errors, speeds),
        _both_patterns(bench, errors, tests),
        _zero_shot(unseen),
        _ablations(bench, errors["2P"]["pfm"], unseen["TDL-D"]["pfm"]),
        Findings([], tables=[*_summary(bench, errors), _complexity(bench, two)]),
    ]
    return Findings(
        claims=[claim for part in parts for claim in part.claims],
        curves=[curves for part in parts for curves in part.curves],
        tables=[table for part in parts for table in part.tables],
    )


def _models(bench: Bench, names: Sequence[str], pilots: str) -> dict[str, AnyEstimator]:
    return {name: bench.models[f"{name}, {pilots}"] for name in names}


def _by_speed(pilots: str, errors: Scores, speeds: Real) -> Findings:
    """Figure 6, for one pilot pattern. `speeds` has each test trajectory's."""
    title = f"Fig. 6, {pilots}"

    def least_gain_db(trajectories: Index) -> float:
        gains = []
        for speed in np.unique(speeds[trajectories]):
            own = _take(errors, trajectories[speeds[trajectories] == speed])
            gains += [own[other].by_snr_db - own["pfm"].by_snr_db for other in _BASELINES]
        return float(np.min(gains))

    claims = []
    for other in _BASELINES:
        statement = f"{title}: pfm beats {other}"
        claims.append(Claim.gain(statement, "1 to 5 dB", errors["pfm"], errors[other], at_least=1))
    statement = f"{title}: least gain over any of them, at any speed and SNR"
    claims.append(Claim.resampled(statement, "1 dB", least_gain_db, len(speeds), at_least=1))
    statement = f"{pilots}: pfm beats {JOINT}"
    claims.append(Claim.gain(statement, OUR_TARGET, errors["pfm"], errors[JOINT]))

    curves = [Curves.by_snr(f"{title}, all speeds", errors)]
    for speed in np.unique(speeds):
        own = _take(errors, np.flatnonzero(speeds == speed))
        curves.append(Curves.by_snr(f"{title}, {speed:g} km/h", own))
    return Findings(claims, curves)


def _over_slots(errors: Mapping[str, Scores], speeds: Real) -> Findings:
    """Figure 7: each slot of a trajectory, at one speed and SNR."""
    chosen = np.flatnonzero(speeds == _SPEED_KMH)
    moderate = {
        f"{name}, {pilots}": at_snr(each.take(chosen), [_SNR_DB])
        for pilots in PATTERNS
        for name, each in errors[pilots].items()
    }

    def lead_db(trajectories: Index) -> Real:
        """Over LMMSE in each slot, which takes out that some slots fade harder."""
        memoryless = moderate["lmmse, 2P"].take(trajectories)
        recursive = moderate["pfm, 2P"].take(trajectories)
        return memoryless.by_slot_db - recursive.by_slot_db

    claims = [
        Claim.resampled(
            "Fig. 7: later slots of pfm beat its first",
            "clearly",
            lambda trajectories: history_gain_db(lead_db(trajectories)),
            len(chosen),
            at_least=_NOTABLE_DB,
        ),
        Claim.resampled(
            "Fig. 7: loss of pfm from slots 2-4 to the last three",
            "stable",
            lambda trajectories: drift_db(lead_db(trajectories)),
            len(chosen),
            at_most=_THE_SAME_DB,
        ),
        Claim.gain(
            "Fig. 7: pfm with 2P against lmmse with 4P",
            "virtually the same",
            moderate["pfm, 2P"].take(slots=LATER_SLOTS),
            moderate["lmmse, 4P"].take(slots=LATER_SLOTS),
            at_least=-_THE_SAME_DB,
        ),
    ]
    lines = {label: each.by_slot_db.tolist() for label, each in moderate.items()}
    slots = list(range(1, len(lines["pfm, 2P"]) + 1))
    title = f"Fig. 7, {_SPEED_KMH} km/h, {_SNR_DB} dB SNR"
    return Findings(claims, [Curves(title, "slot", slots, lines)])


def history_gain_db(lead_db: Real) -> float:
    """By how much a lead, [slot], is larger in the later slots than in the first."""
    return float(lead_db[LATER_SLOTS].mean() - lead_db[0])


def drift_db(lead_db: Real) -> float:
    """How much of a lead, [slot], is lost from slots 2 to 4 to the last three."""
    return float(lead_db[1:4].mean() - lead_db[-3:].mean())


def _both_patterns(
    bench: Bench, errors: Mapping[str, Scores], tests: Mapping[str, ChannelSet]
) -> Findings:
    """Section III-E: one model for both patterns, beside each pattern's own."""
    label = pfm_plan.BOTH_PATTERNS
    claims = []
    lines = {}
    for pilots in PATTERNS:
        own = _at_few_snrs(errors[pilots]["pfm"])
        shared = bench.score({label: bench.models[label]}, tests[pilots], own.snr_db)[label]
        baseline = _at_few_snrs(errors[pilots]["lmmse"])
        title = f"One pfm for both patterns, on {pilots}"
        claims += [
            Claim.gain(f"{title}: beats lmmse", "1 to 5 dB", shared, baseline, at_least=1),
            Claim.gain(
                f"{title}: against its own", OUR_TARGET, shared, own, at_least=-_THE_SAME_DB
            ),
        ]
        lines[f"pfm, {pilots}"] = own
        lines[f"{label}, {pilots}"] = shared
    return Findings(claims, [Curves.by_snr("One model for both pilot patterns", lines)])


def _zero_shot(unseen: Mapping[str, Scores]) -> Findings:
    """Figures 8 to 10, and other numbers of RB."""
    claims = []
    curves = []
    for key, condition in UNSEEN.items():
        errors = unseen[key]
        best = min((errors[name] for name in _BASELINES), key=lambda each: each.nmse_db)
        title = f"{condition.figure}, zero-shot on {key}, {condition.pilots}"
        statement = f"{title}: pfm beats the best baseline"
        promised = condition.promised_db
        claims.append(
            Claim.gain(statement, condition.words, errors["pfm"], best, at_least=promised)
        )
        curves.append(Curves.by_snr(title, errors))
    return Findings(claims, curves)


def _ablations(bench: Bench, whole: Errors, whole_on_tdl_d: Errors) -> Findings:
    """Figures 12 to 14, with 2P. The arguments are the errors of `pfm` as it is."""
    figures = {
        "Fig. 12": (pfm_plan.WITHOUT_PHASE_1, pfm_plan.WITHOUT_PHASE_2),
        "Fig. 13": (pfm_plan.DNN,),
        "Fig. 14": (pfm_plan.WITHOUT_NORM, pfm_plan.FIXED_NORM),
    }
    whole = _at_few_snrs(whole)
    errors = {"pfm": whole}
    curves = []
    for figure, labels in figures.items():
        models = {label: bench.models[label] for label in labels}
        own = bench.score(models, bench.data["2P"].test, whole.snr_db)
        curves.append(Curves.by_snr(figure, {"pfm": whole, **own}))
        errors |= own
    dnn = pfm_plan.DNN
    on_tdl_d = {"pfm": _at_few_snrs(whole_on_tdl_d)}
    on_tdl_d |= bench.score({dnn: bench.models[dnn]}, bench.data["TDL-D"].whole, whole.snr_db)
    curves.append(Curves.by_snr("Fig. 13, TDL-D", on_tdl_d))

    def beats(where: str, among: Scores, label: str, words: str, at_least: float) -> Claim:
        statement = f"{where}: pfm beats {label}"
        return Claim.gain(statement, words, among["pfm"], among[label], at_least=at_least)

    claims = [
        beats("Fig. 12", errors, pfm_plan.WITHOUT_PHASE_1, "notably", _NOTABLE_DB),
        beats("Fig. 12", errors, pfm_plan.WITHOUT_PHASE_2, "notably", _NOTABLE_DB),
        Claim.gain(
            "Fig. 12: phase 2 matters more than phase 1",
            "more",
            errors[pfm_plan.WITHOUT_PHASE_1],
            errors[pfm_plan.WITHOUT_PHASE_2],
        ),
        beats("Fig. 13", errors, dnn, "substantially", _SUBSTANTIAL_DB),
        beats("Fig. 13, TDL-D", on_tdl_d, dnn, "substantially", _SUBSTANTIAL_DB),
        beats("Fig. 14", errors, pfm_plan.WITHOUT_NORM, "significantly", _NOTABLE_DB),
        beats("Fig. 14", errors, pfm_plan.FIXED_NORM, "comparable or better", -_NOTABLE_DB),
    ]
    return Findings(claims, curves)


def _summary(bench: Bench, errors: Mapping[str, Scores]) -> list[Table]:
    """The scores, and where the backbone of the estimators started."""
    scores: list[list[str | float]] = [
        [name, *(errors[pilots][name].nmse_db for pilots in PATTERNS)] for name in errors["2P"]
    ]
    start = bench.fits["pfm, 2P"].settings["checkpoint"] or "random weights"
    return [
        Table("Score on the test split, dB", ["model", *PATTERNS], scores),
        Table("Figs. 6 to 14", ["model", "its backbone starts from"], [["pfm", str(start)]]),
    ]


def _complexity(bench: Bench, test: ChannelSet) -> Table:
    """Table II. Time does not depend on the weights, so the paper's sizes are timed untrained."""
    bench.announce("Timing the models")
    models = [(name, "as fitted", bench.models[f"{name}, 2P"]) for name in _COMPARED]
    if not bench.paper_scale:
        scenario = bench.data["2P"].scenario
        for family in (Cnn, Vit, Pfm):
            untrained = family(scenario, family.paper)
            models.append((family.name, "the paper's", untrained))
    seconds = _TIMING_SHARE * bench.seconds
    latencies = time_in_turns([model for _, _, model in models], test, seconds)
    rows = [
        (name, size, latency.latency_ms, model.parameters / 1e6, *_TABLE_II[name])
        for (name, size, model), latency in zip(models, latencies, strict=True)
    ]
    columns = ["model", "size", "ms a slot", "M parameters", "paper: ms on a GPU", "paper: M"]
    return Table("Table II: latency and parameters", columns, rows)


def _take(errors: Scores, trajectories: Index) -> Scores:
    return {name: each.take(trajectories) for name, each in errors.items()}


def _at_few_snrs(errors: Errors) -> Errors:
    """Every other SNR, which is where the variants of `pfm` are scored."""
    return at_snr(errors, errors.snr_db[::2])


PAPER = Paper(
    "Reducing Pilots in Channel Estimation With Predictive Foundation Models", pfm_plan.plan, judge
)
