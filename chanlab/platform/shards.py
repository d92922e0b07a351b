"""A dataset version's folder, format 1.

    dataset.json        format, shape and trajectories per shard
    channel-00000.npy   true channels, [trajectory, ...], memory-mapped when read
    conditions.npy      one record per trajectory: what the simulator drew
    splits.npy          int8 per trajectory: an index into SPLITS, or EXCLUDED

Nothing here names the dataset or its origin, so the same values always give the same digest.
"""

import json
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Conditions, Index
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.scenario import AnyScenario

FORMAT = 1
SPLITS = ("train", "validation", "test")
EXCLUDED = -1
_SHARD_VALUES = 2**20


def shard_size(trajectory_shape: tuple[int, ...]) -> int:
    """Trajectories per shard: about 8 MiB of complex64."""
    return max(1, _SHARD_VALUES // prod(trajectory_shape))


def canonical(values: Complex) -> Complex:
    """Single precision where that loses nothing, so that the digest follows from the values."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = values + 0.0  # -0.0 becomes 0.0
        single = values.astype(np.complex64, copy=False)
        return single if np.array_equal(single, values, equal_nan=True) else values


def write_shard(folder: Path, index: int, channels: Complex) -> None:
    np.save(_shard_path(folder, index), np.ascontiguousarray(channels), allow_pickle=False)


def split_8_1_1(count: int, seed: int) -> Index:
    """Deal `count` trajectories, or groups of them, to the splits at random."""
    held_out = max(round(count / 10), 1) if count >= len(SPLITS) else 0
    labels = np.repeat(np.arange(3, dtype=np.int8), [count - 2 * held_out, held_out, held_out])
    return np.random.default_rng(seed).permutation(labels)


def write_index(
    folder: Path, trajectory_shape: tuple[int, ...], conditions: Conditions, splits: Index
) -> None:
    """Complete a folder whose shards, of `shard_size` trajectories each, have been written."""
    np.save(folder / "conditions.npy", conditions, allow_pickle=False)
    np.save(folder / "splits.npy", splits.astype(np.int8), allow_pickle=False)
    index = {
        "format": FORMAT,
        "shape": [len(splits), *trajectory_shape],
        "shard_size": shard_size(trajectory_shape),
    }
    (folder / "dataset.json").write_text(json.dumps(index), encoding="utf-8")


@dataclass(frozen=True)
class Shards:
    """The channels in a folder, indexed like an array by trajectory."""

    folder: Path
    shape: tuple[int, ...]
    shard_size: int

    @classmethod
    def open(cls, folder: Path) -> "Shards":
        index = json.loads((folder / "dataset.json").read_bytes())
        if index["format"] != FORMAT:
            raise InputError(
                f"the dataset in {folder} has format {index['format']} and this chanlab reads "
                f"format {FORMAT}: upgrade chanlab"
            )
        return cls(folder, tuple(index["shape"]), index["shard_size"])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Index) -> Complex:
        places = (divmod(row, self.shard_size) for row in rows.tolist())
        return np.stack([_mapped(self.folder, shard)[row] for shard, row in places])

    @property
    def splits(self) -> Index:
        return np.load(self.folder / "splits.npy")

    def split_sizes(self) -> dict[str, int]:
        splits = self.splits
        return {name: int((splits == label).sum()) for label, name in enumerate(SPLITS)}

    def split(self, scenario: AnyScenario, name: str) -> ChannelSet[Any]:
        everything = ChannelSet.of(scenario, self, np.load(self.folder / "conditions.npy"))
        part = everything.take(np.flatnonzero(self.splits == SPLITS.index(name)))
        return part.through(scenario.test_layouts) if name == "test" else part


def _shard_path(folder: Path, index: int) -> Path:
    return folder / f"channel-{index:05d}.npy"


@lru_cache(maxsize=256)  # each map holds a file descriptor
def _mapped(folder: Path, index: int) -> Complex:
    return np.asarray(np.load(_shard_path(folder, index), mmap_mode="r"))
