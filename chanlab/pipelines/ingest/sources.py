"""The variables of an import: the channels, and those that accompany them."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import combinations, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chanlab.errors import InputError
from chanlab.formats.files import DataFile, open_file
from chanlab.formats.variable import Variable, show_shape
from chanlab.pipelines.ingest.axes import Grids, name_axes
from chanlab.pipelines.ingest.options import ImportOptions


@dataclass
class Sources:
    """Finds the variables that the options name, and checks that their axes agree.

    Attributes:
        file: The one that is imported. Accompanying variables may lie in others.
        resources: Keeps those other files open.
    """

    file: DataFile
    options: ImportOptions
    resources: ExitStack
    notes: list[str] = field(default_factory=list)  # on how the variables were read
    # The true channels; or, where there are none, the LS values or the received grids.
    channels: Grids = field(init=False)
    has_truth: bool = field(init=False)

    def __post_init__(self) -> None:
        options = self.options
        slots = self.options.slots
        self.has_truth = self._finds_truth()
        observed = None if self.has_truth else options.received or options.ls
        variable = self._variable(observed) if observed else self.file.pick(options.var)
        self.notes += variable.notes
        self.channels = Grids(variable, name_axes(variable, options.axes), slots)
        self._width = self.channels.size("subcarrier")
        self._bins = self._chosen_bins()
        self.channels = replace(self.channels, bins=self._bins, imag_first=options.imag_first)
        self._require_complex(self.channels)
        samples = self.channels.size("sample")
        if slots > samples:
            raise InputError(f"--slots {slots} needs as many samples, and there are {samples}")
        if samples % slots:
            self.notes.append(f"the last {samples % slots} samples fill no trajectory: left out")

    def grids(
        self, reference: str, *, may_be_real: bool = False, may_be_packed: bool = False
    ) -> Grids:
        """A variable that accompanies the channels, such as the sent grids or a pilot mask.

        Args:
            reference: VAR or VAR@AXES. Without axes, it has those of the channels in the same
                order, less the ones that it lacks.
            may_be_real: Whether it need not have imaginary parts.
            may_be_packed: Whether it may be a list of pilots for each sample, without a grid.
        """
        name, axes = self._name_and_axes(reference)
        variable = self._variable(name)
        named = name_axes(variable, axes or self._axes_like_channels(variable, may_be_packed))
        grids = Grids(variable, named)
        if not may_be_real:
            self._require_complex(grids)
        samples = grids.size("sample")
        expected = self.channels.size("sample")
        if samples not in (1, expected):
            raise InputError(f"{name} has {samples} samples, and the channels have {expected}")
        # Another file that knows its values to be complex has their parts in order.
        has_parts = self._in_own_file(name) or variable.is_flat or not variable.is_complex
        return replace(
            grids,
            slots=self.options.slots if samples > 1 else 1,
            bins=self._bins if grids.size("subcarrier") == self._width else None,
            imag_first=self.options.imag_first and has_parts,
        )

    def per_sample(self, reference: str) -> NDArray[Any]:
        """A variable with one value for each sample, as [trajectory, sample within it]."""
        variable = self._variable(reference)
        samples = self.channels.size("sample")
        sample_axes = [axis.size for axis in self.channels.axes if axis.name == "sample"]
        if variable.is_complex or _without_ones(variable.shape) not in (
            [],
            [samples],
            _without_ones(sample_axes),
        ):
            raise InputError(
                f"{reference} must hold one real value for each of the {samples} samples, and it "
                f"is {show_shape(variable.shape)} of {variable.dtype.name}"
            )
        return self._by_trajectory(np.broadcast_to(variable.load().real.ravel(), samples))

    def groups(self) -> NDArray[Any] | None:
        """Labels that the splits must keep together, [trajectory, sample within it]."""
        if self.options.group is not None:
            return self.per_sample(self.options.group)
        if self.options.group_size is not None:
            samples = np.arange(self.channels.size("sample"))
            return self._by_trajectory(samples // self.options.group_size)
        return None

    def _finds_truth(self) -> bool:
        """Without --var, the truth is the file's only array, unless that was observed."""
        options = self.options
        if options.noisy or options.dmrs:
            return False
        observed = options.received or options.ls
        if options.var is not None or observed is None:
            return True
        if not self._in_own_file(self._name_and_axes(observed)[0]):
            return True
        if options.ls:
            raise InputError(
                "--ls goes beside the true channels: name those with --var, or if there are none, "
                "add --noisy"
            )
        return False

    def _name_and_axes(self, reference: str) -> tuple[str, str]:
        """The parts of VAR@AXES. An @ in the path of a file divides nothing."""
        if self._is_file(reference):
            return reference, ""
        name, _, axes = reference.partition("@")
        return name, axes

    def _chosen_bins(self) -> tuple[int, ...] | None:
        """The file's subcarriers to read, in ascending frequency; None is all, as they stand."""
        options = self.options
        if not (options.fft_order or options.subcarriers):
            return None
        bins = np.arange(self._width)
        if options.fft_order:
            bins = np.fft.fftshift(bins)
        if max(options.subcarriers, default=0) >= self._width:
            raise InputError(f"--subcarriers must be below {self._width}, which the file has")
        if options.subcarriers:
            bins = bins[list(options.subcarriers)]
        return tuple(bins.tolist())

    def _in_own_file(self, reference: str) -> bool:
        for path in (reference, reference.rpartition(":")[0]):
            if path and self._is_file(path):
                return Path(path).expanduser().samefile(self.file.path)
        return True

    def _by_trajectory(self, values: NDArray[Any]) -> NDArray[Any]:
        count = self.channels.shape[0]
        slots = self.options.slots
        return values[: count * slots].reshape(count, slots)

    def _variable(self, reference: str) -> Variable:
        """A variable of the channels' file, or else FILE or FILE:VAR."""
        path, _, name = reference.rpartition(":")
        if self._is_file(reference):
            variable = self._open(reference).pick(None)
        elif path and self._is_file(path):
            variable = self._open(path).pick(name)
        else:
            variable = self.file.pick(reference)
        self.notes += variable.notes
        return variable

    def _is_file(self, reference: str) -> bool:
        known = reference.lstrip("/") in self.file.variables
        return not known and ("." in reference or "/" in reference) and _exists(reference)

    def _open(self, path: str) -> DataFile:
        other = Path(path).expanduser()
        raw = self.options.raw if other.suffix == self.file.path.suffix else None
        return open_file(other, self.file.scratch, self.resources, raw)

    def _axes_like_channels(self, variable: Variable, may_be_packed: bool) -> str:
        """The axes of a variable that names none, from those of the channels with its lengths."""
        if variable.is_flat:  # a dump of one slot is a sample axis of length 1
            return self.options.axes
        entries = self.options.axes.split(",")
        shape = self.channels.variable.shape
        if self.channels.variable.is_flat:
            entries = [axis.name for axis in self.channels.axes]
            shape = tuple(axis.size for axis in self.channels.axes)
        named = [(entry, size) for entry, size in zip(entries, shape, strict=True) if size > 1]
        sizes = _without_ones(variable.shape)
        choices = combinations(named, len(sizes))
        fitting = (choice for choice in choices if [size for _, size in choice] == sizes)
        found = list(islice(fitting, 2))  # a second one is enough to show that it is ambiguous
        if len(found) == 1:
            names = (entry for entry, _ in found[0])
            return ",".join(next(names) if size > 1 else "_" for size in variable.shape)
        samples = self.channels.size("sample")
        if may_be_packed and len(variable.shape) == 2 and variable.shape.count(samples) == 1:
            return ",".join("sample" if n == samples else "subcarrier" for n in variable.shape)
        if len(variable.shape) == len(shape):
            return ",".join(entries)
        raise InputError(
            f"{variable.name} is {show_shape(variable.shape)} and the channels are "
            f"{show_shape(shape)}: name its axes, as in {variable.name}@sample,symbol,subcarrier"
        )

    def _require_complex(self, grids: Grids) -> None:
        if not (grids.is_complex or self.options.real):
            raise InputError(
                f"{grids.variable.name} holds real numbers. Say where the imaginary parts are: "
                "name an axis of 2 'complex', write 'subcarrier:complex' for interleaved parts, "
                "or give two variables as REAL,IMAG. If there are none, add --real"
            )


def _without_ones(shape: Iterable[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _exists(path: str) -> bool:
    try:
        return Path(path).expanduser().exists()
    except (OSError, RuntimeError):
        return False
