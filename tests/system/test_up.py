"""`chanlab up`, a job sent with the line that it prints, and what users then see."""

import ipaddress
import json
import os
import re
import signal
import subprocess
import sys
from types import SimpleNamespace

import httpx
import numpy as np
import psutil
import pytest

from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace
from tests.machine import CHANLAB, ROOT, eventually, run, started

UP = [*CHANLAB, "up", "--port=0", "--mlflow-port=0", "--ray-port=0"]


def banner(process):
    lines = []
    for line in process.stdout:
        lines.append(line)
        if line.startswith("Ctrl-C"):
            return "".join(lines)
    raise AssertionError("chanlab up ended early")


def alive(processes):
    return [p for p in processes if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    folder = tmp_path_factory.mktemp("up")
    # Relative and with a space: the job runs elsewhere, and the line goes through a shell.
    environment = os.environ | {"CHANLAB_HOME": "my workspace"}
    with started(UP, cwd=folder, env=environment, stdout=subprocess.PIPE) as process:
        text = banner(process)
        (line,) = [line for line in text.splitlines() if "ray job submit" in line]
        assert line.endswith("--time 1m")
        output = run(line.removesuffix("1m") + "10s", shell=True, env={"PATH": os.defpath})
        yield SimpleNamespace(
            process=process,
            banner=text,
            output=output,
            registry=Registry(Workspace(home=folder / "my workspace")),
            **dict(re.findall(r"^(\w+): +(\S+)", text, re.MULTILINE)),
        )


def test_the_job_leaves_its_runs_in_mlflow_and_its_champion_at_the_api(up):
    assert "Champion: version" in up.output
    assert f"{up.MLflow}/#/experiments?workflowType=machine_learning" in up.banner
    assert f"The runs in MLflow: {up.MLflow}/#/experiments/" in up.output
    runs = {run.info.run_id: run for run in up.registry.tracker.runs("demo", "trial", "FINISHED")}
    assert {"ls", "lmmse", "graphnet"} <= {run.data.params["family"] for run in runs.values()}
    best = httpx.get(f"{up.API}/models/best?scenario=demo", trust_env=False).json()
    assert runs[best["run_id"]].inputs.dataset_inputs[0].dataset.digest == best["dataset_digest"]
    assert best["nmse_by_snr_db"][best["snr_db"].index(10)] <= -17


def test_the_documented_examples_run(up, tmp_path):
    page = (ROOT / "docs" / "examples.md").read_text().replace("http://127.0.0.1:8000", up.API)
    environment = os.environ | {"CHANLAB_HOME": str(up.registry.tracker.workspace.home)}
    programs = {"python": [sys.executable, "-c"], "sh": ["sh", "-ec"]}
    over_http, curl, plain_mlflow, library = (
        run([*programs[language], code], cwd=tmp_path, env=environment)
        for language, code in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL)
    )
    assert over_http.endswith(plain_mlflow)
    assert json.loads(curl)["latency_ms"] <= 5
    assert np.mean(np.abs(np.load(tmp_path / "channel.npy") - (0.6 + 0.8j)) ** 2) < 0.08 / 5
    assert 0 < float(library.split()[0]) < 4


def test_it_listens_on_loopback_alone_and_ctrl_c_ends_everything(up):
    family = psutil.Process(up.process.pid).children(recursive=True)
    pids = {up.process.pid, *(process.pid for process in family)}
    listeners = [c for c in psutil.net_connections() if c.pid in pids and c.status == "LISTEN"]
    assert len(listeners) > 3
    for listener in listeners:
        address = ipaddress.ip_address(listener.laddr.ip.removeprefix("::ffff:"))
        assert address.is_loopback, psutil.Process(listener.pid).cmdline()

    up.process.send_signal(signal.SIGINT)
    assert up.process.wait(60) == 0
    assert not alive(family)


def test_a_service_ends_when_its_owner_is_killed(tmp_path):
    owner = (
        "import pathlib, time; from chanlab.platform.services import run_service\n"
        "with run_service('x', 0, ['sh', '-c', 'sleep 600 & sleep 600'], {}, pathlib.Path()):\n"
        "    time.sleep(600)"
    )
    with started([CHANLAB[0], "-c", owner], cwd=tmp_path) as process:
        children = psutil.Process(process.pid).children
        eventually(lambda: sum(p.name() == "sleep" for p in children(recursive=True)) == 2)
        family = children(recursive=True)
        process.kill()
    eventually(lambda: not alive(family))
