"""Every check of outside data, in one pass, and the splits that follow from them."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chanlab.pipelines.ingest.quality import Findings, Survey
from chanlab.pipelines.ingest.runs import Runs
from chanlab.pipelines.ingest.splits import Sketches, assign_splits
from chanlab.radio.arrays import Complex, Index, Real
from chanlab.radio.layout import PilotLayout


class Screening:
    """Runs all checks on trajectories that are shown to it in order.

    Args:
        layout: Gives the used subcarriers and the pilots.
        shape: Of all the data, [trajectory, slot, antenna, symbol, subcarrier].
        only_pilots: Whether to read the pilots alone, because the rest was not measured.
    """

    def __init__(
        self, layout: PilotLayout, shape: tuple[int, ...], only_pilots: bool = False
    ) -> None:
        self._layout = layout
        self._only_pilots = only_pilots
        self._bins = layout.pilot_index[0] if only_pilots else np.flatnonzero(layout.used)
        symbols = len(layout.pilot_symbols) if only_pilots else layout.symbols
        self.survey = Survey(self._bins, layout.used, shape[0])
        self._sketches = Sketches(prod(shape[1:3]) * symbols * layout.subcarriers, self._bins)
        self._runs = Runs(self._bins, shape[0])

    def add(self, grids: Complex) -> Real:
        """Take the next trajectories, and return each one's mean power, [trajectory]."""
        if self._only_pilots:
            with np.errstate(invalid="ignore"):
                values = self._layout.complete(self._layout.at_pilots(grids))
        else:
            values = grids[..., self._bins]
        unit, power = self.survey.add(values)
        self._sketches.add(unit)
        self._runs.add(unit)
        return power

    def splits(
        self,
        findings: Findings,
        groups: NDArray[Any] | None,
        seed: int,
        keys: Index | None = None,
    ) -> tuple[Index, dict[str, Any]]:
        """Each trajectory's split, and the quality summary. See `assign_splits`."""
        sketches = self._sketches.joined()
        splits, repeats, leaks = assign_splits(sketches, self._runs, groups, findings, seed, keys)
        return splits, findings.summary | repeats | {"warnings": [*leaks, *findings.warnings]}
