"""Figure 2 and Table I of the ReFLEX paper, with `beamnet` beside them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from chanlab.estimators.families.beamnet import BeamNet
from chanlab.estimators.families.reflex import Reflex
from chanlab.pipelines.reproduce.bench import Bench, Data, Paper
from chanlab.pipelines.reproduce.reflex_table import (
    FrequencyLmmse,
    errors_at,
    over_rb,
    rb_layouts,
    table_entry,
    unseen_rb,
)
from chanlab.pipelines.reproduce.results import Claim, Curves, Findings, Table
from chanlab.radio.arrays import to_db
from chanlab.radio.measures import Errors
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.scenario_file import load_scenario

_PRACTICAL, _ORACLE = "practical LMMSE", "oracle-covariance LMMSE"
_REFLEX, _BEAMNET = "reflex", "beamnet"
_NONE, _ABSOLUTE, _RB4 = "reflex, no positions", "reflex, absolute positions", "reflex, 4 RB only"
_SEEN, _UNSEEN, _WIDEST = "Seen", "Unseen", "10 RB"
_TABLE_I = {
    _PRACTICAL: {_SEEN: -5.72, _UNSEEN: -5.95, _WIDEST: -6.16},
    _ORACLE: {_SEEN: -6.35, _UNSEEN: -6.91, _WIDEST: -7.57},
    _REFLEX: {_SEEN: -9.35, _UNSEEN: -9.61, _WIDEST: -9.75},
    _NONE: {_SEEN: -7.62, _UNSEEN: -7.47, _WIDEST: -7.22},
    _ABSOLUTE: {_SEEN: -9.46, _UNSEEN: -8.24, _WIDEST: -6.84},
    _RB4: {_SEEN: -8.75, _UNSEEN: -8.78, _WIDEST: -8.25},
}
_TOLERANCE_DB = 0.7  # for a figure of the paper, whose channels came from another simulator
_REFLEX_SHARE, _BEAMNET_SHARE = 0.15, 0.09  # the same for each variant, or no ablation is fair
# A test trajectory is scored by every model at every RB count and SNR: one for each so much time.
_SECONDS_PER_TRAJECTORY = 30

Entries = Mapping[str, Mapping[str, Errors]]  # by label and column


def scenarios() -> dict[str, AnyScenario]:
    return {"uma": load_scenario("uma-128")}


def run(bench: Bench) -> Findings:
    data = bench.data["uma"]
    scenario, layouts = data.scenario, rb_layouts(data.scenario)
    columns = {_SEEN: scenario.grid.train_rb, _UNSEEN: unseen_rb(scenario), _WIDEST: [10]}
    spread_ns = float(np.median(data.train.conditions["delay_spread_ns"]))
    baselines = {
        _PRACTICAL: {rb: FrequencyLmmse.practical(x, spread_ns) for rb, x in layouts.items()},
        _ORACLE: {rb: FrequencyLmmse.oracle(x, data.whole) for rb, x in layouts.items()},
    }
    _fit_networks(bench, data)

    test = data.test.take(slice(max(2, round(bench.seconds / _SECONDS_PER_TRAJECTORY))))
    errors: dict[str, dict[int, Errors]] = {}
    for label in [*baselines, *bench.models]:
        bench.announce(f"Scoring {label}")
        errors[label] = {}
        for rb, layout in layouts.items():
            model = baselines[label][rb] if label in baselines else bench.models[label]
            errors[label][rb] = errors_at(model.estimate, test, layout)
    entries = {
        label: {column: table_entry(by_rb, counts) for column, counts in columns.items()}
        for label, by_rb in errors.items()
    }
    ours = {label: {c: e.nmse_db for c, e in row.items()} for label, row in entries.items()}
    expected = _expected(baselines, columns, scenario.snr_db)

    unseen = {label: over_rb(by_rb, columns[_UNSEEN]) for label, by_rb in errors.items()}
    lines = {
        label: [table_entry(by_rb, [rb]).nmse_db for rb in layouts]
        for label, by_rb in errors.items()
    }
    curves = [
        Curves.by_snr("Unseen RB counts", unseen),
        Curves("Averaged over the SNRs", "RB", list(layouts), lines),
    ]
    tables = [
        _beside_the_paper(f"Table I on {len(test)} test trajectories", ours),
        _beside_the_paper(f"The baselines on all {len(data.whole)} trajectories", expected),
    ]
    return Findings(list(_claims(entries, expected)), curves, tables)


def _fit_networks(bench: Bench, data: Data) -> None:
    scenario = data.scenario
    four = [rb_layouts(scenario)[4]]
    only_four = replace(
        data, train=data.train.through(four), validation=data.validation.through(four)
    )
    for label, position, own in (
        (_REFLEX, "relative", data),
        (_NONE, "none", data),
        (_ABSOLUTE, "absolute", data),
        (_RB4, "relative", only_four),
    ):
        bench.fit(label, Reflex(scenario, {"position": position}), own, _REFLEX_SHARE)
    bench.fit(_BEAMNET, BeamNet(scenario), data, _BEAMNET_SHARE)


def _expected(
    baselines: Mapping[str, Mapping[int, FrequencyLmmse]],
    columns: Mapping[str, Sequence[int]],
    snr_db: Sequence[float],
) -> dict[str, dict[str, float]]:
    """The baselines' rows in closed form, free of the scatter of a few test trajectories."""
    rows = {}
    for label, filters in baselines.items():
        nmse = {
            rb: each.expected_nmse(baselines[_ORACLE][rb].covariance, snr_db).mean()
            for rb, each in filters.items()
        }
        rows[label] = {
            column: float(to_db(np.mean([nmse[rb] for rb in counts])))
            for column, counts in columns.items()
        }
    return rows


