"""Capturing requests, and the dataset that is made of them."""

import os
import shutil
import subprocess
import threading
from pathlib import Path

import httpx
import numpy as np
import pytest

from chanlab.api.bodies import write_npy
from chanlab.api.server import run_api
from chanlab.errors import InputError, NotFoundError
from chanlab.pipelines.capture import capture_dataset
from chanlab.platform.datasets import Datasets
from chanlab.platform.services import free_port
from chanlab.platform.spool import Spool
from chanlab.platform.workspace import Workspace
from chanlab.radio import Observation, load_scenario
from chanlab.radio.arrays import white_noise
from tests.machine import CHANLAB, eventually, started

DEMO = load_scenario("demo")


def pilots(count, layout=None, slots=1, seed=0):
    """Three paths in noise of variance 0.1."""
    layout = layout or DEMO.layout()
    rng = np.random.default_rng(seed)
    steering = np.exp(-2j * np.pi * rng.uniform(0, 0.03, (count, 3, 1)) * layout.pilot_index[0])
    channels = (white_noise(rng, (count, 2, 3)) @ steering)[:, None, :, None]
    shape = (count, slots, 2, 2, layout.pilot_index.shape[1])
    return (channels + 0.1**0.5 * white_noise(rng, shape)).astype(np.complex64)


def kept(workspace, scratch, scenario="tiny"):
    return [record.read() for record in Spool(workspace).snapshot(scenario, scratch)]


def serve(workspace, bodies):
    """Posts each, and returns the lines of the metrics that count captures."""
    with (
        run_api(workspace, "127.0.0.1", 0) as server,
        httpx.Client(base_url=server.url, trust_env=False) as client,
    ):
        for body in bodies:
            client.post("/estimate?scenario=tiny", content=write_npy(body)).raise_for_status()
        if workspace.capture_share:
            return eventually(lambda: counted(client.get("/metrics").text))
    return None


def counted(metrics):
    return [line for line in metrics.splitlines() if line.startswith("chanlab_captured_requests_t")]


def test_nothing_is_kept_by_default_and_about_the_share_otherwise(swept, tmp_path):
    bodies = pilots(120, DEMO.layout(24))[:, None]
    serve(Workspace(home=swept.home, capture_dir=tmp_path / "none"), bodies[:3])
    assert not (tmp_path / "none").exists()
    workspace = Workspace(home=swept.home, capture_dir=tmp_path / "half", capture_share=0.5)
    serve(workspace, bodies)
    assert 25 < sum(len(values) for values, _ in kept(workspace, tmp_path)) < 95


