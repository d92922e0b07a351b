"""Splits that do not leak: copies of a channel, and the user's groups, stay together."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from chanlab.pipelines.ingest.quality import Findings, describe_samples
from chanlab.pipelines.ingest.runs import Runs
from chanlab.platform.shards import EXCLUDED, SPLITS, split_8_1_1
from chanlab.radio.arrays import Complex, Index, Mask, white_noise

_PROJECTIONS = 8
_SAME_SKETCH = 1e-5  # well above the rounding of single precision
_FLAT = 1e-3  # a modulus that varies less over the band is that of one path
_FEWEST_RUNS = 20  # give two to each split


class Sketches:
    """A few random projections of each trajectory, whose values lie on the subcarriers `bins`.

    Channels that differ only by their timing have equal sketches.
    """

    def __init__(self, values: int, bins: Index) -> None:
        self._directions = white_noise(np.random.default_rng(0), (min(values, 2**16), _PROJECTIONS))
        self._bins = bins
        self._parts: list[Complex] = []

    def add(self, unit: Complex) -> None:
        """Take the next trajectories at unit power, [trajectory, slot, antenna, symbol, bin]."""
        rows = self._centred(unit).reshape(len(unit), -1)
        width = len(self._directions)
        sketch = np.zeros((len(rows), _PROJECTIONS), np.complex64)
        for turn, start in enumerate(range(0, rows.shape[1], width)):
            piece = rows[:, start : start + width]
            sketch += piece @ np.roll(self._directions, turn, axis=0)[: piece.shape[1]]
        self._parts.append(sketch / np.linalg.norm(sketch, axis=1, keepdims=True).clip(1e-30))

    def joined(self) -> Complex:
        return np.concatenate(self._parts)

    def _centred(self, unit: Complex) -> Complex:
        """Without the mean phase slope. A single path keeps it, since it has nothing else."""
        if len(self._bins) < 2:
            return unit
        row = unit[:, 0, 0, 0].astype(np.complex128)
        steps = np.diff(self._bins)
        products = (row[:, 1:] * row[:, :-1].conj())[:, steps == steps.min()]
        slope = np.angle(products.sum(axis=1)) / steps.min()
        slope[np.abs(row).std(axis=1) <= _FLAT * np.abs(row).mean(axis=1)] = 0
        turns = np.exp(-1j * slope[:, None] * self._bins).astype(np.complex64)
        return unit * turns[:, None, None, None]


def assign_splits(
    sketches: Complex,
    runs: Runs,
    groups: NDArray[Any] | None,
    findings: Findings,
    seed: int,
    keys: Index | None = None,
) -> tuple[Index, dict[str, Any], list[str]]:
    """Split the usable trajectories 8:1:1, keeping copies and groups together.

    Args:
        sketches: From `Sketches.joined`, [trajectory, projection].
        runs: Supplies the groups if the user gave none.
        groups: The user's labels, [trajectory, slot].
        findings: Say which trajectories are usable.
        seed: Decides which groups go where.
        keys: A random number for each trajectory. A group's split then follows from its first
            key, and not from its place in the data.

    Returns:
        Each trajectory's split or EXCLUDED, the entries for the quality summary, and warnings.
    """
    usable = findings.usable
    warnings = []
    copies = _copies(sketches[usable])
    repeated = np.zeros_like(usable)
    # Labels are numbered by first appearance, so a repeat is one that sets no new maximum.
    repeated[usable] = np.diff(np.maximum.accumulate(copies), prepend=-1) == 0
    found = {"repeated": describe_samples(repeated)}
    if repeated.any():
        warnings.append(
            f"{repeated.sum()} samples repeat an earlier one, up to a factor and a delay, and "
            f"share its split: {found['repeated']['samples']}"
        )
    if groups is None:
        groups = _found_groups(runs, usable & ~repeated, findings, warnings)
    together = copies if groups is None else _connect(copies, groups[usable])
    count = int(together.max()) + 1
    if keys is None:
        of_group = split_8_1_1(count, seed)
    else:
        first = np.unique(together, return_index=True)[1]
        of_group = split_8_1_1(10, seed)[keys[usable][first] % 10]
    splits = np.full(len(usable), EXCLUDED, np.int8)
    splits[usable] = of_group[together]
    if np.bincount(splits[usable], minlength=len(SPLITS)).min() < 2:
        warnings.append(f"{count} independent samples or groups are too few for a sweep")
    return splits, found | {"groups": count}, warnings


def _found_groups(
    runs: Runs, distinct: Mask, findings: Findings, warnings: list[str]
) -> Index | None:
    """The runs in the data, [trajectory, 1], if there are enough of them to fill the splits."""
    labels = runs.labels(distinct, findings.noise_share)
    if labels is None:
        if not findings.has_junk and runs.is_one_channel(distinct, findings.noise_share):
            warnings.append(
                "all samples are nearly one channel, apart from phase and timing, so test scores "
                "will flatter and hold for this link alone, even with --group-size: add other links"
            )
        return None
    count = len(np.unique(labels[distinct]))
    finding = "successive samples are nearly the same channel, apart from phase and timing"
    if count < _FEWEST_RUNS:
        warnings.append(
            f"{finding}, so test scores will flatter: keep runs together with --group-size N or "
            "--group VAR"
        )
        return None
    warnings.append(
        f"{finding}; each of the {count} runs that were found stays in one split, unless you give "
        "--group-size N or --group VAR"
    )
    return labels[:, None]


def _copies(sketches: Complex) -> Index:
    """A label that is the same for trajectories that differ by a complex factor at most."""
    points, inverse = np.unique(np.abs(sketches).round(6), axis=0, return_inverse=True)
    pairs = KDTree(points).query_pairs(_SAME_SKETCH, output_type="ndarray")
    return _in_order(_components(pairs[:, 0], pairs[:, 1], len(points))[inverse.ravel()])


def _connect(copies: Index, groups: NDArray[Any]) -> Index:
    """Join the trajectories that are copies of each other or have a group in common."""
    count, slots = groups.shape
    _, group = np.unique(groups.ravel(), return_inverse=True)
    return _in_order(_components(copies.repeat(slots), count + group, count + groups.size)[copies])


def _components(starts: Index, ends: Index, nodes: int) -> Index:
    """The connected component of each node, in the graph with edges from `starts` to `ends`."""
    graph = coo_array((np.ones(len(starts), bool), (starts, ends)), shape=(nodes, nodes))
    return connected_components(graph, directed=False)[1]


def _in_order(labels: Index) -> Index:
    """Renumbered by first appearance, so that the splits do not depend on rounding."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse]
