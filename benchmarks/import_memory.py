"""Private memory of importing and training on a dataset, and on ten times as much.

    python benchmarks/import_memory.py [--megabytes 200] [--kind h5|npy]

Private memory is what the system cannot take back without swapping: anonymous pages (RssAnon, so
Linux only). Pages of mapped files do not count. Each job runs in a process of its own.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from chanlab.estimators.contract import multipath_channels
from chanlab.radio import load_scenario

AXES = "sample,slot,antenna,symbol,subcarrier"
IMPORT = "from chanlab.cli import main; main()"
# What a sweep's trial does, without the cluster around it.
TRAIN = """
import sys
from chanlab.estimators import Budget, find_family
from chanlab.platform.datasets import Datasets
from chanlab.platform.workspace import Workspace
from chanlab.radio import measure

datasets = Datasets(Workspace())
version = datasets.find("large")
train, validation = (datasets.open(version).split(version.scenario, name) for name in
                     ("train", "validation"))
model = find_family(sys.argv[1])(version.scenario)
model.fit(train, validation, Budget(steps=50))
measure(model.estimate, validation, [10])
"""


def write(path: Path, megabytes: int) -> None:
    scenario, piece = load_scenario("demo"), 200
    count = round(megabytes * 1e6 / 8 / np.prod(scenario.trajectory_shape) / piece) * piece
    shape = (count, *scenario.trajectory_shape)
    if path.suffix == ".npy":
        array = np.lib.format.open_memmap(path, "w+", np.complex64, shape)
    else:
        array = h5py.File(path, "w").create_dataset("H", shape, np.complex64)
    for start in range(0, count, piece):
        array[start : start + piece] = multipath_channels(scenario, piece, seed=start)


def peak(home: Path, code: str, *arguments: str) -> tuple[float, float]:
    """The most private memory in MB, sampled every 5 ms, and the seconds taken."""
    started, most = time.monotonic(), 0
    job = subprocess.Popen(
        [sys.executable, "-c", code, *arguments],
        env=os.environ | {"CHANLAB_HOME": str(home)},
        stdout=subprocess.DEVNULL,
    )
    while job.poll() is None:
        if found := re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{job.pid}/status").read_text()):
            most = max(most, int(found[1]))
        time.sleep(0.005)
    if job.returncode:
        sys.exit(job.returncode)
    return most * 1024 / 1e6, time.monotonic() - started


def run(megabytes: int, kind: str) -> dict[str, tuple[float, float]]:
    with tempfile.TemporaryDirectory() as folder:
        path, home = Path(folder, f"channels.{kind}"), Path(folder, "home")
        write(path, megabytes)
        options = ("--name", "large", "--axes", AXES, "--scs-khz", "30")
        results = {"import": peak(home, IMPORT, "data", "import", str(path), *options)}
        return results | {family: peak(home, TRAIN, family) for family in ("lmmse", "cnn")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--megabytes", type=int, default=200, help="the smaller size")
    parser.add_argument("--kind", choices=("h5", "npy"), default="h5")
    options = parser.parse_args()
    small, large = (run(size * options.megabytes, options.kind) for size in (1, 10))
    for job, (memory, seconds) in small.items():
        more_memory, more_seconds = large[job]
        print(
            f"{job:<8}{memory:6.0f} MB {seconds:5.1f} s   x10:{more_memory:6.0f} MB "
            f"{more_seconds:5.1f} s   memory ratio {more_memory / memory:.2f}"
        )


if __name__ == "__main__":
    main()
