"""The paper's dense matrices, written from its definitions."""

import numpy as np
import pytest
from scipy.linalg import dft


class Dense:
    def __init__(self, layout):
        rows, columns, size = layout.rows, layout.columns, layout.rows * layout.columns
        self.layout, self.size = layout, size
        self.coding = {
            "otfs": np.kron(dft(columns, "sqrtn").conj().T, np.eye(rows)),
            "ofdm": dft(size, "sqrtn").conj().T,
            "single-carrier": np.eye(size),
        }[layout.modulation]
        self.delays = [np.roll(np.eye(size), tap, axis=0) for tap in range(layout.taps)]
        self.pilots = np.zeros(size)
        for row in layout.pilot_rows:
            self.pilots[row + rows * np.array(layout.pilot_columns)] = layout.pilot_amplitude

    def channel(self, taps):
        return sum(np.diag(tap) @ delay for tap, delay in zip(taps, self.delays, strict=True))

    def z(self, cells):
        return np.hstack([np.diag(delay @ self.coding @ cells) for delay in self.delays])

    def psi(self, cells, phi):
        return self.coding.conj().T @ self.z(cells) @ np.kron(np.eye(self.layout.taps), phi)

    def exponentials(self, order, oversampling):
        omega = (
            2 * np.pi / (self.size * oversampling) * (np.arange(order) - np.ceil((order - 1) / 2))
        )
        return np.exp(1j * np.outer(np.arange(self.size), omega)) / np.sqrt(self.size)


@pytest.fixture(scope="session")
def dense():
    return Dense
