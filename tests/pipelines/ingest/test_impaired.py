import numpy as np
import pytest

from chanlab.errors import InputError
from chanlab.platform.datasets import Datasets
from chanlab.radio.arrays import white_noise
from chanlab.radio.impairments import Impairments
from chanlab.radio.scenario_file import load_impairments

AXES = "sample,symbol,subcarrier"
LATE_BY_400_NS = np.exp(-2j * np.pi * 400e-9 * 312.5e3 * (np.arange(48) - 24))


def first_test_batch(workspace, version):
    test = Datasets(workspace).open(version).split(version.scenario, "test")
    return next(test.at_snr(version.scenario.snr_db[0]))


def test_impairments_make_a_new_version_of_the_same_data(save, smooth, chanlab, workspace):
    path = save("a.npy", H=smooth(10))
    command = ("data", "import", path, "--name", "own", "--axes", AXES, "--scs-khz", 312.5)
    chanlab(*command)
    chanlab(*command, "--cyclic-prefix-ns", 800, "--impairments", "timing_offset_ns: 400")
    plain, late = Datasets(workspace).versions("own")
    assert late.digest == plain.digest
    assert late.scenario.layout().symbol_duration_s == pytest.approx(4e-6)
    assert load_impairments(late.origin["impairments"]) == late.scenario.impairments
    expected = first_test_batch(workspace, plain).truth * LATE_BY_400_NS
    np.testing.assert_allclose(first_test_batch(workspace, late).truth, expected, atol=1e-5)


def test_recorded_pilots_are_turned_and_interfered_with(save, smooth, imported, workspace):
    h = smooth(60)
    h /= np.sqrt(np.mean(np.abs(h) ** 2, axis=(1, 2), keepdims=True))
    path = save("a.npz", h=h, ls=h + 0.1 * white_noise(np.random.default_rng(0), h.shape))
    options = {"var": "h", "ls": "ls", "pilot_symbols": (3, 7, 10), "pilot_period": 1}
    section = Impairments(timing_offset_ns=400, interferer={"rb": 1, "inr_db": 10})
    plain, impaired = (
        first_test_batch(workspace, imported(path, AXES, scs_khz=312.5, impairments=s, **options))
        for s in (None, section)
    )
    np.testing.assert_allclose(impaired.truth, plain.truth * LATE_BY_400_NS, atol=1e-5)
    assert np.array_equal(impaired.observation.noise_var, plain.observation.noise_var)
    added = impaired.observation.values - plain.observation.values * LATE_BY_400_NS
    by_rb = np.sort(np.mean(np.abs(added.reshape(6, 3, 4, 12)) ** 2, axis=(1, 3)))
    assert by_rb[:, :3].max() < 1e-10
    assert by_rb[:, 3].mean() == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (("--impairments", "{timing_offset_ns: 4e-7}"), "^--impairments: timing_offset_ns: 4e-07"),
        (("--impairments", "{timing_offset_ns: 4e5}"), "^impairments.timing_offset_ns: .* beyond"),
        (("--impairments", "missing.yaml"), "^--impairments: cannot read"),
        (("--cyclic-prefix-ns", 0.8), "^cyclic_prefix_ns is 0.8"),
    ],
)
def test_a_wrong_option_is_named_before_the_file_is_opened(option, message, chanlab):
    with pytest.raises(InputError, match=message):
        chanlab("data", "import", "absent.npy", "--name", "own", "--axes", AXES, *option)
