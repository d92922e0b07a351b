"""Splits that do not leak: copies of a channel, and the user's groups, stay together."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from chanlab.pipelines.ingest.quality import Findings, describe_samples
from chanlab.platform.shards import EXCLUDED, SPLITS, split_8_1_1
from chanlab.radio.arrays import Complex, Index, white_noise

_SKETCH = 8
_SAME = 1e-5  # well above the rounding of single precision
_ALIKE = 0.9
_FEWEST_FOR_RUNS = 20


class Sketches:
    """A few random projections of each trajectory. Equal channels have equal sketches."""

    def __init__(self, values: int) -> None:
        self._directions = white_noise(np.random.default_rng(0), (min(values, 2**16), _SKETCH))
        self._parts: list[Complex] = []

    def add(self, unit: Complex) -> None:
        rows, width = unit.reshape(len(unit), -1), len(self._directions)
        sketch = np.zeros((len(rows), _SKETCH), np.complex64)
        for turn, start in enumerate(range(0, rows.shape[1], width)):
            piece = rows[:, start : start + width]
            sketch += piece @ np.roll(self._directions, turn, axis=0)[: piece.shape[1]]
        self._parts.append(sketch / np.linalg.norm(sketch, axis=1, keepdims=True).clip(1e-30))

    def joined(self) -> Complex:
        return np.concatenate(self._parts)


def deal(
    sketches: Complex, groups: NDArray[Any] | None, findings: Findings, seed: int
) -> tuple[Index, dict[str, Any], list[str]]:
    """Each trajectory's split, what was found, and warnings. `groups` is [trajectory, slot]."""
    usable, warnings = findings.usable, []
    sketches = sketches[usable]
    copies = _copies(sketches)
    repeated = np.zeros_like(usable)
    repeated[usable] = np.diff(np.maximum.accumulate(copies), prepend=-1) == 0
    found = {"repeated": describe_samples(repeated)}
    if repeated.any():
        warnings.append(
            f"{repeated.sum()} samples repeat an earlier one, up to a factor, and share its split: "
            f"{found['repeated']['samples']}"
        )
    together = copies if groups is None else _connect(copies, groups[usable])
    count = int(together.max()) + 1
    if groups is None and _comes_in_runs(sketches[~repeated[usable]]):
        warnings.append(
            "successive samples are nearly the same channel, so test scores will flatter: keep "
            "runs together with --group-size N or --group VAR"
        )
    splits = np.full(len(usable), EXCLUDED, np.int8)
    splits[usable] = split_8_1_1(count, seed)[together]
    if np.bincount(splits[usable], minlength=len(SPLITS)).min() < 2:
        warnings.append(f"{count} independent samples or groups are too few for a sweep")
    return splits, found | {"groups": count}, warnings


def _copies(sketches: Complex) -> Index:
    """A label that is the same for trajectories that differ by a complex factor at most."""
    points, inverse = np.unique(np.abs(sketches).round(6), axis=0, return_inverse=True)
    pairs = KDTree(points).query_pairs(_SAME, output_type="ndarray")
    return _in_order(_components(pairs[:, 0], pairs[:, 1], len(points))[inverse.ravel()])


def _connect(copies: Index, groups: NDArray[Any]) -> Index:
    """Join the trajectories that are copies of each other or have a group in common."""
    count, slots = groups.shape
    _, group = np.unique(groups.ravel(), return_inverse=True)
    return _in_order(_components(copies.repeat(slots), count + group, count + groups.size)[copies])


def _components(starts: Index, ends: Index, nodes: int) -> Index:
    graph = coo_array((np.ones(len(starts), bool), (starts, ends)), shape=(nodes, nodes))
    return connected_components(graph, directed=False)[1]


def _in_order(labels: Index) -> Index:
    """Renumbered by first appearance, so that the splits do not depend on rounding."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse]


def _comes_in_runs(sketches: Complex) -> bool:
    """Whether a sample is far closer to the next one than to one half the file away."""
    if len(sketches) < _FEWEST_FOR_RUNS:
        return False
    near, far = (
        np.median(1 - np.abs(np.vecdot(sketches, np.roll(sketches, shift, axis=0))) ** 2)
        for shift in (1, len(sketches) // 2)
    )
    return bool(near < 1 - _ALIKE and near < far / 3)
