import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

from chanlab.pipelines.reproduce import otfs
from chanlab.pipelines.reproduce.otfs_mismatch import mismatched_channels, raised_cosine
from chanlab.pipelines.reproduce.otfs_picture import pilot_response
from chanlab.pipelines.reproduce.paper import variant

NARROW = {"grid": {"rows": 32}, "pilots": {"rows": 8}, "snr_db": [10, 20, 30]}


@pytest.fixture(scope="module")
def plan():
    whole = otfs.plan(False)
    narrow = {key: variant(each, each.name, **NARROW) for key, each in whole.scenarios.items()}
    return replace(whole, scenarios=narrow)


def test_three_speeds_share_no_seed_with_training(plan):
    mixed, *others = plan.scenarios.values()
    assert [each.channel.speed_kmh.choices for each in others] == [(125,), (250,), (500,)]
    assert len({each.seed for each in (mixed, *others)}) == 4
    assert [model.settings["order"] for model in plan.models[2:]] == [3, 5, 9]


def test_claims_follow_from_the_curves(plan, small_bench):
    findings = otfs.judge(small_bench(plan))
    nmse, ber = (curves.lines for curves in findings.curves[-2:])
    claims = {claim.statement: claim for claim in findings.claims}
    where = "Mismatched channel, 250 km/h, 20 dB"
    lead = nmse["threshold"][1] - nmse["bem, paper"][1]
    assert lead > 0
    assert claims[f"{where}: the paper's least squares beats threshold"].ours == pytest.approx(lead)
    baseline, papers, perfect = (ber[label][1] for label in ("threshold", "bem, paper", "perfect"))
    removed = f"{where}: share of threshold's excess BER that the paper's least squares removes"
    assert claims[removed].ours == pytest.approx(100 * (baseline - papers) / (baseline - perfect))
    assert claims["Another payload changes the estimate by"].held
    assert findings.curves[-1].as_table().rows[0][1] == f"{ber['threshold'][0]:.1e}"
    for name in ("delay-doppler-500kmh.png", "pilot-response-500kmh.png"):
        assert imread(io.BytesIO(findings.pictures[name])).std() > 0.1


def test_a_path_moves_the_pilot_by_its_delay_and_doppler_shift(plan):
    layout = plan.scenarios["mixed"].layout()
    taps = np.zeros((4, layout.samples), complex)
    taps[2] = 0.5 * np.exp(2j * np.pi * 3 * np.arange(layout.samples) / layout.samples)
    expected = np.zeros((11, 16))
    expected[5 + 2, 8 + 3] = 0.5
    np.testing.assert_allclose(np.abs(pilot_response(taps, layout)), expected, atol=1e-9)


def test_the_mismatched_channel_leaks_past_four_taps_and_turns_one_way(plan):
    distances = np.array([0.3, 1.4, -2.2])
    textbook = np.sinc(distances) * np.cos(np.pi * distances / 2) / (1 - distances**2)
    assert raised_cosine(distances) == pytest.approx(textbook)

    assumed = plan.scenarios["250 km/h"]
    taps = mismatched_channels(assumed, 400).source
    powers = np.mean(np.abs(taps) ** 2, axis=(0, 2))
    assert powers.sum() == pytest.approx(1, abs=0.1)
    assert 1e-3 < powers[4:].sum() < 1e-2
    # Jakes' spectrum has a mean of zero. The cosine's mean over a third of the circle is 0.83.
    turn = np.angle(np.vdot(taps[..., :-1], taps[..., 1:])) * taps.shape[-1] / (2 * np.pi)
    assert turn == pytest.approx(0.83 * assumed.max_cycles, rel=0.03)