def test_a_full_disk_fails_no_request(swept, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(Spool, "_new_file", lambda *_: Path("/dev/full"))
    workspace = Workspace(home=swept.home, capture_dir=tmp_path, capture_share=1)
    (line,) = serve(workspace, pilots(20, DEMO.layout(24))[:, None])
    assert 'outcome="dropped"' in line
    assert caplog.text.count("No space left on device") == 1


def test_a_stalled_disk_holds_up_no_request(swept, tmp_path, monkeypatch):
    workspace = Workspace(home=swept.home, capture_dir=tmp_path, capture_share=1)
    stalled, released = threading.Event(), threading.Event()
    monkeypatch.setattr(Spool, "append", lambda *_: (stalled.set(), released.wait(60)))
    body = write_npy(pilots(1, DEMO.layout(24)))
    with run_api(workspace, "127.0.0.1", 0) as server:
        url = f"{server.url}/estimate?scenario=tiny"
        httpx.post(url, content=body, trust_env=False).raise_for_status()
        assert stalled.wait(60)
        httpx.post(url, content=body, trust_env=False, timeout=30).raise_for_status()
        released.set()


def test_workers_keep_each_request_once(swept, tmp_path):
    port = free_port()
    settings = {"CHANLAB_HOME": str(swept.home), "CHANLAB_CAPTURE_DIR": str(tmp_path / "kept")}
    command = [*CHANLAB, "serve", f"--port={port}", "--workers=2", "--capture=1"]
    values = pilots(40, DEMO.layout(24))
    with (
        started(command, env=os.environ | settings, stdout=subprocess.PIPE) as server,
        httpx.Client(headers={"Connection": "close"}, trust_env=False, timeout=300) as client,
    ):
        server.stdout.readline()
        url = f"http://127.0.0.1:{port}/estimate?scenario=tiny&noise_var=0.1"

        def first_reply():
            try:
                return client.get(f"http://127.0.0.1:{port}/ready")
            except httpx.ConnectError:
                return None

        eventually(first_reply)
        for each in values:
            client.post(url, content=write_npy(each[None])).raise_for_status()
    found = kept(Workspace(home=swept.home, capture_dir=tmp_path / "kept"), tmp_path)
    assert sorted(row.tobytes() for rows, _ in found for row in rows) == sorted(map(bytes, values))
    assert {variance for _, variances in found for variance in variances} == {0.1}


def test_the_oldest_of_the_busiest_scenario_make_room(tmp_path):
    workspace = Workspace(home=tmp_path, capture_mb=1)
    writers = [Spool(workspace), Spool(workspace)]
    writers[0].append("quiet", [Observation(pilots(1), DEMO.layout())])
    for turn in range(120):
        values = pilots(40, seed=turn)
        writers[turn % 2].append("busy", [Observation(values, DEMO.layout())])
        assert sum(path.stat().st_size for path in tmp_path.glob("captures/*/*")) <= 10**6
    assert len(kept(workspace, tmp_path, "quiet")) == 1
    busy = kept(workspace, tmp_path, "busy")
    assert 40 < len(busy) < 50
    assert np.array_equal(busy[-1][0], values)


def test_a_record_that_a_kill_cut_short_loses_no_other(workspace, tmp_path):
    spool = Spool(workspace)
    workspace.folder()
    for seed in range(3):
        spool.append("demo", [Observation(pilots(2, seed=seed), DEMO.layout())])
    (path,) = spool.folder.glob("demo/*")
    whole = path.read_bytes()
    for size in (len(whole) - 1, 2 * len(whole) // 3 + 30):
        path.write_bytes(whole[:size])
        assert len(kept(workspace, tmp_path, "demo")) == 2


def test_the_commonest_layout_becomes_a_version_that_competes_where_it_was_served(
    workspace, chanlab
):
    workspace.folder()
    spool, layout, values = Spool(workspace), DEMO.layout(), pilots(60, slots=2)
    spool.append("demo", [Observation(values[:20], layout, 0.1), Observation(values[20:], layout)])
    spool.append("demo", [Observation(pilots(3, slots=1), layout)])
    narrow = DEMO.layout(24).with_precoder_groups(1)
    spool.append("demo", [Observation(pilots(30, narrow), narrow, 0.1)])

    code, _, messages = chanlab("data", "capture", "demo", "--name", "live", "--last", "1h")
    assert code == 0
    assert "30 of 93 samples are left out" in " ".join(messages.split())
    datasets = Datasets(workspace)
    version = datasets.find("live")
    assert (version.competes_in, version.scenario.has_truth) == ("demo", False)
    assert version.scenario.layout() == layout
    stored = datasets.open(version)
    assert np.array_equal(layout.at_pilots(stored[np.arange(60)]), values)
    capture = stored.split(version.scenario, "train").capture
    assert capture.estimated.tolist() == [False] * 20 + [True] * 40
    assert capture.noise_var.mean() == pytest.approx(0.1, rel=0.1)
    assert capture_dataset(workspace, "demo", "live", layout_rank=1).scenario.layout() == narrow


def test_a_request_keeps_its_split_when_older_ones_are_gone(workspace):
    workspace.folder()
    values, splits = pilots(80), []
    for first in (0, 13):
        shutil.rmtree(Spool(workspace).folder, ignore_errors=True)
        Spool(workspace).append("demo", [Observation(values[first:], DEMO.layout(), 0.1)])
        splits.append(Datasets(workspace).open(capture_dataset(workspace, "demo", "demo")).splits)
    assert np.array_equal(splits[0][13:], splits[1])
    assert set(splits[1]) == {0, 1, 2}


def test_refusals_name_the_cause(workspace):
    with pytest.raises(NotFoundError, match="serve --capture"):
        capture_dataset(workspace, "demo", "live")
    with pytest.raises(InputError, match="already means data of siso-51rb"):
        capture_dataset(workspace, "demo", "siso-51rb")
