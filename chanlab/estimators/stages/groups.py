"""Precoder groups. The channel jumps between them, so a family gets each as a band of its own."""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby, pairwise

import numpy as np

from chanlab.estimators.stages.arrays import Array, namespace
from chanlab.radio.layout import PilotLayout


@dataclass(frozen=True)
class Groups:
    """Adjacent groups that look alike. They travel as one batch, group after group."""

    layout: PilotLayout  # of one of them
    pilots: tuple[slice, ...]  # each one's part of the whole band's pilot axis

    def cut(self, values: Array) -> Array:
        """[batch, ..., pilot] to [group * batch, ..., pilot of the group]."""
        if self.pilots == (slice(None),):
            return values
        return namespace(values).concatenate([values[..., part] for part in self.pilots])

    def repeat(self, values: Array) -> Array:
        """[batch, ...] to [group * batch, ...]."""
        if len(self.pilots) == 1:
            return values
        return namespace(values).concatenate([values] * len(self.pilots))

    def separate(self, values: Array) -> list[Array]:
        """[group * batch, ...] to each group's [batch, ...]."""
        stacked = values.reshape(len(self.pilots), -1, *map(int, values.shape[1:]))
        return [stacked[group] for group in range(len(self.pilots))]


def whole_band(layout: PilotLayout) -> tuple[Groups, ...]:
    """The band as a single group."""
    return (Groups(layout, (slice(None),)),)


@lru_cache(maxsize=128)
def precoder_groups(layout: PilotLayout) -> tuple[Groups, ...]:
    """A layout's groups, from the lowest subcarrier up.

    They are the whole band where there is one precoder, or where they have no regular pilots.
    """
    if not layout.precoder_edges or layout.scattered:
        return whole_band(layout)
    edges = [0, *layout.precoder_edges, layout.subcarriers]
    first_pilots = np.array([np.searchsorted(row, edges) for row in layout.pilot_index])
    antennas_agree = (first_pilots == first_pilots[0]).all()
    every_group_has_pilots = np.diff(first_pilots[0]).all()
    if not (antennas_agree and every_group_has_pilots):
        return whole_band(layout)

    parts = [slice(*ends) for ends in pairwise(first_pilots[0].tolist())]
    bands = [_band(layout, *ends, part) for ends, part in zip(pairwise(edges), parts, strict=True)]
    runs = groupby(zip(bands, parts, strict=True), key=lambda pair: pair[0])
    return tuple(Groups(band, tuple(part for _, part in run)) for band, run in runs)


def _band(layout: PilotLayout, start: int, stop: int, pilots: slice) -> PilotLayout:
    return replace(
        layout,
        subcarriers=stop - start,
        pilot_subcarriers=tuple(map(tuple, (layout.pilot_index[:, pilots] - start).tolist())),
        unused_subcarriers=tuple(k - start for k in layout.unused_subcarriers if start <= k < stop),
        precoder_edges=(),
    )
