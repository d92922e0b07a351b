"""Make a dataset version, without truth, of the requests that a server captured."""

import time
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice
from typing import Any

import numpy as np

from chanlab.errors import InputError, NotFoundError, suggest
from chanlab.pipelines.ingest.options import masked_pilots
from chanlab.pipelines.ingest.pipeline import OnProgress
from chanlab.pipelines.ingest.without_truth import NoisyShard, write_without_truth
from chanlab.platform.datasets import Datasets, DatasetVersion
from chanlab.platform.shards import shard_size
from chanlab.platform.spool import Record, Spool
from chanlab.platform.workspace import Workspace
from chanlab.radio.allocation import describe_layout
from chanlab.radio.arrays import Complex
from chanlab.radio.captures import on_grid
from chanlab.radio.layout import SUBCARRIERS_PER_RB, PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario
from chanlab.radio.scenario_file import parse_scenario, preset_names
from chanlab.radio.spec import check_name

_LAYOUTS_SHOWN = 5


def capture_dataset(
    workspace: Workspace,
    scenario: str,
    name: str,
    *,
    last_seconds: float | None = None,
    layout_rank: int = 0,
    on_progress: OnProgress = lambda doing, done: None,
) -> DatasetVersion:
    """Register a scenario's captured requests as the next version of `name`.

    Its `competes_in` is that scenario. A dataset has one layout, so the others are left out.

    Args:
        workspace: Holds the captured requests, and gets the dataset.
        scenario: The name of the scenario whose champion served them.
        name: Of the dataset.
        last_seconds: Take only the requests of this time before now.
        layout_rank: Which layout to take: 0 has the most trajectories, 1 the next most.
        on_progress: Is told what is being done, and the share that is done.

    Raises:
        NotFoundError: If no request of that scenario and time was captured.
        InputError: If `name` already means other data, or there is no such layout.
    """
    served = check_name(scenario)
    name = check_name(name)
    datasets = Datasets(workspace)
    _check_name_is_free(datasets, served, name)
    with datasets.staging() as folder, datasets.staging() as scratch:
        try:
            on_progress("Reading the captures", 0)
            spool = Spool(workspace)
            everything = _recent(spool.snapshot(served, scratch), spool, served, last_seconds)
            records, warnings = _of_one_layout(everything, layout_rank)
            records, slots = _of_one_length(records, warnings)
            layout = records[0].layout
            described = _scenario(name, layout, slots, _count(records), datasets.versions(served))
            # A trajectory keeps its split in later versions, whichever others are gone by then.
            trajectories = _trajectories(records, slots)
            keys = np.array([zlib.crc32(values.tobytes()) for values, _ in trajectories])
            pieces = _shards(records, described, on_progress)
            described, quality = write_without_truth(
                folder, described, layout.pilot_mask, pieces, keys=keys
            )
        except OSError as error:
            raise InputError(f"cannot copy the captures into {workspace.home}: {error}") from None
        quality["warnings"] = [*warnings, *quality["warnings"]]
        origin = {
            "kind": "captured",
            "scenario": served,
            "from": _show_time(records[0].time),
            "to": _show_time(records[-1].time),
        }
        on_progress("Versioning", 1)
        return datasets.register(folder, described, origin, quality)


def _check_name_is_free(datasets: Datasets, served: str, name: str) -> None:
    owners = {version.competes_in for version in datasets.versions(name)}
    if name in preset_names():
        owners.add(name)
    if owners - {served}:
        raise InputError(
            f"{name} already means data of {min(owners - {served})}: give the captures of "
            f"{served} another --name"
        )


def _recent(
    records: list[Record], spool: Spool, served: str, last_seconds: float | None
) -> list[Record]:
    if not records:
        raise NotFoundError(
            f"{spool.folder} holds no requests of {served}: run `chanlab serve --capture SHARE`, "
            f"or take a scenario that has some ({suggest(served, spool.scenarios())})"
        )
    earliest = 0 if last_seconds is None else time.time() - last_seconds
    if records[-1].time < earliest:
        raise NotFoundError(
            f"the last capture of {served} is from {_show_time(records[-1].time)}: raise --last"
        )
    return [record for record in records if record.time >= earliest]


