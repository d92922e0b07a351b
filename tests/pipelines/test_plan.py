from collections import Counter
from dataclasses import dataclass, field
from types import SimpleNamespace

from chanlab.pipelines.sweep.plan import Plan, SweepOptions


@dataclass(eq=False)
class Scripted:
    """A study whose every trial gains `gain_db` on the last."""

    first_db: float
    gain_db: float
    seconds: float = 1.0
    latency_ms: float = 0.1
    quickening: float = 1.0  # each trial's latency over the last one's
    done: list = field(default_factory=list)
    family = SimpleNamespace(iterative=False)

    def cards(self):
        return self.done

    def waiting(self):
        return False

    def exhausted(self):
        return False


def turns(*studies, trials=100, **options):
    plan, counts = Plan(studies, SweepOptions(trials=trials, **options), 1, None, 0), Counter()
    while turn := plan.next():
        study = turn.study
        score = study.first_db - study.gain_db * len(study.done)
        latency_ms = study.latency_ms * study.quickening ** len(study.done)
        study.done.append(SimpleNamespace(validation_nmse_db=score, latency_ms=latency_ms))
        plan.record(study, study.seconds, failed=False)
        counts[study] += 1
    return [counts[study] for study in studies]


def test_families_that_gain_share_the_time_by_rank():
    assert turns(Scripted(-20, 0.1), Scripted(-10, 0.1)) == [80, 20]


def test_a_quick_family_that_gains_nothing_does_not_fill_the_sweep():
    slow, quick = turns(Scripted(-20, 0.1, seconds=30), Scripted(-10, 0))
    assert quick < slow / 2


def test_a_family_just_past_the_latency_limit_keeps_its_rank_and_one_far_past_loses_it():
    for latency_ms, leads in ((1.2, True), (3, False)):
        accurate = Scripted(-20, 0.1, latency_ms=latency_ms)
        first, second = turns(accurate, Scripted(-10, 0.1), max_latency_ms=1)
        assert (first > second) == leads


def test_a_slow_leader_gets_the_trials_to_become_quick_enough_if_it_is_within_reach():
    for latency_ms, reaches in ((2.4, True), (10, False)):
        leader = Scripted(-20, 0, seconds=18, latency_ms=latency_ms, quickening=0.9)
        baselines = [Scripted(first_db, 0, seconds=3) for first_db in (-17, -16, -15)]
        count, *_ = turns(leader, *baselines, trials=30, max_latency_ms=1)
        assert (leader.done[-1].latency_ms < 1.5) == reaches
        assert reaches or count <= 2
