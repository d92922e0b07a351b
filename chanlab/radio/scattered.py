"""LMMSE for pilots that form no grid, where the factored filter does not apply.

One slot of one antenna is h = B z, with z white and B the Kronecker product of the covariance
roots over time and frequency. At the pilots, B is U S V^H, so for power p and noise variance n:

    h_hat = B V diag(p s / (p s^2 + n)) U^H y
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from chanlab.radio.arrays import Complex, Mask, Real, squared
from chanlab.radio.factored import compress
from chanlab.radio.layout import PilotLayout
from chanlab.radio.noise import fit_noise_var, signal_power

# The strongest components of z that are kept, which bounds the matrices.
_MOST_MODES = 256


@dataclass(frozen=True)
class _Modes:
    """The filter of one pilot pattern."""

    sent: Mask  # the real pilots among [pilot_symbol, pilot_subcarrier]
    analysis: Complex  # conj(U), [pilot, mode]
    singular: Real  # s, [mode]
    synthesis: Complex  # (B V)^T, [mode, symbol * subcarrier]
    unseen: Real  # the variance that no pilot explains, [symbol * subcarrier]

    @classmethod
    def of(cls, time: Complex, frequency: Complex, layout: PilotLayout, antenna: int) -> Self:
        strength = np.outer(squared(time).sum(axis=0), squared(frequency).sum(axis=0))
        kept = np.unravel_index(np.argsort(-strength, axis=None)[:_MOST_MODES], strength.shape)
        root = (time[:, None, kept[0]] * frequency[:, kept[1]]).astype(np.complex64)
        mask = layout.pilot_mask[antenna]
        left, singular, right = np.linalg.svd(root[mask], full_matrices=False)
        synthesis = right.conj() @ root.reshape(mask.size, -1).T
        total = np.outer(squared(time).sum(axis=1), squared(frequency).sum(axis=1)).ravel()
        unseen = (total - squared(synthesis).sum(axis=0)).clip(0)
        sent = mask[np.ix_(layout.pilot_symbols, layout.pilot_index[antenna])]
        return cls(sent, left.conj(), singular.clip(1e-9), synthesis, unseen)


class ScatteredLmmse:
    """As `FactoredLmmse`, but for each slot and antenna alone. It never reads the gaps.

    Args:
        layout: The band and the pilots.
        time: A root of the covariance over symbols, [symbol, rank]. Its last slot is used.
        frequency: A root of the covariance over subcarriers, [subcarrier, rank].
    """

    def __init__(self, layout: PilotLayout, time: Complex, frequency: Complex) -> None:
        self.layout = layout
        time = compress(time[-layout.symbols :])
        frequency = compress(frequency)
        patterns = [mask.tobytes() for mask in layout.pilot_mask]
        built = {
            pattern: _Modes.of(time, frequency, layout, antenna=patterns.index(pattern))
            for pattern in set(patterns)
        }
        self._filters = [built[pattern] for pattern in patterns]

    def estimate(
        self, values: Complex, noise_var: Real, power: float | None = 1.0
    ) -> tuple[Complex, Real]:
        """The channel and its error variance. `power` scales the covariance; None measures it."""
        shape = self.layout.channel_shape(values.shape)
        noise = noise_var[..., None, None].astype(np.float32)
        channel = []
        error_var = []
        for antenna, pattern in enumerate(self._filters):
            modes = values[:, :, antenna : antenna + 1][..., pattern.sent] @ pattern.analysis
            prior = pattern.singular[None] ** 2
            level = signal_power(squared(modes), prior, noise) if power is None else power
            gain = level / (level * prior + noise)
            channel.append((gain * pattern.singular * modes) @ pattern.synthesis)
            error_var.append((gain * noise) @ squared(pattern.synthesis) + level * pattern.unseen)
        return np.stack(channel, 2).reshape(shape), np.stack(error_var, 2).reshape(shape)

    def estimate_noise(self, values: Complex) -> Real:
        """The likeliest noise variance under this covariance, from the slots so far."""
        pilots = []
        energies = []
        for antenna, pattern in enumerate(self._filters):
            sent = values[:, :, antenna][..., pattern.sent]
            pilots.append(sent)
            energies.append(squared(sent @ pattern.analysis))
        prior = np.concatenate([pattern.singular**2 for pattern in self._filters])
        return fit_noise_var(np.concatenate(pilots, -1), np.concatenate(energies, -1), prior)
