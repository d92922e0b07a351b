"""Troubles that receivers report, on received grids, for models that were fitted without them."""

import numpy as np
import pytest

from chanlab.estimators import Budget, find_family
from chanlab.estimators.base import without_stages
from chanlab.radio import ChannelSet, Scenario
from chanlab.radio.dmrs import DmrsSettings, dmrs_grid, observe_grid
from chanlab.simulators import simulate

SCENARIO = Scenario.model_validate(
    {
        "name": "nr24",
        "grid": {"subcarriers": 288, "scs_khz": 30, "slots": 4},
        "antennas": 2,
        "pilots": {"symbols": [2, 11], "period": 2, "offsets": [0]},
        "channel": {
            "model": "tdl",
            "profiles": ["TDL-A", "TDL-B", "TDL-C"],
            "delay_spread_ns": {"min": 10, "max": 300},
            "doppler_hz": {"min": 5, "max": 250},
        },
        "snr_db": [0, 10, 20, 30],
    }
)
HZ = np.arange(288) * 30e3
SECONDS = np.arange(56).reshape(4, 1, 14, 1) * 0.5e-3 / 14
SENT = dmrs_grid(DmrsSettings(config_type=1), slots=4, subcarriers=288, scs_khz=30)[None]


@pytest.fixture(scope="module")
def models():
    train, validation = (ChannelSet.of(SCENARIO, *simulate(SCENARIO, n, n)) for n in (60, 20))
    fitted = {name: find_family(name)(SCENARIO) for name in ("ls", "lmmse", "bayes", "delaynet")}
    for model in fitted.values():
        model.fit(train, validation, Budget(steps=30))
    return fitted


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def clean(rng):
    """Eight still channels of 24 paths and 100 ns."""
    channel = gauss(rng, 8, 2, 24) @ np.exp(-2j * np.pi * rng.exponential(100e-9, (8, 24, 1)) * HZ)
    channel /= np.sqrt(np.mean(abs(channel) ** 2, axis=(1, 2), keepdims=True))
    return np.broadcast_to(channel[:, None, :, None], (8, 4, 2, 14, 288))


def gauss(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def observed(truth, noise_var, rng, added=0, prg_size=None, told=True, **dmrs):
    grid = truth * SENT + noise_var**0.5 * gauss(rng, *truth.shape) + added
    settings = DmrsSettings(config_type=1, **dmrs)
    given = noise_var if told else None
    return observe_grid(grid, settings, SCENARIO, noise_var=given, prg_size=prg_size)


def nmse_db(models, seen, truth):
    errors = {name: model.estimate(seen).channel - truth for name, model in models.items()}
    return {name: 10 * np.log10(np.mean(abs(error) ** 2)) for name, error in errors.items()}


def kinds(estimate):
    return {warning.split(":")[0] for warning in estimate.warnings}


def assert_results(found, best_db):
    """No family is behind `ls`, and the two that adapt to the slot reach this figure."""
    assert max(found.values()) == found["ls"], found
    assert max(found["bayes"], found["delaynet"]) < best_db, found


@pytest.mark.parametrize("early_s", [1e-6, 0.3e-6, -1e-6])
def test_early_timing(models, clean, rng, early_s):
    truth = clean * np.exp(2j * np.pi * early_s * HZ)
    assert_results(nmse_db(models, observed(truth, 0.01, rng), truth), -30)


@pytest.mark.parametrize("noise_var", [0.1, 0.01])
def test_a_late_echo_is_not_taken_for_a_timing_error(models, rng, noise_var):
    channel = (gauss(rng, 8, 2, 2) @ np.exp(-2j * np.pi * np.outer([0, 2e-6], HZ))) / 2**0.5
    truth = np.broadcast_to(channel[:, None, :, None], (8, 4, 2, 14, 288))
    both = {"guarded": models["bayes"], "bare": without_stages(models["bayes"])}
    found = nmse_db(both, observed(truth, noise_var, rng), truth)
    assert found["guarded"] < found["bare"] + 1, found


@pytest.mark.parametrize("offset_hz", [1000, -700])
def test_frequency_offset(models, clean, rng, offset_hz):
    truth = clean * np.exp(2j * np.pi * offset_hz * SECONDS)
    found = nmse_db(models, observed(truth, 0.01, rng), truth)
    assert_results(found, -32)
    assert found["bayes"] < -35  # it has the past slots as well


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("subcarrier", [144, 0])
def test_dc_spur(models, clean, rng, subcarrier, told):
    spur = 10**0.5 * (np.arange(288) == subcarrier)
    seen = observed(clean, 0.001, rng, added=spur, told=told)
    assert_results(nmse_db(models, seen, clean), -38 if told else -28)
    assert models["bayes"].estimate(seen).warnings


@pytest.mark.parametrize("size", [2, 4])
def test_precoder_groups(models, clean, rng, size):
    truth = clean * np.repeat(1j ** rng.integers(0, 4, (8, 1, 1, 1, 24 // size)), 12 * size, -1)
    assert_results(nmse_db(models, observed(truth, 0.01, rng, prg_size=size), truth), -27)
    untold = observed(truth, 0.01, rng)
    assert "misfit" in kinds(models["lmmse"].estimate(untold))
    found = nmse_db(models, untold, truth)
    assert max(found.values()) < found["ls"] + 1, found


@pytest.mark.parametrize("carrier_ghz", [3.6192, 3.45001])
def test_symbol_phase(models, clean, rng, carrier_ghz):
    starts = np.cumsum([176] + [144] * 13) + 2048 * np.arange(14)  # TS 38.211, 5.4
    starts = np.add.outer(30720 * (np.arange(4) % 2), starts) / 61.44e6
    truth = clean * np.exp(-2j * np.pi * (carrier_ghz * 1e9 * starts % 1))[:, None, :, None]
    found = nmse_db(models, observed(truth, 0.01, rng, carrier_ghz=carrier_ghz), truth)
    assert_results(found, -32)
    assert found["bayes"] < -35


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("wrong", [{"n_id": 1}, {"slot_number": 5}])
@pytest.mark.parametrize("family", ["lmmse", "bayes", "delaynet"])
def test_wrong_scrambling(models, clean, rng, family, wrong, told):
    found = models[family].estimate(observed(clean, 0.01, rng, told=told, **wrong))
    assert found.warnings[0].startswith("scrambling: ")
    assert next(iter(wrong)) in found.warnings[0]
    assert found.error_var.mean() > np.mean(abs(found.channel - clean) ** 2) / 2
    assert not models[family].estimate(observed(clean, 0.01, rng, told=told)).warnings


def test_an_interferer_at_a_low_snr_is_not_taken_for_wrong_scrambling(models, clean, rng):
    interferer = 17 * gauss(rng, *clean.shape) * (np.arange(288) < 48)
    assert "scrambling" not in kinds(models["lmmse"].estimate(observed(clean, 3, rng, interferer)))
