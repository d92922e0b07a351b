import tracemalloc

import numpy as np
import pytest

from chanlab.errors import InputError
from chanlab.estimators import Budget
from chanlab.estimators.contract import EstimatorContract
from chanlab.estimators.families.bem import Bem
from chanlab.estimators.families.threshold import Threshold
from chanlab.radio import ChannelSet, Observation, load_scenario, measure
from chanlab.radio.arrays import to_db, white_noise
from chanlab.radio.block.bases import jakes_root
from chanlab.radio.scenario_file import parse_scenario
from chanlab.simulators.limit import limit_errors

PRESET = load_scenario("otfs-128x16").model_dump()


def small(**sections):
    """The preset's duration and speeds on an eighth of its bandwidth."""
    fields = PRESET | {"snr_db": [0, 10, 20, 30]}
    for changes in ({"grid": {"rows": 16}, "pilots": {"rows": 8}}, sections):
        fields = fields | {key: fields[key] | value for key, value in changes.items()}
    return parse_scenario(fields)


def fading(scenario, count, seed=0):
    rng, (taps, samples) = np.random.default_rng(seed), scenario.trajectory_shape
    dopplers = [scenario.channel.draw_motion(rng)["doppler_hz"] for _ in range(count)]
    roots = [jakes_root(hz * scenario.grid.duration_s, samples) for hz in dopplers]
    gains = np.array([white_noise(rng, (taps, root.shape[1])) @ root.T for root in roots])
    conditions = np.array([(hz,) for hz in dopplers], dtype=[("doppler_hz", "f8")])
    return ChannelSet.of(scenario, gains * scenario.channel.tap_powers[:, None] ** 0.5, conditions)


def fitted(scenario, **settings):
    model, train = Bem(scenario, settings), fading(scenario, 60, seed=1)
    model.fit(train, train, Budget())
    return model


UNEQUAL = {"tap_powers_db": [0, -6, -12, -18]}
COMB = {"columns": "all", "guard_rows": 3}
CASES = {
    "threshold": (Threshold, small()),
    "bem": (Bem, small(channel=UNEQUAL)),
    "bem on ofdm": (Bem, small(channel=UNEQUAL, grid={"modulation": "ofdm"}, pilots=COMB)),
}


class TestBlockFamilies(EstimatorContract):
    @pytest.fixture(params=CASES)
    def case(self, request):
        return CASES[request.param]

    @pytest.fixture
    def family(self, case):
        return case[0]

    @pytest.fixture
    def scenario(self, case):
        return case[1]

    @pytest.fixture
    def channels(self, scenario):
        return fading(scenario, 32)


@pytest.mark.parametrize("basis", ["exponential", "slepian", "polynomial"])
def test_bem_is_near_the_limit_without_being_told_the_speed(basis):
    scenario = small(channel={"speed_kmh": {"min": 60, "max": 500}})
    channels = fading(scenario, 40)
    errors = measure(fitted(scenario, basis=basis).estimate, channels, [20])
    assert 0 < errors.nmse_db - limit_errors(channels, [20]).nmse_db < 0.6


def test_weighing_hypotheses_beats_designing_for_the_highest_speed():
    slow = fading(small(channel={"speed_kmh": 60}), 20)
    many, one = (measure(Bem(small(), {"hypotheses": n}).estimate, slow) for n in (16, 1))
    assert many.nmse_db < one.nmse_db - 3


def test_training_finds_the_tap_powers_and_the_speed():
    model = Bem(small(channel=UNEQUAL))
    train = fading(small(channel=UNEQUAL | {"speed_kmh": 250}), 100)
    model.fit(train, train, Budget())
    learned = model.tensors()
    assert learned["tap_powers"] == pytest.approx(model.scenario.channel.tap_powers, rel=0.25)
    speeds_kmh = 500 * np.linspace(1.2**0.5, 0.05**0.5, 16) ** 2
    assert learned["doppler_prior"][np.abs(speeds_kmh - 250) < 60].sum() > 0.85


