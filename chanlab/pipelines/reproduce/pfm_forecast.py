"""Figure 5 of the foundation-model paper: four ways to get a model that forecasts the next slot."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.families.pfm.forecaster import Forecaster
from chanlab.estimators.families.pfm.settings import TIMESFM_SIZES, with_checkpoint_sizes
from chanlab.estimators.families.pfm.sources import is_cached
from chanlab.estimators.space import Value
from chanlab.pipelines.reproduce.bench import Bench
from chanlab.pipelines.reproduce.claims import Claim
from chanlab.pipelines.reproduce.paper import ModelPlan, variant
from chanlab.pipelines.reproduce.results import Curves, Findings, Table
from chanlab.radio.arrays import Real
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.measures import Errors, measure
from chanlab.radio.observation import Estimate, Observation
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.scenario_file import load_scenario

DATA = "forecast"  # the key of its dataset
CHRONOS = "amazon/chronos-bolt-tiny"
LATER_SLOTS = slice(1, None)  # those that have a history

AS_IT_IS = "forecast: pretrained, as it is"
FROM_SCRATCH = "forecast: from scratch"
FROZEN = "forecast: backbone frozen"
FINE_TUNED = "forecast: fine-tuned"
WAYS = (AS_IT_IS, FROM_SCRATCH, FROZEN, FINE_TUNED)

# For the model from scratch, which needs no checkpoint: the sizes of `CHRONOS`.
_CHRONOS_SIZES: Mapping[str, Value] = {
    "backbone": "chronos-bolt",
    "backbone_width": 256,
    "backbone_layers": 4,
    "backbone_heads": 4,
    "backbone_head_width": 64,
    "backbone_ffn_width": 1024,
    "patch": 16,
    "fusion_width": 1024,
}
# Each way's best of two or three rates, in fits of 70 steps on other channels than the test's.
_LEARNING_RATES = {FROM_SCRATCH: 3e-4, FROZEN: 1e-3, FINE_TUNED: 1e-4}
# Neighbouring subcarriers are nearly the same series, so a step takes one of each trajectory.
_SMALL_BATCH: Mapping[str, Value] = {"batch_size": 64, "crop_subcarriers": 1}
_SHARE = 0.06  # of the time, for each way that trains
_LINEAR_TRAJECTORIES = 2048  # from which the linear predictor learns


def scenario(paper_scale: bool) -> AnyScenario:
    """Pairs of slots at 10 to 100 km/h, the speeds of the dataset that the paper borrows.

    The model reads each series alone, so one antenna and one RB lose nothing.
    """
    preset = load_scenario("miso-4p")
    return variant(
        preset,
        "pfm-forecast",
        grid={"subcarriers": 12, "slots": 2},
        antennas=1,
        channel={"speed_kmh": {"min": 10, "max": 100}, "antenna_correlation": "low"},
        snr_db=[5, 15, 25],
        trajectories=768_000 if paper_scale else 2000,
        seed=preset.seed + 100,
    )


def models(timesfm: str | None, paper_steps: int | None, paper_batch: int) -> list[ModelPlan]:
    """The four ways at equal steps, from `timesfm` or else from Chronos-Bolt. Nothing is fetched.

    Without either, only the model from scratch is left. `paper_steps` is None at the small scale.
    """
    checkpoint = timesfm or (CHRONOS if is_cached(CHRONOS) else None)
    sizes = TIMESFM_SIZES if paper_steps else _CHRONOS_SIZES
    if checkpoint:
        sizes = with_checkpoint_sizes({"checkpoint": checkpoint})
    batch = {"batch_size": paper_batch} if paper_steps else _SMALL_BATCH
    common = {**sizes, **batch, "snr_weighting": 0.0, "weight_decay": 0.01}

    def settings(way: str, **changes: Value) -> dict[str, Value]:
        return {**common, "learning_rate": _LEARNING_RATES[way], **changes}

    scratch = ModelPlan(
        FROM_SCRATCH,
        Forecaster,
        DATA,
        settings(FROM_SCRATCH, checkpoint=""),
        share=None if paper_steps else _SHARE,
        steps=paper_steps,
    )
    if not checkpoint:
        return [scratch]
    frozen = settings(FROZEN, tuned="adapters")
    return [
        # Its budget is never spent.
        ModelPlan(AS_IT_IS, Forecaster, DATA, {**common, "tuned": "nothing"}, steps=1),
        scratch,
        ModelPlan(FROZEN, Forecaster, DATA, frozen, same_steps_as=FROM_SCRATCH),
        ModelPlan(FINE_TUNED, Forecaster, DATA, settings(FINE_TUNED), same_steps_as=FROM_SCRATCH),
    ]


def judge(bench: Bench) -> Findings:
    """Each way's error on the slots that it forecasts, beside two forecasts without a network."""
    data = bench.data[DATA]
    ways = {way: bench.models[way] for way in WAYS if way in bench.models}
    errors = bench.score(ways, data.test)
    front_end = ways[FROM_SCRATCH].front_end_model()
    assert front_end is not None
    symbols = data.scenario.grid.symbols
    hold = np.zeros((symbols, symbols))
    hold[:, -1] = 1
    references = {
        "the last symbol, held": hold,
        "a linear predictor": _least_squares_predictor(front_end, data.train),
    }
    for label, predictor in references.items():
        errors[label] = measure(_linear_forecast(front_end, predictor), data.test)
    errors = {label: each.take(slots=LATER_SLOTS) for label, each in errors.items()}

    rows: list[list[str | float | None]] = []
    for label, each in errors.items():
        steps = bench.fits[label].steps if label in ways else None
        rows.append([label, steps, each.nmse_db, *each.interval_db()])
    columns = ["model", "steps", "NMSE, dB", "from", "to"]
    tables = [Table("Fig. 5: forecasts of the next slot, with 95% intervals", columns, rows)]
    curves = [Curves.by_snr("Fig. 5: forecasts of the next slot", errors)]
    if FINE_TUNED in ways:
        return Findings(_claims(errors), curves, tables)
    reason = f"no pretrained weights are at hand: run `hf download {CHRONOS}`"
    left_out = [(way, reason) for way in WAYS if way not in ways]
    return Findings([], curves, [*tables, Table("Left out", ["row", "why"], left_out)])


