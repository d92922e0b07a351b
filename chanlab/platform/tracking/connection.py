"""How every call reaches MLflow, and the two ways in which one may fail without a fault of ours.

MLflow may be down, which long work waits out. Or a user may have deleted what the call names,
which raises `DeletedError`.
"""

import logging
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ParamSpec, TypeVar

import mlflow
import requests
from mlflow.exceptions import MlflowException
from mlflow.store.entities import PagedList

from chanlab.errors import ChanlabError, NotFoundError
from chanlab.platform.faults import first_line
from chanlab.platform.outages import wait_out
from chanlab.platform.tracking.relocation import relocate
from chanlab.platform.workspace import Workspace

P = ParamSpec("P")
T = TypeVar("T")

_MLFLOW_SETTINGS = {
    # MLflow's own retries could create a run twice, and delay the news that a server is down.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",  # seconds of silence
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",  # which is for a command's result
    "MLFLOW_UV_AUTO_DETECT": "false",  # it would copy the working folder's project into a model
}
for _name, _value in _MLFLOW_SETTINGS.items():
    os.environ.setdefault(_name, _value)

logging.getLogger("mlflow").setLevel(logging.ERROR)
logging.getLogger("alembic").setLevel(logging.ERROR)
# It prints the traceback of each database error, such as a full disk, and then raises the error.
logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)

# MLflow's error codes for a server that cannot be reached, or that cannot reach its database.
_SERVER_IS_DOWN = {
    "INTERNAL_ERROR",
    "TEMPORARILY_UNAVAILABLE",
    "DEADLINE_EXCEEDED",
    "REQUEST_LIMIT_EXCEEDED",
}
# MLflow has no error code for a run or an experiment that is deleted but can still be restored.
_NOT_ACTIVE = "must be in the 'active' state"


class DeletedError(NotFoundError):
    """A run, version or file is not in MLflow: a user deleted it, or it is in another MLflow."""


class Connection:
    """The workspace's MLflow: its SQLite file, or the server at CHANLAB_MLFLOW_URL.

    Nothing here touches MLflow's global tracking state.

    Raises:
        ChanlabError: if the server does not answer.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.uri = workspace.mlflow_url or workspace.database_url("mlflow")
        self.is_server = self.uri.startswith(("http://", "https://"))
        if not workspace.mlflow_url:
            workspace.create_database("mlflow", _connect)
            relocate(workspace)
        try:
            self.client = wait_out("MLflow", partial(_connect, self.uri), self._is_outage)
        except MlflowException as error:
            if self.is_server and self._is_outage(error):
                raise ChanlabError(
                    f"MLflow does not answer at {self.address}: start it, or correct "
                    f"CHANLAB_MLFLOW_URL ({_innermost_cause(error)})"
                ) from None
            raise

    @property
    def address(self) -> str:
        """The URI without a user's name and password."""
        scheme, _, rest = self.uri.partition("://")
        host, slash, path = rest.partition("/")
        return f"{scheme}://{host.rpartition('@')[2]}{slash}{path}".rstrip("/")

    def call(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Make a call that is safe to repeat. Inside `patience()`, an outage is waited out.

        Raises:
            DeletedError: if MLflow does not have what the call names.
        """
        try:
            return wait_out("MLflow", partial(function, *args, **kwargs), self._is_outage)
        except MlflowException as error:
            if error.error_code == "RESOURCE_DOES_NOT_EXIST" or _NOT_ACTIVE in error.message:
                raise DeletedError(f"it was deleted in MLflow: {first_line(error)}") from None
            raise

    def create_once(self, create: Callable[[], T], find: Callable[[], T | None]) -> T:
        """Call `create`, which is not safe to repeat.

        An outage may swallow the reply to a request that was carried out. So before each further
        attempt, `find` looks for what an earlier one has made.
        """
        attempted = False

        def attempt() -> T:
            nonlocal attempted
            if attempted and (found := find()) is not None:
                return found
            attempted = True
            return create()

        return self.call(attempt)

    def search(self, search: Callable[..., PagedList[T]], *args: Any) -> list[T]:
        """Every page of one of the client's searches."""
        return self.call(lambda: list(all_pages(partial(search, *args))))

    def _is_outage(self, error: Exception) -> bool:
        if isinstance(error, requests.RequestException):  # from the server's artifact proxy
            return error.response is None or error.response.status_code >= 500
        if not isinstance(error, MlflowException):
            return False
        if self.is_server:
            return error.error_code in _SERVER_IS_DOWN
        if self.uri.startswith("sqlite"):  # a full disk has the same code, and does not pass
            return "database is locked" in error.message
        return bool(error.error_code == "TEMPORARILY_UNAVAILABLE")


def all_pages(search: Callable[..., PagedList[T]]) -> Iterator[T]:
    """The results of a search that takes `page_token`."""
    page = search()
    yield from page
    while page.token:
        page = search(page_token=page.token)
        yield from page


def _connect(uri: str) -> mlflow.MlflowClient:
    client = mlflow.MlflowClient(uri, uri)
    client.search_registered_models(max_results=1)  # makes the tables, or finds the server down
    return client


def _innermost_cause(error: BaseException) -> str:
    """Such as "Connection refused", which the HTTP libraries wrap in several long messages."""
    while error.__context__ is not None:
        error = error.__context__
    return first_line(error)
