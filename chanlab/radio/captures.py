"""Trajectories with no true channel: noisy LS values, as a receiver captured them.

Store three things, and build the set from them:

    values      complex [trajectory, slot, antenna, symbol, subcarrier], the scenario's
                `trajectory_shape`, in any units. An array, or shards. Places that were not
                measured may hold anything finite. `on_grid` puts an observation's pilots there.
    measured    bool [antenna, symbol, subcarrier], the same for all trajectories. It is
                `layout.pilot_mask` for served requests, and all true for Wi-Fi packets. It must
                hold the scenario's pilots; its other places are held out, and scored on.
    noise_var   [trajectory], in the units of `values`; and `estimated`, bool [trajectory], true
                where it came from `estimate_capture_noise` and false where it was given.

    noise_var = estimate_capture_noise(values, measured, scenario.layout())   # in chunks, at will
    capture = Capture(measured, noise_var, estimated)
    whole = CapturedSet.of_capture(scenario, values, capture)
    split = CapturedSet(scenario, values, rows, conditions, layouts, capture=capture)

`noise_var` and `estimated` are indexed as `values` is, whatever `rows` a split takes. Despread
values are stored as `observe_grid` gives them, with its `noise_var`; their pairs are found here.

A capture is scored at the SNR that it has, so its scenario's `snr_db` should be one value, such as
the median of `capture_snr_db`. The scenario's impairments are not applied: it has its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Conditions, Index, Mask, Real, squared, to_db, white_noise
from chanlab.radio.capture_labels import fill_gaps
from chanlab.radio.capture_noise import Copies, MeasuredNoise, measure_noise
from chanlab.radio.channel_set import Batch, ChannelSet, LabelNoise, Source
from chanlab.radio.layout import PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import Scenario

_PROBES = 2  # for each trajectory; see `radio.blind`
# A trajectory is scaled as if its SNR were at least this, or mere noise would outweigh the rest.
_LEAST_SNR = 0.1
# The range of a in the training pair y + a w, y - w / a.
_ADDED_NOISE = (0.4, 1.0)
# No receiver's noise is quite white, so an estimated variance has at least this relative error.
_LEAST_COMMON_ERROR = 1e-3


def estimate_capture_noise(values: Complex, measured: Mask, layout: PilotLayout) -> Real:
    """The noise variance of each trajectory, in the units of `values`, without its interferers.

    Args:
        values: LS values, [trajectory, slot, antenna, symbol, subcarrier].
        measured: The places that hold one, [antenna, symbol, subcarrier].
        layout: Gives the subcarrier spacing, the prefix, unused subcarriers and precoder groups.

    Raises:
        InputError: If the measured subcarriers are too few or too far apart to show the noise.
    """
    variances = np.empty(len(values))
    for index, trajectory in enumerate(values):
        noise = measure_noise(trajectory, measured & layout.used, layout)
        if noise is None:
            raise InputError(
                "the measured subcarriers are too few or too far apart to tell the noise from "
                "the channel: give the noise variance"
            )
        variances[index] = noise.variance
    return variances


def capture_snr_db(values: Complex, measured: Mask, noise_var: Real) -> Real:
    """Each trajectory's SNR, from -10 to 100 dB. `measured` leaves unused subcarriers out."""
    power = squared(values[:, :, measured].astype(np.complex128)).mean(axis=(1, 2))
    snr = power / np.maximum(noise_var, 1e-10 * power + 1e-300) - 1
    return to_db(np.maximum(snr, _LEAST_SNR))


def on_grid(observation: Observation) -> Complex:
    """An observation's pilots at their places in the grid, with zeros between them."""
    layout = observation.layout
    grid = np.zeros(layout.channel_shape(observation.values.shape), np.complex64)
    antennas = np.arange(layout.antennas)[:, None, None]
    symbols = np.array(layout.pilot_symbols)[:, None]
    grid[:, :, antennas, symbols, layout.pilot_index[:, None]] = observation.values
    return grid * layout.pilot_mask


