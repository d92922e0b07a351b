import numpy as np
import pytest
import torch

from chanlab.errors import InputError
from chanlab.estimators import Budget, find_family
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.beamnet import BeamNet, BeamWiener, transforms
from chanlab.estimators.families.beamnet.algebra import along, as_matrix, covariance, wiener
from chanlab.estimators.families.beamnet.network import BeamNetwork
from chanlab.estimators.families.ls import LeastSquares
from chanlab.radio import ChannelSet, Scenario, load_scenario, measure
from chanlab.radio.arrays import from_parts, to_parts, white_noise

CPU = torch.device("cpu")
BEAMS = transforms.beams(4, 1)


def small(subcarriers=36, **fields):
    common = {
        "name": "small",
        "snr_db": [-10, 0, 10],
        "channel": {"model": "imported"},
        "grid": {"subcarriers": subcarriers, "symbols": 1},
        "antennas": {"polarisations": 2, "columns": 4, "rows": 2},
        "pilots": {"symbols": [0], "period": 1, "offsets": [0]},
    }
    return Scenario.model_validate(common | fields)


def channels(scenario, count, seed=0):
    return ChannelSet.of(scenario, multipath_channels(scenario, count, seed))


def real(values):
    return torch.tensor(to_parts(values), dtype=torch.float32)


@pytest.fixture(scope="module")
def fitted():
    model = BeamNet(small())
    model.fit(channels(small(), 200), channels(small(), 12, seed=1), Budget(steps=100))
    return model


@pytest.mark.parametrize("power", [1e-2, 1, 1e3])
def test_subspace_filter_shrinks_singular_values(power):
    rng = np.random.default_rng(0)
    rows = np.sqrt(power) * white_noise(rng, (20, 2)) @ white_noise(rng, (2, 6))
    noisy = rows + white_noise(rng, rows.shape)
    _, strengths, directions = np.linalg.svd(rows, full_matrices=False)
    gains = strengths**2 / (strengths**2 + len(rows))
    expected = noisy @ directions.conj().T * gains @ directions
    got = along(real(noisy.T[None]), 1, wiener(covariance(real(rows.T[None]), 1)))
    np.testing.assert_allclose(from_parts(got[0].numpy()).T, expected, atol=1e-2 * power**0.5)


def test_wiener_has_the_gradient_of_the_inverse():
    root = as_matrix(real(white_noise(np.random.default_rng(0), (1, 3, 3)))).requires_grad_()
    snr, identity = root @ root.mT, torch.eye(6)
    exact = snr @ torch.linalg.inv(snr + identity)
    got, expected = (
        torch.autograd.grad(each[0, 0].sum(), root, retain_graph=True)[0]
        for each in (wiener(snr), exact)
    )
    torch.testing.assert_close(got, expected, atol=1e-4, rtol=0)


def test_wiener_stays_a_shrinkage_past_its_range():
    gains = wiener(torch.diag(torch.tensor([1e12, 1e10, 0.0]))[None])[0].diag()
    torch.testing.assert_close(gains, torch.tensor([1.0, 1.0, 0.0]), atol=5e-3, rtol=0)


def test_the_solve_reaches_the_wiener_estimate_of_paths_in_the_bins():
    rng = np.random.default_rng(0)
    window = transforms.delays(tuple(range(12)), 2.0, CPU)
    beams, bins = (
        from_parts(m[::2].numpy().reshape(len(m) // 2, -1, 2)) for m in (BEAMS, window.bins)
    )
    frame = np.kron(beams, bins)  # [element * mode, beam * delay]
    variances = 30 * (rng.uniform(size=frame.shape[1]) < 0.1)
    prior = frame * variances @ frame.conj().T
    noisy = 3 * white_noise(rng, (len(frame),))
    expected = noisy @ prior @ np.linalg.inv(prior + np.eye(len(prior)))

    def miss(steps):
        network = BeamNetwork((1, 4, 1), 1, width=1, stages=1, solver_steps=steps, blends=False)
        given = real(noisy).view(1, 1, 4, 1, -1, 2)
        in_bins = torch.tensor(variances, dtype=torch.float32).view(1, 1, 8, -1, 1)
        found = network.solve(given, given / 2, in_bins, window)
        return np.linalg.norm(from_parts(found.numpy()).ravel() - expected) / np.linalg.norm(
            expected
        )

    assert miss(1) > miss(3) > 1e-3 > miss(30)


def test_transforms_keep_energy():
    window = transforms.delays(tuple(range(48)), 2.0, CPU)
    for matrix in (
        transforms.beams(4, 1),
        transforms.components(2, 3),
        window.bins,
        window.modes.mT,
    ):
        torch.testing.assert_close(matrix @ matrix.mT, torch.eye(len(matrix)), atol=1e-5, rtol=0)


def test_a_path_lands_in_its_delay_bin():
    window = transforms.delays(tuple(range(48)), 2.0, CPU)
    path = real(np.exp(-2j * np.pi * np.arange(48) * 5 / 96)[None])
    power = along(along(path, 1, window.modes), 1, window.bins).square().sum(dim=-1)[0]
    assert power.sum() == pytest.approx(48, rel=1e-3)
    assert window.features[power.argmax(), 0] == pytest.approx(np.arcsinh(5 / 2))


def test_beats_frequency_only_lmmse_at_low_snr_on_an_unseen_rb_count(fitted):
    wide = small(96)
    lmmse = find_family("lmmse")(wide, {"form": "frequency"})
    lmmse.fit(channels(wide, 100), channels(wide, 12, seed=1), Budget())
    test = channels(wide, 16, seed=2)
    ours, theirs = (measure(each.estimate, test, [-10]).nmse_db for each in (fitted, lmmse))
    assert ours < theirs - 0.4


@pytest.mark.parametrize(
    "other",
    [small(3300), small(12), small(60, pilots={"symbols": [0], "offsets": [2, 3, 8, 9]})],
    ids=["275 RB", "1 RB", "sparse DM-RS"],
)
def test_one_checkpoint_takes_other_layouts(fitted, other):
    test = channels(other, 1 if other.grid.subcarriers > 100 else 8, seed=2)
    ls = measure(LeastSquares(other).estimate, test, [0]).nmse_db
    assert measure(fitted.estimate, test, [0]).nmse_db < ls - 4


def test_paths_outside_the_window_survive(fitted):
    late = multipath_channels(small(), 8) * np.exp(-2j * np.pi * 0.5 * np.arange(36))
    assert measure(fitted.estimate, ChannelSet.of(small(), late), [10]).nmse_db < -10


def test_beamwiener_is_ahead_after_as_many_steps(fitted):
    model = BeamWiener(small(), {"stages": 2})
    model.fit(channels(small(), 200), channels(small(), 12, seed=1), Budget(steps=100))
    test = channels(small(), 32, seed=2)
    ours, theirs = (measure(each.estimate, test).nmse_db for each in (model, fitted))
    assert ours < theirs - 0.2


def test_refusals(fitted):
    assert "8 or more antennas" in BeamWiener.why_not(load_scenario("demo"))
    assert "same subcarriers" in BeamNet.why_not(load_scenario("miso-2p"))
    two_symbols = small(grid={"subcarriers": 36}, pilots={"symbols": [2, 11]})
    with pytest.raises(InputError, match="1 pilot symbols, not 2"):
        measure(fitted.estimate, channels(two_symbols, 1))
