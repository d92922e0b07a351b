from dataclasses import replace

import numpy as np
import pytest

from chanlab.estimators.families.ls import LeastSquares
from chanlab.pipelines.reproduce import graphnet
from chanlab.pipelines.reproduce.links.graphnet import LABELS, OPTIONAL_LABELS
from chanlab.pipelines.reproduce.paper import Plan, variant


def test_the_conditions_are_the_papers_and_share_no_seed_with_training():
    scenarios = graphnet.plan(False).scenarios
    dynamic = scenarios["dynamic"].channel
    assert (dynamic.delay_spread_ns.bounds, dynamic.doppler_hz.bounds) == ((300, 300), (200, 200))
    assert len({scenario.seed for scenario in scenarios.values()}) == 3


def test_the_papers_scale_trains_on_its_samples_and_by_steps():
    plan = graphnet.plan(True)
    assert 0.8 * plan.scenarios["mixed"].trajectories == 11_264
    assert all(model.steps for model in plan.models if model.family.iterative)


def test_claims_follow_from_the_curves(small_bench):
    plan = graphnet.plan(False)
    narrow = {k: variant(s, s.name, grid={"subcarriers": 24}) for k, s in plan.scenarios.items()}
    bench = small_bench(replace(plan, scenarios=narrow))
    findings = graphnet.judge(bench)
    assert {*LABELS, *OPTIONAL_LABELS} <= set(bench.models)  # which the link needs
    assert [row[1] for row in findings.tables[0].rows] == [2307, 3459, 572_324]
    assert bench.models[graphnet.AS_TEXT].settings.neighbours == 4
    lines = findings.curves[1].lines
    claims = {claim.statement: claim.ours for claim in findings.claims}
    for label, name in graphnet.READINGS.items():
        gain = np.mean(lines["practical"]) - np.mean(lines[label])
        assert claims[f"Dynamic channel: {name} beats practical"] == pytest.approx(gain)
    assert findings.curves[-1].x[-1] == bench.fits[graphnet.AS_TEXT].steps


def test_a_noise_estimate_twice_too_large_is_3_db_off(small_bench):
    class Doubles(LeastSquares):
        def estimate_noise(self, observation):
            return 2 * super().estimate_noise(observation)

    data = small_bench(Plan({"calm": graphnet.plan(False).scenarios["calm"]}, [])).data["calm"]
    misses = graphnet.noise_miss_db(Doubles(data.scenario), data.whole)
    assert misses.mean(axis=1) == pytest.approx([3] * 6, abs=0.5)
