"""Fill the workspace as a user would, and write down what it holds."""

import re
import sys
from contextlib import suppress
from functools import partialmethod
from pathlib import Path
from unittest.mock import patch

import numpy as np

from chanlab.estimators import Budget
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.cluster import connect
from chanlab.platform.workspace import Workspace
from tests.promises.programs.common import assert_imported_from, command, command_json, write_json
from tests.promises.programs.read import read_workspace

SCENARIO_FILES = {
    "otfs.yaml": """
waveform: block
grid: {modulation: otfs, rows: 16, columns: 16, scs_khz: 15, cyclic_prefix: 3}
pilots: {rows: 8, guard_rows: 3}
channel: {model: jakes, tap_powers_db: [0, -3, -6], speed_kmh: [125, 500], carrier_ghz: 4}
snr_db: [10, 20]
trajectories: 40
""",
    "cell.yaml": """
grid: {subcarriers: 36, symbols: 1, train_rb: [2], test_rb: [2, 3]}
antennas: {polarisations: 2, columns: 2, rows: 1}
pilots: {symbols: 0, period: 1, offsets: 0}
channel: {model: uma, carrier_ghz: 2.6, speed_kmh: 3}
snr_db: [0, 10]
trajectories: 20
""",
}
_IMPORT = "data import --var h --axes sample,symbol,subcarrier"
# The command that makes the latest version of each dataset.
DATASETS = {
    "demo": "data generate demo --trajectories 40",
    "otfs": "data generate otfs.yaml",
    "cell": "data generate cell.yaml",
    "imported": f"{_IMPORT} all.npz --name imported --snr-db 0,20 --unused 0",
    "recorded": f"{_IMPORT} all.npz --name recorded --received y --sent x",
}
# This sweep is interrupted while its last trial but one runs.
CUT_SHORT = {"scenario": "imported", "family": "lmmse", "trials": 6}


def few_steps():
    """Sweeps train for a few steps. A time limit would give other models in every run."""
    return patch.object(Budget, "__init__", partialmethod(Budget.__init__, steps=10))


def write_inputs(release):
    for name, text in SCENARIO_FILES.items():
        Path(name).write_text(text, encoding="utf-8")
    page = (release / "docs" / "own-family.md").read_text("utf-8")
    own_family = re.findall("```python\n(.*?)```", page, re.DOTALL)[0]
    Path("smoother.py").write_text(own_family, encoding="utf-8")

    # Three paths, [sample, symbol, subcarrier], and pilots received through them at 10 dB.
    rng = np.random.default_rng(0)
    gains = rng.normal(size=(50, 3, 2)) @ [1, 1j]
    in_time = np.exp(2j * np.pi * rng.normal(0, 0.002, (50, 3, 1)) * np.arange(14))
    in_frequency = np.exp(-2j * np.pi * rng.uniform(0, 0.015, (50, 3, 1)) * np.arange(24))
    h = np.einsum("np,npl,npk->nlk", gains, in_time, in_frequency)
    h /= np.sqrt(np.mean(np.abs(h) ** 2, axis=(1, 2), keepdims=True))
    x = np.zeros(h.shape, complex)
    x[:, [3, 10], ::2] = 1j ** rng.integers(4, size=(50, 2, 12))
    y = h * x + rng.normal(0, 0.05**0.5, (*h.shape, 2)) @ [1, 1j]
    np.savez("all.npz", h=h, x=x, y=y)
    np.savez("first.npz", h=h[:30])


def make_datasets():
    command(*DATASETS["imported"].replace("all.npz", "first.npz").split())
    for line in DATASETS.values():
        command(*line.split())
    Path("remote").mkdir()
    command("data", "push", "recorded", "--remote", Path("remote").resolve())


def make_models(workspace):
    command("sweep", "demo", "--trials", 1)
    command("sweep", "demo", "--families", "smoother:Smoother", "--trials", 1)
    command("sweep", "otfs", "--trials", 3)
    command("sweep", "recorded", "--families", "bayes", "--trials", 1)
    command("sweep", "imported@1", "--families", "lmmse", "--trials", 1)

    rows = command_json("leaderboard", "otfs")
    other = next(row for row in rows if not row["champion"])
    command("promote", "otfs", other["version"], "--reason", "it fits the DSP")

    def interrupt(status, progress):
        if status.startswith(f"{CUT_SHORT['trials'] - 2} trials done"):
            raise KeyboardInterrupt

    options = SweepOptions((CUT_SHORT["family"],), trials=CUT_SHORT["trials"])
    with suppress(KeyboardInterrupt):
        sweep(workspace, CUT_SHORT["scenario"], options, interrupt)


def main(release):
    workspace = Workspace()
    write_inputs(release)
    # One worker gives the trials a fixed order, and is the one whose imports are checked.
    with connect(workspace, workers=1) as cluster, few_steps():
        make_datasets()
        make_models(workspace)
        cluster.submit(assert_imported_from, release).result()
    facts, arrays = read_workspace(workspace)
    facts["families"] = [row["name"] for row in command_json("families")]
    assert_imported_from(release)
    np.savez("arrays.npz", **arrays)
    write_json("store.json", facts)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
