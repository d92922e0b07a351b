"""Pilot-only estimation, after "Optimal BEM-based Pilot-only Channel Estimation for OTFS".

    y = Psi_p gamma + Psi_u(s_u) gamma + w       column (l, q) of Psi_p is phi_q * Pi^l x_p
    gamma_hat = (Psi_p^H Psi_p)^-1 Psi_p^H y     free of the payload iff Psi_p^H Psi_u(s_u) = 0

The paper's receive transform D is unitary and cancels, so all of this stays in the time domain,
and on the samples that a pilot reaches.

Taps are solved in groups: each alone where Psi_p^H Psi_p is block diagonal, else all together.
"""

from functools import cached_property

import numpy as np

from chanlab.radio.arrays import Complex, Real, energy, white_noise
from chanlab.radio.block.layout import BlockLayout, propagate

# Relative sizes below which a number is a rounding error.
_ZERO = 1e-9  # in a product
_SINGULAR = 1e-7  # in a singular value


class PilotSubspace:
    """The span of Psi_p.

    Args:
        layout: The block and its pilots.
        functions: The orthonormal basis Phi of a tap, [sample, order].

    Attributes:
        support: The samples that a pilot reaches through any tap.
        pilots_leak: Whether one tap's pilots disturb another's, so that all are solved together.
        rank: How many of the `unknowns`, taps times order, the pilots determine.
    """

    def __init__(self, layout: BlockLayout, functions: Complex) -> None:
        self.layout = layout
        self.functions = functions
        delayed = np.stack([np.roll(layout.pilot_signal, tap) for tap in range(layout.taps)])
        self.support = np.flatnonzero(delayed.any(axis=0))
        self.pilots = delayed[:, self.support]  # [tap, support]
        blocks = self.pilots[:, :, None] * functions[self.support]  # [tap, support, order]
        self._psi = np.hstack(list(blocks))

        order = functions.shape[1]
        gram = np.abs(self._psi.conj().T @ self._psi)
        own = np.kron(np.eye(layout.taps), np.ones((order, order))) > 0
        self.pilots_leak = bool(gram[~own].max(initial=0) > _ZERO * gram.max())

        groups = self._psi[None] if self.pilots_leak else blocks
        left, singular, right = np.linalg.svd(groups, full_matrices=False)
        determined = singular > _SINGULAR * singular.max()
        self.rank = int(determined.sum())
        self.unknowns = layout.taps * order
        # Orthonormal rows, so that white noise stays white: [group, mode, support].
        self.analysis = adjoint(left) * determined[..., None]
        # From modes to the least-squares coefficients: [group, coefficient, mode].
        self.inverse = adjoint(right) / np.where(determined, singular, np.inf)[:, None]

    @property
    def identifiable(self) -> bool:
        """Whether the pilots determine every coefficient."""
        return self.rank == self.unknowns

    def project(self, received: Complex) -> Complex:
        """[batch, sample] to [group, mode, batch]: all that a pilot-only estimator looks at."""
        return self.analysis @ received[:, self.support].T

    def least_squares(self, modes: Complex) -> Complex:
        """[group, mode, batch] to [group, coefficient, batch]."""
        return self.inverse @ modes

    def synthesise(self, coefficients: Complex) -> Complex:
        """Phi gamma: [group, coefficient, batch] to complex64 [batch, tap, sample]."""
        rows = coefficients.transpose(2, 0, 1).reshape(-1, self.functions.shape[1])
        taps = rows.astype(np.complex64) @ self._synthesis
        return taps.reshape(-1, self.layout.taps, self.layout.samples)

    def per_tap(self, by_coefficient: Real) -> Real:
        """Energies [group, coefficient, batch] as the power of one sample, [batch, tap]."""
        by_tap = by_coefficient.reshape(self.layout.taps, self.functions.shape[1], -1)
        return by_tap.sum(axis=1).T / self.layout.samples

    def is_orthogonal(self, functions: Complex | None = None) -> bool:
        """Whether Psi_p^H Psi_u(s_u) = 0 for every payload, for taps in the span of `functions`.

        The product is linear in the payload and in the taps. Unless it vanishes for all of them
        it vanishes for almost none, so one Gaussian draw decides.
        """
        functions = self.functions if functions is None else functions
        stray = stray_payload(self.layout, functions, np.random.default_rng(0))
        overlap = np.abs(stray[self.support].conj() @ self._psi).max()
        return bool(overlap <= _ZERO * np.abs(stray).max() * np.linalg.norm(self._psi))

    def interference(self, root: Complex, tap_powers: Real) -> Complex:
        """The covariance that the payload adds to the modes, [group, mode, mode].

        Tap l has the covariance tap_powers[l] root root^H.
        """
        groups, modes, _ = self.analysis.shape
        covariance = np.zeros((groups, modes, modes), dtype=np.complex128)
        if self.is_orthogonal(root):
            return covariance
        # Each mode is sent back through each path, to the payload cells that reach it.
        back = np.zeros((groups, modes, self.layout.samples), dtype=np.complex128)
        for path in root[self.support].T:
            back[..., self.support] = (self.analysis * path).conj()
            for delay, power in enumerate(tap_powers):
                cells = self.layout.demodulate(np.roll(back, -delay, axis=-1))
                at_payload = cells[..., self.layout.payload].conj()
                covariance += power * at_payload @ adjoint(at_payload)
        return covariance

    @cached_property
    def noise_gain(self) -> Real:
        """The error variance of least squares for unit noise, [1, tap]."""
        return self.per_tap(energy(self.inverse, 2)[..., None])

    @cached_property
    def _synthesis(self) -> Complex:
        return np.ascontiguousarray(self.functions.T, dtype=np.complex64)


def stray_payload(layout: BlockLayout, functions: Complex, rng: np.random.Generator) -> Complex:
    """A Gaussian payload, without pilots, through random taps in the span of `functions`."""
    symbols = white_noise(rng, (int(layout.payload.sum()),)).astype(np.complex128)
    taps = white_noise(rng, (layout.taps, functions.shape[1])) @ functions.T
    return propagate(taps, layout.payload_signal(symbols))


def adjoint(matrices: Complex) -> Complex:
    """The conjugate transpose of the last two axes."""
    return matrices.conj().swapaxes(-1, -2)
