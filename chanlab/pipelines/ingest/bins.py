"""Subcarriers that hold no channel, and subcarriers that are in FFT order."""

import numpy as np

from chanlab.radio.arrays import Complex, Index, Mask, Real, to_db
from chanlab.radio.ranges import show_ranges

# The level of a subcarrier against those that look like a channel.
_EMPTY_DB = -28
_WEAK_DB = -12
_STRONG_DB = 15
_ZERO_DB = -150
_STUCK_SHARE = 0.5  # of the samples, in which a stuck subcarrier repeats more than the others do
_FEWEST_SAMPLES = 8
_OVER_NOISE_DB = 8  # a subcarrier this far over the noise would be coherent with its neighbours
_SMOOTH_BAND = 0.4  # the coherence of neighbours from which one without any stands out
_WIDEST_DC_GAP = 4  # subcarriers
_JUMP = 10  # a step between neighbours with this many times the usual power


class Bins:
    """Gathers each subcarrier's level, its coherence with its neighbours and how often it repeats.

    Args:
        bins: The subcarriers whose values are shown, ascending.
        used: True for the band's subcarriers that are not masked, [subcarrier].
    """

    def __init__(self, bins: Index, used: Mask) -> None:
        self._bins = bins
        self._used = used
        self._non_finite = np.zeros(len(bins), int)
        self._level_db = np.zeros(len(bins))
        self._repeats = np.zeros(len(bins))
        self._steps = np.zeros(len(bins) - 1)
        self._jumps = np.zeros(len(bins))  # from the one below; the first's is from the last
        self._counted = 0
        self._compared = 0
        self._last = np.zeros((0, len(bins)), np.complex64)

    def add_invalid(self, values: Complex) -> None:
        """Take trajectories that are all zero or not finite."""
        self._non_finite += (~np.isfinite(values)).any(axis=(1, 2, 3)).sum(axis=0)

    def add(self, values: Complex, unit: Complex, phase: Complex) -> None:
        """Take valid trajectories: as they came, at unit power, and with unit modulus.

        Each is [trajectory, slot, antenna, symbol, bin].
        """
        count = len(unit)
        width = unit.shape[-1]
        self._counted += count
        by_bin = (unit.real**2 + unit.imag**2).reshape(count, -1, width).mean(axis=1)
        self._level_db += count * to_db(np.median(by_bin, axis=0).clip(1e-20))
        steps = (phase[..., 1:] * phase[..., :-1].conj()).reshape(count, unit[0].size // width, -1)
        steps = steps.mean(axis=1)
        # Against the sample's own mean step, since each packet has its own timing offset.
        turn = np.exp(-1j * np.angle(steps.sum(axis=1, keepdims=True)))
        self._steps += np.abs((steps * turn).sum(axis=0))
        first = unit[:, 0, 0, 0]
        self._jumps += (np.abs(first * turn - np.roll(first, 1, axis=1)) ** 2).sum(axis=0)
        rows = np.concatenate([self._last, values[:, 0, 0, 0]])
        same = rows[1:] == rows[:-1]
        self._repeats += same.sum(axis=0)
        self._compared += len(same)
        self._last = rows[-1:]

    def never_finite(self, total: int) -> Index:
        """The subcarriers that hold NaN or infinity in all `total` trajectories."""
        return self._bins[self._non_finite == total]

    def suspicious(self, total: int) -> dict[str, Mask]:
        """By kind of fault, the bins that have it. `total` counts the invalid trajectories too."""
        found = {"non_finite": self._non_finite > total / 2}
        if self._counted < _FEWEST_SAMPLES:
            return found
        repeats = self._repeats / self._compared
        stuck = repeats > repeats.min() + _STUCK_SHARE
        steps = np.pad(self._steps / self._counted, 1)
        coherence = np.maximum(steps[1:], steps[:-1])  # to the better of its two neighbours
        usual_coherence = np.percentile(coherence[~stuck], 90, method="lower")

        # Junk may be strong and plentiful, so only bins that look like a channel set the level.
        level = self._level_db / self._counted
        normal = ~stuck & (coherence >= usual_coherence / 2)
        normal &= level <= np.percentile(level[normal], 75, method="higher") + _STRONG_DB
        level = level - np.percentile(level[normal], 90, method="lower")

        strong = (level > _STRONG_DB) & ~stuck
        empty = _empty(level, coherence < usual_coherence / 2)
        noise_db = to_db(max(1 - usual_coherence, 0))
        unrelated = (coherence < usual_coherence / 3) & (level > noise_db + _OVER_NOISE_DB)
        found["stuck"] = stuck & (level > _ZERO_DB)  # exact zeros are merely empty
        found["strong"] = strong
        band_is_smooth = usual_coherence > _SMOOTH_BAND
        found["unrelated"] = unrelated & band_is_smooth & ~(stuck | strong | empty)
        found["empty"] = empty & ~found["stuck"]
        return found

    def describe(self, found: dict[str, Mask], warnings: list[str]) -> dict[str, str]:
        """Each kind's subcarriers as ranges. The advice that follows is added to `warnings`."""
        named = {kind: show_ranges(self._bins[mask].tolist()) for kind, mask in found.items()}
        named = {kind: bins for kind, bins in named.items() if bins}
        idle = ~self._used
        idle[self._bins[np.any(list(found.values()), axis=0)]] = True
        if self._in_fft_order(idle):
            warnings.append(
                "the subcarriers seem to be in FFT order, with DC first and the band's edges in "
                "the middle: shift them with --fft-order"
            )
        if named:
            kinds = "; ".join(f"{kind.replace('_', '-')}: {bins}" for kind, bins in named.items())
            warnings.append(
                f"some subcarriers seem to hold no channel ({kinds}); they count in every score "
                f"unless you import with --unused {show_ranges(np.flatnonzero(idle).tolist())}"
            )
        return named

    def _in_fft_order(self, idle: Mask) -> bool:
        """Whether the band's edges meet in the middle: as guards, or else as a jump."""
        middle = (len(idle) + 1) // 2
        if idle.any():
            return _run_around(idle, middle) > max(_WIDEST_DC_GAP, _run_around(idle, 0))
        if len(self._bins) < max(len(idle), 8) or self._counted < _FEWEST_SAMPLES:
            return False
        limit = _JUMP * np.median(self._jumps) + 1e-6 * self._counted
        return bool(np.flatnonzero(self._jumps > limit).tolist() == [middle])


def _empty(level_db: Real, incoherent: Mask) -> Mask:
    """True for subcarriers that are far too weak, weak and incoherent, or in a sharp notch."""
    loose = incoherent & (level_db < _WEAK_DB)
    beside = np.pad(loose, 1, constant_values=True)
    loose &= beside[:-2] | beside[2:]  # alone, it is the bottom of a fade
    # A fade has slopes; a null carrier drops from one subcarrier to the next.
    around = np.pad(level_db.clip(max=0), 1, mode="reflect")
    notch = level_db < np.minimum(around[:-2], around[2:]) + _WEAK_DB
    return (level_db < _EMPTY_DB) | loose | notch


def _run_around(mask: Mask, start: int) -> int:
    """How many true values follow and precede `start` without a break, around the ends too."""
    turned = np.roll(mask, -start)
    return int(np.cumprod(turned).sum() + np.cumprod(turned[::-1]).sum())
