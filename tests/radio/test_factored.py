import numpy as np
import pytest

from chanlab.radio import Scenario, factored
from chanlab.radio.arrays import to_db, white_noise
from chanlab.radio.factored import FactoredLmmse, compress, root_of


def layout_of(antennas, antenna_shift, subcarriers=12):
    return Scenario(
        name="small",
        snr_db=[0],
        grid={"subcarriers": subcarriers, "symbols": 5},
        antennas=antennas,
        pilots={"symbols": [1, 3], "period": 3, "offsets": [0], "antenna_shift": antenna_shift},
        channel={"model": "imported"},
    ).layout()


def random_roots(rng, layout, slots, rank):
    """Complex and not stationary, so that a missing conjugate or a wrong window shows."""
    sizes = (slots * layout.symbols, layout.antennas, layout.subcarriers)
    return [white_noise(rng, (size, rank)).astype(complex) / np.sqrt(rank) for size in sizes]


def dense_lmmse(layout, roots, values, noise_var):
    """The textbook filter for the last slot of `values`, [slot, antenna, symbol, subcarrier]."""
    time, antenna, frequency = (root @ root.conj().T for root in roots)
    slots = len(values)
    time = time[-slots * layout.symbols :, -slots * layout.symbols :]
    covariance = np.kron(time, np.kron(antenna, frequency))
    index = np.arange(len(covariance)).reshape(slots, layout.symbols, layout.antennas, -1)
    index = index.swapaxes(1, 2)
    pilots, wanted = layout.at_pilots(index[None]).ravel(), index[-1]
    cross = covariance[:, pilots]
    weights = cross @ np.linalg.inv(cross[pilots] + noise_var * np.eye(len(pilots)))
    variance = np.diag(covariance - weights @ cross.conj().T).real
    return (weights @ values.ravel())[wanted], variance[wanted]


@pytest.mark.parametrize("rank", [2, 20])
@pytest.mark.parametrize(("antennas", "shift"), [(1, 0), (3, 0), (3, 1)])
def test_equals_a_dense_lmmse(antennas, shift, rank):
    rng, layout = np.random.default_rng(0), layout_of(antennas, shift)
    roots = random_roots(rng, layout, slots=2, rank=rank)
    values = white_noise(rng, (2, 3, antennas, 2, 4))
    noise_var = rng.uniform(0.01, 1, (2, 3))
    channel, error_var = FactoredLmmse(layout, *roots).estimate(values, noise_var)
    for row, slot in np.ndindex(2, 3):
        window = values[row, max(0, slot - 1) : slot + 1]
        mean, variance = dense_lmmse(layout, roots, window, noise_var[row, slot])
        np.testing.assert_allclose(channel[row, slot], mean, atol=1e-4)
        np.testing.assert_allclose(error_var[row, slot], variance, rtol=1e-3)


def test_a_joint_factor_too_large_splits_by_pilot_pattern(monkeypatch):
    monkeypatch.setattr(factored, "_JOINT_ENTRIES", 0)
    rng, layout = np.random.default_rng(1), layout_of(4, 1)
    time, antenna, frequency = random_roots(rng, layout, slots=1, rank=4)
    values = white_noise(rng, (1, 1, 4, 2, 4))
    channel, _ = FactoredLmmse(layout, time, antenna, frequency).estimate(values, np.ones((1, 1)))
    same_pilots = np.equal.outer(np.arange(4) % 3, np.arange(4) % 3)
    blocks = root_of(antenna @ antenna.conj().T * same_pilots)
    mean, _ = dense_lmmse(layout, [time, blocks, frequency], values[0], 1.0)
    np.testing.assert_allclose(channel[0, 0], mean, atol=1e-4)


@pytest.mark.parametrize("snr_db", [-5, 10, 30])
def test_unknown_noise_and_power_cost_little(snr_db):
    rng, layout = np.random.default_rng(2), layout_of(2, 0, subcarriers=96)
    roots = random_roots(rng, layout, slots=1, rank=4)
    truth = 7 * np.einsum("ti,aj,kl,bijl->batk", *roots, white_noise(rng, (100, 4, 4, 4)))[:, None]
    noise_var = np.full((100, 1), 49 * 10 ** (-snr_db / 10))
    values = layout.observe(truth, noise_var[:, 0], rng).astype(np.complex64)
    lmmse = FactoredLmmse(layout, *roots)
    estimated = lmmse.estimate_noise(values)
    assert abs(to_db(estimated.mean() / noise_var.mean())) < 0.2
    told, blind = lmmse.estimate(values, noise_var, 49.0), lmmse.estimate(values, estimated, None)
    errors = [np.mean(np.abs(channel - truth) ** 2) for channel, _ in (told, blind)]
    assert to_db(errors[1] / errors[0]) < 0.2


@pytest.mark.parametrize("columns", [5, 30])
def test_compress_finds_the_rank(columns):
    rng = np.random.default_rng(3)
    root = white_noise(rng, (10, 3)).astype(complex) @ white_noise(rng, (3, columns))
    small = compress(root)
    assert small.shape == (10, 3)
    np.testing.assert_allclose(small @ small.conj().T, root @ root.conj().T, atol=1e-9)