def _of_one_layout(records: list[Record], rank: int) -> tuple[list[Record], list[str]]:
    """The records of the layout with this rank, and a warning that names the others."""
    by_layout = defaultdict(list)
    for record in records:
        by_layout[record.layout].append(record)
    ranked = sorted(by_layout.values(), key=_count, reverse=True)
    if not 0 <= rank < len(ranked):
        raise InputError(f"--layout {rank}: the captures have layouts 0 to {len(ranked) - 1}")
    if len(ranked) == 1:
        return ranked[0], []
    others = [
        f"--layout {place} has {_count(each)} of {describe_layout(each[0].layout)}"
        for place, each in enumerate(ranked)
        if place != rank
    ]
    warning = (
        f"the requests have {len(ranked)} layouts, and a dataset has one: "
        f"{_count(records) - _count(ranked[rank])} of {_count(records)} samples are left out, so a "
        f"new champion is untested on their layouts, and may refuse them. "
        f"{'; '.join(others[:_LAYOUTS_SHOWN])}"
    )
    return ranked[rank], [warning]


def _of_one_length(records: list[Record], warnings: list[str]) -> tuple[list[Record], int]:
    """The commonest count of slots, and the records that have at least so many."""
    counts = Counter[int]()
    for record in records:
        counts[record.shape[1]] += record.shape[0]
    slots = counts.most_common(1)[0][0]
    kept = [record for record in records if record.shape[1] >= slots]
    if len(counts) > 1:
        warnings.append(
            f"most requests have {slots} slots: longer ones keep their last, and "
            f"{_count(records) - _count(kept)} shorter samples are left out"
        )
    return kept, slots


def _scenario(
    name: str, layout: PilotLayout, slots: int, count: int, served: list[DatasetVersion]
) -> Scenario:
    """The scenario that has this layout.

    It takes the served scenario's `pilots` section if that gives these pilots, because a periodic
    pattern also serves other RB counts.
    """
    edges = layout.precoder_edges
    fields: dict[str, Any] = {
        "name": name,
        "grid": {
            "subcarriers": layout.subcarriers,
            "symbols": layout.symbols,
            "slots": slots,
            "scs_khz": layout.scs_khz,
            "cyclic_prefix_ns": layout.cyclic_prefix_ns,
            "unused_subcarriers": layout.unused_subcarriers,
        },
        "antennas": dict(
            zip(("polarisations", "columns", "rows"), layout.array_shape, strict=True)
        ),
        "channel": {"model": "imported", "noisy": True},
        "impairments": {"prg_size": edges[0] // SUBCARRIERS_PER_RB} if edges else None,
        "snr_db": 0,  # until it is measured
        "trajectories": count,
    }
    own = [v.scenario.pilots for v in served[-1:] if isinstance(v.scenario, Scenario)]
    for pilots in (*own, masked_pilots(layout.pilot_mask)):
        with suppress(InputError):
            scenario = parse_scenario(fields | {"pilots": pilots})
            assert isinstance(scenario, Scenario)
            found = scenario.layout()
            same_pilots = np.array_equal(found.pilot_mask, layout.pilot_mask)
            if same_pilots and found.precoder_edges == edges:
                return scenario
    raise InputError(
        f"the requests have {describe_layout(layout)}, which begin within a precoder group, and "
        "no scenario does: choose another --layout"
    )


def _trajectories(records: list[Record], slots: int) -> Iterator[tuple[Complex, float]]:
    """The last `slots` of each captured trajectory, and its noise variance or NaN."""
    for record in records:
        values, noise_var = record.read()
        yield from zip(values[:, -slots:], noise_var.tolist(), strict=True)


def _shards(
    records: list[Record], scenario: Scenario, on_progress: OnProgress
) -> Iterator[NoisyShard]:
    trajectories = _trajectories(records, scenario.grid.slots)
    size = shard_size(scenario.trajectory_shape)
    for start in range(0, scenario.trajectories, size):
        on_progress("Measuring the captures", start / scenario.trajectories)
        values, noise_var = zip(*islice(trajectories, size), strict=True)
        grids = on_grid(Observation(np.stack(values), records[0].layout))
        yield NoisyShard(grids, np.array(noise_var))


def _count(records: list[Record]) -> int:
    """How many trajectories the requests hold."""
    return sum(record.shape[0] for record in records)


def _show_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
