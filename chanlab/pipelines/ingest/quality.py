"""What is wrong with a dataset, found in one pass and whatever its scale."""

from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from chanlab.errors import InputError
from chanlab.pipelines.ingest.bins import Bins
from chanlab.pipelines.ingest.noise_floor import noise_share
from chanlab.radio.arrays import Complex, Index, Mask, Real, energy, expand, to_db
from chanlab.radio.ranges import show_ranges

FORMAT = 1
# Over n pairs of white values, n |coherence|^2 is exponential: it passes 12 once in 160,000.
_CHANCE = 12
_FAINT_DB = -20  # a sample against the median one
# What is kept for the search for noise.
_KEPT_SAMPLES = 64
_KEPT_ANTENNAS = 4
_KEPT_SYMBOLS = 5
_MOST_NOISE = 0.9  # of the power; past it, the values are white noise and have their own warning
# The coherence of neighbouring subcarriers: about 0.25 for 12 unrelated ones, near 1 in a channel.
_ROUGH = 0.35
_FEWEST_BINS_FOR_AXES = 12
# A sample has structure above the coherence that chance gives, kept within these bounds.
_LEAST_STRUCTURE = 0.2
_SURE_STRUCTURE = 0.7
_SHOWN_RANGES = 20
_REASONS = {
    "non_finite": "hold NaN or infinity",
    "all_zero": "are all zero",
    "noise_only": "are white noise with no channel in them",
    "not_received": "have recorded pilots that hold nothing of their channel",
}


@dataclass(frozen=True)
class Findings:
    """What a `Survey` found. `summary` is stored with the dataset."""

    usable: Mask  # [trajectory]
    summary: dict[str, Any]
    warnings: list[str]
    noise_share: Real  # of the power, as far as it can be made out, [trajectory]
    has_junk: bool  # subcarriers that may outweigh the channel


