"""The soak's checks find what they are there for."""

from dataclasses import replace

import pytest

from benchmarks.soak.checks import (
    Ending,
    StoredTrial,
    lost_trials,
    repeated_trials,
    unclear_endings,
)
from benchmarks.soak.families import Fit

DONE = StoredTrial("fit", 0, "COMPLETE", "gain 1", -3.0, "run", seed=0, completed=100.0)


@pytest.mark.parametrize(
    ("trials", "runs", "deleted", "is_lost"),
    [
        ([DONE], {"run": "FINISHED"}, [], False),
        ([DONE], {}, ["run"], False),
        ([DONE], {}, [], True),
        ([DONE], {"run": "KILLED"}, [], True),
        ([], {}, [], True),
        ([replace(DONE, value=-2.0)], {"run": "FINISHED"}, [], True),
        ([DONE], {"run": "FINISHED", "other": "FINISHED"}, [], True),
    ],
)
def test_a_lost_trial(trials, runs, deleted, is_lost):
    assert bool(lost_trials([DONE], trials, runs, deleted)) == is_lost


def test_a_repeated_trial():
    again = replace(DONE, number=1, run_id="other", seed=1)
    assert not repeated_trials([DONE], [Fit("fit", 0, 99.0, 1)], [])
    assert repeated_trials([DONE], [Fit("fit", 0, 101.0, 1)], [])
    assert repeated_trials([DONE, again], [], [])
    assert not repeated_trials([DONE, again], [], ["run"])


def test_an_unclear_ending():
    clear = [Ending("gc", 0, ""), Ending("gc", 1, "Error: no\n"), Ending("gc", -9, "", killed=True)]
    unclear = [Ending("gc", 0, "Traceback"), Ending("gc", 1, "Error: a\nb"), Ending("gc", -9, "")]
    assert len(unclear_endings(unclear)) == 3
    assert not unclear_endings(clear)
