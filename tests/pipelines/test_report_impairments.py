import numpy as np
import pytest

from chanlab.pipelines.report.facts import gather
from chanlab.pipelines.report.figures import plots
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.registry import Registry
from tests.tiny import tiny_file

IMPAIRMENTS = {
    "timing_offset_ns": {"min": -1000, "max": 1000},
    "frequency_offset_hz": 300,
    "interferer": {"probability": 0.5, "rb": 2, "inr_db": [10, 20]},
}


def test_error_is_plotted_against_each_impairment_that_varies(cluster, workspace, tmp_path):
    path = tiny_file(tmp_path, impairments=IMPAIRMENTS, trajectories=400)
    sweep(workspace, path, SweepOptions(("ls",), trials=1))
    facts = gather(Registry(workspace), "tiny")
    shown = {plot.title: plot.figure.axes[0] for plot in plots(facts)}
    assert [title for title in shown if title.startswith("Error by")] == [
        *("Error by delay spread", "Error by Doppler shift", "Error by timing offset"),
        *("Error by interferer power", "Error by slot"),
    ]
    timing_ns = shown["Error by timing offset"].lines[0].get_xdata()
    quarters = np.sort(facts.distortion.timing_offset_ns).reshape(4, -1)
    assert timing_ns == pytest.approx(np.median(quarters, axis=1))

    axes = shown["Error by interferer power"]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["none", "10", "20"]
    curves = {line.get_label(): np.array(line.get_ydata()) for line in axes.lines}
    # The interferer covers the band, so the error of LS rises with it: by 11 and 101 times.
    assert curves["ls"][1:] - curves["ls"][0] == pytest.approx([10.4, 20], abs=3)
    assert (curves["limit"] < curves["ls"]).all()
