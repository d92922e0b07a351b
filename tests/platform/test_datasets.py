import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from chanlab.errors import ChanlabError, InputError, NotFoundError
from chanlab.platform import catalog, shards
from chanlab.platform.datasets import Datasets
from chanlab.platform.workspace import Workspace
from chanlab.radio import load_scenario

DEMO = load_scenario("demo")


def register(datasets, value, scenario=DEMO):
    with datasets.staging() as folder:
        shape = scenario.trajectory_shape
        shards.write_shard(folder, 0, np.full((10, *shape), value, np.complex64))
        shards.write_index(folder, shape, np.zeros(10, []), shards.split_8_1_1(10, 0))
        return datasets.register(folder, scenario, {"kind": "test"})


def test_new_values_or_a_new_scenario_make_a_new_version(workspace):
    datasets = Datasets(workspace)
    first, again, second = (register(datasets, value) for value in (1, 1, 2))
    third = register(datasets, 2, DEMO.model_copy(update={"snr_db": (3.0,)}))

    assert again == first
    assert first.digest != second.digest == third.digest
    assert first.splits == {"train": 8, "validation": 1, "test": 1}
    assert Datasets(workspace).versions() == [first, second, third]
    assert (datasets.find("DEMO"), datasets.find("demo@1")) == (third, first)
    assert not any((workspace.home / "datasets" / "_staging").iterdir())
    with pytest.raises(NotFoundError, match="no version 4; it has 1, 2, 3"):
        datasets.find("demo@4")
    with pytest.raises(NotFoundError, match="did you mean 'demo'"):
        datasets.find("demos")
    with pytest.raises(InputError, match="whole number"):
        datasets.find("demo@last")


def test_a_deleted_folder_comes_back_from_the_cache(workspace):
    datasets = Datasets(workspace)
    first = register(datasets, 1j)
    register(datasets, 2)
    shutil.rmtree(workspace.home / "datasets" / "demo")

    assert (datasets.open(first)[np.arange(10)] == 1j).all()


def test_staging_removes_abandoned_folders_and_keeps_busy_ones(workspace):
    datasets = Datasets(workspace)
    abandoned = workspace.folder("datasets", "_staging", "killed", "data")
    with datasets.staging() as busy, datasets.staging():
        assert busy.exists()
        assert not abandoned.parent.exists()


def test_the_migrations_give_the_table_that_the_code_uses(workspace):
    catalog.Catalog(workspace)
    assert ScriptDirectory(str(catalog.MIGRATIONS)).get_current_head() == catalog.REVISION
    engine = sa.create_engine(workspace.database_url("catalog"), poolclass=sa.NullPool)
    with engine.begin() as connection:
        assert compare_metadata(MigrationContext.configure(connection), catalog.METADATA) == []
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(ChanlabError, match="upgrade chanlab"):
        catalog.Catalog(workspace)


def flip_a_byte(path):
    """Keeps the size and the date, which is all that DVC's own status looks at."""
    before, content = path.stat(), bytearray(path.read_bytes())
    content[-1] ^= 1
    path.chmod(0o644)
    path.write_bytes(content)
    path.chmod(before.st_mode)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def largest(folder):
    return max(filter(Path.is_file, folder.rglob("*")), key=lambda path: path.stat().st_size)


@pytest.mark.parametrize("places", [["demo"], [".dvc/cache"], ["demo", ".dvc/cache"]])
def test_a_changed_byte_is_found_and_repaired(places, workspace, tmp_path):
    datasets = Datasets(workspace)
    version = register(datasets, 1j)
    datasets.push(version, str(tmp_path / "remote"))
    assert datasets.verify(version) == []
    for place in places:
        flip_a_byte(largest(workspace.home / "datasets" / place))

    assert ["channel-00000.npy" in fault for fault in datasets.verify(version)] == [True] * len(
        places
    )
    if len(places) == 2:
        with pytest.raises(ChanlabError, match="no whole copy of channel-00000"):
            datasets.repair(version)
        datasets = Datasets(Workspace(dvc_remote=str(tmp_path / "remote")))
    datasets.repair(version)
    assert datasets.verify(version) == []
    assert (datasets.open(version)[np.arange(10)] == 1j).all()


@pytest.fixture(params=["folder", "s3"])
def remote(request, tmp_path, monkeypatch):
    if request.param == "folder":
        yield str(tmp_path / "remote")
        return
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY"):
        monkeypatch.setenv(f"AWS_{name}", "testing")
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    httpx.put(f"{endpoint}/channels", timeout=60).raise_for_status()
    yield "s3://channels/team"
    server.stop()


def test_a_new_workspace_pulls_by_name(remote, workspace, tmp_path):
    ours, theirs = Datasets(workspace), Datasets(Workspace(home=tmp_path / "b", dvc_remote=remote))
    first, second = (ours.push(register(ours, value), remote) for value in (1, 2))

    assert theirs.pull("demo") == second
    assert theirs.pull("demo@1") == theirs.pull("demo@1") == first
    assert theirs.versions() == [first, second]
    assert (theirs.open(first)[np.arange(10)] == 1).all()
    with pytest.raises(NotFoundError, match="did you mean 'demo'"):
        theirs.pull("demos")


def test_a_version_is_never_overwritten(workspace, tmp_path):
    remote = str(tmp_path / "remote")
    ours, theirs = Datasets(workspace), Datasets(Workspace(home=tmp_path / "b", dvc_remote=remote))
    pushed, other = ours.push(register(ours, 1), remote), register(theirs, 2)
    for clash in (lambda: theirs.push(other), lambda: theirs.pull("demo")):
        with pytest.raises(InputError, match="--as NAME"):
            clash()
    assert theirs.pull("demo", name="first").digest == pushed.digest
    assert theirs.find("first").scenario.name == "first"
    assert ours.pull(theirs.push(other, name="second").reference, remote).digest == other.digest


def test_a_damaged_remote_registers_nothing(workspace, tmp_path):
    remote, ours = tmp_path / "remote", Datasets(workspace)
    theirs = Datasets(Workspace(home=tmp_path / "b", dvc_remote=str(remote)))
    ours.push(register(ours, 1), str(remote))
    flip_a_byte(largest(remote))
    with pytest.raises(ChanlabError, match=r"channel-00000.npy .* is missing or damaged"):
        theirs.pull("demo")
    record = remote / "chanlab" / "demo" / "1.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"name": "../elsewhere"}))
    with pytest.raises(InputError, match="is damaged"):
        theirs.pull("demo")
    assert theirs.versions() == []


def test_with_a_shared_catalog_other_machines_open_by_digest(tmp_path):
    shared, remote = f"sqlite:///{tmp_path}/shared.db", str(tmp_path / "remote")
    with pytest.raises(InputError, match="CHANLAB_DVC_REMOTE"):
        register(Datasets(Workspace(home=tmp_path / "a", catalog_url=shared)), 1)
    team = Workspace(home=tmp_path / "a", catalog_url=shared, dvc_remote=remote)
    version = register(Datasets(team), 1)
    worker = Datasets(Workspace(home=tmp_path / "b", dvc_remote=remote))
    register(worker, 2)  # another demo@1
    assert (worker.open(version)[np.arange(10)] == 1).all()


def test_listing_does_not_import_dvc_or_alembic(workspace):
    register(Datasets(workspace), 1)
    code = (
        "import sys; from chanlab.platform import datasets as d, workspace as w;"
        "store = d.Datasets(w.Workspace()); store.open(store.find('demo'));"
        "sys.exit('dvc' in sys.modules or 'alembic' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
