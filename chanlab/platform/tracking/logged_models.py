"""An estimator as an MLflow logged model: one that the UI can rank and plain MLflow can serve."""

import json
import tempfile
import time
import uuid
from importlib.metadata import version
from pathlib import Path

import mlflow
import numpy as np
from mlflow.entities import LoggedModel, LoggedModelOutput, Metric, Run
from mlflow.models import Model, ModelSignature
from mlflow.types import Schema, TensorSpec

from chanlab.estimators.families import find_family
from chanlab.platform.cards import Card
from chanlab.platform.files import Files, in_folder
from chanlab.platform.tracking.connection import Connection
from chanlab.platform.tracking.wheel import own_wheel

_REQUIRED = ("mlflow", "numpy", "scipy", "pydantic", "pyyaml", "safetensors", "typing-extensions")
_REQUIRED_BY_NETWORKS = ("torch", "torch-geometric")
# The number of axes of an observation and of a channel, by waveform.
_AXES = {"ofdm": (5, 5), "block": (2, 3)}


def log_model(connection: Connection, run: Run, card: Card, files: Files) -> LoggedModel:
    """Log an estimator's files with its settings, its scores and the dataset that they are on."""
    client = connection.client
    logged = _create(connection, run, card)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "model")
        _save_pyfunc(folder, files)
        connection.call(client.log_model_artifacts, logged.model_id, str(folder))

    # A model's metrics are also its run's. At the time that they have there, they are not doubled.
    history = connection.call(client.get_metric_history, card.run_id, "nmse_db")
    scored_at_ms = history[-1].timestamp if history else int(time.time() * 1000)
    metrics = [
        Metric(name, value, scored_at_ms, 0, logged.model_id, card.dataset, card.dataset_digest)
        for name, value in card.metrics().items()
    ]
    connection.call(client.log_batch, card.run_id, metrics)
    connection.call(client.finalize_logged_model, logged.model_id, "READY")
    return logged


def link_to_run(connection: Connection, run_id: str, model_id: str) -> None:
    """Make the model an output of the run, so that the UI shows it in the run's row."""
    client = connection.client

    def link() -> None:
        outputs = client.get_run(run_id).outputs
        linked = outputs.model_outputs if outputs else []
        if all(output.model_id != model_id for output in linked):
            client.log_outputs(run_id, [LoggedModelOutput(model_id, step=0)])

    connection.call(link)


def _create(connection: Connection, run: Run, card: Card) -> LoggedModel:
    client = connection.client
    experiment_id = run.info.experiment_id
    request = uuid.uuid4().hex
    params = {f"{card.family}.{name}": str(value) for name, value in card.settings.items()}
    params["family"] = card.family
    tags = {"chanlab.request": request, "dataset": card.dataset, "score_kind": card.score_kind}

    def create() -> LoggedModel:
        return client.create_logged_model(experiment_id, card.family, card.run_id, tags, params)

    def find() -> LoggedModel | None:
        marked = f"tags.`chanlab.request` = '{request}'"
        return next(iter(client.search_logged_models([experiment_id], marked)), None)

    return connection.create_once(create, find)


def _save_pyfunc(folder: Path, files: Files) -> None:
    description = json.loads(files["model.json"])
    packages = list(_REQUIRED)
    if find_family(description["class"]).iterative:
        packages += _REQUIRED_BY_NETWORKS
    # Without a build's suffix, such as "+cpu", which no index has.
    requirements = [f"{name}=={version(name).partition('+')[0]}" for name in packages]
    wheel_name, wheel = own_wheel()
    with in_folder(files) as estimator:
        mlflow.pyfunc.save_model(
            str(folder),
            loader_module="chanlab.platform.pyfunc",
            data_path=str(estimator),
            mlflow_model=_with_signature(description["scenario"]["waveform"]),
            pip_requirements=[*requirements, f"wheels/{wheel_name}"],
        )
    (folder / "wheels").mkdir()
    (folder / "wheels" / wheel_name).write_bytes(wheel)


def _with_signature(waveform: str) -> Model:
    """The signature gives the form that JSON can carry, with a last axis of (real, imaginary)."""

    def tensor(name: str, axes: int) -> Schema:
        return Schema([TensorSpec(np.dtype(np.float32), (*[-1] * axes, 2), name)])

    observation_axes, channel_axes = _AXES[waveform]
    inputs = tensor("observation", observation_axes)
    signature = ModelSignature(inputs, tensor("channel", channel_axes))
    # The flag leaves the checking of inputs to the model. MLflow's own check would refuse complex
    # values, and drop optional keys such as `noise_var`.
    return Model.from_dict({"signature": signature.to_dict(), "is_signature_from_type_hint": True})
