import pytest

from chanlab.errors import InputError
from chanlab.estimators import find_family
from chanlab.estimators.space import Choice, FloatRange, IntRange
from chanlab.pipelines.runner.runner import Resources
from chanlab.pipelines.sweep.reach import within_reach
from chanlab.pipelines.sweep.spaces import choose_spaces
from chanlab.platform.trials import Space
from chanlab.radio import load_scenario

SPACE = """
graphnet:
  width: [32, 64]
  neighbours: {min: 8, max: 12}
  weight_decay: {min: 1e-4, max: 0.1, log: true}
  front_end: lmmse
"""


def space(tmp_path, text, *settings):
    (tmp_path / "space.yaml").write_text(text)
    families = [find_family("graphnet")]
    spaces = choose_spaces(load_scenario("demo"), families, settings, str(tmp_path / "space.yaml"))
    return spaces["graphnet"]


def test_a_file_changes_ranges_and_set_fixes_settings(tmp_path):
    found = space(tmp_path, SPACE, "graphnet.learning_rate=1e-3", "graphnet.front_end=ls")
    assert found.ranges == {
        "width": Choice((32, 64)),
        "neighbours": IntRange(8, 12),
        "weight_decay": FloatRange(1e-4, 0.1, log=True),
    }
    expected = {"width": 32, "neighbours": 8, "learning_rate": 1e-3, "front_end": "ls"}
    assert expected.items() <= found.first_guess.items()


@pytest.mark.parametrize(
    ("text", "settings", "said"),
    [
        (SPACE, ["graphnet.widht=4"], "its settings are .*neighbours"),
        (SPACE, ["width=4"], "FAMILY.KEY=VALUE"),
        (SPACE, ["vit.width=4"], "not in this sweep"),
        ("width: [4]", [], "under each family's name"),
        ("graphnet: {width: []}", [], "empty"),
        ("graphnet: {width: [0, 4]}", [], "width"),
        ("graphnet: {width: {min: 8, max: 4}}", [], "min above its max"),
        ("graphnet: {width: {low: 4, high: 8}}", [], "the range of graphnet.width"),
        ("graphnet: {weight_decay: {min: 0, max: 1, log: true}}", [], "above 0"),
    ],
)
def test_a_bad_space_is_refused_with_its_cause(tmp_path, text, settings, said):
    with pytest.raises(InputError, match=said):
        space(tmp_path, text, *settings)


def test_more_time_or_a_gpu_bring_the_papers_size_within_reach():
    scenario = load_scenario("demo")
    family = find_family("pfm")
    own = Space.of(family, scenario)
    paper = own.fitted(family.paper)

    def reaches(settings, seconds, gpus=0):
        return within_reach(family, scenario, own, seconds, Resources(1, gpus))(settings)

    assert reaches(own.first_guess, 1)
    assert not reaches(paper, 600)
    assert reaches(paper, 24 * 3600)
    assert reaches(paper, 1800, gpus=1)
