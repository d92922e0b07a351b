"""What a registered version is to someone who has only MLflow."""

import json
import os
import sys
import sysconfig
import zipfile
from pathlib import Path

import mlflow
import numpy as np
import pytest

from chanlab.platform.registry import Registry
from chanlab.radio import Observation
from chanlab.radio.arrays import from_parts, to_parts, white_noise
from tests.machine import run

# What `mlflow models serve` does with a request, for each model's folder.
SERVE = """
import sys
sys.modules["torch"] = None  # the linear families do not list it
import mlflow
from mlflow.pyfunc.scoring_server import invocations
for folder in sys.argv[2:]:
    model = mlflow.pyfunc.load_model(folder)
    schema = model.metadata.get_input_schema()
    print(invocations(sys.argv[1], "application/json", model, schema).response)
print(sys.modules["chanlab"].__file__)
"""


def test_a_version_has_its_scores_settings_dataset_and_a_description(swept):
    registry = Registry(swept)
    client = registry.tracker.client
    champion = registry.champion("tiny")
    (output,) = client.get_run(champion.run_id).outputs.model_outputs
    logged = client.get_logged_model(output.model_id)
    (score,) = [metric for metric in logged.metrics if metric.key == "nmse_db"]
    assert score.value == pytest.approx(champion.nmse_db)
    assert (score.dataset_name, score.dataset_digest) == ("tiny@1", champion.dataset_digest)
    assert len(client.get_metric_history(champion.run_id, "nmse_db")) == 1
    assert {f"lmmse.{name}" for name in champion.settings} | {"family"} == set(logged.params)

    assert json.loads(logged.tags["mlflow.modelVersions"])[0]["version"] == champion.version

    description = client.get_model_version("tiny", champion.version).description
    assert description.startswith(f"lmmse: NMSE {champion.nmse_db:.2f} dB")
    signature = mlflow.pyfunc.load_model(logged.artifact_location).metadata.signature
    assert signature.inputs.input_names() == ["observation"]


def test_models_are_served_from_the_code_that_they_carry(swept, tmp_path):
    registry = Registry(swept)
    models = registry.models("tiny")
    client = registry.tracker.client
    sources = [client.get_model_version("tiny", model.version).source for model in models]
    folder = Path(mlflow.artifacts.download_artifacts(sources[0]))
    requirements = (folder / "requirements.txt").read_text().split()
    (wheel,) = [line for line in requirements if "chanlab" in line]
    with zipfile.ZipFile(folder / wheel) as archive:
        archive.extractall(tmp_path)

    values = white_noise(np.random.default_rng(0), (1, 2, 2, 2, 8))
    request = {"inputs": {"observation": to_parts(values).tolist(), "noise_var": 0.1}}
    # With -S the libraries are found, and the checkout that is installed among them is not.
    path = os.pathsep.join([str(tmp_path), sysconfig.get_path("purelib")])
    command = [sys.executable, "-S", "-c", SERVE, json.dumps(request), *sources]
    printed = run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path})
    *replies, imported_from = printed.splitlines()
    assert (tmp_path / imported_from).is_relative_to(tmp_path)
    for model, reply in zip(models, replies, strict=True):
        estimator = registry.load(model)
        expected = estimator.estimate(Observation(values, estimator.scenario.layout(), 0.1))
        served = from_parts(np.array(json.loads(reply)["predictions"]))
        np.testing.assert_allclose(served, expected.channel, atol=1e-4)
