"""The routes."""

import asyncio
import os
import secrets
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Histogram,
    generate_latest,
)
from prometheus_client.multiprocess import MultiProcessCollector

import chanlab
from chanlab.api import estimate, problems
from chanlab.api.queries import ESTIMATE_PARAMETERS, ModelQuery, parse_estimate_query
from chanlab.api.store import ModelStore, UnavailableError
from chanlab.api.warning_counter import WarningCounter
from chanlab.errors import ChanlabError
from chanlab.pipelines.listings import list_scenarios
from chanlab.platform.cards import Model
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace

_BUCKETS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)


def create_app(workspace: Workspace) -> FastAPI:
    store, datasets = ModelStore(Registry(workspace)), Datasets(workspace)
    threads = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="estimate")
    places = asyncio.Semaphore(workspace.api_queue)
    metrics = CollectorRegistry()
    served = Histogram(
        "chanlab_estimate_seconds",
        "Time to answer /estimate, waiting included.",
        ["scenario", "family", "version"],
        buckets=_BUCKETS_S,
        registry=metrics,
    )
    refused = Counter(
        "chanlab_estimate_refused", "Requests to /estimate that were refused.", registry=metrics
    )
    warned = WarningCounter(metrics)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        with store.watching(), threads:
            yield

    app = FastAPI(
        title="chanlab",
        summary="The best channel estimator for each scenario.",
        version=chanlab.__version__,
        lifespan=lifespan,
        redoc_url=None,
    )
    problems.install(app)
    guard = (
        [Depends(_bearer(workspace.api_token.get_secret_value()))] if workspace.api_token else []
    )
    routes = APIRouter(dependencies=guard, responses=problems.DOCUMENTED)

    @routes.post(
        "/estimate",
        openapi_extra={"parameters": ESTIMATE_PARAMETERS, "requestBody": estimate.REQUEST_BODY},
        responses={200: estimate.REPLY},
        response_class=Response,
        summary="Estimate the channel",
    )
    async def post_estimate(request: Request) -> Response:
        started = time.perf_counter()
        with refused.count_exceptions(ChanlabError):
            query = parse_estimate_query(request.scope["query_string"])
            if places.locked():
                raise UnavailableError(f"{workspace.api_queue} requests are waiting: try again")
            async with places:
                body = await estimate.read_body(request)
                declared = request.headers.get("content-type", "")
                model, warnings, reply = await asyncio.get_running_loop().run_in_executor(
                    threads, estimate.answer, store, query, body, declared
                )
        served.labels(model.scenario, model.family, model.version).observe(
            time.perf_counter() - started
        )
        warned.count(model, warnings)
        return reply

    @routes.get("/models/best", summary="The champion, or the best model within constraints")
    async def get_best(query: Annotated[ModelQuery, Query()]) -> Model:
        return query.choose(store)

    @routes.get("/models", summary="Every registered version")
    async def get_models(scenario: str | None = None) -> list[Model]:
        names = store.scenarios() if scenario is None else [scenario]
        return [model for name in names for model in store.models(name)]

    @routes.get("/scenarios", summary="The presets and the scenarios of datasets")
    def get_scenarios() -> list[dict[str, Any]]:
        return list_scenarios(datasets)

    @routes.get("/datasets", summary="Every dataset version")
    def get_datasets() -> list[dict[str, Any]]:
        return [version.summary() for version in datasets.versions()]

    @routes.get("/metrics", summary="Prometheus metrics", response_class=Response)
    async def get_metrics() -> Response:
        shown = metrics
        if "PROMETHEUS_MULTIPROC_DIR" in os.environ:  # the sum over all workers
            MultiProcessCollector(shown := CollectorRegistry())
        return Response(generate_latest(shown), media_type=CONTENT_TYPE_LATEST)

    @app.get("/health", summary="Whether the process answers")
    async def get_health() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/ready", summary="Whether it can serve", responses={503: problems.DOCUMENTED[503]})
    async def get_ready() -> dict[str, Any]:
        if store.problems and not store.scenarios():
            raise UnavailableError("no model could be loaded; the server's log says why")
        return {"status": "stale" if store.problems else "ok", "champions": len(store.scenarios())}

    app.include_router(routes)
    return app


def _bearer(token: str) -> Callable[..., Coroutine[Any, Any, None]]:
    scheme = HTTPBearer(auto_error=False)

    async def check(given: Annotated[HTTPAuthorizationCredentials | None, Depends(scheme)]) -> None:
        if given is None or not secrets.compare_digest(given.credentials.encode(), token.encode()):
            detail = "send the server's token as 'Authorization: Bearer TOKEN'"
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})

    return check
