import numpy as np
import pytest

from chanlab.errors import InputError
from chanlab.platform.datasets import Datasets
from chanlab.radio.arrays import white_noise

AXES = "sample,symbol,subcarrier"
COMB = np.zeros((14, 48), bool)
COMB[[3, 10], 1::4] = True
DIAMOND = np.zeros((14, 48), bool)
DIAMOND[3, 0::4] = DIAMOND[10, 2::4] = True


@pytest.fixture
def link(smooth):
    """Channels at 1e-12 power, and what was sent and received through them at 10 dB."""
    rng, h = np.random.default_rng(0), smooth(40)
    h *= 1e-6 / np.sqrt((np.abs(h) ** 2).mean(axis=(1, 2), keepdims=True))
    x = 1j ** rng.integers(4, size=h.shape)
    return {"h": h, "x": x, "y": h * x + 1e-6 * 0.1**0.5 * white_noise(rng, h.shape)}


@pytest.fixture
def scored(workspace):
    """The test split, and its one batch."""

    def scored(version):
        test = Datasets(workspace).open(version).split(version.scenario, "test")
        (batch,) = test.at_snr(*version.scenario.snr_db)
        return test, batch

    return scored


@pytest.mark.parametrize("mask", [COMB, DIAMOND], ids=["comb", "diamond"])
def test_every_way_to_give_a_recording_scores_the_recorded_pilots(
    mask, link, save, imported, scored
):
    ls = link["y"] / link["x"]
    path = save("a.npz", **link, m=mask, ls=ls * mask, list=ls[:, mask], p=link["x"] * mask)
    ways = [
        {"received": "y", "sent": "x", "pilot_mask": "m"},
        {"received": "y", "sent": "p"},
        {"ls": "ls", "pilot_mask": "m"},
        {"ls": "list", "pilot_mask": "m"},
        {
            "ls": "list@sample,subcarrier",
            "pilot_mask": str(save("a.npy", m=mask.T)) + "@subcarrier,symbol",
        },
    ]
    versions = [imported(path, AXES, var="h", **way) for way in ways]
    assert len({version.digest for version in versions}) == 1

    test, batch = scored(versions[0])
    layout = batch.observation.layout
    assert np.array_equal(layout.pilot_mask[0], mask)
    assert bool(layout.scattered) == (mask is DIAMOND)
    sent = layout.at_pilots(mask[None, None, None])[0, 0, 0]
    seen = batch.observation.values[:, 0, 0][:, sent]
    np.testing.assert_allclose(seen, 1e6 * ls[test.rows][:, mask], rtol=1e-5)
    error_db = 10 * np.log10(np.mean(np.abs(ls - link["h"])[:, mask] ** 2) / 1e-12)
    assert versions[0].scenario.snr_db == pytest.approx((-error_db,), abs=0.2)
    # One value for all, so that it tells nothing about a sample's own noise.
    assert np.ptp(batch.observation.noise_var) < 1e-9


def test_samples_of_unequal_snr_keep_their_own_noise(link, save, imported, scored):
    noise_var = np.geomspace(1e-15, 1e-12, 40)
    noise = white_noise(np.random.default_rng(1), link["h"].shape)
    path = save(
        "a.npz", h=link["h"], ls=link["h"] + noise_var[:, None, None] ** 0.5 * noise, n=noise_var
    )
    options = {"var": "h", "ls": "ls", "pilot_symbols": (3, 10), "pilot_period": 1}
    for given, tolerance in ((None, 0.3), ("n", 1e-6)):
        test, batch = scored(imported(path, AXES, noise_var=given, **options))
        expected = 1e12 * noise_var[test.rows]
        np.testing.assert_allclose(batch.observation.noise_var[:, 0], expected, rtol=tolerance)
    drawn = test.draw(np.random.default_rng(0), 8)
    np.testing.assert_allclose(drawn.observation.noise_var[:, 0], expected[drawn.positions])


def test_antennas_that_share_one_received_grid(link, save, imported, scored):
    h = np.stack([link["h"], link["h"][::-1]], axis=1)
    x = np.stack([COMB, np.roll(COMB, 2, axis=1)]) * 1j
    path = save("a.npz", h=h, x=x, y=(h * x).sum(axis=1))
    version = imported(path, "sample,antenna,symbol,subcarrier", var="h", received="y", sent="x")
    _, batch = scored(version)
    layout = batch.observation.layout
    assert layout.pilot_index[:, 0].tolist() == [1, 3]
    np.testing.assert_allclose(batch.observation.values, layout.at_pilots(batch.truth), atol=1e-6)


@pytest.mark.parametrize("noise", [0, 3e-7], ids=["zeros", "noise alone"])
def test_missed_packets_are_named_and_left_out(noise, link, save, imported):
    ls = link["y"] / link["x"]
    ls[[4, 17, 18]] = noise * white_noise(np.random.default_rng(2), ls[:3].shape)
    version = imported(
        save("a.npz", h=link["h"], ls=ls, m=COMB), AXES, var="h", ls="ls", pilot_mask="m"
    )
    assert version.quality["not_received"] == {"count": 3, "samples": "4,17-18"}
    assert version.scenario.snr_db == pytest.approx((10,), abs=0.3)


def test_pilots_deep_in_noise_stay(link, save, imported):
    ls = link["h"] + 5e-6 * white_noise(np.random.default_rng(2), link["h"].shape)
    version = imported(
        save("a.npz", h=link["h"], ls=ls, m=COMB), AXES, var="h", ls="ls", pilot_mask="m"
    )
    assert version.quality["not_received"]["count"] == 0


def test_a_recording_that_does_not_match_its_truth_draws_warnings(link, save, imported):
    path = save("a.npz", **link | {"x": link["x"] / 2, "m": COMB})
    version = imported(path, AXES, var="h", received="y", sent="x", pilot_mask="m", noise_var="1")
    warnings = " ".join(version.quality["warnings"])
    assert "times the truth" in warnings
    assert "--noise-var is +" in warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sent": "x"}, "say where the recorded pilots are"),
        ({"sent": "x", "pilot_symbols": (3, 10)}, "say which subcarriers"),
        ({"sent": "p", "pilot_symbols": (4, 10), "pilot_period": 1}, "zero at symbol 4"),
        ({"sent": "x", "pilot_mask": "moving"}, "move: sample 1"),
        ({"sent": "swapped", "pilot_mask": "p"}, "name its axes as swapped@AXES"),
        ({"sent": "x", "pilot_mask": "p", "noise_var": "-10"}, "not dB"),
        ({}, "go together"),
    ],
)
def test_pilots_are_never_guessed(options, message, link, save, imported):
    moving = np.stack([COMB, DIAMOND] * 20)
    path = save("a.npz", **link, p=COMB + 0j, moving=moving, swapped=link["x"].swapaxes(1, 2))
    with pytest.raises(InputError, match=message):
        imported(path, AXES, var="h", received="y", **options)
