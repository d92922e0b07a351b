import numpy as np
import pytest

from chanlab.estimators.families.ls import LeastSquares
from chanlab.pipelines.reproduce import graphnet
from chanlab.pipelines.reproduce.bench import variant
from chanlab.pipelines.reproduce.links.graphnet import LABELS


def test_the_conditions_are_the_papers_and_share_no_seed_with_training():
    scenarios = graphnet.PAPER.scenarios()
    dynamic = scenarios["dynamic"].channel
    assert (dynamic.delay_spread_ns.bounds, dynamic.doppler_hz.bounds) == ((300, 300), (200, 200))
    assert len({scenario.seed for scenario in scenarios.values()}) == 3


def test_claims_follow_from_the_curves(small_bench):
    scenarios = graphnet.PAPER.scenarios().items()
    narrow = {key: variant(s, s.name, grid={"subcarriers": 24}) for key, s in scenarios}
    bench = small_bench(narrow, seconds=1)
    findings = graphnet.PAPER.run(bench)
    assert set(LABELS) <= set(bench.models)  # which the link needs
    sizes = {fit.label: fit.parameters for fit in bench.fits}
    assert (sizes["graphnet, paper"], sizes["channelnet, paper"]) == (2307, 572_324)
    lines = findings.curves[1].lines
    claims = {claim.statement: claim.ours for claim in findings.claims}
    gain = np.mean(lines["practical"]) - np.mean(lines["graphnet, paper"])
    assert claims["Dynamic channel: GraphNet beats practical"] == pytest.approx(gain)


def test_a_noise_estimate_twice_too_large_is_3_db_off(small_bench):
    class Doubles(LeastSquares):
        def estimate_noise(self, observation):
            return 2 * super().estimate_noise(observation)

    data = small_bench({"calm": graphnet.PAPER.scenarios()["calm"]}, seconds=1).data["calm"]
    errors = graphnet._noise_error_db(Doubles(data.scenario), data.whole)
    assert errors == pytest.approx([3] * 6, abs=0.5)
