"""The three guides, run from their own text with smaller budgets."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from chanlab.platform.registry import Registry
from tests.machine import ROOT, require, run

DOCS = ROOT / "docs"
# What makes a guide take minutes, and what stands in for it here.
SMALLER = {
    "--time 3m": "--trials 2 --trial-time 2s",
    "--steps 800": "--steps 20",
    "--blocks 100": "--blocks 4 --snr-db 10",
    "trajectories: 600": "trajectories: 80",
}


def blocks(page, language):
    text = (DOCS / page).read_text("utf-8")
    for full, small in SMALLER.items():
        text = text.replace(full, small)
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.fixture
def follow(cluster, workspace, chanlab, tmp_path, monkeypatch):
    """Runs each command of a guide in an empty folder, and returns what each printed."""
    monkeypatch.chdir(tmp_path)

    def run_line(line):
        program, *arguments = shlex.split(line)
        if program != "chanlab":
            return run([sys.executable if program == "python" else program, *arguments])
        code, output, messages = chanlab(*arguments)
        assert code == 0, f"{line}\n{messages}"
        return output

    return lambda page: [run_line(line) for line in "".join(blocks(page, "sh")).splitlines()]


def save_my_cell():
    Path("my-cell.yaml").write_text(blocks("guides/choose.md", "yaml")[0])


def test_choose_an_estimator(follow, workspace):
    save_my_cell()
    *_, leaderboard, _, link = follow("guides/choose.md")

    scores = {model.family: model.nmse_db for model in Registry(workspace).models("my-cell")}
    assert scores["delaynet"] < scores["fir"] < scores["ls"]
    assert "fir" in leaderboard
    assert "delaynet" in link
    assert "delaynet" in Path("report.html").read_text("utf-8")


def test_learn_from_a_capture(follow, workspace):
    Path("make_capture.py").write_text(blocks("guides/capture.md", "python")[0])
    follow("guides/capture.md")

    assert Registry(workspace).champion("lab").score_kind == "blind"
    script = {}
    exec(Path("make_capture.py").read_text(), script)  # the channel that the capture never held
    truth = script["channel"][:, :, None, :]
    estimate = loadmat("channel.mat")["channel"].reshape(script["ls"].shape)
    noise_var = 0.3**2
    assert np.mean(np.abs(estimate - truth) ** 2) < noise_var / 5


def test_put_it_in_a_receiver(follow):
    require(shutil.which("cc"), "a C compiler")
    save_my_cell()
    Path("example.c").write_text(blocks("receiver.md", "c")[0])
    printed = follow("guides/receiver.md")[-1]

    real, imaginary = map(float, printed.split()[:2])
    assert complex(real, imaginary) == pytest.approx(-0.43 - 0.90j, abs=0.05)
