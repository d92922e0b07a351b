"""A block scenario takes the same road as an OFDM one: dataset, sweep, registry, HTTP."""

import io

import httpx
import numpy as np
import pytest
import yaml

from chanlab.api.bodies import NPY, write_npy
from chanlab.api.server import run_api
from chanlab.errors import InputError
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.datasets import Datasets
from chanlab.radio import load_scenario
from chanlab.radio.arrays import energy, to_db, to_parts


def scenario_file(folder, guard_rows):
    fields = load_scenario("otfs-128x16").model_dump(mode="json")
    fields |= {"name": "small-otfs", "trajectories": 60, "snr_db": [10, 20]}
    fields["grid"]["rows"] = 16
    fields["pilots"] |= {"rows": 8, "guard_rows": guard_rows}
    (folder / "small.yaml").write_text(yaml.safe_dump(fields))
    return str(folder / "small.yaml")


def test_the_champion_is_bem_and_is_served(cluster, workspace, tmp_path):
    champion = sweep(workspace, scenario_file(tmp_path, 3), SweepOptions(trials=2))
    assert (champion.family, champion.limit_kind) == ("bem", "limit")
    assert abs(champion.gap_to_limit_db) < 1

    datasets = Datasets(workspace)
    version = datasets.find(champion.dataset)
    batch = next(datasets.open(version).split(version.scenario, "test").at_snr(20))
    values = batch.observation.values
    with (
        run_api(workspace, "127.0.0.1", 0) as api,
        httpx.Client(base_url=api.url, params={"scenario": "small-otfs"}, trust_env=False) as http,
    ):

        def post(values, **query):
            body, headers = write_npy(values), {"Content-Type": NPY}
            return http.post("/estimate", params=query, content=body, headers=headers, timeout=60)

        best, baseline = post(values, noise_var=0.01), post(values, family="threshold")
        as_json = http.post("/estimate", json={"observation": to_parts(values[:1]).tolist()}).json()
        with_prefix = post(np.ones((1, 261), dtype=np.complex64))

    def nmse_db(reply):
        miss = np.load(io.BytesIO(reply.content)) - batch.truth
        return to_db(energy(miss, 0) / energy(batch.truth, 0))

    assert nmse_db(best) == pytest.approx(champion.nmse_by_snr_db[1], abs=0.01)
    assert nmse_db(baseline) > nmse_db(best) + 5
    assert np.shape(as_json["channel"]) == (1, 4, 256, 2)
    assert as_json["noise_var"] == pytest.approx([0.01], rel=0.6)
    assert with_prefix.is_client_error
    assert "cyclic prefix removed" in with_prefix.text


def test_a_layout_that_fails_is_refused_before_any_data_is_made(workspace, tmp_path):
    with pytest.raises(InputError, match=r"payload leaks into the pilots.*guard_rows: 3"):
        sweep(workspace, scenario_file(tmp_path, 2), SweepOptions(trials=2))
    assert not Datasets(workspace).versions()
