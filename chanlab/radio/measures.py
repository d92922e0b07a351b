"""NMSE, the score, and how sure one can be of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Index, Real, energy, from_db, to_db
from chanlab.radio.blind import PROBE_NOISE_DB, NoiseUncertainty, blind_terms, kept_positive
from chanlab.radio.captures import CapturedSet
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.observation import Estimate, Observation

_RESAMPLES = 1000  # of the bootstrap
_FORMAT = 1  # of stored errors with truth
_BLIND_FORMAT = 2
# The lower end of the interval of a blind score that the data cannot tell from no error at all.
UNRESOLVED_DB = -100.0


@dataclass(frozen=True)
class Errors:
    """Squared errors, kept by trajectory so that they can be resampled, paired and sliced.

    `measure` returns one. Its `nmse_db` is the score that ranks models.

    Attributes:
        snr_db: The SNRs that were scored.
        error: The sum of |estimate - channel|^2 over a slot, [snr, trajectory, slot].
        power: The sum of |channel|^2 over a slot, [trajectory, slot].
        uncertainty: For blind errors (see `radio.blind`), how well the noise is known. Such errors
            are right in the mean, and single ones may be negative.
    """

    snr_db: tuple[float, ...]
    error: Real
    power: Real
    uncertainty: NoiseUncertainty | None = None

    @property
    def score_kind(self) -> Literal["truth", "blind"]:
        """Whether the errors were measured against true channels, or from noisy values alone."""
        return "blind" if self.uncertainty else "truth"

    @property
    def by_snr_db(self) -> Real:
        """NMSE in dB at each SNR, [snr]: summed error over summed channel power."""
        return self._decibels(self.error.sum(axis=(1, 2)) / self.power.sum())

    @property
    def by_slot_db(self) -> Real:
        """The score in dB of each slot of a trajectory, [slot]. Later slots have more history."""
        return self._decibels(self.error.sum(axis=1) / self.power.sum(axis=0), axis=0).mean(axis=0)

    @property
    def nmse_db(self) -> float:
        """The score: the mean of the decibel values over the SNR grid.

        A score that is not `resolved` still ranks models, but only its bound should be shown.
        """
        return float(self.by_snr_db.mean())

    @property
    def resolved(self) -> bool:
        """Whether the error is clearly above zero. If not, `interval_db` ends with its bound."""
        if not self.uncertainty:
            return True
        lowest = np.percentile(self._resampled_ratios(), 2.5, axis=0)
        above = self.error.sum(axis=(1, 2)) >= self.uncertainty.resolution()
        return bool((above & (lowest > 0)).all())

    def take(self, trajectories: Index | slice = slice(None), slots: slice = slice(None)) -> Self:
        """The errors of some trajectories and slots, such as `take(slots=slice(-1, None))`."""
        return replace(
            self,
            error=self.error[:, trajectories][..., slots],
            power=self.power[trajectories][..., slots],
            uncertainty=self.uncertainty.take(trajectories, slots) if self.uncertainty else None,
        )

    def interval_db(self) -> tuple[float, float]:
        """The score's 95% interval, from a bootstrap over trajectories.

        That of a blind score includes the uncertainty of the noise variance, and starts at
        `UNRESOLVED_DB` if the score is not `resolved`.
        """
        ratios = self._resampled_ratios()
        if not self.uncertainty:
            return _central_95(to_db(ratios).mean(axis=1))
        low, high = np.percentile(ratios, [2.5, 97.5], axis=0)
        bound = float(to_db(np.maximum(high, self._resolution())).mean())
        if not self.resolved:
            return UNRESOLVED_DB, bound
        return float(to_db(low).mean()) - PROBE_NOISE_DB, bound

    def difference_db(self, other: "Errors") -> tuple[float, float]:
        """The 95% interval of this score minus the other's, paired on the same trajectories.

        An interval below zero says that this score is the better one. Most of the uncertainty of
        the noise cancels, so it can tell unresolved scores apart.

        Raises:
            ValueError: Unless both are of one kind, on the same trajectories and SNRs.
        """
        if self.score_kind != other.score_kind:
            raise ValueError("a blind score cannot be paired with one against the truth")
        if self.snr_db != other.snr_db or not np.allclose(self.power, other.power, rtol=1e-4):
            raise ValueError("a paired comparison needs the same trajectories and SNRs")
        if self.uncertainty and other.uncertainty:  # the same noise, so the same uncertainty of it
            uncertainty = replace(other.uncertainty, common_error=self.uncertainty.common_error)
            other = replace(other, uncertainty=uncertainty)
        return _central_95(self.resampled_scores_db() - other.resampled_scores_db())

    def to_arrays(self) -> dict[str, Any]:
        """For `numpy.savez`, with the version of the format."""
        arrays = {"snr_db": self.snr_db, "error": self.error, "power": self.power}
        if not self.uncertainty:
            return {"format": _FORMAT, **arrays}
        return {"format": _BLIND_FORMAT, **arrays, **asdict(self.uncertainty)}

    @classmethod
    def from_arrays(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_arrays`."""
        uncertainty = None
        if stored["format"] == _BLIND_FORMAT:
            arrays = (stored[name] for name in ("sensitivity", "noise", "scatter"))
            uncertainty = NoiseUncertainty(float(stored["common_error"]), *arrays)
        snr_db = tuple(np.asarray(stored["snr_db"]).tolist())
        return cls(snr_db, stored["error"], stored["power"], uncertainty)

    def _resolution(self, axis: int | None = None) -> Real:
        """The least NMSE that the data tell from zero, as a ratio."""
        assert self.uncertainty
        return np.maximum(
            self.uncertainty.resolution(axis) / self.power.sum(axis), from_db(UNRESOLVED_DB)
        )

    def _decibels(self, ratio: Real, axis: int | None = None) -> Real:
        return to_db(kept_positive(ratio, self._resolution(axis)) if self.uncertainty else ratio)

    def resampled_scores_db(self) -> Real:
        """The score of each bootstrap resample, [resample]. Every model gets the same resamples."""
        return self._decibels(self._resampled_ratios()).mean(axis=1)

    def _resampled_ratios(self) -> Real:
        """NMSE as a ratio, [resample, snr]."""
        error = self.error.sum(axis=2)
        power = self.power.sum(axis=1)
        rng = np.random.default_rng(0)  # the same picks for every model, which pairs them
        picks = (rng.integers(len(power), size=len(power)) for _ in range(_RESAMPLES))
        ratios = np.array([error[:, pick].sum(axis=1) / power[pick].sum() for pick in picks])
        if self.uncertainty:
            shift = (
                self.uncertainty.common_error
                * self.uncertainty.sensitivity.sum(axis=(1, 2))
                / power.sum()
            )
            ratios += rng.standard_normal((_RESAMPLES, 1)) * shift
        return ratios


