"""A champion of one measured Wi-Fi link, on packets that it has no reason to expect."""

from dataclasses import replace

import numpy as np

from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.ls import LeastSquares
from chanlab.estimators.impairment_contract import with_impairments
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from chanlab.radio import measure


def test_it_beats_ls_when_moved_and_on_other_channels(samples, chanlab, workspace, cluster):
    chanlab(
        *("data", "import", samples / "wifi" / "ubilocate_5.mat", "--name", "link", "--json"),
        *("--axes", "sample,subcarrier,antenna", "--scs-khz", 312.5, "--cyclic-prefix-ns", 800),
        *("--unused", "0-5,127-129,251-255", "--group-size", 20),
    )
    champion = sweep(workspace, "link", SweepOptions(families=("lmmse",), trials=2))
    model = Registry(workspace).load(champion)
    datasets = Datasets(workspace)
    test = datasets.open(datasets.find("link")).split(model.scenario, "test").take(slice(24))
    others = replace(test, source=multipath_channels(model.scenario, 24), rows=np.arange(24))

    moved = [with_impairments(test, {"timing_offset_ns": ns}) for ns in (-400, 400)]
    for channels in (*moved, others):
        ls = measure(LeastSquares(model.scenario).estimate, channels)
        assert measure(model.estimate, channels).nmse_db < ls.nmse_db - 3
