"""Training batches on many layouts, so that one fitted model takes any of them.

The scenario's channels are seen through its own pilots, and through other DM-RS on a part of its
band and antennas. Some batches hold random paths instead, on layouts that the scenario may be too
small for. They also keep the model from taking the scenario's delay profiles for the only ones.

Captures are seen through their own pilots alone. They have no labels for the channel between the
pilots, the error variance or the noise of each pilot, so those are learned from the random paths.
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

# Each choice is equally likely, so one that is listed twice is drawn twice as often.
_DMRS_OFFSETS = ((0, 2, 4), (0, 1))  # of each six subcarriers: types 1 and 2
_DMRS_SYMBOLS = ((2,), (2, 11), (2, 11), (2, 7, 11), (2, 5, 8, 11), (2, 3, 10, 11), (2, 3))
_DMRS_PERIOD = 6  # subcarriers
_SLOT_SYMBOLS = 14
_RB_COUNTS = (1, 2, 4, 8, 16, 25, 52)
_ANTENNA_COUNTS = (1, 1, 1, 2, 4, 8, 16)
_OTHER_LAYOUT_SHARE = 0.25  # of the batches of the scenario's channels
# A batch of random paths has more or fewer slots, so that it costs what one of this many antennas
# times subcarriers would. It has at most `_MOST_GROWTH` times the usual number.
_USUAL_VALUES = 4 * 624
_MOST_GROWTH = 4

# This share of the slots on other layouts has a spur or an interferer, each equally often.
_DISTURBED_SHARE = 0.25
_SPUR_DB = (-15, 15)  # over the channel's power
_INTERFERER_DB = (0, 25)  # over the noise
_WIDEST_INTERFERER_RB = 8  # or a third of the band

# Random paths. Delays are in cyclic prefixes, and Doppler shifts in cycles a symbol.
_MOST_PATHS = 60
_DELAY_SPREADS = (0.004, 0.17)
_LONGEST_DELAY = 1.2
_TIMING_OFFSETS = (-0.4, 0.4)
_PATH_SHADOWING_DB = 3
_DOPPLER_SHIFTS = (2e-4, 0.02)


@dataclass(frozen=True)
class BatchSampler:
    """Draws batches of single slots.

    Attributes:
        train: The scenario's training trajectories.
        rng: The source of all that is random.
        size: The slots in a batch on the scenario's own layout. Smaller layouts get more.
        random_share: The probability that a batch holds random paths.
    """

    train: ChannelSet
    rng: np.random.Generator
    size: int
    random_share: float

    def draw(self) -> Batch:
        """A batch on one layout, whose trajectories have one slot each."""
        if self.rng.uniform() < self.random_share:
            return self._random_paths()
        layout = self.train.layouts[0]
        takes_dmrs = layout.symbols == _SLOT_SYMBOLS and not layout.unused_subcarriers
        if takes_dmrs and self.train.has_truth and self.rng.uniform() < _OTHER_LAYOUT_SHARE:
            return self._on_other_layout(self._one_slot(self.train.draw(self.rng, 2 * self.size)))
        return self._one_slot(self.train.draw(self.rng, self.size))

    def _one_slot(self, batch: Batch) -> Batch:
        whole = batch.observation
        assert whole.noise_var is not None
        start = self.rng.integers(whole.values.shape[1])
        slot = np.s_[:, start : start + 1]
        observation = Observation(whole.values[slot], whole.layout, whole.noise_var[slot])
        return Batch(observation, batch.truth[slot], batch.positions, labelled=batch.labelled)

    def _on_other_layout(self, batch: Batch) -> Batch:
        own = batch.observation.layout
        rng = self.rng
        width = min(one_of(_RB_COUNTS, rng) * SUBCARRIERS_PER_RB, own.subcarriers)
        antennas = min(one_of(_ANTENNA_COUNTS, rng), own.antennas)
        first = rng.integers(own.antennas - antennas + 1)
        start = rng.integers(own.subcarriers - width + 1)
        truth = batch.truth[:, :, first : first + antennas, :, start : start + width]
        layout = self._layout(own, width, antennas)
        assert batch.observation.noise_var is not None
        return self._observed(truth, layout, batch.observation.noise_var)

    def _random_paths(self) -> Batch:
        rng = self.rng
        snrs_db = self.train.scenario.snr_db
        width = one_of(_RB_COUNTS, rng) * SUBCARRIERS_PER_RB
        antennas = one_of(_ANTENNA_COUNTS, rng)
        layout = self._layout(self.train.layouts[0], width, antennas)
        affordable = self.size * _USUAL_VALUES // (antennas * width)
        size = int(np.clip(affordable, 1, _MOST_GROWTH * self.size))
        truth = np.stack([random_channel(layout, rng) for _ in range(size)])[:, None]
        # The scenario's range of SNRs, and at least 0 to 30 dB.
        snr_db = rng.uniform(min(snrs_db[0], 0), max(snrs_db[-1], 30), (size, 1))
        return self._observed(truth, layout, from_db(-snr_db))

    def _layout(self, own: PilotLayout, width: int, antennas: int) -> PilotLayout:
        """A random DM-RS on so many subcarriers and antennas, with the numerology of `own`."""
        offsets = one_of(_DMRS_OFFSETS, self.rng)
        pilots = tuple(k for k in range(width) if k % _DMRS_PERIOD in offsets)
        return PilotLayout(
            subcarriers=width,
            symbols=_SLOT_SYMBOLS,
            scs_khz=own.scs_khz,
            array_shape=(1, antennas, 1),
            pilot_symbols=one_of(_DMRS_SYMBOLS, self.rng),
            pilot_subcarriers=(pilots,) * antennas,
            cyclic_prefix_ns=own.cyclic_prefix_ns,
        )

    def _observed(self, truth: Complex, layout: PilotLayout, noise_var: Real) -> Batch:
        """`truth` through the layout's pilots, with noise and at times a spur or an interferer."""
        rng = self.rng
        rb_count = layout.subcarriers // SUBCARRIERS_PER_RB
        widest_rb = min(rb_count // 3, _WIDEST_INTERFERER_RB)
        variance = np.repeat(noise_var, layout.subcarriers, axis=1)
        for row in np.flatnonzero(rng.uniform(size=len(truth)) < _DISTURBED_SHARE):
            if rng.uniform() < 0.5:
                subcarrier = rng.integers(layout.subcarriers)
                variance[row, subcarrier] += from_db(rng.uniform(*_SPUR_DB))
            elif widest_rb > 0:
                start = SUBCARRIERS_PER_RB * rng.integers(rb_count)
                stop = start + SUBCARRIERS_PER_RB * rng.integers(1, widest_rb + 1)
                variance[row, start:stop] *= 1 + from_db(rng.uniform(*_INTERFERER_DB))
        clean = layout.at_pilots(truth)
        noise_std = np.sqrt(variance[:, None, None, None, layout.pilot_index[0]], dtype="f4")
        values = clean + noise_std * white_noise(rng, clean.shape)
        return Batch(Observation(values, layout, noise_var), truth, np.arange(len(truth)))


def random_channel(layout: PilotLayout, rng: np.random.Generator) -> Complex:
    """One slot of random paths, [antenna, symbol, subcarrier], of unit mean power."""
    # Delays and powers as in TR 38.901, 7.5, steps 5 and 6, with a delay scaling r of 2.3, so that
    # (r - 1) / r is 0.56.
    prefix = layout.cyclic_prefix_share
    spread = prefix * _log_uniform(rng, *_DELAY_SPREADS)
    path_count = int(_MOST_PATHS ** rng.uniform() ** 0.7)
    delays = rng.exponential(2.3 * spread, path_count)
    shadowing = from_db(rng.normal(0, _PATH_SHADOWING_DB, path_count))
    powers = np.exp(-0.56 * delays / spread) * shadowing
    delays = delays.clip(max=_LONGEST_DELAY * prefix) + prefix * rng.uniform(*_TIMING_OFFSETS)
    in_frequency = np.exp(-2j * np.pi * np.outer(delays, np.arange(layout.subcarriers)))

    # Each path fades with Jakes' spectrum.
    symbols = np.arange(layout.symbols)
    doppler = _log_uniform(rng, *_DOPPLER_SHIFTS)
    in_time = root_of(time_correlation(doppler, np.subtract.outer(symbols, symbols)))

    # A third of the channels have correlated antennas, and half have a random phase on each.
    correlation = one_of((0.0, 0.0, rng.uniform() ** 0.5), rng)
    phases = np.exp(2j * np.pi * rng.uniform(size=(layout.antennas, 1)) * rng.integers(2))
    across = phases * root_of(antenna_correlation(layout.array_shape, correlation))

    gains = white_noise(rng, (across.shape[1], in_time.shape[1], path_count))
    gains = np.einsum("am,mkp->akp", across, gains * np.sqrt(powers / powers.sum()))
    return in_time.astype(np.complex64) @ (gains @ in_frequency).astype(np.complex64)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return np.exp(rng.uniform(np.log(low), np.log(high)))
