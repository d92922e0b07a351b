"""The calls to MLflow's registry. What the versions and tags mean is in `platform.registry`."""

import json

from mlflow.entities import LoggedModel
from mlflow.entities.model_registry import ModelVersion, RegisteredModel

from chanlab.platform.tracking.connection import Connection


class RegisteredModels:
    """Names must have passed `check_name`, since they go into MLflow's filters.

    A method that names a deleted model or version raises DeletedError.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._client = connection.client
        self._call = connection.call

    def all(self) -> list[RegisteredModel]:
        return self._connection.search(self._client.search_registered_models)

    def find(self, name: str) -> RegisteredModel | None:
        return self._call(self._find, name)

    def ensure(self, name: str, description: str) -> RegisteredModel:
        """The registered model, which is made if it is missing."""

        def find_or_create() -> RegisteredModel:
            return self._find(name) or self._client.create_registered_model(name, {}, description)

        return self._call(find_or_create)

    def version_tags(self, name: str) -> dict[int, dict[str, str]]:
        """The tags of each version, by its number."""
        versions = self._connection.search(self._client.search_model_versions, f"name = '{name}'")
        return {int(version.version): version.tags for version in versions}

    def location(self, name: str, version: int) -> str:
        """The URI of a version's files."""
        return self._call(self._client.get_model_version_download_uri, name, str(version))

    def add_version(
        self, name: str, logged: LoggedModel, tags: dict[str, str], description: str
    ) -> int:
        """Register a logged model, and return the new version's number."""
        source = logged.artifact_location
        run_id = logged.source_run_id

        def create() -> ModelVersion:
            return self._client.create_model_version(
                name, source, run_id, tags, description=description, model_id=logged.model_id
            )

        def find() -> ModelVersion | None:
            of_run = self._client.search_model_versions(f"name = '{name}' and run_id = '{run_id}'")
            return next((version for version in of_run if version.source == source), None)

        version = int(self._connection.create_once(create, find).version)
        if not self._connection.is_server:
            # From this tag the UI links a model to its version. A server sets it by itself.
            link = {"mlflow.modelVersions": json.dumps([{"name": name, "version": version}])}
            self._call(self._client.set_logged_model_tags, logged.model_id, link)
        return version

    def set_alias(self, name: str, alias: str, version: int) -> None:
        self._call(self._client.set_registered_model_alias, name, alias, str(version))

    def set_tag(self, name: str, key: str, value: str) -> None:
        self._call(self._client.set_registered_model_tag, name, key, value)

    def set_version_tag(self, name: str, version: int, key: str, value: str) -> None:
        self._call(self._client.set_model_version_tag, name, str(version), key, value)

    def _find(self, name: str) -> RegisteredModel | None:
        return next(iter(self._client.search_registered_models(f"name = '{name}'")), None)
