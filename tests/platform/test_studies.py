import importlib
import shutil
import sys
from types import SimpleNamespace

import optuna
import pytest

from chanlab.estimators import find_family
from chanlab.estimators.space import Choice, FloatRange
from chanlab.platform import fingerprint
from chanlab.platform.cards import Card, LatencyLimit
from chanlab.platform.studies import Study
from chanlab.platform.trials import Space
from chanlab.radio import load_scenario
from tests.cards import model
from tests.tiny import Shrunk

DATASET = SimpleNamespace(
    name="demo", version=1, reference="demo@1", scenario=load_scenario("demo")
)
OWN_FAMILY = """
from tests.tiny import Shrunk

class Own(Shrunk):
    name = "own"
    learns = {learns}  # {comment}
"""


@pytest.fixture
def storage():
    return optuna.storages.InMemoryStorage()


def run(study, gains):
    """A higher gain is better, and slower: its latency in ms is the gain."""
    for gain in gains:
        trial = study.ask("sweep", study.space.first_guess | {"gain": gain})
        trial.card = Card(**model(0, -gain, gain, settings=trial.settings).model_dump())
        trial.latency_ms = gain
        trial.state = "complete"
        study.tell(trial)


def with_gains(storage, gains):
    first_guess = Space.of(Shrunk, DATASET.scenario).first_guess | {"gain": 0.2}
    return Study(storage, DATASET, Shrunk, 0, space=Space({"gain": gains}, first_guess))


def test_a_changed_space_starts_a_study_with_the_settings_that_still_fit(storage):
    run(with_gains(storage, Choice((0.2, 0.5, 0.9))), [0.2, 0.5, 0.9])

    changed = with_gains(storage, Choice((0.2, 0.5, 0.7)))
    assert not changed.trials
    assert [settings["gain"] for settings in changed.seeds()] == [0.2, 0.5]
    assert changed.ask("sweep").settings["gain"] in (0.2, 0.5, 0.7)
    assert with_gains(storage, FloatRange(0.1, 0.3)).ask("sweep").settings["gain"] <= 0.3

    assert len(with_gains(storage, Choice((0.2, 0.5, 0.9))).trials) == 3
    names = optuna.get_all_study_names(storage)
    assert names == ["demo@1/shrunk", "demo@1/shrunk/2", "demo@1/shrunk/3"]


def test_changed_code_starts_a_study_and_a_changed_comment_does_not(storage, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def study(**parts):
        (tmp_path / "own_family.py").write_text(OWN_FAMILY.format(**parts))
        monkeypatch.delitem(sys.modules, "own_family", raising=False)
        return Study(storage, DATASET, importlib.import_module("own_family").Own, 0)

    run(study(learns=False, comment="a"), [0.3])
    assert len(study(learns=False, comment="another").trials) == 1
    repaired = study(learns=True, comment="another")
    assert not repaired.trials
    assert not repaired.cards()
    assert [settings["gain"] for settings in repaired.seeds()] == [0.9, 0.3]


def test_the_c_kernel_is_code_of_the_families_that_run_in_it(tmp_path, monkeypatch):
    kernel = shutil.copytree(fingerprint.KERNEL_FOLDER, tmp_path / "kernel")
    monkeypatch.setattr(fingerprint, "KERNEL_FOLDER", kernel)
    header = next(kernel.rglob("*.h"))

    def digests_after(text):
        header.write_text(header.read_text() + text)
        return [fingerprint.code_digest(find_family(name)) for name in ("fir", "ls")]

    fir, ls = digests_after("")
    assert digests_after("\n  /* A comment. */\n") == [fir, ls]
    new_fir, new_ls = digests_after("#define TAPS 3\n")
    assert (new_fir != fir, new_ls) == (True, ls)


def test_a_fresh_study_inherits_nothing_and_is_the_one_that_goes_on(storage):
    run(Study(storage, DATASET, Shrunk, 0), [0.3, 0.4])
    fresh = Study(storage, DATASET, Shrunk, 0, fresh_in="sweep")
    assert (len(fresh.seeds()), fresh.cards()) == (1, [])
    run(fresh, [0.5])
    assert len(Study(storage, DATASET, Shrunk, 0, fresh_in="sweep").trials) == 1
    assert len(Study(storage, DATASET, Shrunk, 0).trials) == 1


def test_the_sampler_sees_todays_latency_limit_on_earlier_trials():
    def next_gains(then, now):
        storage = optuna.storages.InMemoryStorage()
        run(Study(storage, DATASET, Shrunk, 0, limit=then), [n / 20 for n in range(2, 21)])
        studies = [Study(storage, DATASET, Shrunk, seed, limit=now) for seed in range(5)]
        return [study.ask("sweep").settings["gain"] for study in studies]

    free, limited = LatencyLimit(), LatencyLimit(0.4)
    assert next_gains(free, limited) == next_gains(limited, limited)
    assert next_gains(limited, free) == next_gains(free, free)
    assert max(next_gains(free, limited)) < 0.6 < min(next_gains(limited, free))
