"""The worked example of docs/own-family.md, taken from the page itself."""

import re
import sys
import tomllib
from pathlib import Path

import pytest

from chanlab.errors import NotFoundError
from chanlab.estimators import find_family
from chanlab.estimators.families import installed_families

PAGE = (Path(__file__).parents[2] / "docs" / "own-family.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, flags=re.DOTALL)


@pytest.fixture
def project(tmp_path, monkeypatch):
    for name, code in zip(("smoother.py", "test_smoother.py"), blocks("python"), strict=True):
        (tmp_path / name).write_text(code, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    sys.modules.pop("smoother", None)


def test_it_passes_the_contract(project, capsys):
    assert pytest.main(["-q", str(project / "test_smoother.py")]) == pytest.ExitCode.OK
    assert "skipped" not in capsys.readouterr().out


def test_by_module_path(project):
    path = re.search(r"--families (\S+)", blocks("sh")[0])[1]
    assert find_family(path).name == "smoother"
    with pytest.raises(NotFoundError):
        find_family("smoother")


def test_by_entry_point(project):
    """Installed as pip would leave it."""
    ((group, points),) = tomllib.loads(blocks("toml")[0])["project"]["entry-points"].items()
    info = project / "smoother-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: smoother\nVersion: 1.0\n")
    lines = [f"[{group}]", *(f"{name} = {path}" for name, path in points.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))
    assert "smoother" in installed_families()
    assert find_family("smoother") is find_family("smoother:Smoother")
