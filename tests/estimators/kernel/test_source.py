"""The exported C: under the compilers, under the sanitizers, and in the documented example."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from chanlab.errors import InputError
from chanlab.estimators import find_family
from chanlab.estimators.kernel import source
from chanlab.pipelines.export import export_estimator
from chanlab.radio import Observation
from tests.machine import ROOT, require, run

STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Wvla", "-Werror"]


def compiler(name):
    return require(shutil.which(name), name)


@pytest.fixture(scope="module")
def model(shaken):
    return shaken("delaynet", bins=64, stages=2, width=5)


@pytest.fixture(scope="module")
def folder(model, tmp_path_factory):
    compiler("cc")
    folder = tmp_path_factory.mktemp("exported")
    origin = {"run_id": "*/ #error /* ??/\n\\"}
    assert export_estimator(model, folder / "model.c", origin=origin).difference < 3e-3
    return folder


@pytest.fixture
def without_a_compiler(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")


@pytest.mark.parametrize(
    "command",
    ["gcc -std=c11", "clang -std=c11", "g++ -std=c++11 -x c++", "clang++ -std=c++20 -x c++"],
)
def test_it_compiles_without_warnings(folder, command):
    name, *flags = command.split()
    run([compiler(name), *flags, *STRICT, "-fsyntax-only", "model.c"], cwd=folder)


def test_the_documented_example_estimates_a_slot(folder, model):
    """From C++ too, and with the plain code that other processors run."""
    page = (ROOT / "docs" / "receiver.md").read_text()
    (folder / "example.c").write_text(re.search(r"```c\n(.*?)```", page, re.DOTALL)[1])
    plain = ["-std=c11", "-O1", "-DCHANLAB_NO_AVX2", *STRICT, "-c", "model.c"]
    run([compiler("gcc"), *plain], cwd=folder)
    needed = run([compiler("nm"), "model.o"], cwd=folder)
    assert not re.search(r" U (.*alloc|free)$| [bBC] ", needed, re.MULTILINE)

    layout = model.scenario.layout()
    values = np.broadcast_to(np.exp(-0.02j * layout.pilot_index[0]), (1, 1, 4, 2, 306))
    expected = model.uncompiled().estimate(Observation(values, layout, 0.01))
    for name, language in (("gcc", "c"), ("g++", "c++")):
        sources = ["-x", language, "example.c", "-x", "none", "model.o"]
        run([compiler(name), "-Wall", "-Werror", *sources, "-lm", "-o", "example"], cwd=folder)
        real, imaginary, variance = map(
            float, re.findall(r"[-+]?\d\S*\d", run([folder / "example"]))
        )
        assert real + 1j * imaginary == pytest.approx(expected.channel[0, 0, 0, 0, 101], abs=1e-3)
        assert variance == pytest.approx(expected.error_var[0, 0, 0, 0, 101], rel=0.02)


def test_bad_input_gives_a_result_or_an_error_code_under_the_sanitizers(folder):
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    sources = [Path(__file__).with_name("hostile.c"), "model.c"]
    run([compiler("clang"), "-O0", *checks, "-I.", *sources, "-lm", "-o", "hostile"], cwd=folder)
    results, refusals = map(int, run([folder / "hostile", "12"]).split())
    assert results > 100
    assert refusals > 50


def test_a_copy_that_differs_is_not_written(model, tmp_path, monkeypatch):
    compiler("cc")
    listed = source._listed
    monkeypatch.setattr(source, "_listed", lambda values: listed(values).replace("-0.", "0."))
    monkeypatch.setenv("CC", "cc -DCHANLAB_NO_AVX2")
    (tmp_path / "model.c").write_text("kept")
    with pytest.raises(InputError, match="differs from the original"):
        export_estimator(model, tmp_path / "model.c")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]


@pytest.mark.usefixtures("without_a_compiler")
def test_fir_is_exported_over_an_earlier_export(shaken, model, tmp_path):
    for each in (model, shaken("fir")):
        done = export_estimator(each, tmp_path / "my model.c", rb=4)
    assert '"family": "fir"' in Path(done.header).read_text()
    run([compiler("gcc"), "-std=c11", *STRICT, "-fsyntax-only", tmp_path / "my model.c"])


@pytest.mark.usefixtures("without_a_compiler")
@pytest.mark.parametrize(
    ("family", "settings", "name", "message"),
    [
        ("ls", {}, "a.c", "only delaynet and fir"),
        ("fir", {"align": True}, "a.c", "no align"),
        ("fir", {}, 'a".c', "use only letters"),
        ("fir", {}, "own.c", "own.h would be replaced"),
    ],
)
def test_a_refusal_writes_nothing(model, tmp_path, family, settings, name, message):
    (tmp_path / "own.h").write_text("kept")
    with pytest.raises(InputError, match=message):
        export_estimator(find_family(family)(model.scenario, settings), tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]
