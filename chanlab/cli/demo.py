"""chanlab demo."""

import io
import shlex
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from chanlab.cli.models import open_registry, show_leaderboard
from chanlab.cli.options import duration
from chanlab.cli.output import AsJson, messages, print_json
from chanlab.cli.sweep import run_sweep

if TYPE_CHECKING:
    from chanlab.platform.datasets import DatasetVersion

_FAMILIES = ("bayes", "graphnet", "vit", "pfm")
# Of the one request that the demo sends.
_SNR_DB = 10.0
_TRAJECTORIES = 100


def demo(
    seconds: Annotated[
        float, typer.Option("--time", parser=duration, metavar="2m", help="For the sweep.")
    ] = 120,
    as_json: AsJson = False,
) -> None:
    """Run the whole loop on a small scenario: data, sweep, registry, HTTP."""
    started = time.monotonic()
    from chanlab.pipelines.leaderboard import leaderboard
    from chanlab.pipelines.sweep import SweepOptions
    from chanlab.platform.cards import leading

    messages.print(f"Simulating channels and searching estimators for {seconds:.0f} s.")
    models = run_sweep("demo", SweepOptions(_FAMILIES, seconds=seconds), started)
    call = _call_the_api(open_registry().dataset_of(leading(models)))
    if as_json:
        print_json({"leaderboard": [m.model_dump() for m in leaderboard(models)], "estimate": call})
        return
    show_leaderboard(models, as_json=False)
    print(
        f"\nPOST {call['url']} -> {call['status']}",
        f"  version {call['version']} ({call['family']}) estimated {call['trajectories']} test "
        f"trajectories at {_SNR_DB:g} dB SNR: NMSE {call['nmse_db']:.2f} dB",
        f"\n{open_registry().tracker.where_to_browse('demo', _own_command())}",
        sep="\n",
    )


def _call_the_api(version: "DatasetVersion") -> dict[str, Any]:
    """Start a server, send it test data, and score its reply against the true channels."""
    import httpx
    import numpy as np

    from chanlab.api.bodies import NPY, write_npy
    from chanlab.api.server import run_api
    from chanlab.platform.datasets import Datasets
    from chanlab.platform.services import LOOPBACK
    from chanlab.platform.workspace import Workspace
    from chanlab.radio.arrays import energy, from_db, to_db

    workspace = Workspace(api_token=None)
    test = Datasets(workspace).open(version).split(version.scenario, "test")
    batches = list(test.take(slice(_TRAJECTORIES)).at_snr(_SNR_DB))
    observed = np.concatenate([batch.observation.values for batch in batches])
    truth = np.concatenate([batch.truth for batch in batches])
    with run_api(workspace, LOOPBACK, 0) as api:
        reply = httpx.post(
            f"{api.url}/estimate",
            params={"scenario": "demo", "noise_var": f"{from_db(-_SNR_DB):g}"},
            content=write_npy(observed),
            headers={"Content-Type": NPY},
            timeout=120,
            trust_env=False,
        ).raise_for_status()
    error = np.load(io.BytesIO(reply.content)) - truth
    return {
        "url": str(reply.url),
        "status": reply.status_code,
        "family": reply.headers["X-Chanlab-Family"],
        "version": int(reply.headers["X-Chanlab-Version"]),
        "trajectories": len(truth),
        "snr_db": _SNR_DB,
        "nmse_db": float(to_db(energy(error, 0) / energy(truth, 0))),
    }


def _own_command() -> str:
    """How this program was started, since after `make demo` it is not on the PATH."""
    if Path(sys.argv[0]).name == "chanlab":
        return shlex.quote(sys.argv[0])
    return shlex.join([sys.executable, "-m", "chanlab"])
