import io

import pytest
from matplotlib.image import imread

from chanlab.pipelines.reproduce import otfs
from chanlab.pipelines.reproduce.bench import variant


def test_three_speeds_share_no_seed_with_training():
    mixed, *others = otfs.PAPER.scenarios().values()
    assert [each.channel.speed_kmh.choices for each in others] == [(125,), (250,), (500,)]
    assert len({each.seed for each in (mixed, *others)}) == 4


def test_claims_follow_from_the_curves(small_bench):
    narrow = {"grid": {"rows": 32}, "pilots": {"rows": 8}, "snr_db": [10, 20, 30]}
    scenarios = {key: variant(s, s.name, **narrow) for key, s in otfs.PAPER.scenarios().items()}
    bench = small_bench(scenarios, seconds=1)
    findings = otfs.PAPER.run(bench)
    assert [fit.settings["order"] for fit in bench.fits if "paper" in fit.label] == [3, 5, 9]

    nmse, ber = (curves.lines for curves in findings.curves[-2:])
    claims = {claim.statement: claim for claim in findings.claims}
    lead = nmse["threshold"][1] - nmse["bem"][1]
    assert claims["500 km/h, 20 dB: bem beats threshold"].ours == pytest.approx(lead)
    assert claims["Another payload changes the estimate by"].held
    assert ber["perfect"][0] < ber["threshold"][0] < 0.5
    assert findings.curves[-1].as_table().rows[0][1] == f"{ber['threshold'][0]:.1e}"
    assert imread(io.BytesIO(findings.pictures["delay-doppler-500kmh.png"])).std() > 0.1
