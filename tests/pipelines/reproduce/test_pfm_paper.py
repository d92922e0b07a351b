import numpy as np
import pytest

from chanlab.pipelines.reproduce import pfm
from chanlab.pipelines.reproduce.bench import variant
from chanlab.pipelines.reproduce.links.pfm import LABELS
from chanlab.radio import Errors


def test_the_zero_shot_conditions_are_unseen_and_share_no_seed_with_training():
    scenarios = pfm.PAPER.scenarios()
    assert scenarios["150 km/h"].channel.speed_kmh.bounds == (150, 150)
    assert scenarios["150 km/h"].pilots.symbols == (2, 5, 8, 11)
    assert scenarios["16 antennas"].antennas.count == 16
    assert scenarios["TDL-D"].channel.profiles == ("TDL-D",)
    assert len({scenario.seed for scenario in scenarios.values()}) == 4


def test_claims_follow_from_the_curves(small_bench):
    grid = {"subcarriers": 12, "slots": 3, "scs_khz": 30}
    narrow = {
        key: variant(each, each.name, grid=grid, snr_db=[15], channel={"speed_kmh": 90})
        for key, each in pfm.PAPER.scenarios().items()
    }
    bench = small_bench(narrow, seconds=0.5, trajectories=3)
    findings = pfm.PAPER.run(bench)
    assert set(LABELS) <= set(bench.models)  # which the link needs
    assert bench.models["pfm, 4P"].scenario.pilots.symbols == (2, 5, 8, 11)
    assert bench.models["pfm without phase 2, 2P"].settings.phase2_share == 0
    claims = {claim.statement: claim.ours for claim in findings.claims}
    curves = {each.title: each.lines for each in findings.curves}
    lines = curves["4P, all speeds"]
    assert claims["4P: pfm beats cnn"] == pytest.approx(lines["cnn"][0] - lines["pfm"][0])
    lines = curves["Zero-shot: 16 antennas, 2P"]
    gain = min(lines[name][0] for name in ("lmmse", "cnn", "vit")) - lines["pfm"][0]
    assert claims["Zero-shot, 16 antennas, 2P: pfm beats the best baseline"] == pytest.approx(gain)


def test_drift_is_the_lead_lost_and_not_the_fading():
    def errors(decibels):
        return Errors((15,), 10 ** (np.reshape(decibels, (1, 1, 10)) / 10), np.ones((1, 10)))

    fading = np.random.default_rng(0).normal(-10, 2, 10)
    assert pfm._drift_db(errors(fading - 2), errors(fading)) == pytest.approx(0)
    assert pfm._drift_db(errors(fading + 0.1 * np.arange(10)), errors(fading)) == pytest.approx(0.6)