@pytest.mark.parametrize("family", [Bem, Threshold])
@pytest.mark.parametrize("noise_var", [0.01, None])
def test_with_a_full_guard_the_payload_changes_nothing(family, noise_var):
    scenario = small()
    layout, taps = scenario.layout(), next(fading(scenario, 2).clean(scenario.layout()))
    estimates = []
    for gain, seed in ((1, 1), (3, 2)):
        payload = gain * layout.draw_payload(np.random.default_rng(seed), 2)
        received = layout.receive(taps, payload, np.full(2, 0.01), np.random.default_rng(0))
        estimates.append(family(scenario).estimate(Observation(received, layout, noise_var)))
    assert estimates[0].channel == pytest.approx(estimates[1].channel, abs=1e-5)


@pytest.mark.parametrize(
    "settings", [{"solver": "mmse"}, {"solver": "ls", "basis": "slepian", "order": 10}]
)
def test_the_error_variance_is_the_error(settings):
    scenario = small()
    batch = next(fading(scenario, 100).at_snr(15))
    estimate = fitted(scenario, **settings).estimate(batch.observation)
    error = np.mean(np.abs(estimate.channel - batch.truth) ** 2)
    assert estimate.error_var.mean() == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("guard_rows", [3, 5])
@pytest.mark.parametrize("snr_db", [0, 40])
def test_the_noise_is_estimated_without_bias(guard_rows, snr_db):
    scenario = small(pilots={"guard_rows": guard_rows})
    seen = next(fading(scenario, 40).at_snr(snr_db)).observation
    found = Bem(scenario).estimate(Observation(seen.values, seen.layout)).noise_var
    assert to_db(found.mean()) == pytest.approx(-snr_db, abs=0.5)


def test_a_layout_without_spare_cells_asks_for_the_noise():
    scenario = small(grid={"columns": 1}, pilots={"guard_rows": 3}, channel={"speed_kmh": 0})
    with pytest.raises(InputError, match="give noise_var"):
        Bem(scenario).estimate(Observation(np.ones((1, 16)), scenario.layout()))


@pytest.mark.parametrize(
    "pilots", [{}, {"rows": 14, "columns": 5}, {"columns": 3, "guard_columns": 4}]
)
def test_threshold_recovers_paths_on_whole_doppler_bins(pilots):
    scenario = small(pilots=pilots)
    layout, rng = scenario.layout(), np.random.default_rng(0)
    bins = np.array([2, -1, 0, -2])[:, None]
    taps = white_noise(rng, (1, 4, 1)) * np.exp(2j * np.pi * bins * np.arange(256) / 256)
    seen = Observation(layout.observe(taps, np.zeros(1), rng), layout, 1e-6)
    assert Threshold(scenario).estimate(seen).channel == pytest.approx(taps, abs=1e-5)


def test_threshold_drops_what_is_below_three_sigma():
    scenario = small()
    layout = scenario.layout()
    taps = np.array([3.1, 2.9, 0, 0])[None, :, None] * np.full(256, 0.1 / 176**0.5, dtype=complex)
    seen = Observation(layout.observe(taps, np.zeros(1), np.random.default_rng(0)), layout, 0.01)
    found = Threshold(scenario).estimate(seen).channel
    assert found[0, 0] == pytest.approx(taps[0, 0], rel=1e-4)
    assert not found[0, 1:].any()


def test_families_say_why_they_refuse():
    narrow = small(pilots={"guard_rows": 2})
    for family in (Bem, Threshold):
        assert "the smallest guard that works is guard_rows: 3" in family.why_not(narrow)
    assert "single pilot" in Threshold.why_not(CASES["bem on ofdm"][1])
    with pytest.raises(InputError, match="68 unknowns and the pilots determine 64"):
        Bem(small(), {"solver": "ls", "order": 17, "oversampling": 1})


def test_no_matrix_of_samples_by_samples():
    scenario = small(grid={"rows": 1024})
    layout = scenario.layout()
    tracemalloc.start()
    try:
        Bem(scenario, {"hypotheses": 2}).estimate(Observation(np.ones((1, 16384)), layout))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < layout.samples**2 / 4  # bytes
