"""The report's plots."""

import base64
import io
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from chanlab.pipelines.leaderboard import score_heading
from chanlab.pipelines.report.facts import Facts
from chanlab.pipelines.report.groups import Grouping, by_captured_snr, by_conditions, by_impairments
from chanlab.radio.arrays import to_db
from chanlab.radio.measures import Errors

# The line of what cannot be beaten: the limit, or perfect knowledge of the channel.
_LIMIT_STYLE: dict[str, Any] = {"color": "black", "linestyle": "--", "zorder": 3}
_SETTINGS_SHOWN = 6  # of each family
_TARGET_BLER = 0.1  # at which links are compared
_HEAT_MAP_RANGE_DB = 35
# The ten dark colours first, then their light forms.
_SHADES = colormaps["tab20"](np.r_[0:20:2, 1:20:2])


@dataclass(frozen=True)
class Plot:
    """A figure with its texts. A wide one takes a whole row of the page."""

    title: str
    caption: str
    figure: Figure
    wide: bool = False

    @property
    def data_uri(self) -> str:
        """The figure as an SVG image that needs no file."""
        image = io.BytesIO()
        with rc_context({"svg.fonttype": "none"}):
            self.figure.savefig(image, format="svg", metadata={"Date": None})
        return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def plots(facts: Facts) -> Iterator[Plot]:
    """The plots that these facts allow, in the page's order."""
    scenario = facts.dataset.scenario
    if facts.captured_snr_db is None:
        figure = _curves(facts, scenario.snr_db, lambda errors, _: errors.by_snr_db, "SNR, dB")
        yield Plot("NMSE against SNR", "Test data.", figure)
    else:
        for grouping in by_captured_snr(facts.captured_snr_db):
            yield _by_group(facts, grouping)
    yield _against_latency(facts)
    for grouping in by_conditions(facts.conditions):
        yield _by_group(facts, grouping)
    if facts.distortion:
        for grouping in by_impairments(facts.distortion):
            yield _by_group(facts, grouping)
    _, slots = facts.errors[facts.champion.version].power.shape
    if slots > 1:
        figure = _curves(facts, range(slots), lambda errors, _: errors.by_slot_db, "slot")
        figure.axes[0].locator_params(axis="x", integer=True)
        yield Plot("Error by slot", "Later slots have more history to use.", figure)
    if facts.link:
        yield _block_errors(facts)
    if facts.trials:
        yield _history(facts)
    if any(trial.rungs for study in facts.studies for trial in study.trials):
        yield _rungs(facts)
    if any(study.importance for study in facts.studies):
        yield _importance(facts)
    yield _heat_maps(facts)


def _curves(
    facts: Facts, x: ArrayLike, y: Callable[[Errors, int], ArrayLike], x_label: str
) -> Figure:
    """A line for each model and the limit. `y` gets the errors of every n-th trajectory, and n."""
    figure, axes = _canvas(x_label, f"{score_heading(facts.champion)}, dB")
    for model in facts.board:
        line = y(facts.errors[model.version], model.scored_every)
        axes.plot(x, line, ".-", color=_colour(facts, model.family), label=facts.label(model))
    if facts.limit:
        axes.plot(x, y(facts.limit, 1), label=facts.champion.limit_kind, **_LIMIT_STYLE)
    return _with_legend(figure)


