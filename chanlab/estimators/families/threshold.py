"""The embedded-pilot estimator for OTFS of Raviteja, Phan and Hong.

A path of delay l and Doppler v moves the pilot l rows and v columns. Each such cell r[l, v] that
is above the threshold is taken for a path:

    h[l, v] = r[l, v] / (amplitude exp(j 2 pi v (pilot row + l) / N))
    g_l[n] = sum_v h[l, v] exp(j 2 pi v n / N)

The taps come out periodic over the block, which those of fractional Doppler shifts are not.
"""

import numpy as np
from pydantic import Field

from chanlab.estimators.base import Estimator
from chanlab.estimators.space import FloatRange, SearchSpace
from chanlab.radio.arrays import Complex, Real, expand
from chanlab.radio.block import BlockLayout, BlockScenario
from chanlab.radio.block.design import layout_problem
from chanlab.radio.block.noise import estimate_block_noise
from chanlab.radio.observation import Observation
from chanlab.radio.spec import Section


class Threshold(Estimator[BlockScenario, BlockLayout]):
    """The delay-Doppler cells around one OTFS pilot that stand out of the noise.

    It takes received samples, [batch, sample], and gives taps, [batch, tap, sample].
    """

    name = "threshold"
    learns = False
    scenario_type = BlockScenario

    class Settings(Section):
        sigmas: float = Field(default=3.0, ge=0)  # the threshold, in deviations of the noise

    settings: Settings

    @classmethod
    def unsupported(cls, scenario: BlockScenario) -> str | None:
        layout = scenario.layout()
        if layout.modulation != "otfs" or len(layout.pilot_rows) * len(layout.pilot_columns) > 1:
            return "it needs OTFS with a single pilot"
        return layout_problem(scenario)

    @classmethod
    def search_space(cls, scenario: BlockScenario) -> SearchSpace:
        return {"sigmas": FloatRange(0, 4)}

    def estimate_noise(self, observation: Observation[BlockLayout]) -> Real:
        return estimate_block_noise(observation, self.scenario.max_cycles)

    def estimate_normalised(
        self, observation: Observation[BlockLayout], noise_var: Real
    ) -> tuple[Complex, Real]:
        layout = observation.layout
        (row,) = layout.pilot_rows
        (column,) = layout.pilot_columns
        amplitude = layout.pilot_amplitude
        delays = np.arange(layout.taps)
        dopplers = np.arange(layout.columns) - layout.columns // 2
        if layout.guard_columns is not None and 2 * layout.guard_columns + 1 < layout.columns:
            # The guard's outer half is where the payload lands.
            dopplers = dopplers[np.abs(dopplers) <= layout.guard_columns // 2]

        # With the pilot moved to row 0, no delay wraps around the edge of the grid.
        grid = layout.demodulate(np.roll(observation.values, -row, axis=1))
        columns = (column + dopplers) % layout.columns
        cells = grid[:, delays[:, None] + layout.rows * columns]  # [batch, delay, Doppler]
        kept = np.abs(cells) > self.settings.sigmas * expand(np.sqrt(noise_var), 3)
        phases = np.exp(2j * np.pi * np.outer(row + delays, dopplers) / layout.samples)

        paths = np.zeros(layout.channel_shape(grid.shape), dtype=np.complex64)
        paths[..., dopplers] = kept * cells / (amplitude * phases)
        # Only the noise of the kept cells is counted, and of one where none is kept.
        error_var = np.maximum(kept.sum(axis=2), 1) * noise_var[:, None] / amplitude**2
        return np.fft.ifft(paths, norm="forward"), error_var
