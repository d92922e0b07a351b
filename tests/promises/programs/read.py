"""All that a user can get out of a workspace, as JSON values and as arrays by name."""

import csv
import io
import json

import httpx
import numpy as np

from chanlab.api.server import run_api
from chanlab.platform.datasets import Datasets
from chanlab.radio import Observation, measure
from chanlab.simulators import limit_errors
from tests.promises.programs.common import command, command_json


def read_workspace(workspace):
    """The workspace has to be the one in CHANLAB_HOME, since commands read it too."""
    reader = _Reader(workspace)
    reader.read_datasets()
    with (
        run_api(workspace, "127.0.0.1", 0) as api,
        httpx.Client(base_url=api.url, trust_env=False, timeout=60) as http,
    ):
        models = http.get("/models").raise_for_status().json()
        for model in models:
            reader.read_model(model)
        reader.read_listings(http)
        for model in models:
            if model["champion"]:
                reader.read_leaderboard(model["scenario"])
                reader.read_replies(http, model)
    reader.facts["studies"] = read_studies(workspace)
    return json.loads(json.dumps(reader.facts)), reader.arrays


def read_studies(workspace):
    """The trials of each study, by their numbers."""
    import optuna

    storage = optuna.storages.get_storage(f"sqlite:///{workspace.home}/optuna.db")
    studies = {}
    for name in optuna.get_all_study_names(storage):
        trials = optuna.load_study(study_name=name, storage=storage).trials
        studies[name] = {str(trial.number): _describe_trial(trial) for trial in trials}
    return studies


def _describe_trial(trial):
    described = {"state": trial.state.name, "params": trial.params, "value": trial.value}
    return described | trial.user_attrs


class _Reader:
    def __init__(self, workspace):
        self.workspace = workspace
        parts = ("datasets", "limits", "models", "scores", "warnings", "leaderboards", "api")
        self.facts = {part: {} for part in parts}
        self.arrays = {}
        self.test_splits = {}
        self.observations = {}

    def read_datasets(self):
        datasets = Datasets(self.workspace)
        for version in datasets.versions():
            name = version.reference
            self.facts["datasets"][name] = command_json("data", "show", name)
            test = datasets.open(version).split(version.scenario, "test")
            batches = [batch for snr in version.scenario.snr_db for batch in test.at_snr(snr)]
            for index, batch in enumerate(batches):
                self.arrays[f"data {name} batch {index} truth"] = batch.truth
                self.arrays[f"data {name} batch {index} pilots"] = batch.observation.values
                self.arrays[f"data {name} batch {index} noise_var"] = batch.observation.noise_var
            if limit := limit_errors(test):
                self.facts["limits"][name] = limit.by_snr_db.tolist()
            self.test_splits[name] = test
            self.observations[name] = [batch.observation for batch in batches]

    def read_model(self, model):
        import mlflow  # after chanlab.platform, which turns its usage reports off

        name = f"{model['scenario']}/{model['version']} ({model['family']})"
        client = mlflow.MlflowClient(f"sqlite:///{self.workspace.home}/mlflow.db")
        source = client.get_model_version(model["scenario"], model["version"]).source
        pyfunc = mlflow.pyfunc.load_model(source)
        estimator = pyfunc.get_raw_model()
        errors = measure(estimator.estimate, self.test_splits[model["dataset"]])
        self.facts["models"][name] = model
        self.facts["scores"][name] = errors.by_snr_db.tolist()

        observations = self.observations[model["dataset"]]
        self.arrays[f"pyfunc {name}"] = pyfunc.predict(observations[-1].values)
        for index, seen in enumerate(observations):
            blind = Observation(seen.values, seen.layout)
            self.keep(f"estimate {name} batch {index}, noise given:", estimator.estimate(seen))
            self.keep(f"estimate {name} batch {index}, noise missing:", estimator.estimate(blind))

    def keep(self, name, estimate):
        self.arrays[f"{name} channel"] = estimate.channel
        error_var = np.broadcast_to(estimate.error_var, estimate.channel.shape)
        self.arrays[f"{name} error_var"] = error_var
        self.arrays[f"{name} noise_var"] = estimate.noise_var
        self.facts["warnings"][name] = list(getattr(estimate, "warnings", ()))

    def read_leaderboard(self, scenario):
        table = command("leaderboard", scenario, "--csv")
        self.facts["leaderboards"][scenario] = {
            "json": command_json("leaderboard", scenario, "--all"),
            "csv": list(csv.DictReader(io.StringIO(table))),
        }

    def read_listings(self, http):
        for route in ("/health", "/ready", "/datasets"):
            self.facts["api"][route] = http.get(route).raise_for_status().json()
        scenarios = http.get("/scenarios").raise_for_status().json()
        self.facts["api"]["/scenarios"] = {row["name"]: row for row in scenarios}

    def read_replies(self, http, champion):
        query = f"?scenario={champion['scenario']}"
        best = f"/models/best{query}"
        self.facts["api"][best] = http.get(best).raise_for_status().json()

        route = f"/estimate{query}"
        values = self.observations[champion["dataset"]][-1].values
        body = io.BytesIO()
        np.save(body, values)
        reply = http.post(route, content=body.getvalue()).raise_for_status()
        self.arrays[f"reply {route} as .npy"] = np.load(io.BytesIO(reply.content))
        headers = {name: text for name, text in reply.headers.items() if "chanlab" in name}
        for name in ("x-chanlab-noise-var", "x-chanlab-error-var"):
            headers[name] = float(headers[name])

        parts = np.stack([values.real, values.imag], axis=-1)
        answer = http.post(route, json={"observation": parts.tolist()}).raise_for_status().json()
        self.arrays[f"reply {route} as JSON"] = np.array(answer.pop("channel"))
        self.facts["api"][route] = {"headers": headers, "json": answer}