class Survey:
    """Gathers a few numbers of each trajectory and of each subcarrier, and then judges them.

    Args:
        bins: The subcarriers whose values are shown, ascending.
        used: True for the band's subcarriers that are not masked, [subcarrier].
        count: How many trajectories will be shown, in order.
    """

    def __init__(self, bins: Index, used: Mask, count: int) -> None:
        self._bins = bins
        self._by_bin = Bins(bins, used)
        self._power: list[Real] = []
        self._coherence: list[Real] = []
        self._across_band: list[Real] = []
        self._chance = 1.0  # the coherence that white noise may reach
        self._mean = 0j  # summed over trajectories, each at unit power
        self._counted = 0
        self._stride = ceil(count / _KEPT_SAMPLES)
        self._kept: list[Complex] = []

    def add(self, values: Complex) -> tuple[Complex, Real]:
        """Take the next trajectories, [trajectory, slot, antenna, symbol, bin].

        Returns:
            The values at unit power, with zeros for a trajectory that is not finite. Then each
            one's mean power, [trajectory].
        """
        with np.errstate(all="ignore"):
            power = energy(values, 1) / values[0].size
            unit = (values / expand(np.sqrt(power), values.ndim)).astype(np.complex64)
        valid = np.isfinite(power) & (power > 0)
        unit[~valid] = 0
        self._by_bin.add_invalid(values[~valid])
        # Phases alone, so that a few strong bins cannot speak for the rest.
        phase = unit / np.maximum(np.abs(unit), np.float32(1e-30))
        self._power.append(power)
        self._coherence.append(self._between_neighbours(phase))
        steps = np.vecdot(phase[..., :-1], phase[..., 1:]).reshape(len(phase), -1)
        self._across_band.append(np.abs(steps).mean(axis=1) / max(len(self._bins) - 1, 1))
        if valid.any():
            self._add_valid(values[valid], unit[valid], phase[valid])
        return unit, power

    def findings(
        self, observed: Mask | None = None, lost: Mask | None = None, noisy: bool = False
    ) -> Findings:
        """Judge all that was shown.

        Args:
            observed: For a recording, whose pilots are finite, [trajectory].
            lost: For a recording, whose pilots hold nothing of the channel, [trajectory].
            noisy: Whether the values are known to be noisy, so that this is no fault.

        Raises:
            InputError: If no trajectory is usable.
        """
        power = np.concatenate(self._power)
        finite = np.isfinite(power) if observed is None else np.isfinite(power) & observed
        valid = finite & (power > 0)
        if not valid.any():
            raise InputError(self._nothing_usable(len(power), int((~finite).sum())))
        warnings: list[str] = []
        left_out = {
            "non_finite": ~finite,
            "all_zero": finite & ~valid,
            "noise_only": self._noise_only(power, valid, warnings),
        }
        usable = valid & ~left_out["noise_only"]
        if lost is not None:
            left_out["not_received"] = usable & lost
            usable = usable & ~lost
            if not usable.any():
                raise InputError("all recorded pilots are zero: check the pilot options")
        if not warnings and len(self._bins) >= _FEWEST_BINS_FOR_AXES:
            self._check_axes(usable, noisy, warnings)
        levels = np.percentile(to_db(power[usable]), [0, 50, 100]).round(1).tolist()
        summary: dict[str, Any] = {
            "format": FORMAT,
            "power_db": dict(zip(("min", "median", "max"), levels, strict=True)),
        }
        for reason, mask in left_out.items():
            summary[reason] = describe_samples(mask)
            if mask.any():
                warnings.append(
                    f"{mask.sum()} of {len(mask)} samples {_REASONS[reason]} and are left out of "
                    f"every split: {summary[reason]['samples']}"
                )
        suspicious = self._by_bin.suspicious(len(power))
        has_junk = any(mask.any() for kind, mask in suspicious.items() if kind != "empty")
        noise = 0.0 if noisy else self._noise_share(~np.any(list(suspicious.values()), axis=0))
        if noise:
            warnings.append(
                f"the channels look noisy, at about {to_db(1 / noise - 1):.0f} dB SNR. As truth, "
                "noise ranks models wrongly: if these are LS estimates, import them with --noisy"
            )
        summary["offset_share"] = self._offset_share(warnings)
        summary["suspicious_bins"] = self._by_bin.describe(suspicious, warnings)
        return Findings(usable, summary, warnings, np.full(len(power), noise), has_junk)

    def _between_neighbours(self, phase: Complex) -> Real:
        """How steadily the phase moves from one value to the next, along the steadiest axis."""
        best = np.zeros(len(phase))
        for axis in np.flatnonzero(np.array(phase.shape[1:]) > 1) + 1:
            along = np.moveaxis(phase, axis, -1)
            pairs = along[0, ..., 1:].size
            steps = np.vecdot(along[..., :-1], along[..., 1:]).reshape(len(phase), -1)
            best = np.maximum(best, np.abs(steps.sum(axis=1)) / pairs)
            self._chance = min(self._chance, (2 * _CHANCE / phase[0].size) ** 0.5)
        return best

    def _add_valid(self, values: Complex, unit: Complex, phase: Complex) -> None:
        self._by_bin.add(values, unit, phase)
        chosen = unit[-self._counted % self._stride :: self._stride]
        self._kept.append(chosen[:, 0, :_KEPT_ANTENNAS, :_KEPT_SYMBOLS].copy())
        self._counted += len(unit)
        self._mean += complex(unit.reshape(len(unit), -1).mean(axis=1).sum())

    def _noise_share(self, channel_bins: Mask) -> float:
        """On the longest stretch of evenly spaced subcarriers that all hold a channel."""
        places = np.flatnonzero(channel_bins)
        if len(places) < 2:
            return 0.0
        steps = np.diff(self._bins[places])
        stretch = max(np.split(places, np.flatnonzero(steps != steps.min()) + 1), key=len)
        share = noise_share(np.concatenate(self._kept)[..., stretch])
        return share if share < _MOST_NOISE else 0.0

    def _noise_only(self, power: Real, valid: Mask, warnings: list[str]) -> Mask:
        """White samples among structured ones. Weakness alone is distance, and no fault."""
        coherence = np.concatenate(self._coherence)
        structured = valid & (coherence > np.clip(self._chance, _LEAST_STRUCTURE, _SURE_STRUCTURE))
        # A sample of very few values can look like anything.
        if self._chance >= 1 or structured.sum() < valid.sum() / 4:
            if self._chance < _SURE_STRUCTURE:
                warnings.append(
                    "neighbouring values are unrelated, as in white noise: check the variable, "
                    "--axes and where the real and imaginary parts are"
                )
            return np.zeros_like(valid)
        faint = to_db(power) < to_db(np.median(power[structured])) + _FAINT_DB
        return valid & ~structured & (faint | (coherence < np.median(coherence[structured]) / 3))

    def _check_axes(self, usable: Mask, noisy: bool, warnings: list[str]) -> None:
        """Warn if the values do not change smoothly along the axis that was named subcarrier."""
        # Noise loosens neighbours too, but leaves more than chance does.
        rough = min(_ROUGH, 1.1 / len(self._bins) ** 0.5) if noisy else _ROUGH
        if np.median(np.concatenate(self._across_band)[usable]) < rough:
            warnings.append(
                "neighbouring subcarriers are unrelated: check --axes, in which subcarrier may "
                "have changed places with sample"
            )

    def _offset_share(self, warnings: list[str]) -> float:
        """The share of the power in the mean of all values, with a warning if it is high."""
        mean = self._mean / self._counted
        share = abs(mean) ** 2
        # The mean of a few channels is not small by itself.
        if share > np.clip(5 / self._counted, 0.2, 0.9):
            warnings.append(
                f"a constant offset holds {share:.1%} of the power, so any estimator will look "
                "good: if the values were shifted or min-max scaled, undo that first"
            )
        return round(share, 4)

    def _nothing_usable(self, total: int, non_finite: int) -> str:
        message = (
            f"no sample is usable: {non_finite} of {total} hold NaN or infinity and "
            f"{total - non_finite} are all zero"
        )
        always = self._by_bin.never_finite(total)
        if 0 < len(always) < len(self._bins):
            message += f"; to mask the subcarriers at fault, add --unused {show_ranges(always)}"
        return message


def describe_samples(mask: Mask) -> dict[str, Any]:
    """The count and the first ranges of the marked samples, for the quality summary."""
    where = show_ranges(np.flatnonzero(mask).tolist(), _SHOWN_RANGES)
    return {"count": int(mask.sum()), "samples": where}
