"""A dataset version's folder. With true channels it has format 1:

    dataset.json        format, shape and trajectories per shard
    channel-00000.npy   true channels, [trajectory, ...], memory-mapped when read
    conditions.npy      one record per trajectory: what the simulator drew
    splits.npy          int8 per trajectory: an index into SPLITS, or EXCLUDED

and, where observations were recorded:

    pilots-00000.npy    LS estimates, [trajectory, slot, antenna, pilot_symbol, pilot_subcarrier]
    pilot_mask.npy      where those pilots were, [antenna, symbol, subcarrier]
    noise_var.npy       their noise variance over the channel's mean power, [trajectory]

Without them it has format 2, which a chanlab that would take noise for truth refuses. In place of
the channels it holds:

    noisy-00000.npy      LS values at the measured places, [trajectory, slot, place]
    measured.npy         those places, [antenna, symbol, subcarrier]
    noise_var.npy        the variance of one value, in its units, [trajectory]
    noise_estimated.npy  true where that was not given, [trajectory]

Nothing here names the dataset or its origin, so the same values always give the same digest.
"""

import json
from dataclasses import dataclass, replace
from functools import lru_cache
from math import ceil, prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from chanlab.errors import ChanlabError, InputError
from chanlab.radio.arrays import Complex, Conditions, Index, Real, to_db
from chanlab.radio.captures import Capture, CapturedSet
from chanlab.radio.channel_set import ChannelSet, Recorded
from chanlab.radio.layout import PilotLayout
from chanlab.radio.scenario import AnyScenario, Scenario

FORMAT = 1
FORMAT_WITHOUT_TRUTH = 2
SPLITS = ("train", "validation", "test")
EXCLUDED = -1
_SHARD_VALUES = 2**20
_SNR_RANGE_DB = (-60, 100)  # a recording without noise would have an infinite SNR
_SPLITS_OF_TEN = (0,) * 8 + (1, 2)  # indices into SPLITS
Kind = Literal["channel", "pilots", "noisy"]


