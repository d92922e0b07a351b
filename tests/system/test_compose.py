"""What can be checked of docker/ without Docker, and cleaning up behind its MLflow server."""

import os

import httpx
import pytest
import yaml

from chanlab.pipelines.cleanup import collect_garbage, remove_dataset
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from chanlab.platform.services import free_port, run_service
from chanlab.platform.workspace import Workspace
from tests.machine import BIN, ROOT, run
from tests.platform.test_datasets import register
from tests.servers import postgres_server
from tests.tiny import tiny_file

SERVICES = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]
DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text()


def test_one_service_builds_the_image_and_none_pulls_it():
    policies = [service["pull_policy"] for service in SERVICES.values() if "pull_policy" in service]
    assert sorted(policies) == ["build", "never", "never", "never"]
    (build,) = [service["build"] for service in SERVICES.values() if "build" in service]
    assert all(f"\nARG {name}=" in DOCKERFILE for name in build["args"])


@pytest.mark.parametrize("index", ["", "file:///a folder/of wheels"])
def test_the_image_takes_torch_from_an_index_only_if_one_is_given(index):
    (step,) = [step for step in DOCKERFILE.split("\n\n") if "$TORCH_INDEX" in step]
    script = 'pip() { printf "%s\\n" "$@"; }\n' + step.partition("\nRUN ")[2]
    arguments = run(["sh", "-ec", script], env=os.environ | {"TORCH_INDEX": index}).splitlines()
    if index:
        assert arguments[arguments.index("--index-url") + 1] == index
    else:
        assert arguments == []


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Compose's MLflow server, on this machine's loopback and SQLite. Yields its URL and files."""
    folder = tmp_path_factory.mktemp("server")
    port = free_port()
    options = dict(word.split("=", 1) for word in SERVICES["mlflow"]["command"][2:])
    options |= {
        "--host": "127.0.0.1",
        "--port": port,
        "--artifacts-destination": folder / "files",
        "--backend-store-uri": f"sqlite:///{folder}/mlflow.db",
    }
    arguments = ["server", *(f"{name}={value}" for name, value in options.items())]
    environment = SERVICES["mlflow"]["environment"]
    with run_service("MLflow", port, [str(BIN / "mlflow"), *arguments], environment, folder) as ui:
        ui.wait_for("/health")
        yield ui.url, folder / "files"


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:15000", 200), ("127.0.0.1:8080", 200), ("mlflow:5000", 200), ("other:5000", 403)],
)
def test_mlflow_answers_through_a_tunnel_on_any_port(server, host, status):
    url, _ = server
    headers = {"Host": host, "Origin": "http://localhost:15000"}
    search = f"{url}/ajax-api/2.0/mlflow/experiments/search"
    reply = httpx.post(search, json={"max_results": 1}, headers=headers, trust_env=False)
    assert reply.status_code == status


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


@pytest.fixture
def catalog_url():
    with postgres_server() as postgres:
        yield postgres.create("catalog")


def test_cleaning_up_in_team_mode(server, catalog_url, cluster, tmp_path):
    url, files = server
    remote = tmp_path / "remote"
    shared = {"mlflow_url": url, "catalog_url": catalog_url, "dvc_remote": str(remote)}
    ours = Workspace(home=tmp_path / "ours", **shared)
    theirs = Workspace(home=tmp_path / "theirs", **shared)
    sweep(ours, tiny_file(tmp_path), SweepOptions(("tests.tiny:Shrunk",), trials=8))
    registry = Registry(ours)
    deleted = next(model for model in registry.models("tiny") if not model.champion)
    registry.tracker.client.delete_model_version("tiny", str(deleted.version))

    before = size_of(files)
    assert collect_garbage(theirs).total == 0  # the studies are not theirs
    planned = collect_garbage(ours, dry_run=True)
    assert collect_garbage(ours) == planned
    assert planned.total == before - size_of(files)
    assert planned.logged_models > 0
    assert all(registry.load(model).name == model.family for model in registry.models("tiny"))

    version = register(Datasets(ours), 1)
    Datasets(theirs).open(version)
    on_the_remote = size_of(remote)
    assert remove_dataset(ours, "demo@1").freed.datasets == collect_garbage(theirs).datasets > 0
    assert size_of(remote) == on_the_remote
    assert register(Datasets(theirs), 2).version == 2
