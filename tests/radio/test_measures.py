import numpy as np
import pytest

from chanlab.radio import ChannelSet, Errors, Estimate, load_scenario, measure
from chanlab.radio.arrays import white_noise
from chanlab.radio.measures import measure_batches

DEMO = load_scenario("demo")
CHANNELS = white_noise(np.random.default_rng(0), (30, *DEMO.trajectory_shape))


@pytest.mark.parametrize("scale", [1, 1e-12])
def test_nmse_is_summed_error_over_summed_power(scale):
    channels = CHANNELS * np.float32(scale) * np.arange(1, 31, dtype="f4").reshape(-1, 1, 1, 1, 1)
    shrink = np.linspace(0, 0.9, 30).reshape(-1, 1, 1, 1, 1)
    errors = measure_batches(
        lambda batch: batch.truth * shrink[batch.positions], ChannelSet.of(DEMO, channels), [0]
    )
    exact = channels.astype(np.complex128)
    ratio = np.linalg.norm((1 - shrink) * exact) / np.linalg.norm(exact)
    assert errors.nmse_db == pytest.approx(20 * np.log10(ratio), abs=1e-4)


def test_the_score_is_the_mean_of_decibels():
    error = np.array([[[1, 0.1]], [[0.01, 0.001]]])
    errors = Errors((0, 10), error, np.ones((1, 2)))
    np.testing.assert_allclose(errors.by_snr_db, 10 * np.log10([0.55, 0.0055]))
    np.testing.assert_allclose(errors.by_slot_db, [-10, -20])
    assert errors.nmse_db == pytest.approx(10 * np.log10(0.055))
    assert errors.take(slots=slice(1, None)).nmse_db == pytest.approx(-20)


def test_the_interval_has_the_width_that_the_normal_law_gives():
    error = np.random.default_rng(0).exponential(size=(1, 900, 1))
    low, high = Errors((0,), error, np.ones((900, 1))).interval_db()
    assert high - low == pytest.approx(2 * 1.96 / 30 * 10 / np.log(10), rel=0.15)


def test_pairing_finds_a_difference_far_below_the_interval():
    error = np.random.default_rng(0).exponential(size=(1, 50, 1))
    worse, better = (Errors((0,), error * gain, np.ones((50, 1))) for gain in (1, 10**-0.01))
    assert better.difference_db(worse) == pytest.approx((-0.1, -0.1))
    with pytest.raises(ValueError, match="same trajectories"):
        better.difference_db(Errors((0,), error, np.full((50, 1), 2.0)))


@pytest.mark.parametrize("given", [True, False])
def test_the_noise_variance_can_be_withheld(given):
    def zeros(observation):
        assert (observation.noise_var is not None) == given
        shape = observation.layout.channel_shape(observation.values.shape)
        return Estimate(np.zeros(shape, np.complex64), np.ones(1), np.ones(shape[:2]))

    errors = measure(zeros, ChannelSet.of(DEMO, CHANNELS), give_noise_var=given)
    np.testing.assert_allclose(errors.by_snr_db, np.zeros(5), atol=1e-9)