def shard_size(trajectory_shape: tuple[int, ...]) -> int:
    """Trajectories per shard: about 8 MiB of complex64."""
    return max(1, _SHARD_VALUES // prod(trajectory_shape))


def canonical(values: Complex) -> Complex:
    """Single precision where that loses nothing, so that the digest follows from the values."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = values + 0.0  # -0.0 becomes 0.0
        single = values.astype(np.complex64, copy=False)
        return single if np.array_equal(single, values, equal_nan=True) else values


def write_shard(folder: Path, index: int, values: Complex, kind: Kind = "channel") -> None:
    """Store `shard_size` trajectories, [trajectory, ...]. Only the last shard may have fewer."""
    np.save(_shard_path(folder, kind, index), np.ascontiguousarray(values), allow_pickle=False)


def write_recording(folder: Path, layout: PilotLayout, noise_var: Real) -> None:
    """Describe the shards of kind `pilots`."""
    np.save(folder / "pilot_mask.npy", layout.pilot_mask, allow_pickle=False)
    np.save(folder / "noise_var.npy", noise_var, allow_pickle=False)


def write_capture(folder: Path, capture: Capture) -> None:
    """Describe the shards of kind `noisy`."""
    np.save(folder / "measured.npy", capture.measured, allow_pickle=False)
    np.save(folder / "noise_var.npy", capture.noise_var, allow_pickle=False)
    np.save(folder / "noise_estimated.npy", capture.estimated, allow_pickle=False)


def recorded_snr_db(noise_var: Real, splits: Index) -> float:
    """A recording's SNR, from its mean noise variance. LS at the pilots has minus this NMSE."""
    snr_db = -to_db(noise_var[splits != EXCLUDED].mean())
    return round(float(np.clip(snr_db, *_SNR_RANGE_DB)), 2) + 0.0  # -0.0 becomes 0.0


def split_8_1_1(count: int, seed: int) -> Index:
    """An index into SPLITS for each of `count` trajectories, or groups of them.

    Of every ten in a row, eight at random go to training, one to validation and one to test.

    When a dataset grows at its end the earlier ones keep their split, so a model fitted on the
    shorter version has seen nothing of the longer one's validation or test data.
    """
    draws = np.random.default_rng(seed).random((ceil(count / 10), 10))
    order = draws.argsort(axis=1)
    order[:1] = np.roll(np.arange(10), 3)  # so that the first three fill all three splits
    return np.array(_SPLITS_OF_TEN, np.int8)[order].ravel()[:count]


def write_index(
    folder: Path,
    trajectory_shape: tuple[int, ...],
    conditions: Conditions,
    splits: Index,
    has_truth: bool = True,
) -> None:
    """Complete a folder whose shards, of `shard_size` trajectories each, have been written."""
    np.save(folder / "conditions.npy", conditions, allow_pickle=False)
    np.save(folder / "splits.npy", splits.astype(np.int8), allow_pickle=False)
    index = {
        "format": FORMAT if has_truth else FORMAT_WITHOUT_TRUTH,
        "shape": [len(splits), *trajectory_shape],
        "shard_size": shard_size(trajectory_shape),
    }
    (folder / "dataset.json").write_text(json.dumps(index), encoding="utf-8")


@dataclass(frozen=True)
class Shards:
    """The channels or the noisy values in a folder, indexed like an array by trajectory."""

    folder: Path
    shape: tuple[int, ...]
    shard_size: int
    kind: Kind = "channel"

    @classmethod
    def open(cls, folder: Path) -> "Shards":
        """Raises ChanlabError if the folder is damaged or has a newer format."""
        try:
            index = json.loads((folder / "dataset.json").read_bytes())
        except (OSError, ValueError) as error:
            raise _damaged(folder / "dataset.json", error) from None
        if index["format"] not in (FORMAT, FORMAT_WITHOUT_TRUTH):
            raise InputError(
                f"the dataset in {folder} has format {index['format']} and this chanlab reads "
                f"formats {FORMAT} and {FORMAT_WITHOUT_TRUTH}: upgrade chanlab"
            )
        kind: Kind = "channel" if index["format"] == FORMAT else "noisy"
        return cls(folder, tuple(index["shape"]), index["shard_size"], kind)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Index) -> Complex:
        places = (divmod(row, self.shard_size) for row in rows.tolist())
        stored = [_mapped(self.folder, self.kind, shard)[row] for shard, row in places]
        return self._on_grid(np.stack(stored))

    @property
    def splits(self) -> Index:
        """An index into SPLITS, or EXCLUDED, for each trajectory."""
        return _load(self.folder / "splits.npy")

    def split_sizes(self) -> dict[str, int]:
        """The number of trajectories in each split."""
        splits = self.splits
        return {name: int((splits == label).sum()) for label, name in enumerate(SPLITS)}

    def split(self, scenario: AnyScenario, name: str) -> ChannelSet[Any]:
        """One of SPLITS, or "all". The test split and "all" are seen through the test layouts."""
        conditions = _load(self.folder / "conditions.npy", "r")
        everything: ChannelSet[Any]
        if self.kind == "noisy":
            assert isinstance(scenario, Scenario)
            everything = CapturedSet.of_capture(scenario, self, self._capture, conditions)
        else:
            everything = ChannelSet.of(scenario, self, conditions)
            everything = replace(everything, recorded=self._recorded(everything.layouts[0]))
        if name == "all":
            rows = np.flatnonzero(self.splits != EXCLUDED)
        else:
            rows = np.flatnonzero(self.splits == SPLITS.index(name))
        if name in ("test", "all"):
            return everything.take(rows).through(scenario.test_layouts)
        return everything.take(rows)

    def export(self, path: Path, dtype: str | None = None) -> None:
        """Write every trajectory, excluded ones too, into one .npy file, a shard at a time."""
        shards = range(ceil(len(self) / self.shard_size))
        dtypes = {_mapped(self.folder, self.kind, shard).dtype for shard in shards}
        widest = np.result_type(dtype or np.complex64, *dtypes)
        header = {"descr": widest.str, "fortran_order": False, "shape": self.shape}
        try:
            with TemporaryDirectory(prefix=".export-", dir=path.parent) as scratch:
                unfinished = Path(scratch, "values")
                with unfinished.open("wb") as file:
                    np.lib.format.write_array_header_1_0(file, header)
                    for shard in shards:
                        values = self._on_grid(_mapped(self.folder, self.kind, shard))
                        file.write(values.astype(widest).data)
                unfinished.replace(path)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    @property
    def _capture(self) -> Capture:
        return _capture_in(self.folder)

    def _on_grid(self, stored: Complex) -> Complex:
        """Noisy values at their places on the grid, with zeros between. Channels are unchanged."""
        if self.kind != "noisy":
            return stored
        grids = np.zeros((len(stored), *self.shape[1:]), stored.dtype)
        grids[:, :, self._capture.measured] = stored
        return grids

    def _recorded(self, layout: Any) -> Recorded | None:
        """The recorded pilots, if there are any and they lie where this layout has its own."""
        mask = self.folder / "pilot_mask.npy"
        if not (mask.exists() and np.array_equal(np.load(mask), layout.pilot_mask)):
            return None
        noise_var = np.load(self.folder / "noise_var.npy")
        snr_db = recorded_snr_db(noise_var, self.splits)
        return Recorded(replace(self, kind="pilots"), noise_var, snr_db, layout)


def forget_maps() -> None:
    """Call after files were replaced: a map would go on showing the old ones."""
    _mapped.cache_clear()
    _capture_in.cache_clear()


@lru_cache(maxsize=4)  # it keeps the noise that was measured, which a worker's next trial needs too
def _capture_in(folder: Path) -> Capture:
    names = ("measured", "noise_var", "noise_estimated")
    measured, noise_var, estimated = (_load(folder / f"{name}.npy") for name in names)
    return Capture(measured, noise_var, estimated)


def _shard_path(folder: Path, kind: Kind, index: int) -> Path:
    return folder / f"{kind}-{index:05d}.npy"


@lru_cache(maxsize=256)  # each map holds a file descriptor
def _mapped(folder: Path, kind: Kind, index: int) -> Complex:
    return _load(_shard_path(folder, kind, index), "r")


def _load(path: Path, mmap_mode: Literal["r"] | None = None) -> NDArray[Any]:
    try:
        return np.asarray(np.load(path, mmap_mode=mmap_mode))
    except (OSError, ValueError, EOFError) as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, error: Exception) -> ChanlabError:
    return ChanlabError(f"cannot read {path} ({error}): run `chanlab data verify --repair`")
