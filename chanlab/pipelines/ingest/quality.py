"""What is wrong with a dataset, found in one pass and whatever its scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Real, energy, expand, to_db
from chanlab.radio.layout import PilotLayout
from chanlab.radio.ranges import show_ranges

Mask = NDArray[np.bool_]

FORMAT = 1
# Over n pairs of white values, n |coherence|^2 is exponential: it passes 12 once in 160,000.
_CHANCE = 12
_FAINT_DB = -20  # a sample against the median one
_EMPTY_DB, _WEAK_DB, _STRONG_DB = -28, -12, 15  # a subcarrier against the strong ones
_FEWEST_FOR_BINS = 8
# The coherence of neighbouring subcarriers: about 0.25 for 12 unrelated ones, near 1 in a channel.
_ROUGH, _FEWEST_BINS_FOR_AXES = 0.35, 12
_SHOWN_RANGES = 20
_REASONS = {
    "non_finite": "hold NaN or infinity",
    "all_zero": "are all zero",
    "noise_only": "are white noise with no channel in them",
    "not_received": "have recorded pilots that hold nothing of their channel",
}


@dataclass(frozen=True)
class Findings:
    usable: Mask  # [trajectory]
    summary: dict[str, Any]
    warnings: list[str]


class Survey:
    """Shown the trajectories in order, it keeps a few numbers of each, and of each subcarrier."""

    def __init__(self, layout: PilotLayout) -> None:
        self._bins, self._width = np.flatnonzero(layout.used), layout.subcarriers
        self._power: list[Real] = []
        self._coherence: list[Real] = []
        self._across_band: list[Real] = []
        self._chance = 1.0
        self._mean = 0j  # summed over trajectories, each at unit power
        self._non_finite = np.zeros(len(self._bins), int)
        self._level_db, self._repeats = np.zeros((2, len(self._bins)))
        self._steps = np.zeros(len(self._bins) - 1)
        self._counted = self._compared = 0
        self._last = np.zeros((0, len(self._bins)), np.complex64)

    def add(self, channels: Complex) -> tuple[Complex, Real]:
        """Returns the used bins at unit power (zeros where that cannot be), and the power."""
        values = channels[..., self._bins]
        with np.errstate(all="ignore"):
            power = energy(values, 1) / values[0].size
            unit = (values / expand(np.sqrt(power), values.ndim)).astype(np.complex64)
        sound = np.isfinite(power) & (power > 0)
        unit[~sound] = 0
        self._non_finite += (~np.isfinite(values[~sound])).any(axis=(1, 2, 3)).sum(axis=0)
        # Phases alone, so that a few strong bins cannot speak for the rest.
        phase = unit / np.maximum(np.abs(unit), np.float32(1e-30))
        self._power.append(power)
        self._coherence.append(self._between_neighbours(phase))
        steps = np.vecdot(phase[..., :-1], phase[..., 1:]).reshape(len(phase), -1)
        self._across_band.append(np.abs(steps).mean(axis=1) / max(len(self._bins) - 1, 1))
        if sound.any():
            self._add_bins(values[sound, 0, 0, 0], unit[sound], phase[sound])
        return unit, power

    def findings(self, observed: Mask | None = None, lost: Mask | None = None) -> Findings:
        """Of a recording: whose pilots are finite, and whose hold nothing of the channel."""
        power = np.concatenate(self._power)
        finite = np.isfinite(power) if observed is None else np.isfinite(power) & observed
        sound = finite & (power > 0)
        if not sound.any():
            raise InputError(self._nothing_usable(len(power), int((~finite).sum())))
        warnings: list[str] = []
        left_out = {
            "non_finite": ~finite,
            "all_zero": finite & ~sound,
            "noise_only": self._noise_only(power, sound, warnings),
        }
        usable = sound & ~left_out["noise_only"]
        if lost is not None:
            left_out["not_received"], usable = usable & lost, usable & ~lost
            if not usable.any():
                raise InputError("all recorded pilots are zero: check the pilot options")
        if not warnings and len(self._bins) >= _FEWEST_BINS_FOR_AXES:
            self._check_axes(usable, warnings)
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
        summary["suspicious_bins"] = self._suspicious_bins(len(power), warnings)
        summary["offset_share"] = self._offset_share(warnings)
        return Findings(usable, summary, warnings)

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

    def _add_bins(self, first_symbol: Complex, unit: Complex, phase: Complex) -> None:
        count, width = len(unit), unit.shape[-1]
        self._counted += count
        self._mean += complex(unit.reshape(count, -1).mean(axis=1).sum())
        by_bin = (unit.real**2 + unit.imag**2).reshape(count, -1, width).mean(axis=1)
        self._level_db += count * to_db(np.median(by_bin, axis=0).clip(1e-20))
        steps = (phase[..., 1:] * phase[..., :-1].conj()).reshape(count, unit[0].size // width, -1)
        steps = steps.mean(axis=1)
        # Against the sample's own mean step, since each packet has its own timing offset.
        turned = steps * np.exp(-1j * np.angle(steps.sum(axis=1, keepdims=True)))
        self._steps += np.abs(turned.sum(axis=0))
        rows = np.concatenate([self._last, first_symbol])
        same = rows[1:] == rows[:-1]
        self._repeats += same.sum(axis=0)
        self._compared += len(same)
        self._last = rows[-1:]

    def _noise_only(self, power: Real, sound: Mask, warnings: list[str]) -> Mask:
        """White samples among structured ones. Weakness alone is distance, and no fault."""
        coherence = np.concatenate(self._coherence)
        structured = sound & (coherence > np.clip(self._chance, 0.2, 0.7))
        # A sample of very few values can look like anything.
        if self._chance >= 1 or structured.sum() < sound.sum() / 4:
            if self._chance < 0.7:
                warnings.append(
                    "neighbouring values are unrelated, as in white noise: check the variable, "
                    "--axes and where the real and imaginary parts are"
                )
            return np.zeros_like(sound)
        faint = to_db(power) < to_db(np.median(power[structured])) + _FAINT_DB
        return sound & ~structured & (faint | (coherence < np.median(coherence[structured]) / 3))

    def _check_axes(self, usable: Mask, warnings: list[str]) -> None:
        if np.median(np.concatenate(self._across_band)[usable]) < _ROUGH:
            warnings.append(
                "neighbouring subcarriers are unrelated: check --axes, in which subcarrier may "
                "have changed places with sample"
            )

    def _suspicious_bins(self, total: int, warnings: list[str]) -> dict[str, str]:
        found = {"non_finite": self._non_finite > total / 2}
        if self._counted >= _FEWEST_FOR_BINS:
            repeats = self._repeats / self._compared
            level = self._level_db / self._counted
            stuck = repeats > repeats.min() + 0.5
            level -= np.percentile(level[~stuck], 90, method="lower")
            steps = np.pad(self._steps / self._counted, 1)
            tied = np.maximum(steps[1:], steps[:-1])  # to the better of its two neighbours
            loose = (tied < np.percentile(tied, 90) / 2) & (level < _WEAK_DB)
            beside = np.pad(loose, 1, constant_values=True)
            loose &= beside[:-2] | beside[2:]  # alone, it is the bottom of a fade
            # A fade has slopes; a null carrier drops from one subcarrier to the next.
            around = np.pad(level, 1, mode="reflect")
            notch = level < np.minimum(around[:-2], around[2:]) + _WEAK_DB
            empty = (level < _EMPTY_DB) | loose | notch
            found["stuck"] = stuck & (level > -150)  # exact zeros are merely empty
            found["strong"] = (level > _STRONG_DB) & ~stuck
            found["empty"] = empty & ~found["stuck"]
        named = {kind: show_ranges(self._bins[mask].tolist()) for kind, mask in found.items()}
        named = {kind: bins for kind, bins in named.items() if bins}
        if named:
            kinds = "; ".join(f"{kind.replace('_', '-')}: {bins}" for kind, bins in named.items())
            kept = self._bins[~np.any(list(found.values()), axis=0)]
            unused = show_ranges(np.setdiff1d(np.arange(self._width), kept).tolist())
            warnings.append(
                f"some subcarriers seem to hold no channel ({kinds}); they count in every score "
                f"unless you import with --unused {unused}"
            )
        return named

    def _offset_share(self, warnings: list[str]) -> float:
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
        always = self._bins[self._non_finite == total]
        if 0 < len(always) < len(self._bins):
            message += f"; to mask the subcarriers at fault, add --unused {show_ranges(always)}"
        return message


def describe_samples(mask: Mask) -> dict[str, Any]:
    where = show_ranges(np.flatnonzero(mask).tolist(), _SHOWN_RANGES)
    return {"count": int(mask.sum()), "samples": where}
