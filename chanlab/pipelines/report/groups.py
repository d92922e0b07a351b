"""Group the test trajectories by what was drawn for them, for the plots of error against it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from chanlab.radio.arrays import Conditions, Index, Real, to_db
from chanlab.radio.distortion import Distortion

_CONDITIONS = {
    "delay_spread_ns": ("delay spread", "ns"),
    "speed_kmh": ("speed", "km/h"),
    "doppler_hz": ("Doppler shift", "Hz"),
}
_GROUPS = 4
_SMALLEST_MEAN_GROUP = 5  # trajectories, where there are more than _GROUPS groups


@dataclass(frozen=True)
class Grouping:
    """Trajectories in groups by one quantity, from its lowest values to its highest."""

    name: str
    unit: str
    groups: list[Index]  # positions in the test split
    medians: list[float]  # of each group; NaN for the trajectories without the impairment

    @property
    def labels(self) -> list[str]:
        """The groups' names, if one is "none" and so has no place on an axis of numbers."""
        if not np.isnan(self.medians[0]):
            return []
        return ["none", *(f"{round(median, 1):g}" for median in self.medians[1:])]


def by_conditions(conditions: Conditions) -> Iterator[Grouping]:
    """One grouping for each property of the channel that varies."""
    fields = set(conditions.dtype.names or ())
    if "speed_kmh" in fields:
        fields.discard("doppler_hz")  # it would be the same plot
    for field, (name, unit) in _CONDITIONS.items():
        if field in fields:
            yield from _if_it_varies(name, unit, conditions[field])


def by_captured_snr(snr_db: Real) -> Iterator[Grouping]:
    """One grouping by each capture's own SNR, [trajectory], unless all have the same."""
    return _if_it_varies("SNR", "dB", snr_db)


def by_impairments(drawn: Distortion) -> Iterator[Grouping]:
    """One grouping for each impairment whose size varies."""
    rms_jitter_ns = np.sqrt(np.mean(drawn.timing_jitter_ns**2, axis=1))
    interfered = drawn.interferer_rb > 0
    inr_db = np.where(interfered, to_db(drawn.interferer_inr), np.nan)
    width_rb = np.where(interfered, drawn.interferer_rb, np.nan)
    spur_db = np.where(drawn.spur_power > 0, to_db(drawn.spur_power), np.nan)
    yield from _if_it_varies("timing offset", "ns", drawn.timing_offset_ns)
    yield from _if_it_varies("frequency offset", "Hz", drawn.frequency_offset_hz)
    yield from _if_it_varies("timing jitter", "ns RMS", rms_jitter_ns)
    yield from _if_it_varies("interferer power", "dB over the noise", inr_db)
    # Of one width, this would only repeat the last plot's comparison with "none".
    if len(np.unique(width_rb[interfered])) > 1:
        yield from _if_it_varies("interferer width", "RB", width_rb)
    yield from _if_it_varies("spur power", "dB over the channel", spur_db)


def _if_it_varies(name: str, unit: str, values: Real) -> Iterator[Grouping]:
    """`values` are [trajectory], and NaN where a trajectory does not have the impairment."""
    if len(np.unique(values)) < 2:
        return
    absent = np.flatnonzero(np.isnan(values))
    present = np.flatnonzero(~np.isnan(values))
    distinct = np.unique(values[present])
    groups: list[Index]
    # Values from a short list get a group each, unless that leaves the groups too small.
    most_groups = np.clip(len(present) // _SMALLEST_MEAN_GROUP, _GROUPS, 2 * _GROUPS)
    if len(distinct) <= most_groups:
        groups = [np.flatnonzero(values == value) for value in distinct]
    else:
        groups = list(np.array_split(present[np.argsort(values[present])], _GROUPS))
    if len(absent):
        groups.insert(0, absent)
    yield Grouping(name, unit, groups, [float(np.median(values[group])) for group in groups])