def _beside_the_paper(title: str, ours: Mapping[str, Mapping[str, float]]) -> Table:
    columns = (_SEEN, _UNSEEN, _WIDEST)
    rows: list[list[str | float | None]] = [
        [label, *(row[c] for c in columns), *(_TABLE_I.get(label, {}).get(c) for c in columns)]
        for label, row in ours.items()
    ]
    return Table(f"{title} (NMSE, dB)", ["", *columns, *(f"{c}, paper" for c in columns)], rows)


def _claims(entries: Entries, expected: Mapping[str, Mapping[str, float]]) -> Iterator[Claim]:
    def lead(statement: str, other: str, column: str) -> Claim:
        paper = f"{_TABLE_I[other][column] - _TABLE_I[_REFLEX][column]:.2f} dB"
        return Claim.gain(statement, paper, entries[_REFLEX][column], entries[other][column])

    for label, row in expected.items():
        paper = _TABLE_I[label][_UNSEEN]
        low, high = paper - _TOLERANCE_DB, paper + _TOLERANCE_DB
        statement = f"Unseen RB counts: {label}"
        yield Claim(statement, f"{paper} dB", row[_UNSEEN], at_least=low, at_most=high)
    paper, ours = _TABLE_I[_REFLEX][_UNSEEN], entries[_REFLEX][_UNSEEN]
    yield Claim(
        "Unseen RB counts: ReFLEX",
        f"{paper} dB",
        ours.nmse_db,
        at_most=paper + _TOLERANCE_DB,
        interval=ours.interval_db(),
    )
    for other in (_PRACTICAL, _ORACLE):
        yield lead(f"Unseen RB counts: ReFLEX beats {other}", other, _UNSEEN)
    statement = "ReFLEX is better on the unseen RB counts than on the seen"
    yield Claim.gain(statement, "0.26 dB", ours, entries[_REFLEX][_SEEN])
    yield lead("Unseen RB counts: the relative bias beats no positions", _NONE, _UNSEEN)
    yield lead("10 RB: the relative bias beats absolute positions", _ABSOLUTE, _WIDEST)
    yield lead("Unseen RB counts: training on 2, 4 and 6 RB beats 4 alone", _RB4, _UNSEEN)
    yield Claim.gain(
        f"Unseen RB counts: beamnet is 4 dB better than {_ORACLE}",
        "no figure; chanlab's target",
        entries[_BEAMNET][_UNSEEN],
        entries[_ORACLE][_UNSEEN],
        at_least=4,
    )


PAPER = Paper(
    "ReFLEX: Length-Generalizable CSI Denoising for MIMO-OFDM via Relative-Frequency Bias",
    scenarios,
    run,
)
