import shutil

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


@pytest.fixture
def workspace(tmp_path):
    return Workspace(home=tmp_path / "home")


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