def measure(
    estimate: Callable[[Observation[Any]], Estimate],
    channels: ChannelSet[Any],
    snr_db: Sequence[float] | None = None,
    *,
    give_noise_var: bool = True,
) -> Errors:
    """Score an estimator. Every estimator gets the same pilots, noise and impairments.

    Captures get a blind score, at the one SNR that they have. If they came without a noise
    variance, the estimator has to find it, as it will when it is served.

    Args:
        estimate: An estimator's `estimate` method, or any function like it.
        channels: The trajectories to score on.
        snr_db: Where to score; by default at the scenario's SNRs.
        give_noise_var: Whether the observations carry the thermal noise variance.

    Returns:
        The errors over the whole grid, or for captures at the measured places.

    Raises:
        InputError: If captures are to be scored at another SNR, or are all zeros.
    """
    if isinstance(channels, CapturedSet):
        give_noise_var = give_noise_var and channels.receiver_knows_noise

    def answer(batch: Batch[Any]) -> Complex:
        observation = batch.observation
        if not give_noise_var:
            observation = Observation(observation.values, observation.layout)
        return estimate(observation).channel

    return measure_batches(answer, channels, snr_db)


def measure_batches(
    answer: Callable[[Batch[Any]], Complex],
    channels: ChannelSet[Any],
    snr_db: Sequence[float] | None = None,
) -> Errors:
    """As `measure`, for references such as the limit, which are told more than an estimator."""
    if isinstance(channels, CapturedSet):
        return _measure_blind(answer, channels, snr_db)
    snrs_db = tuple(snr_db or channels.scenario.snr_db)
    leading = channels.layouts[0].leading_axes
    slots = int(np.prod(channels.scenario.trajectory_shape[: leading - 1]))
    error = np.empty((len(snrs_db), len(channels), slots))
    power = np.empty((len(channels), slots))
    for index, snr in enumerate(snrs_db):
        for batch in channels.at_snr(snr):
            miss = answer(batch) - batch.truth
            error[index, batch.positions] = energy(miss, leading).reshape(-1, slots)
            power[batch.positions] = energy(batch.truth, leading).reshape(-1, slots)
    return Errors(snrs_db, error, power)


def join_errors(parts: Sequence[Errors], channels: ChannelSet[Any]) -> Errors:
    """The errors of several sets as one. `channels` are all their trajectories, in any order."""
    error = np.concatenate([part.error for part in parts], axis=1)
    power = np.concatenate([part.power for part in parts])
    uncertainty = None
    if isinstance(channels, CapturedSet):
        uncertainties = [part.uncertainty for part in parts if part.uncertainty]
        uncertainty = NoiseUncertainty(
            common_error=channels.noise_errors()[1],
            sensitivity=np.concatenate([each.sensitivity for each in uncertainties], axis=1),
            noise=np.concatenate([each.noise for each in uncertainties]),
            scatter=np.concatenate([each.scatter for each in uncertainties]),
        )
    return Errors(parts[0].snr_db, error, power, uncertainty)


def _measure_blind(
    answer: Callable[[Batch[Any]], Complex], channels: CapturedSet, snr_db: Sequence[float] | None
) -> Errors:
    scenario = channels.scenario
    if snr_db and tuple(snr_db) != scenario.snr_db:
        raise InputError(f"{scenario.name} holds captures, which are scored at their own SNR alone")
    own_snr_db = float(np.median(scenario.snr_db))
    shape = (len(channels), scenario.trajectory_shape[0])
    error = np.empty(shape)
    power = np.empty(shape)
    noise = np.empty(shape)
    sensitivity = np.empty(shape)
    for batch in channels.at_snr(own_snr_db):
        terms = blind_terms(answer, batch)
        error[batch.positions] = terms.error
        power[batch.positions] = terms.power
        noise[batch.positions] = terms.noise
        sensitivity[batch.positions] = terms.sensitivity
    if not power.any():
        raise InputError(f"these captures of {scenario.name} are all zeros, and cannot be scored")
    own_error, common_error = channels.noise_errors()
    scatter = noise * own_error[:, None] * np.sqrt(noise.shape[1])
    uncertainty = NoiseUncertainty(common_error, sensitivity[None], noise, scatter)
    return Errors((own_snr_db,), error[None], power, uncertainty)


def _central_95(values: Real) -> tuple[float, float]:
    low, high = np.percentile(values, [2.5, 97.5])
    return float(low), float(high)
