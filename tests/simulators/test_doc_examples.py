import re
from pathlib import Path

import pytest

from chanlab.radio import load_scenario
from chanlab.radio.plain_yaml import read_yaml
from chanlab.radio.scenario_file import load_impairments, parse_scenario

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", ["scenarios.md", "limit.md", "impairments.md", "dmrs.md"])
def test_the_first_python_example_runs(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks(page, "python")[0], {})
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed


def test_the_yaml_examples_are_valid():
    demo = load_scenario("demo").model_dump()
    examples = [demo | read_yaml(block.encode()) for block in blocks("scenarios.md", "yaml")]
    names = [parse_scenario(example).channel.profile_names for example in examples]
    assert names[:2] == [["TDL-A", "TDL-C"], ["echo", "direct"]]


def test_the_impairments_shown_are_those_of_the_preset():
    (shown,) = blocks("impairments.md", "yaml")
    assert load_impairments(shown) == load_scenario("field-51rb").impairments
