"""Send the same blocks through each of a scenario's models, and record what arrives."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, replace
from math import ceil

from chanlab.errors import InputError
from chanlab.estimators.families.ls import LeastSquares
from chanlab.pipelines.generate import OnProgress, ignore_progress, resolve
from chanlab.pipelines.link.channels import fresh_channels, held_out_channels, with_conditions
from chanlab.pipelines.link.options import LinkOptions
from chanlab.pipelines.link.records import KIND, PERFECT, LinkPoint, as_points, log_link
from chanlab.platform.cards import Model, Wanted, best_of_each_family, comparable
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.outages import patience
from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.scenario import AnyScenario, Scenario
from chanlab.radio.scenario_file import is_path
from chanlab.simulators.link.rates import Curve
from chanlab.simulators.link.search import Estimator, Link, trace


def link(
    workspace: Workspace,
    reference: str,
    options: LinkOptions | None = None,
    on_progress: OnProgress = ignore_progress,
    say: Callable[[str], None] = lambda message: None,
) -> list[LinkPoint]:
    """Send the same coded blocks through each family's best model, `ls` and perfect knowledge.

    The result is also logged to MLflow, where `latest_link` finds it.

    Args:
        workspace: Holds the models.
        reference: A scenario's name, NAME@VERSION or a file, as for a sweep.
        options: The modulation, the code, the SNRs and how many blocks to send.
        on_progress: Is told what is being done, and the share that is done.
        say: Is given notes for the user.

    Returns:
        One point for each estimator and SNR.

    Raises:
        InputError: For a block waveform, or for captures, which have no true channel.
    """
    options = options or LinkOptions()
    found = resolve(workspace, reference)
    dataset = found if isinstance(found, DatasetVersion) else None
    scenario = _on_a_grid(found.scenario if isinstance(found, DatasetVersion) else found)
    registry = Registry(workspace)
    registered = registry.models(scenario.name)
    scored_on = dataset
    if registered and not is_path(reference) and "@" not in reference:
        # The champion's version, whose test split its rivals have not been trained on either.
        scored_on = registry.dataset_of(comparable(registered)[0])
        if scored_on.scenario.has_truth:
            dataset = scored_on
            scenario = _on_a_grid(dataset.scenario)
    if not scenario.has_truth:
        raise InputError(
            f"{scenario.name} holds noisy captures, and a link sends its data through true "
            "channels: compare the models with `chanlab leaderboard`"
        )
    scenario = with_conditions(
        scenario, options.profile, options.delay_spread_ns, options.doppler_hz
    )
    swept = [model for model in registered if scored_on and model.is_scored_on(scored_on)]
    models = _choose(swept, options.families, reference)
    if not swept:
        say(f"{reference} has no models yet, so ls stands alone: run `chanlab sweep {reference}`")
    estimators: dict[str, Estimator | None] = {PERFECT: None}
    estimators |= {name: registry.load(model).estimate for name, model in models.items()}
    estimators.setdefault(LeastSquares.name, LeastSquares(scenario).estimate)

    from chanlab.simulators.link.single_user import SingleUserLink  # slow, so after the checks

    tracker = registry.tracker
    blocks, errors = options.budget(scenario.grid)
    params = asdict(replace(options, blocks=blocks, errors=errors)) | {
        f"model/{name}": f"models:/{model.scenario}/{model.version}"
        for name, model in models.items()
    }
    on_progress("Preparing the channels", 0)
    with patience(), _channels(workspace, scenario, dataset, blocks, options.seed) as channels:
        chain = SingleUserLink(channels, options.mcs, known_noise=options.known_noise)
        name = f"link {options.mcs}"
        run_id = tracker.start_run(scenario.name, name, kind=KIND, params=params, dataset=dataset)
        with tracker.ending(run_id):
            curves = trace_all(chain, estimators, errors, options.snr_db, on_progress)
            points = as_points(curves, models, _caption(channels, options))
            log_link(tracker, run_id, points, models)
    return points


def trace_all(
    chain: Link,
    estimators: Mapping[str, Estimator | None],
    errors: int,
    snr_db: Sequence[float] = (),
    on_progress: OnProgress = ignore_progress,
) -> dict[str, Curve]:
    """Each estimator's curve, by its name. `errors` and `snr_db` are those of `trace`."""
    curves: dict[str, Curve] = {}
    for name, estimator in estimators.items():

        def on_snr(snr: float, name: str = name) -> None:
            on_progress(f"Decoding with {name} at {snr:g} dB", len(curves) / len(estimators))

        curves[name] = trace(chain, estimator, errors, snr_db, on_snr)
    return curves


def _on_a_grid(scenario: AnyScenario) -> Scenario:
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"{scenario.name} has a block waveform, and the link runs on OFDM grids only: "
            f"compare its estimators with `chanlab leaderboard {scenario.name}`"
        )
    return scenario


def _choose(swept: Sequence[Model], families: Sequence[str], reference: str) -> dict[str, Model]:
    """For each family, the model that the server would give for it."""
    names = [name.lower() for name in families if name.lower() not in (PERFECT, LeastSquares.name)]
    if names and not swept:
        raise InputError(f"{reference} has no model of {names[0]!r}: run `chanlab sweep` on it")
    if not families:
        names = [model.family for model in best_of_each_family(m for m in swept if not m.withdrawn)]
    return {name: Wanted(family=name).choose(swept) for name in names}


def _channels(
    workspace: Workspace, scenario: Scenario, dataset: DatasetVersion | None, blocks: int, seed: int
) -> AbstractContextManager[ChannelSet]:
    """Enough trajectories for `blocks`: newly simulated ones, or else those of the test split."""
    count = ceil(blocks / scenario.grid.slots)
    if scenario.simulated:
        return fresh_channels(scenario, count, seed)
    if dataset is None:
        raise InputError(f"{scenario.name} has no channel model to simulate: import its data")
    stored = Datasets(workspace).open(dataset)
    return nullcontext(held_out_channels(scenario, stored, count, seed))


def _caption(channels: ChannelSet, options: LinkOptions) -> str:
    parts = [str(options.mcs)]
    if not channels.layouts[0].shares_pilots:
        parts.append("matched-filter precoding")
    if options.profile is not None:
        parts.append(options.profile)
    if options.delay_spread_ns is not None:
        parts.append(f"{options.delay_spread_ns:g} ns")
    if options.doppler_hz is not None:
        parts.append(f"{options.doppler_hz:g} Hz")
    source = "fresh" if channels.scenario.simulated else "test"
    parts.append(f"{len(channels)} {source} trajectories")
    parts.append("noise known" if options.known_noise else "noise estimated")
    return ", ".join(parts)