def _by_group(facts: Facts, grouping: Grouping) -> Plot:
    def scores(errors: Errors, every: int) -> list[float]:
        # A group's positions in the split become positions among the trajectories that were scored.
        scored = [group[group % every == 0] // every for group in grouping.groups]
        parts = [errors.take(group) if len(group) else None for group in scored]
        return [part.nmse_db if part and part.resolved else np.nan for part in parts]

    figure = _curves(
        facts,
        range(len(grouping.groups)) if grouping.labels else grouping.medians,
        scores,
        f"{grouping.name}, {grouping.unit}",
    )
    if grouping.labels:
        figure.axes[0].set_xticks(range(len(grouping.labels)), grouping.labels)
    fewest = min(map(len, grouping.groups))
    caption = f"The score of groups of {fewest} or more trajectories."
    if facts.champion.score_kind == "blind":
        caption += " Scores that a group cannot resolve are left out."
    return Plot(f"Error by {grouping.name}", caption, figure)


def _against_latency(facts: Facts) -> Plot:
    figure, axes = _canvas(
        "latency per slot, ms", f"validation {score_heading(facts.champion)}, dB"
    )
    for family in _families(facts):
        points = [
            (trial.latency_ms, trial.validation_nmse_db)
            for trial in facts.trials
            if trial.family == family and trial.latency_ms
        ]
        if points:
            axes.plot(*zip(*points, strict=True), ".", color=_colour(facts, family), label=family)
    edge = [(model.latency_ms, model.validation_nmse_db) for model in reversed(facts.front)]
    x, y = zip(*edge, strict=True)
    axes.step(x, y, "o-", where="post", color="black", fillstyle="none", lw=1, label="front")
    axes.set_xscale("log")
    caption = "Every finished trial. The models on the front are registered."
    return Plot("Accuracy against latency", caption, _with_legend(figure))


def _history(facts: Facts) -> Plot:
    figure, axes = _canvas("trial", f"validation {score_heading(facts.champion)}, dB")
    scores = np.array([trial.validation_nmse_db for trial in facts.trials], dtype=float)
    numbers = np.arange(1, len(scores) + 1)
    for family in _families(facts):
        own = np.array([trial.family == family for trial in facts.trials])
        axes.plot(numbers[own], scores[own], ".", color=_colour(facts, family), label=family)
    axes.step(numbers, np.fmin.accumulate(scores), where="post", color="black", lw=1, label="best")
    axes.locator_params(axis="x", integer=True)
    caption = f"{len(scores)} trials; {np.isnan(scores).sum()} stopped on a rung or failed."
    return Plot("Search history", caption, _with_legend(figure))


def _rungs(facts: Facts) -> Plot:
    score = score_heading(facts.champion)
    figure, axes = _canvas("training time, s", f"{score} on the validation sample, dB")
    on_each_rung: Counter[int] = Counter()
    scores: list[float] = []
    for study in facts.studies:
        label: str | None = study.family
        for trial in (trial for trial in study.trials if trial.rungs):
            seconds, nmse_db = zip(*trial.rungs, strict=True)
            colour = _colour(facts, study.family)
            width = 2 if trial.in_final else 0.7
            axes.plot(seconds, nmse_db, ".-", color=colour, lw=width, label=label)
            label = None
            rungs = len(trial.rungs)
            if trial.in_final and trial.card:
                rungs -= 1  # the last point is that of the final run
            on_each_rung.update(range(rungs))
            scores += nmse_db
    axes.set_xscale("log")
    # A few settings that do not learn at all would flatten the others.
    axes.set_ylim(top=min(axes.get_ylim()[1], float(np.percentile(scores, 90)) + 1))
    counts = ", ".join(str(on_each_rung[rung]) for rung in sorted(on_each_rung))
    caption = f"A line for each trial, and a thick one for a final run. Trials by rung: {counts}."
    return Plot("Rungs", caption, _with_legend(figure))


def _importance(facts: Facts) -> Plot:
    studies = [study for study in facts.studies if study.importance]
    bars = [
        (f"{study.family}.{name}", share, _colour(facts, study.family))
        for study in studies
        for name, share in list(study.importance.items())[:_SETTINGS_SHOWN]
    ]
    names, shares, colours = zip(*bars, strict=True)
    figure = Figure(figsize=(6.4, max(3.8, 0.25 * len(bars))))
    axes = figure.add_axes((0.36, 0.13, 0.6, 0.84), xlabel="share of its family's importance")
    axes.barh(names, shares, color=colours)
    axes.invert_yaxis()
    counts = ", ".join(f"{study.compared} of {study.family}" for study in studies)
    caption = f"How far each setting sets the best quarter of the trials apart. Trials: {counts}."
    return Plot("Which settings mattered", caption, figure)


def _block_errors(facts: Facts) -> Plot:
    figure, axes = _canvas("SNR, dB", "BLER")
    for name in dict.fromkeys(point.estimator for point in facts.link):
        points = [point for point in facts.link if point.estimator == name and point.bler > 0]
        points.sort(key=lambda point: point.snr_db)
        snr_db = [point.snr_db for point in points]
        style = _LIMIT_STYLE
        if name != "perfect":
            style = {"color": _colour(facts, name), "marker": "."}
        axes.plot(snr_db, [point.bler for point in points], label=name, **style)
        low = [point.bler_interval[0] for point in points]
        high = [point.bler_interval[1] for point in points]
        axes.fill_between(snr_db, low, high, color=style["color"], alpha=0.08, lw=0)
    axes.axhline(_TARGET_BLER, color="grey", lw=0.8)
    axes.set(yscale="log", ylim=(1e-3, 1.1))
    return Plot("Block error rate", facts.link[0].setup, _with_legend(figure))


def _heat_maps(facts: Facts) -> Plot:
    example = facts.example
    has_truth = facts.dataset.scenario.has_truth
    reference = "true" if has_truth else "captured"
    difference = "error" if has_truth else "residual"
    panels = {
        reference: example.truth,
        "estimated": example.estimate,
        difference: example.estimate - example.truth,
    }
    peak_db = float(to_db(np.nan_to_num(np.abs(example.truth)).max() ** 2))
    figure = Figure(figsize=(11, 2.8), layout="constrained")
    row = figure.subplots(1, 3, sharey=True)
    for axes, (title, values) in zip(row, panels.items(), strict=True):
        image = axes.imshow(
            to_db(np.abs(values).astype(float) ** 2),
            aspect="auto",
            origin="lower",
            interpolation="none",
            vmin=peak_db - _HEAT_MAP_RANGE_DB,
            vmax=peak_db,
        )
        axes.set(title=title, xlabel=example.axes[1])
    row[0].set_ylabel(example.axes[0])
    figure.colorbar(image, ax=row, label="power, dB", pad=0.01)
    noise = f"at {example.snr_db:g} dB SNR" if has_truth else "as it was captured"
    caption = f"{facts.champion.family} on one test trajectory {noise}."
    title = f"{reference.capitalize()}, estimated and {difference}"
    return Plot(title, caption, figure, wide=True)


def _canvas(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 3.8))
    # Fixed margins: a layout engine would draw each figure twice, and every sweep makes a report.
    axes = figure.add_axes((0.115, 0.13, 0.66, 0.84), xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.25)
    return figure, axes


def _with_legend(figure: Figure) -> Figure:
    figure.legend(loc="center left", bbox_to_anchor=(0.775, 0.55), frameon=False, fontsize=9)
    return figure


def _families(facts: Facts) -> list[str]:
    names = [model.family for model in facts.board] + [trial.family for trial in facts.trials]
    return list(dict.fromkeys(names))


def _colour(facts: Facts, family: str) -> np.ndarray:
    """The same in every plot. A name that is no family of the report gets the next free one."""
    position = [*_families(facts), family].index(family)
    return _SHADES[position % len(_SHADES)]
