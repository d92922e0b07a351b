"""Whatever a program could name in a release is still there, and is called in the same way."""

import json

import pytest

from tests.promises.compare import assert_none, differences
from tests.promises.programs.interface import describe_interface


@pytest.fixture(scope="module")
def released(release, tmp_path_factory):
    return release.run("interface", tmp_path_factory.mktemp("interface"))


@pytest.fixture(scope="module")
def current(released):
    described = describe_interface(released["names"], released["signatures"])
    return json.loads(json.dumps(described))


@pytest.mark.parametrize(
    "part",
    [
        "names",
        "signatures",
        "commands",
        "routes",
        "variables",
        "presets",
        "scenario_keys",
        "family_settings",
    ],
)
def test_nothing_is_lost_changed_or_newly_required(released, current, part):
    assert released[part]
    assert_none(differences(released[part], current[part]))


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ({"required": [], "seed": {"default": 0}, "more": {}}, []),
        ({"required": ["count"]}, ["/seed is gone"]),
        ({"required": ["count"], "seed": {"default": 1}}, ["/seed/default was 0 and is 1"]),
        ({"required": ["count", "more"], "seed": {"default": 0}}, [" now requires more"]),
    ],
)
def test_only_additions_pass(new, expected):
    old = {"required": ["count"], "seed": {"default": 0}}
    assert list(differences(old, new)) == expected
