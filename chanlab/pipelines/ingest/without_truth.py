"""Noisy LS values into a dataset's folder, whether they come from a file or from a server."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chanlab.errors import InputError
from chanlab.pipelines.ingest.screening import Screening
from chanlab.platform import shards
from chanlab.radio.arrays import Complex, Index, Mask, Real, to_db
from chanlab.radio.captures import Capture, capture_snr_db, estimate_capture_noise
from chanlab.radio.layout import PilotLayout
from chanlab.radio.scenario import Scenario

_CHECKED_SAMPLES = 32  # whose given noise variance is compared with an estimate
_NOISE_TOLERANCE_DB = 1  # between the two
_CLEAN_SNR_DB = 60  # no receiver has more, so such values are probably true channels
_MOST_NOISE = 0.9  # of a trajectory's power


@dataclass(frozen=True)
class NoisyShard:
    """Some trajectories of LS values on the grid."""

    values: Complex  # [trajectory, slot, antenna, symbol, subcarrier]
    noise_var: Real  # of one value, [trajectory]; NaN where it was not given


def write_without_truth(
    folder: Path,
    scenario: Scenario,
    measured: Mask,
    pieces: Iterable[NoisyShard],
    groups: NDArray[Any] | None = None,
    keys: Index | None = None,
) -> tuple[Scenario, dict[str, Any]]:
    """Fill the folder. Returns the scenario with the SNR that was found, and the quality summary.

    Args:
        measured: The places that hold a value, [antenna, symbol, subcarrier].
        pieces: `scenario.trajectories` in all, `shards.shard_size` at a time.
        groups, keys: What decides the splits; see `assign_splits`.
    """
    layout = scenario.layout()
    measured = measured & layout.used
    shape = (scenario.trajectories, *scenario.trajectory_shape)
    screening = Screening(layout, shape, only_pilots=not measured[..., layout.used].all())
    noise = _Noise(measured, layout)
    for index, piece in enumerate(pieces):
        values = shards.canonical(np.where(measured, piece.values, 0))
        shards.write_shard(folder, index, values[:, :, measured], "noisy")
        noise.add(values, screening.add(values), piece.noise_var)

    noise_var, estimated, snr_db = map(np.concatenate, zip(*noise.found, strict=True))
    findings = screening.survey.findings(np.isfinite(noise_var), noisy=True)
    noise_share = np.nan_to_num(1 / (1 + 10 ** (snr_db / 10))).clip(max=_MOST_NOISE)
    findings = replace(findings, noise_share=noise_share)
    splits, quality = screening.splits(findings, groups, scenario.seed, keys)
    shards.write_capture(folder, Capture(measured, np.nan_to_num(noise_var), estimated))
    shards.write_index(folder, shape[1:], np.zeros(shape[0], []), splits, has_truth=False)

    low, median, high = np.percentile(snr_db[findings.usable], [0, 50, 100]).round(2).tolist()
    quality["snr_db"] = {"min": low, "median": median, "max": high}
    quality["noise_estimated"] = int(estimated[findings.usable].sum())
    quality["held_out"] = int((measured & ~layout.pilot_mask).sum())
    quality["warnings"] = [*noise.warnings(median), *quality["warnings"]]
    median += 0.0  # turns a rounded -0.0 into 0.0
    return scenario.model_copy(update={"snr_db": (median,)}), quality


class _Noise:
    """Completes the noise variances, and checks some of those that were given."""

    def __init__(self, measured: Mask, layout: PilotLayout) -> None:
        self._measured = measured
        self._layout = layout
        self._given_over_estimated: list[float] = []
        # For each shard: variances (NaN for NaN), which were estimated, and SNRs.
        self.found: list[tuple[Real, Mask, Real]] = []

    def add(self, values: Complex, power: Real, given: Real) -> None:
        """Take the next trajectories, with their powers and their variances or NaN."""
        finite = np.isfinite(values).all(axis=(1, 2, 3, 4))
        valid = finite & (power > 0)
        estimated = np.isnan(given)
        noise_var = np.where(finite, np.nan_to_num(given), np.nan)
        noise_var[valid & estimated] = self._estimate(values[valid & estimated])
        snr_db = np.full(len(values), np.nan)
        snr_db[valid] = capture_snr_db(values[valid], self._measured, noise_var[valid])
        self.found.append((noise_var, estimated, snr_db))

        wanted = _CHECKED_SAMPLES - len(self._given_over_estimated)
        checked = np.flatnonzero(valid & ~estimated)[:wanted]
        with suppress(InputError):  # such pilots are why the variance is given
            gaps_db = to_db(given[checked]) - to_db(self._estimate(values[checked]))
            self._given_over_estimated += gaps_db.tolist()

    def warnings(self, snr_db: float) -> list[str]:
        found = []
        gaps_db = np.array(self._given_over_estimated or [0.0])
        gap_db = float(np.median(gaps_db))
        if abs(gap_db) > _NOISE_TOLERANCE_DB + 2 * gaps_db.std() / len(gaps_db) ** 0.5:
            found.append(
                f"the given noise variance is {gap_db:+.1f} dB from what the values show, and "
                "blind scores depend on it: it should be that of one LS estimate, in their units"
            )
        if snr_db > _CLEAN_SNR_DB:
            found.append(
                f"the values hold hardly any noise ({snr_db:.0f} dB SNR), so there is nothing to "
                "remove: if they are true channels, import them without --noisy"
            )
        return found

    def _estimate(self, values: Complex) -> Real:
        return estimate_capture_noise(values, self._measured, self._layout)