def _claims(errors: Mapping[str, Errors]) -> list[Claim]:
    def beats(other: str, statement: str, words: str, at_least: float) -> Claim:
        statement = f"Fig. 5: {statement}"
        return Claim.gain(statement, words, errors[FINE_TUNED], errors[other], at_least=at_least)

    return [
        beats(AS_IT_IS, "fine-tuning beats the pretrained model as it is", "substantially", 1),
        beats(FROM_SCRATCH, "pretraining helps: fine-tuned beats from scratch", "better", 0),
        beats(FROZEN, "fine-tuning all beats a frozen backbone", "additional gains", 0),
    ]


def _least_squares_predictor(front_end: AnyEstimator, train: ChannelSet) -> Real:
    """One real matrix for all series, [symbol of the next slot, symbol of the last]."""
    rng = np.random.default_rng(0)
    draws = 32  # each has one subcarrier spacing
    batches = [train.draw(rng, _LINEAR_TRAJECTORIES // draws) for _ in range(draws)]
    last = np.concatenate([front_end.estimate(b.observation).channel[:, :-1] for b in batches])
    following = np.concatenate([batch.truth[:, 1:] for batch in batches])

    def as_series(channel: np.ndarray) -> Real:
        series = np.moveaxis(channel, 3, -1).reshape(-1, channel.shape[3])
        return np.concatenate([series.real, series.imag])

    # The estimates are smooth, so most directions hold nothing but rounding errors.
    solution = np.linalg.lstsq(as_series(last), as_series(following), rcond=1e-4)[0]
    return solution.T


def _linear_forecast(front_end: AnyEstimator, predictor: Real) -> Callable[[Observation], Estimate]:
    def estimate(observation: Observation) -> Estimate:
        found = front_end.estimate(observation)
        channel = found.channel.copy()
        channel[:, 1:] = predictor @ found.channel[:, :-1]
        return replace(found, channel=channel)

    return estimate
