"""Figure 2 and Table I of the ReFLEX paper, with `beamnet` beside them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from chanlab.estimators.families.beamnet import BeamNet
from chanlab.estimators.families.reflex import Reflex
from chanlab.pipelines.reproduce.bench import Bench, Data
from chanlab.pipelines.reproduce.claims import OUR_TARGET, Claim, at_snr
from chanlab.pipelines.reproduce.paper import ModelPlan, Paper, Plan, variant
from chanlab.pipelines.reproduce.reflex_cnn import CNN, CnnBySnr, cnn_plan
from chanlab.pipelines.reproduce.reflex_table import (
    FrequencyLmmse,
    errors_at,
    over_rb,
    rb_layouts,
    table_entry,
    unseen_rb,
)
from chanlab.pipelines.reproduce.results import Curves, Findings, Table
from chanlab.radio.arrays import Index
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import SUBCARRIERS_PER_RB
from chanlab.radio.measures import Errors
from chanlab.radio.observation import Estimate, Observation
from chanlab.radio.scenario import Scenario
from chanlab.radio.scenario_file import load_scenario

PRACTICAL = "practical LMMSE"
ORACLE = "oracle-covariance LMMSE"
REFLEX = "reflex"
BEAMNET = "beamnet"
LINK_RB = (5, 10)  # Figure 3
_NO_POSITIONS = "reflex, no positions"
_ABSOLUTE = "reflex, absolute positions"
_FOUR_RB = "reflex, 4 RB only"

# Table I: its columns, and its NMSE in dB.
_SEEN = "Seen"
_UNSEEN = "Unseen"
_WIDEST = "10 RB"
_TABLE_I = {
    PRACTICAL: {_SEEN: -5.72, _UNSEEN: -5.95, _WIDEST: -6.16},
    ORACLE: {_SEEN: -6.35, _UNSEEN: -6.91, _WIDEST: -7.57},
    CNN: {_SEEN: -5.50, _UNSEEN: -5.76, _WIDEST: -6.00},
    REFLEX: {_SEEN: -9.35, _UNSEEN: -9.61, _WIDEST: -9.75},
    _NO_POSITIONS: {_SEEN: -7.62, _UNSEEN: -7.47, _WIDEST: -7.22},
    _ABSOLUTE: {_SEEN: -9.46, _UNSEEN: -8.24, _WIDEST: -6.84},
    _FOUR_RB: {_SEEN: -8.75, _UNSEEN: -8.78, _WIDEST: -8.25},
}
# Section IV-B on Figure 2a: ReFLEX's lead over the CNN at some SNRs.
_LEAD_OVER_CNN = {-20: "2.91 dB", 0: "about 4.4 dB", 16: "better"}
_TOLERANCE_DB = 0.7  # for a figure of the paper, whose channels came from another simulator

# Shares of the time. The variants of ReFLEX take its steps, or no ablation would be fair.
_REFLEX_SHARE = 0.09
_BEAMNET_SHARE = 0.04
_CNN_SHARE = 0.2  # of all those networks together
_LOWEST_LINK_SNR_DB = -4  # on a despread DM-RS; below it every block fails
# The paper trains for 300 epochs in batches of 8, and does not say on how many channels.
_TRAJECTORIES_AT_PAPER_SCALE = 12_500
_STEPS_AT_PAPER_SCALE = 300 * 10_000 // 8
_CNN_STEPS_AT_PAPER_SCALE = 20_000  # the paper gives none
# A test trajectory is scored by every model at every RB count and SNR: one for each so much time.
_SECONDS_PER_TRAJECTORY = 30
_FEWEST_TRAJECTORIES = 2

Estimator = Callable[[Observation], Estimate]
Entries = Mapping[str, Mapping[str, Errors]]  # by label and column


def plan(paper_scale: bool) -> Plan:
    scenario = load_scenario("uma-128")
    if paper_scale:
        scenario = variant(scenario, "reflex-paper", trajectories=_TRAJECTORIES_AT_PAPER_SCALE)
    assert isinstance(scenario, Scenario)
    return plan_for(scenario, paper_scale)


def plan_for(scenario: Scenario, paper_scale: bool) -> Plan:
    """With a CNN for each of the scenario's test RB counts and SNRs."""
    sizes = Reflex.paper if paper_scale else {}
    reflex = ModelPlan(REFLEX, Reflex, "uma", sizes, share=_REFLEX_SHARE)
    beamnet = ModelPlan(BEAMNET, BeamNet, "uma", share=_BEAMNET_SHARE)
    if paper_scale:
        reflex = replace(reflex, share=None, steps=_STEPS_AT_PAPER_SCALE)
        beamnet = replace(beamnet, share=None, steps=_STEPS_AT_PAPER_SCALE)
    ablated = replace(reflex, share=None, steps=None, same_steps_as=REFLEX)
    ablations = [
        replace(ablated, label=_NO_POSITIONS, settings={**sizes, "position": "none"}),
        replace(ablated, label=_ABSOLUTE, settings={**sizes, "position": "absolute"}),
        replace(ablated, label=_FOUR_RB, view=_on_four_rb),
    ]
    return Plan({"uma": scenario}, [reflex, *ablations, beamnet, *_cnns(scenario, paper_scale)])


