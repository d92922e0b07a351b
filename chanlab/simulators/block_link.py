"""Uncoded QPSK over a block, with a linear MMSE equaliser in the time domain.

    x_hat = V H^H (H V H^H + noise I)^-1 (y - H x_p)        s_hat = C^H x_hat

V is the payload's power on each sample. That is its whole covariance for a single carrier and for
OTFS with a full guard; otherwise the equaliser forgoes knowing which cells are empty.
"""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.linalg import solveh_banded

from chanlab.radio.arrays import Complex, Real, from_db
from chanlab.radio.block.layout import BlockLayout, propagate
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.observation import Estimate, Observation

PERFECT = "perfect"
# Keeps payloads and noise apart from those that NMSE is measured with.
_STREAM = 1


def equalise(layout: BlockLayout, received: Complex, channel: Complex, noise_var: float) -> Complex:
    """The payload symbols of one block, from samples [sample] and taps [tap, sample]."""
    channel = channel.astype(np.complex128)
    power = layout.payload_power
    rest = received - propagate(channel, layout.pilot_signal)
    solved = _solve(channel, power, noise_var, rest)
    matched = np.sum([np.roll(g.conj() * solved, -tap) for tap, g in enumerate(channel)], axis=0)
    return layout.demodulate(power * matched)[layout.payload]


def bit_error_rates(
    estimators: Mapping[str, Callable[[Observation[BlockLayout]], Estimate]],
    channels: ChannelSet[BlockLayout],
    snr_db: float,
) -> dict[str, Real]:
    """Send one block over each channel, with the same payload and noise for every estimator.

    Returns:
        The BER of each block, [trajectory], by the estimator's label and for `PERFECT`.
    """
    layout = channels.layouts[0]
    noise_var = from_db(np.array([-snr_db]))
    rates: dict[str, list[float]] = {label: [] for label in (*estimators, PERFECT)}
    blocks = (block for batch in channels.clean(layout) for block in batch)
    for row, truth in zip(channels.rows, blocks, strict=True):
        key = np.random.SeedSequence([channels.scenario.seed, row], spawn_key=(_STREAM,))
        rng = np.random.default_rng(key)
        sent = layout.draw_payload(rng, 1)
        received = layout.receive(truth[None], sent, noise_var, rng)
        observation = Observation(received, layout, noise_var)
        estimates = {label: estimate(observation) for label, estimate in estimators.items()}
        estimates[PERFECT] = Estimate(truth[None], np.zeros(1), noise_var)
        for label, estimate in estimates.items():
            # The estimate's own error variance reaches the equaliser as more noise.
            disturbance = float(noise_var[0] + layout.taps * estimate.error_var.mean())
            symbols = equalise(layout, observation.values[0], estimate.channel[0], disturbance)
            wrong_in_phase = (symbols.real * sent.real <= 0).mean()
            wrong_in_quadrature = (symbols.imag * sent.imag <= 0).mean()
            rates[label].append((wrong_in_phase + wrong_in_quadrature) / 2)
    return {label: np.array(each) for label, each in rates.items()}


def _solve(channel: Complex, power: Real, noise_var: float, right: Complex) -> Complex:
    """(H V H^H + noise I)^-1 right, by a banded Cholesky factorisation.

    The matrix is banded but for its corners. In the order 0, N-1, 1, N-2, ... cyclic neighbours
    are at most two places apart, so it is banded throughout, at twice the width.
    """
    taps, samples = channel.shape
    index = np.arange(samples)
    place = np.minimum(2 * index, 2 * (samples - index) - 1)
    weighted = channel * np.stack([np.roll(power, tap) for tap in range(taps)])
    bands = np.zeros((min(2 * taps - 1, samples), samples), dtype=np.complex128)
    bands[0, place] = noise_var + (weighted * channel.conj()).real.sum(axis=0)
    for lag in range(1, taps):
        # Entry (n, n - lag), and its mirror image; the lower triangle is the one stored.
        entry = (weighted[lag:] * np.roll(channel[:-lag], lag, axis=1).conj()).sum(axis=0)
        row = place
        column = np.roll(place, lag)
        for i, j, values in ((row, column, entry), (column, row, entry.conj())):
            lower = i > j
            bands[(i - j)[lower], j[lower]] += values[lower]
    reordered = np.empty_like(right)
    reordered[place] = right
    solution: Complex = solveh_banded(bands, reordered, lower=True)
    return solution[place]