@dataclass(frozen=True, eq=False)
class Capture:
    """What is known of stored noisy values. The module's docstring describes the fields."""

    measured: Mask
    noise_var: Real
    estimated: Mask
    # By trajectory, once it has been read.
    measured_noise: dict[int, MeasuredNoise | None] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class _Sample:
    """One trajectory through one layout, scaled to a channel of unit power."""

    values: Complex  # [slot, antenna, symbol, subcarrier]
    scale: float  # what the stored values were divided by
    noise_var: float
    labelled: Mask  # measured and not disturbed, [antenna, symbol, subcarrier]
    measured: Mask
    tied: Mask  # the pilots, and the places that share their noise
    copies: Copies | None

    @property
    def label_var(self) -> Real:
        """The noise variance of each label, and zero where there is none."""
        count = self.copies.count if self.copies else 1
        return (self.labelled * self.noise_var / count).astype(np.float32)

    @property
    def distinct(self) -> Mask:
        return self.copies.distinct if self.copies else self.measured

    def noise_like(self, unit: Complex) -> Complex:
        """Noise like the trajectory's own, from values of unit power, [slot, measured place]."""
        noise = np.zeros(self.values.shape, np.complex64)
        noise[:, self.measured] = unit * np.float32(np.sqrt(self.noise_var))
        if self.copies:
            noise = noise.reshape(len(noise), -1)[:, self.copies.first]
            noise /= np.sqrt(self.copies.count, dtype=np.float32)
        return noise