def _cnns(scenario: Scenario, paper_scale: bool) -> list[ModelPlan]:
    """Those of Table I, and those for the sparse pilots of the link."""
    link_snr_db = [snr_db for snr_db in scenario.snr_db if snr_db >= _LOWEST_LINK_SNR_DB]
    points = [(rb, snr_db, False) for rb in scenario.grid.test_rb for snr_db in scenario.snr_db]
    points += [(rb, snr_db, True) for rb in LINK_RB for snr_db in link_snr_db]
    budget: dict[str, float] = {"share": _CNN_SHARE / len(points)}
    if paper_scale:
        budget = {"steps": _CNN_STEPS_AT_PAPER_SCALE}
    return [cnn_plan(rb, snr_db, "uma", dmrs=dmrs, **budget) for rb, snr_db, dmrs in points]


def _on_four_rb(channels: ChannelSet) -> ChannelSet:
    assert isinstance(channels.scenario, Scenario)
    return channels.through([channels.scenario.layout(4 * SUBCARRIERS_PER_RB)])


def judge(bench: Bench) -> Findings:
    data = bench.data["uma"]
    scenario = data.scenario
    test = data.test
    if not bench.paper_scale:
        count = max(_FEWEST_TRAJECTORIES, round(bench.seconds / _SECONDS_PER_TRAJECTORY))
        test = test.take(slice(count))
    errors: dict[str, dict[int, Errors]] = {}  # by label and RB count
    for rb, layout in rb_layouts(scenario).items():
        for label, estimate in _estimators(bench, data, rb).items():
            bench.announce(f"Scoring {label} on {rb} RB")
            errors.setdefault(label, {})[rb] = errors_at(estimate, test, layout)

    columns = {_SEEN: scenario.grid.train_rb, _UNSEEN: unseen_rb(scenario), _WIDEST: [10]}
    entries = {
        label: {column: table_entry(by_rb, counts) for column, counts in columns.items()}
        for label, by_rb in errors.items()
    }
    unseen = {label: over_rb(by_rb, columns[_UNSEEN]) for label, by_rb in errors.items()}
    by_rb_db = {
        label: [table_entry(by_rb, [rb]).nmse_db for rb in by_rb] for label, by_rb in errors.items()
    }
    curves = [
        Curves.by_snr("Figure 2a: unseen RB counts", unseen),
        Curves("Figure 2b: averaged over the SNRs", "RB", list(errors[REFLEX]), by_rb_db),
    ]
    table = _beside_the_paper(f"Table I on {len(test)} test trajectories", entries, list(columns))
    claims = [*_level_claims(entries), *_lead_claims(entries), *_snr_claims(unseen)]
    return Findings(claims, curves, [table])


