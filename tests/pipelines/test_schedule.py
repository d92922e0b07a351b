"""The real search and real studies, with scripted families and a clock that jumps."""

from collections import Counter, defaultdict
from math import log10
from types import SimpleNamespace
from unittest.mock import Mock

import optuna
import pytest

from chanlab.estimators import FloatRange, Hyperparameters
from chanlab.estimators.families.ls import LeastSquares
from chanlab.pipelines.runner.runner import Resources, Result
from chanlab.pipelines.sweep import SweepOptions
from chanlab.pipelines.sweep.halving import rung_seconds
from chanlab.pipelines.sweep.schedule import Schedule
from chanlab.pipelines.sweep.search import Search
from chanlab.pipelines.sweep.timetable import Timetable
from chanlab.pipelines.sweep.turns import Workers
from chanlab.pipelines.timing import Latency
from chanlab.platform.cards import Card
from chanlab.platform.studies import Study
from chanlab.radio import load_scenario
from tests.cards import model

DATASET = SimpleNamespace(
    name="demo", version=1, reference="demo@1", scenario=load_scenario("demo")
)


class Scripted(LeastSquares):
    """Its best `size` is 0.8. A network gains 1 dB from ten times the training."""

    best_db = -20.0
    slope_db = 4.0
    fit_seconds = 2.0  # if it is no network
    steps_a_second = 100

    class Settings(Hyperparameters):
        size: float = 0.2

    @classmethod
    def search_space(cls, scenario):
        return {"size": FloatRange(0.0, 1.0)}

    @staticmethod
    def fails(size):
        return False

    @classmethod
    def score_db(cls, size, seconds):
        return cls.best_db + cls.slope_db * abs(size - 0.8) - cls.iterative * log10(seconds)


def scripted(name, **fields):
    return type(name, (Scripted,), {"name": name, "__module__": __name__} | fields)


def network(name, **fields):
    return scripted(name, iterative=True, **fields)


class Simulation:
    """Stands in for the runner and the clock. A model's latency in ms is its size."""

    def __init__(self, *families):
        self.families = families
        self.storage = optuna.storages.InMemoryStorage()
        self.records = Mock()
        self.records.start = lambda name, params: name
        self.records.tracker.has_files.return_value = False
        self.running = {}
        self.trained = defaultdict(float)  # seconds, by run

    def sweep(self, seconds, workers=2, gpus=None, **options):
        self.now = 0.0
        self.spent = Counter()
        self.most_networks = 0
        self.records.parent_id = f"sweep {len(self.trained)}"
        options = SweepOptions(seconds=seconds, **options)
        limit = options.latency_limit
        self.studies = [Study(self.storage, DATASET, f, 0, limit=limit) for f in self.families]
        room = Workers(workers, gpus or workers, gpus or workers)
        timetable = Timetable(seconds, lambda: self.now)
        sweep_id = self.records.parent_id
        schedule = Schedule(self.studies, options, lambda: room, sweep_id, timetable, 5000)
        search = Search(schedule, self, 0, lambda message: None)
        search.run(lambda doing, done: None)
        for study in self.studies:
            search.stop_the_rest(study)
        return self

    def start(self, run_id, job, saved):
        seconds = job.family.fit_seconds
        if job.family.iterative:
            # With no stored state, a final run is told only the seconds that it adds.
            earlier = 0 if job.scoring_seconds else self.trained[run_id]
            seconds = max((job.budget.seconds or 0) - earlier, 0)
        self.trained[run_id] += seconds
        self.spent[job.family.name] += seconds
        self.running[run_id] = (self.now + seconds + 0.3, seconds + 0.3, job)
        networks = sum(job.family.iterative for _, _, job in self.running.values())
        self.most_networks = max(self.most_networks, networks)

    def is_pending(self, run_id):
        return False

    def wait(self):
        run_id = min(self.running, key=lambda run_id: self.running[run_id][0])
        self.now, seconds, job = self.running.pop(run_id)
        size = job.settings["size"]
        if job.family.fails(size):
            return Result(run_id, seconds, error="it diverged")
        score_db = job.family.score_db(size, self.trained[run_id])
        outcome = Mock(sample_nmse_db=score_db, scoring_seconds=0.3, latency=Latency(size, size))
        card = None
        if job.scoring_seconds:
            fields = model(0, score_db, size, settings=job.settings, run_id=run_id).model_dump()
            card = Card(**fields)
        steps = round(job.family.steps_a_second * self.trained[run_id])
        return Result(run_id, seconds, outcome, card, steps=steps)

    def longest(self, index=0):
        trials = [t for t in self.studies[index].trials if t.sweep_id == self.records.parent_id]
        return max(trials, key=lambda trial: self.trained[trial.run_id])


