"""The MMSE estimate of the basis coefficients from the pilots' modes z, for Jakes fading.

    gamma_hat = a Cov(gamma, z) (a Cov(z) + noise I)^-1 z        a is the channel's power

The covariances are those of the true taps, so the part of a tap outside the basis and any payload
that reaches the modes are counted. One eigendecomposition of Cov(z) serves every a and noise level.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from chanlab.radio.arrays import Complex, Real, energy
from chanlab.radio.block.bases import jakes_root
from chanlab.radio.block.layout import BlockLayout
from chanlab.radio.block.subspace import PilotSubspace, adjoint

# Where the payload reaches the pilots, modes past the channel's band receive it too and help to
# cancel it. This many Doppler bins are added on each side.
_EXTRA_DOPPLER_BINS = 2


@dataclass(frozen=True)
class Posterior:
    """One entry for each Doppler hypothesis."""

    coefficients: Complex  # [hypothesis, group, coefficient, batch]
    error_var: Real  # the mean over taps and samples, [hypothesis, batch]
    log_likelihood: Real  # [hypothesis, batch]


@dataclass(frozen=True)
class DopplerFilters:
    """A filter for each of some Doppler shifts, for tap powers that sum to 1."""

    subspace: PilotSubspace
    values: Real  # the eigenvalues of Cov(z), [hypothesis, group, mode]
    rotation: Complex  # to its eigenvectors, [hypothesis, group, mode, mode]
    cross: Complex  # Cov(gamma, rotated z), [hypothesis, group, coefficient, mode]

    @classmethod
    def of(cls, subspace: PilotSubspace, cycles: Real, tap_powers: Real) -> Self:
        """`cycles` are the Doppler shifts in cycles a block, [hypothesis]."""
        covariances = [_covariances(subspace, each, tap_powers) for each in cycles]
        of_modes = np.array([own for own, _ in covariances])
        with_coefficients = np.array([cross for _, cross in covariances])
        values, vectors = np.linalg.eigh(of_modes)
        return cls(subspace, np.maximum(values, 0), adjoint(vectors), with_coefficients @ vectors)

    @classmethod
    def ideal(cls, layout: BlockLayout, cycles: float, tap_powers: Real) -> Self:
        """The one filter that is told the Doppler shift, in a basis that leaves nothing out."""
        for band in (cycles, cycles + _EXTRA_DOPPLER_BINS):
            subspace = PilotSubspace(layout, np.linalg.qr(jakes_root(band, layout.samples))[0])
            if subspace.is_orthogonal():
                break
        return cls.of(subspace, np.array([cycles]), tap_powers)

    def channel_power(self, modes: Complex, noise_var: Real) -> Real:
        """a, from the energy of the modes above the noise, [batch]."""
        rank = self.subspace.rank
        above = (np.abs(modes) ** 2).sum(axis=(0, 1)) - rank * noise_var
        # An excess below the noise energy's own deviation cannot be told from none.
        return np.maximum(above, np.sqrt(rank) * noise_var) / self.values.sum(axis=(1, 2)).mean()

    def posterior(self, modes: Complex, noise_var: Real, power: Real) -> Posterior:
        """For modes [group, mode, batch], and a noise variance and channel power [batch]."""
        rotated = self.rotation @ modes
        variances = self.values[..., None] * power + noise_var
        negative_log_density = np.log(variances) + np.abs(rotated) ** 2 / variances
        return Posterior(
            self.cross @ (rotated * (power / variances)),
            power * self.nmse(noise_var / power) / self.subspace.layout.taps,
            -negative_log_density.sum(axis=(1, 2)),
        )

    def nmse(self, noise_var: Real) -> Real:
        """Each filter's mean error on its own hypothesis at unit power, [hypothesis, noise]."""
        gains = energy(self.cross.swapaxes(-1, -2), 3)[..., None]
        explained = (gains / (self.values[..., None] + noise_var)).sum(axis=(1, 2))
        return np.maximum(1 - explained / self.subspace.layout.samples, 0)

    def least_squares_nmse(self, noise_var: Real) -> Real:
        """As `nmse`, for least squares: it adds its distance from the MMSE estimate."""
        inverse = self.subspace.inverse @ adjoint(self.rotation)
        variances = self.values[:, :, None, :, None] + noise_var
        distance = np.abs(inverse[..., None] - self.cross[..., None] / variances) ** 2 * variances
        return self.nmse(noise_var) + distance.sum(axis=(1, 2, 3)) / self.subspace.layout.samples


def _covariances(
    subspace: PilotSubspace, cycles: float, tap_powers: Real
) -> tuple[Complex, Complex]:
    """Cov(z), [group, mode, mode], and Cov(gamma, z), [group, coefficient, mode]."""
    root = jakes_root(cycles, subspace.layout.samples)
    in_basis = subspace.functions.conj().T @ root
    own = subspace.interference(root, tap_powers)
    cross = []
    for tap, (pilot, power) in enumerate(zip(subspace.pilots, tap_powers, strict=True)):
        response = subspace.analysis @ (pilot[:, None] * root[subspace.support])
        own += power * response @ adjoint(response)
        group = 0 if subspace.pilots_leak else tap
        cross.append(power * in_basis @ adjoint(response[group]))
    return own, np.reshape(cross, subspace.inverse.shape)
