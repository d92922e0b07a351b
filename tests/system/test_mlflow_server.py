"""A team's MLflow server, behind a proxy that makes it fail in the ways that servers do."""

import http.client
import json
import re
import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import numpy as np
import pytest

from chanlab.api.bodies import write_npy
from chanlab.api.server import run_api
from chanlab.platform.registry import Registry
from chanlab.platform.services import LOOPBACK, free_port, run_service
from chanlab.platform.tracking import Tracker
from chanlab.platform.workspace import Workspace
from tests.machine import eventually


class Proxy(ThreadingHTTPServer):
    """`fate(method, path)` is "pass", "lose the reply", or "unavailable"."""

    def __init__(self, mlflow_port):
        super().__init__((LOOPBACK, 0), Forwarder)
        self.url = f"http://{LOOPBACK}:{self.server_port}"
        self.mlflow_port = mlflow_port
        self.fate = lambda method, path: "pass"


class Forwarder(BaseHTTPRequestHandler):
    def forward(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fate = self.server.fate(self.command, self.path)
        if fate == "unavailable":  # as MLflow answers while its database restarts
            self.send_error(503)
            return
        mlflow = http.client.HTTPConnection(LOOPBACK, self.server.mlflow_port)
        mlflow.request(self.command, self.path, body, dict(self.headers))
        reply = mlflow.getresponse()
        content = reply.read()
        mlflow.close()
        if fate == "pass":
            self.send_response(reply.status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = forward

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def proxy(swept, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mlflow-server")
    Registry(Workspace(home=folder))  # makes the tables sooner than the server would
    port = free_port()
    command = [
        *(sys.executable, "-m", "mlflow", "server", "--workers=1", f"--port={port}"),
        f"--backend-store-uri=sqlite:///{folder}/mlflow.db",
        f"--artifacts-destination={folder}/files",
    ]
    environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with run_service("MLflow", port, command, environment, folder) as server, Proxy(port) as proxy:
        server.wait_for("/health")
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        yield proxy
        proxy.shutdown()


def test_a_sweep_moves_to_a_server_and_outlasts_its_outages_as_does_the_api(
    swept, workspace, proxy, chanlab, monkeypatch, caplog
):
    shutil.copytree(swept.home, workspace.home, symlinks=True)
    monkeypatch.setenv("CHANLAB_MLFLOW_URL", proxy.url)
    monkeypatch.setattr("chanlab.pipelines.sweep.options.BASELINES", ("ls",))
    monkeypatch.setattr("chanlab.platform.outages._FIRST_PAUSE_SECONDS", 0.01)
    fates = {}

    def each_kind_of_request_fails_twice(method, path):
        if not fates and "runs/create" not in path:
            return "pass"  # the command has not begun its work
        kind = (method, re.sub(r"\?.*|(?<=artifacts/artifacts)/.*|m-\w{32}", "", path))
        return next(fates.setdefault(kind, iter(["lose the reply", "unavailable"])), "pass")

    proxy.fate = each_kind_of_request_fails_twice
    code, output, messages = chanlab("sweep", "tiny", "--families=lmmse", "--trials=1", "--json")
    proxy.fate = lambda method, path: "pass"
    assert code == 0, messages
    assert "MLflow does not answer. Waiting" in messages + caplog.text
    assert f"The runs in MLflow: {proxy.url}/#/experiments/" in messages
    assert "no report" not in messages
    assert ("POST", "/api/2.0/mlflow/model-versions/create") in fates

    # The trials of the local sweep are in another MLflow, so they have run again, once.
    assert [row["family"] for row in json.loads(output)] == ["lmmse", "ls"]
    registry = Registry(Workspace())
    runs = registry.tracker.search("tiny")
    kinds = sorted(run.data.tags["chanlab.kind"] for run in runs)
    assert kinds == ["limit", "sweep", "trial", "trial"]
    assert {run.info.status for run in runs} == {"FINISHED"}
    client = registry.tracker.client
    assert len(client.search_logged_models([runs[0].info.experiment_id])) == 2
    assert [model.version for model in registry.models("tiny")] == [1, 2]
    for model in registry.models("tiny"):
        assert len(client.get_metric_history(model.run_id, "nmse_db")) == 1
        assert len(client.get_run(model.run_id).outputs.model_outputs) == 1

    check_the_api_while_mlflow_hangs(proxy)


def check_the_api_while_mlflow_hangs(proxy):
    answers_again = threading.Event()
    with (
        run_api(Workspace(), LOOPBACK, 0) as api,
        httpx.Client(base_url=api.url, trust_env=False, timeout=15) as web,
        ThreadPoolExecutor(16) as clients,
    ):

        def estimate(query=""):
            body = write_npy(np.ones((1, 1, 2, 2, 8), np.complex64))
            return web.post(f"/estimate?scenario=tiny{query}", content=body).status_code

        proxy.fate = lambda method, path: "pass" if answers_again.wait(60) else "unavailable"
        try:
            not_loaded = [clients.submit(estimate, "&family=ls") for _ in range(16)]
            assert estimate() == 200
            eventually(lambda: web.get("/ready").json()["status"] == "stale", seconds=15)
            assert {request.result() for request in not_loaded} == {503}
            assert estimate() == 200
            assert "MLflow does not answer" in web.get("/").text
        finally:
            answers_again.set()
        eventually(lambda: web.get("/ready").json()["status"] == "ok")
        assert estimate("&family=ls") == 200


def test_links_lead_to_the_address_that_browsers_know(workspace, monkeypatch):
    monkeypatch.setenv("CHANLAB_MLFLOW_LINK_URL", "http://localhost:15000/")
    assert " http://localhost:15000/#/experiments" in Tracker(Workspace()).where_to_browse("demo")


def test_a_server_that_is_down_at_the_start_is_one_sentence(workspace, chanlab, monkeypatch):
    address = f"{LOOPBACK}:{free_port()}"
    monkeypatch.setenv("CHANLAB_MLFLOW_URL", f"http://me:secret@{address}")
    monkeypatch.setattr(time, "sleep", lambda seconds: pytest.fail("it waited"))
    code, _, messages = chanlab("leaderboard", "tiny")
    assert code == 1
    (line,) = messages.splitlines()
    assert line.startswith(f"Error: MLflow does not answer at http://{address}: start it")
    assert "Connection refused" in line
    assert "secret" not in line
