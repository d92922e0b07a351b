"""The routes."""

import asyncio
import os
import secrets
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, nullcontext
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST

import chanlab
from chanlab.api import estimate, problems
from chanlab.api.metrics import Metrics
from chanlab.api.queries import ESTIMATE_PARAMETERS, ModelQuery, parse_estimate_query
from chanlab.api.recorder import Recorder
from chanlab.api.store import ModelStore, UnavailableError
from chanlab.errors import ChanlabError
from chanlab.pipelines.listings import list_scenarios
from chanlab.platform.cards import Model
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from chanlab.platform.spool import Spool
from chanlab.platform.workspace import Workspace


def create_app(workspace: Workspace) -> FastAPI:
    store, datasets = ModelStore(Registry(workspace)), Datasets(workspace)
    threads = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="estimate")
    places = asyncio.Semaphore(workspace.api_queue)
    metrics = Metrics()
    recorder = Recorder(Spool(workspace), workspace.capture_share, metrics.registry)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        capturing = recorder.writing() if workspace.capture_share else nullcontext()
        with store.watching(), capturing, threads:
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
        with metrics.refused.count_exceptions(ChanlabError):
            query = parse_estimate_query(request.scope["query_string"])
            if places.locked():
                raise UnavailableError(f"{workspace.api_queue} requests are waiting: try again")
            async with places:
                body = await estimate.read_body(request)
                declared = request.headers.get("content-type", "")
                answer = await asyncio.get_running_loop().run_in_executor(
                    threads, estimate.answer, store, query, body, declared
                )
        metrics.count(answer.model, time.perf_counter() - started, answer.warnings, answer.fit)
        recorder.offer(answer.model.scenario, answer.observation)
        return answer.reply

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
        return Response(metrics.text(), media_type=CONTENT_TYPE_LATEST)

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
