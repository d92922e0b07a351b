"""The noise variance of a block, from the cells that neither payload nor pilots explain."""

from functools import lru_cache

import numpy as np

from chanlab.errors import InputError
from chanlab.radio.arrays import Complex, Index, Real, energy
from chanlab.radio.block.bases import jakes_root
from chanlab.radio.block.layout import BlockLayout
from chanlab.radio.block.subspace import stray_payload
from chanlab.radio.observation import Observation

_PAYLOAD_DRAWS = 16  # over which the payload's leakage into each cell is averaged
# Powers, relative to a data symbol.
_NEGLIGIBLE = 1e-7  # below any noise worth knowing
_HIDES_NOISE = 1e-2


def estimate_block_noise(observation: Observation[BlockLayout], max_cycles: float) -> Real:
    """The noise variance of one sample, [batch], for Doppler shifts up to `max_cycles` a block.

    Where some payload reaches every cell, as in OFDM, it is counted as noise.

    Raises:
        InputError: If the pilots' own response fills all the cells that are empty.
    """
    cells, response = _quiet_space(observation.layout, max_cycles)
    quiet = observation.layout.demodulate(observation.values.astype(np.complex128))[:, cells]
    residual = quiet - quiet @ response.conj() @ response.T
    return energy(residual, 1) / (len(cells) - response.shape[1])


@lru_cache(maxsize=16)
def _quiet_space(layout: BlockLayout, cycles: float) -> tuple[Index, Complex]:
    """The cells that the payload reaches least, and the pilots' response on them, [cell, mode]."""
    root = jakes_root(cycles, layout.samples)
    rng = np.random.default_rng(0)
    stray = np.zeros(layout.samples)
    for _ in range(_PAYLOAD_DRAWS):
        stray += np.abs(layout.demodulate(stray_payload(layout, root, rng))) ** 2 / _PAYLOAD_DRAWS
    empty = ~layout.payload
    cells = np.flatnonzero(empty & (stray <= max(np.median(stray[empty]), _NEGLIGIBLE)))

    by_tap = [
        layout.demodulate(np.roll(layout.pilot_signal, tap) * root.T)[:, cells].T
        for tap in range(layout.taps)
    ]
    modes, singular, _ = np.linalg.svd(np.hstack(by_tap), full_matrices=False)
    powers = singular**2 / layout.taps
    kept = min(int((powers > _NEGLIGIBLE).sum()), 3 * len(cells) // 4)
    if powers[kept:].sum() > _HIDES_NOISE * (len(cells) - kept):
        raise InputError(
            "this pilot layout leaves no cells to measure the noise in: give noise_var"
        )
    return cells, modes[:, :kept]