def test_many_short_trials_and_a_long_run_for_the_best():
    run = Simulation(network("net")).sweep(240)
    trials = run.studies[0].trials
    reached = Counter(rung for trial in trials for rung in range(len(trial.rungs) - trial.in_final))
    assert reached[0] >= 30
    assert reached[0] > 2 * reached[1] > 2 * reached[2] > 0
    assert run.trained[run.longest().run_id] > 0.55 * 240
    assert run.longest().settings["size"] == pytest.approx(0.8, abs=0.05)
    assert run.now == pytest.approx(240, rel=0.01)


@pytest.mark.parametrize(
    ("steps_a_second", "slope_db", "size"), [(100, 1, 0.8), (2, 1, 0.2), (2, 4, 0.8)]
)
def test_a_small_lead_after_a_few_steps_leaves_the_final_run_to_the_first_guess(
    steps_a_second, slope_db, size
):
    family = network("net", steps_a_second=steps_a_second, slope_db=slope_db)
    run = Simulation(family).sweep(240, workers=1)
    assert run.longest().settings["size"] == pytest.approx(size, abs=0.1)


def test_more_time_or_more_workers_mean_more_trials():
    def trials(seconds, workers):
        return len(Simulation(network("net")).sweep(seconds, workers).studies[0].trials)

    assert min(trials(200, 1), trials(100, 2)) >= 1.6 * trials(100, 1)


def test_a_trial_whose_run_was_deleted_is_not_continued():
    run = Simulation(network("net"))
    run.records.tracker.is_kept = lambda run_id: run_id != "net 0"
    run.sweep(100)
    assert run.trained["net 0"] == run.studies[0].trials[0].rungs[0].seconds
    assert "net 0" not in [trial.run_id for trial in run.studies[0].trials]
    assert run.studies[0].cards()


def test_a_long_sweep_has_longer_rungs_and_more_of_them():
    short = rung_seconds(100, 2, 5000, None)
    long = rung_seconds(20_000, 8, 5000, None)
    assert long[0] > 10 * short[0]
    assert len(long) > len(short)


def test_a_family_with_nothing_to_gain_gets_no_more_time():
    families = [
        scripted("far-behind", best_db=-10),
        scripted("flat", best_db=-22, slope_db=0),
        network("leader"),
        network("second", best_db=-18),
        network("third", best_db=-10),
    ]
    run = Simulation(*families).sweep(240)
    counts = [len(study.trials) for study in run.studies]
    assert counts[0] == counts[4] == 1
    assert counts[1] <= 10
    assert run.spent["third"] < 5
    assert all(study.cards() for study in run.studies)


def test_a_fit_that_beats_the_networks_keeps_a_worker_beside_the_final_run():
    slow = scripted("slow", best_db=-30, fit_seconds=20)
    run = Simulation(slow, network("a"), network("b")).sweep(240)
    assert run.spent["slow"] >= 160
    assert max(run.spent["a"], run.spent["b"]) > 0.55 * 240
    assert all(study.cards() for study in run.studies)
    assert run.now < 1.02 * 240


def test_a_failed_first_guess_is_not_the_end_of_a_family_and_three_failures_are():
    unlucky = network("unlucky", fails=lambda size: size == 0.2)
    broken = network("broken", fails=lambda size: True)
    run = Simulation(unlucky, broken).sweep(100)
    assert run.studies[0].cards()
    assert len(run.studies[1].trials) == 3


def test_only_networks_hold_a_gpu():
    linear = scripted("linear")
    assert Resources(2, 1).of(linear) == Resources(2, 0)
    assert Resources(2, 1).of(network("net")).device == "cuda"
    run = Simulation(linear, network("a"), network("b")).sweep(60, workers=4, gpus=1)
    assert run.most_networks == 1


def test_a_latency_limit_that_is_added_or_dropped_steers_the_next_sweep():
    run = Simulation(network("net")).sweep(120)
    run.sweep(120, max_latency_ms=0.4)
    sizes = [t.settings["size"] for t in run.studies[0].trials if t.in_final][-2:]
    assert all(size <= 0.5 for size in sizes)

    run = Simulation(network("net")).sweep(120, max_latency_ms=0.4)
    assert run.longest().settings["size"] <= 0.5
    run.sweep(120)
    assert any(t.in_final and abs(t.settings["size"] - 0.8) < 0.1 for t in run.studies[0].trials)


def test_a_slow_leader_gets_trials_to_become_quick_enough_only_if_it_is_within_reach():
    quick = network("net", first_guess=classmethod(lambda cls, scenario: {"size": 0.0}))
    for max_latency_ms, within_reach in ((0.1, True), (0.01, False)):
        run = Simulation(scripted("fit", best_db=-30), quick)
        run.sweep(60, max_latency_ms=max_latency_ms)
        assert (len(run.studies[0].trials) > 1) == within_reach
