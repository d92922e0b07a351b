"""Training batches on many layouts, so that one fitted model takes any of them.

The scenario's channels are seen through its own pilots, and through other DM-RS on a part of its
band and antennas. Some batches hold random paths instead, on layouts that the scenario may be too
small for. They also keep the model from taking the scenario's delay profiles for the only ones.

Captures are seen through their own pilots alone. What they cannot teach, the random paths do: the
channel between the pilots, the error variance and the noise of each pilot.
"""

from dataclasses import dataclass

import numpy as np

from chanlab.radio.arrays import Complex, Real, from_db, white_noise
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.correlation import antenna_correlation, time_correlation
from chanlab.radio.factored import root_of
from chanlab.radio.layout import SUBCARRIERS_PER_RB, PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.spec import one_of

_DMRS_OFFSETS = ((0, 2, 4), (0, 1))  # of each six subcarriers: types 1 and 2
_DMRS_SYMBOLS = ((2,), (2, 11), (2, 11), (2, 7, 11), (2, 5, 8, 11), (2, 3, 10, 11), (2, 3))
_RB_COUNTS = (1, 2, 4, 8, 16, 25, 52)
_ANTENNA_COUNTS = (1, 1, 1, 2, 4, 8, 16)
_OTHER_LAYOUT_SHARE = 0.25  # of the batches of the scenario's channels
_INTERFERER_SHARE = 0.25  # of the slots on other layouts
_MOST_PATHS = 60
# A batch of this many trajectories is cut where antennas times subcarriers exceed that.
_USUAL_VALUES = 4 * 624


@dataclass(frozen=True)
class Lessons:
    train: ChannelSet
    rng: np.random.Generator
    size: int  # slots in a batch
    random_share: float

    def draw(self) -> Batch:
        if self.rng.uniform() < self.random_share:
            return self._random_paths()
        layout = self.train.layouts[0]
        is_slot = layout.symbols == 14 and not layout.unused_subcarriers
        if is_slot and self.train.has_truth and self.rng.uniform() < _OTHER_LAYOUT_SHARE:
            return self._on_other_layout(self._one_slot(self.train.draw(self.rng, 2 * self.size)))
        return self._one_slot(self.train.draw(self.rng, self.size))

    def _one_slot(self, batch: Batch) -> Batch:
        seen = batch.observation
        assert seen.noise_var is not None
        start = self.rng.integers(seen.values.shape[1])
        slot = np.s_[:, start : start + 1]
        observation = Observation(seen.values[slot], seen.layout, seen.noise_var[slot])
        return Batch(observation, batch.truth[slot], batch.positions, labelled=batch.labelled)

    def _on_other_layout(self, batch: Batch) -> Batch:
        own, rng = batch.observation.layout, self.rng
        width = min(one_of(_RB_COUNTS, rng) * SUBCARRIERS_PER_RB, own.subcarriers)
        antennas = min(one_of(_ANTENNA_COUNTS, rng), own.antennas)
        first = rng.integers(own.antennas - antennas + 1)
        start = rng.integers(own.subcarriers - width + 1)
        truth = batch.truth[:, :, first : first + antennas, :, start : start + width]
        assert batch.observation.noise_var is not None
        return self._observed(
            truth, self._layout(own, width, antennas), batch.observation.noise_var
        )

    def _random_paths(self) -> Batch:
        rng, scenario = self.rng, self.train.scenario
        width = one_of(_RB_COUNTS, rng) * SUBCARRIERS_PER_RB
        antennas = one_of(_ANTENNA_COUNTS, rng)
        layout = self._layout(self.train.layouts[0], width, antennas)
        size = int(np.clip(self.size * _USUAL_VALUES // (antennas * width), 1, 4 * self.size))
        truth = np.stack([random_channel(layout, rng) for _ in range(size)])[:, None]
        snr_db = rng.uniform(min(scenario.snr_db[0], 0), max(scenario.snr_db[-1], 30), (size, 1))
        return self._observed(truth, layout, from_db(-snr_db))

    def _layout(self, own: PilotLayout, width: int, antennas: int) -> PilotLayout:
        offsets = one_of(_DMRS_OFFSETS, self.rng)
        pilots = tuple(k for k in range(width) if k % 6 in offsets)
        return PilotLayout(
            subcarriers=width,
            symbols=14,
            scs_khz=own.scs_khz,
            array_shape=(1, antennas, 1),
            pilot_symbols=one_of(_DMRS_SYMBOLS, self.rng),
            pilot_subcarriers=(pilots,) * antennas,
            cyclic_prefix_ns=own.cyclic_prefix_ns,
        )

    def _observed(self, truth: Complex, layout: PilotLayout, noise_var: Real) -> Batch:
        rng = self.rng
        variance = np.repeat(noise_var, layout.subcarriers, axis=1)
        for row in np.flatnonzero(rng.uniform(size=len(truth)) < _INTERFERER_SHARE):
            if rng.uniform() < 0.5:
                variance[row, rng.integers(layout.subcarriers)] += from_db(rng.uniform(-15, 15))
            elif (blocks := layout.subcarriers // SUBCARRIERS_PER_RB) > 2:
                start = SUBCARRIERS_PER_RB * rng.integers(blocks)
                stop = start + SUBCARRIERS_PER_RB * rng.integers(1, min(blocks // 3, 8) + 1)
                variance[row, start:stop] *= 1 + from_db(rng.uniform(0, 25))
        clean = layout.at_pilots(truth)
        deviation = np.sqrt(variance[:, None, None, None, layout.pilot_index[0]], dtype="f4")
        values = clean + deviation * white_noise(rng, clean.shape)
        return Batch(Observation(values, layout, noise_var), truth, np.arange(len(truth)))


def random_channel(layout: PilotLayout, rng: np.random.Generator) -> Complex:
    """[antenna, symbol, subcarrier], of unit mean power: a few or many paths that fade by Jakes."""
    prefix = layout.cyclic_prefix_s * layout.scs_khz * 1e3  # in symbols without their prefix
    spread = prefix * np.exp(rng.uniform(np.log(0.004), np.log(0.17)))
    delays = rng.exponential(2.3 * spread, int(_MOST_PATHS ** rng.uniform() ** 0.7))
    powers = np.exp(-0.56 * delays / spread) * from_db(rng.normal(0, 3, len(delays)))
    delays = delays.clip(max=1.2 * prefix) + prefix * rng.uniform(-0.4, 0.4)
    in_frequency = np.exp(-2j * np.pi * np.outer(delays, np.arange(layout.subcarriers)))

    symbols = np.arange(layout.symbols)
    doppler = np.exp(rng.uniform(np.log(2e-4), np.log(0.02)))  # cycles a symbol
    in_time = root_of(time_correlation(doppler, np.subtract.outer(symbols, symbols)))

    alpha = one_of((0.0, 0.0, rng.uniform() ** 0.5), rng)
    beam = np.exp(2j * np.pi * rng.uniform(size=(layout.antennas, 1)) * rng.integers(2))
    across = beam * root_of(antenna_correlation(layout.array_shape, alpha))

    gains = white_noise(rng, (across.shape[1], in_time.shape[1], len(delays)))
    gains = np.einsum("am,mkp->akp", across, gains * np.sqrt(powers / powers.sum()))
    return in_time.astype(np.complex64) @ (gains @ in_frequency).astype(np.complex64)
