"""chanlab serve, chanlab up."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Annotated

import typer

from chanlab.cli.models import open_registry
from chanlab.errors import InputError

if TYPE_CHECKING:
    from chanlab.platform.registry import Registry

Port = Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free port.")]

# The example that `up` prints.
_SHORT_SWEEP = ("sweep", "demo", "--families", "graphnet", "--time", "1m")


def serve(
    host: Annotated[
        str, typer.Option(help="Beyond loopback, CHANLAB_API_TOKEN must be set.")
    ] = "127.0.0.1",
    port: Port = 8000,
    workers: Annotated[int, typer.Option(min=1, max=256, help="Processes.")] = 1,
    capture: Annotated[
        float | None,
        typer.Option(
            min=0, max=1, metavar="SHARE", help="Of the requests, to keep for `data capture`."
        ),
    ] = None,
) -> None:
    """Serve the registered models over HTTP."""
    # Requests run side by side on one thread each, which is also how latency is measured.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if capture is not None:  # workers read their settings from the environment
        os.environ["CHANLAB_CAPTURE_SHARE"] = str(capture)
    from chanlab.api import server
    from chanlab.platform.workspace import Workspace

    workspace = Workspace()
    if workers == 1:
        with suppress(KeyboardInterrupt), server.run_api(workspace, host, port) as api:
            print(_api_line(api.url), flush=True)
            _watch(api.check)
        return
    with server.bind(workspace, host, port) as listener:
        open_registry()  # a store that is down gets one message here, not one from each worker
        print(_api_line(server.url_of(listener)), flush=True)
        server.run_workers(listener, workers)


def up(port: Port = 8000, mlflow_port: Port = 5000, ray_port: Port = 8265) -> None:
    """Start a Ray head, the MLflow UI and the API on loopback."""
    from chanlab.api.server import run_api
    from chanlab.platform import cluster
    from chanlab.platform.services import LOOPBACK, free_port
    from chanlab.platform.workspace import Workspace

    port = free_port(port, "--port")
    mlflow_port = free_port(mlflow_port, "--mlflow-port")
    ray_port = free_port(ray_port, "--ray-port")
    if len({port, mlflow_port, ray_port}) < 3:
        raise InputError("--port, --mlflow-port and --ray-port must differ")
    workspace = Workspace()
    if workspace.mlflow_url or workspace.ray_address:
        raise InputError(
            "`up` starts an MLflow and a Ray of its own: unset CHANLAB_MLFLOW_URL and "
            "CHANLAB_RAY_ADDRESS, or run `chanlab serve` beside the team's"
        )
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        head = stack.enter_context(cluster.run_head(workspace, ray_port))
        registry = open_registry()  # slow to import, so while Ray starts
        ui = stack.enter_context(registry.tracker.run_ui(mlflow_port))
        api = stack.enter_context(run_api(workspace, LOOPBACK, port))
        ui.wait_for("/health")
        cluster.wait_for_head(workspace, head)
        job = [sys.executable, "-m", "chanlab", *_SHORT_SWEEP]
        print(
            _api_line(api.url),
            f"MLflow:  {ui.url}",
            f"Ray:     {head.url}",
            *_links_to_runs(registry),
            "\nSubmit a sweep from another terminal:\n",
            cluster.submit_command(workspace, head, job),
            "\nCtrl-C ends all three.",
            sep="\n",
            flush=True,
        )
        _watch(api.check, ui.check, head.check)


def _api_line(url: str) -> str:
    return f"API:     {url} (try it at {url}/docs)"


def _links_to_runs(registry: "Registry") -> list[str]:
    tracker = registry.tracker
    links = [f"  {name}: {tracker.runs_link(name)}" for name in sorted(registry.stamps())]
    if not links:
        return [f"\nEach sweep's runs will appear at {tracker.ui().experiments()}"]
    return ["\nEach scenario's runs in MLflow:", *links]


def _watch(*checks: Callable[[], None]) -> None:
    """Return only by an exception: Ctrl-C, or that of a check whose service has stopped."""
    while True:
        for check in checks:
            check()
        time.sleep(0.5)