def _estimators(bench: Bench, data: Data, rb: int) -> dict[str, Estimator]:
    """The rows of Table I for one RB count, and `beamnet`."""
    layout = rb_layouts(data.scenario)[rb]
    spread_ns = float(np.median(data.train.conditions["delay_spread_ns"]))
    networks = (REFLEX, _NO_POSITIONS, _ABSOLUTE, _FOUR_RB, BEAMNET)
    return {
        PRACTICAL: FrequencyLmmse.practical(layout, spread_ns).estimate,
        ORACLE: FrequencyLmmse.oracle(layout, data.whole).estimate,
        CNN: CnnBySnr.of(bench.models, rb).estimate,
        **{label: bench.models[label].estimate for label in networks},
    }


def _beside_the_paper(title: str, entries: Entries, columns: Sequence[str]) -> Table:
    rows: list[list[str | float | None]] = []
    for label, ours in entries.items():
        papers = _TABLE_I.get(label, {})
        rows.append([label, *(ours[c].nmse_db for c in columns), *(papers.get(c) for c in columns)])
    return Table(f"{title} (NMSE, dB)", ["", *columns, *(f"{c}, paper" for c in columns)], rows)


def _level_claims(entries: Entries) -> Iterator[Claim]:
    """A baseline should score as in the paper, and ReFLEX at least as well."""
    for label in (PRACTICAL, ORACLE, CNN, REFLEX):
        paper_db = _TABLE_I[label][_UNSEEN]
        errors = entries[label][_UNSEEN]

        def nmse_db(picks: Index, errors: Errors = errors) -> float:
            return errors.take(picks).nmse_db

        yield Claim.resampled(
            f"Unseen RB counts: {label}",
            f"{paper_db} dB",
            nmse_db,
            len(errors.power),
            at_least=None if label == REFLEX else paper_db - _TOLERANCE_DB,
            at_most=paper_db + _TOLERANCE_DB,
        )


def _lead_claims(entries: Entries) -> Iterator[Claim]:
    def lead(statement: str, other: str, column: str) -> Claim:
        paper = f"{_TABLE_I[other][column] - _TABLE_I[REFLEX][column]:.2f} dB"
        return Claim.gain(statement, paper, entries[REFLEX][column], entries[other][column])

    for other in (PRACTICAL, ORACLE, CNN):
        yield lead(f"Unseen RB counts: ReFLEX beats {other}", other, _UNSEEN)
    statement = "ReFLEX is better on the unseen RB counts than on the seen"
    yield Claim.gain(statement, "0.26 dB", entries[REFLEX][_UNSEEN], entries[REFLEX][_SEEN])
    yield lead("Unseen RB counts: the relative bias beats no positions", _NO_POSITIONS, _UNSEEN)
    yield lead("10 RB: the relative bias beats absolute positions", _ABSOLUTE, _WIDEST)
    yield lead("Unseen RB counts: training on 2, 4 and 6 RB beats 4 alone", _FOUR_RB, _UNSEEN)
    yield Claim.gain(
        f"Unseen RB counts: beamnet is 4 dB better than {ORACLE}",
        OUR_TARGET,
        entries[BEAMNET][_UNSEEN],
        entries[ORACLE][_UNSEEN],
        at_least=4,
    )


def _snr_claims(unseen: Mapping[str, Errors]) -> Iterator[Claim]:
    for snr_db in unseen[REFLEX].snr_db:
        if paper := _LEAD_OVER_CNN.get(round(snr_db)):
            statement = f"Unseen RB counts, {snr_db:g} dB SNR: ReFLEX beats {CNN}"
            reflex = at_snr(unseen[REFLEX], [snr_db])
            yield Claim.gain(statement, paper, reflex, at_snr(unseen[CNN], [snr_db]))


PAPER = Paper(
    "ReFLEX: Length-Generalizable CSI Denoising for MIMO-OFDM via Relative-Frequency Bias",
    plan,
    judge,
)