@dataclass(frozen=True)
class CapturedSet(ChannelSet):
    """A `ChannelSet` without truth. In its batches, `truth` holds noisy labels."""

    capture: Capture = field(kw_only=True)

    @classmethod
    def of_capture(
        cls,
        scenario: Scenario,
        values: Source,
        capture: Capture,
        conditions: Conditions | None = None,
    ) -> Self:
        """All of `values`, through the scenario's training layouts."""
        if conditions is None:
            conditions = np.zeros(len(values), dtype=[])
        rows = np.arange(len(values))
        return cls(scenario, values, rows, conditions, scenario.training_layouts, capture=capture)

    @property
    def has_truth(self) -> bool:
        return False

    @property
    def receiver_knows_noise(self) -> bool:
        """Whether most variances were given. Despreading supplies one too, as values hide it."""
        if self.capture.estimated.mean() < 0.5:
            return True
        return Copies.find(self.source[self.rows[:1]][0], self.capture.measured) is not None

    def clean(self, layout: PilotLayout) -> Iterator[Complex]:
        raise InputError(
            f"{self.scenario.name} holds noisy captures, and this needs the true channels"
        )

    def distortion(self, positions: Index | slice = slice(None)) -> None:
        return None

    def draw(self, rng: np.random.Generator, size: int) -> Batch:
        """A training batch: a noisier observation, and labels whose noise is independent of it.

        With w as strong as the noise of y, the noise of y + a w is independent of that of
        y - w / a. Places without a label are interpolated from those with one, so that a network
        that is trained on the whole grid learns to interpolate.
        """
        layout, positions = self._draw_positions(rng, size)
        samples = [self._sample(row, layout) for row in self.rows[positions].tolist()]
        shares = rng.uniform(*_ADDED_NOISE, size)
        noisier = []
        labels = []
        for sample, share in zip(samples, shares.tolist(), strict=True):
            unit = white_noise(rng, (len(sample.values), int(sample.measured.sum())))
            added = sample.noise_like(unit) * sample.tied
            noisier.append(sample.values + share * added)
            label = sample.values - added / share
            labels.append(fill_gaps(label, sample.labelled, sample.values, layout))
        noise_var = np.array([sample.noise_var for sample in samples]) * (1 + shares**2)
        observation = Observation(layout.at_pilots(np.stack(noisier)), layout, noise_var)
        labelled = np.stack([sample.labelled for sample in samples])[:, None]
        return Batch(observation, np.stack(labels), positions, labelled=labelled)

    def at_snr(self, snr_db: float) -> Iterator[Batch]:
        """Every trajectory once, as it was captured, whatever `snr_db` is."""
        for layout, positions in self._scoring_batches():
            rows = self.rows[positions].tolist()
            samples = [self._sample(row, layout) for row in rows]
            values = np.stack([sample.values for sample in samples])
            noise_var = [sample.noise_var for sample in samples]
            noise = LabelNoise(
                variance=np.stack([sample.label_var for sample in samples])[:, None],
                tied=np.stack([sample.tied for sample in samples])[:, None],
                distinct=np.stack([sample.distinct for sample in samples])[:, None],
                probes=np.stack(list(map(self._probes, rows, samples)), axis=1),
            )
            yield Batch(
                Observation(layout.at_pilots(values), layout, noise_var),
                values,
                positions,
                labelled=np.stack([sample.labelled for sample in samples])[:, None],
                label_noise=noise,
            )

    def noise_errors(self) -> tuple[Real, float]:
        """How far the noise variances may be off, as relative standard errors.

        The first is by trajectory: how far the energy of its labels' noise may lie from what its
        variance says. The second is common to all. It is by how much the variances disagree with
        their checks, beyond chance.
        """
        own = np.zeros(len(self))
        variances = np.zeros(len(self))
        excess = np.zeros(len(self))
        estimated = self.capture.estimated[self.rows]
        for position, row in enumerate(self.rows.tolist()):
            sample = self._sample(row, self.scoring_layout(position))
            noise = self.capture.measured_noise[row]
            count = sample.copies.count if sample.copies else 1
            values = max(len(sample.values) * (sample.labelled / count).sum(), 1)
            own[position] = values**-0.5
            variances[position] = sample.noise_var
            if noise:
                excess[position] = sample.noise_var - noise.check / sample.scale**2
            if noise and estimated[position]:  # from these very values, so most of it cancels
                own[position] = np.sqrt(abs(1 / noise.dimensions - 1 / values))
        beyond_chance = max(excess.sum() ** 2 - len(self) * excess.var(), 0)
        common = np.sqrt(beyond_chance) / max(variances.sum(), 1e-30)
        return own, float(np.hypot(common, _LEAST_COMMON_ERROR * estimated.mean()))

    def _probes(self, row: int, sample: _Sample) -> Complex:
        """Random phases: they measure a divergence with less scatter than Gaussian values do."""
        rng = np.random.default_rng([self.scenario.seed, row])
        shape = (_PROBES, len(sample.values), int(sample.measured.sum()))
        units = np.array([1, 1j, -1, -1j], np.complex64)[rng.integers(4, size=shape)]
        return np.stack([sample.noise_like(unit) for unit in units])

    def _sample(self, row: int, layout: PilotLayout) -> _Sample:
        """Read one trajectory. Its noise is measured at the first reading, and then kept."""
        assert isinstance(self.scenario, Scenario)
        capture = self.capture
        stored = self.source[np.array([row])][0]
        if row not in capture.measured_noise:
            whole = self.scenario.layout(scs_khz=layout.scs_khz)
            capture.measured_noise[row] = measure_noise(
                stored, capture.measured & whole.used, whole
            )
        measured = capture.measured[..., : layout.subcarriers] & layout.used
        if (layout.pilot_mask & ~measured).any():
            raise InputError(f"{self.scenario.name} was not measured at all of these pilots")
        values = stored[..., : layout.subcarriers] * measured

        labelled = measured
        if noise := capture.measured_noise[row]:
            undisturbed = measured & ~noise.disturbed[: layout.subcarriers]
            labelled = undisturbed if undisturbed.any() else measured
        labelled = labelled & values.any(axis=(0, 2, 3))[:, None, None]  # not a dead antenna
        copies = Copies.find(values, measured)
        tied = layout.pilot_mask
        noise_var = float(capture.noise_var[row])
        label_var = noise_var
        if copies:
            tied = np.isin(copies.first, copies.first[tied])
            label_var *= float((1 / copies.count[measured]).mean())

        scale = 1.0
        if labelled.any():
            power = squared(values[:, labelled].astype(np.complex128)).mean()
            channel_power = max(power - label_var, _LEAST_SNR * label_var)
            if channel_power != 0:
                scale = float(np.sqrt(channel_power))
        values = (values / scale).astype(np.complex64, copy=False)
        return _Sample(values, scale, noise_var / scale**2, labelled, measured, tied, copies)
