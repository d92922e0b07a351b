"""The import paths of earlier releases."""

import pickle
from importlib import import_module

import pytest

from chanlab.estimators import find_family
from chanlab.moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_gives_the_same_module(old):
    assert import_module(old) is import_module(MOVED[old])


def test_a_module_inside_a_moved_package_is_not_run_twice():
    from chanlab.estimators.bayes.family import Bayes

    assert Bayes is find_family("bayes")
    assert Bayes is find_family("chanlab.estimators.bayes.family:Bayes")
    assert pickle.loads(pickle.dumps(Bayes)) is Bayes


def test_a_moved_module_is_imported_from_its_old_package():
    from chanlab.estimators import ls

    assert ls.LeastSquares is find_family("ls")


def test_a_path_that_never_existed_is_not_found():
    with pytest.raises(ModuleNotFoundError, match=r"chanlab\.estimators\.bayes\.nothing"):
        import_module("chanlab.estimators.bayes.nothing")
