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
from chanlab.api import browse, estimate, problems
from chanlab.api.metrics import Metrics
from chanlab.api.queries import ESTIMATE_PARAMETERS, EstimateQuery, ModelQuery, parse_estimate_query
from chanlab.api.recorder import Recorder
from chanlab.api.store import ModelStore, NotLoadedError, UnavailableError
from chanlab.errors import ChanlabError
from chanlab.pipelines.listings import list_scenarios
from chanlab.platform.cards import Model
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from chanlab.platform.spool import Spool
from chanlab.platform.workspace import Workspace


def create_app(workspace: Workspace) -> FastAPI:
    """The API of a workspace. Its background threads run for the application's lifespan."""
    registry = Registry(workspace)
    store = ModelStore(registry)
    datasets = Datasets(workspace)
    threads = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="estimate")
    queue_places = asyncio.Semaphore(workspace.api_queue)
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
        # FastAPI's own pages load their scripts from another host.
        docs_url=None,
        redoc_url=None,
    )
    problems.install(app)
    token_checks = []
    if workspace.api_token:
        token_checks.append(Depends(_bearer(workspace.api_token.get_secret_value())))
    guarded = APIRouter(dependencies=token_checks, responses=problems.DOCUMENTED)

    async def answer_in_a_thread(query: EstimateQuery, body: bytes, media: str) -> estimate.Answer:
        loop = asyncio.get_running_loop()
        while True:
            try:
                return await loop.run_in_executor(
                    threads, estimate.answer, store, query, body, media
                )
            except NotLoadedError as missing:  # so a slow MLflow holds up none of those threads
                await store.load(missing.model)

    @guarded.post(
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
            if queue_places.locked():
                raise UnavailableError(f"{workspace.api_queue} requests are waiting: try again")
            async with queue_places:
                body = await estimate.read_body(request)
                declared = request.headers.get("content-type", "")
                answer = await answer_in_a_thread(query, body, declared)
        metrics.count(answer.model, time.perf_counter() - started, answer.warnings, answer.fit)
        recorder.offer(answer.model.scenario, answer.observation)
        return answer.reply

    @guarded.get("/models/best", summary="The champion, or the best model within constraints")
    async def get_best(query: Annotated[ModelQuery, Query()]) -> Model:
        return query.choose(store)

    @guarded.get("/models", summary="Every registered version")
    async def get_models(scenario: str | None = None) -> list[Model]:
        names = store.scenarios() if scenario is None else [scenario]
        return [model for name in names for model in store.models(name)]

    @guarded.get("/scenarios", summary="The presets and the scenarios of datasets")
    def get_scenarios() -> list[dict[str, Any]]:
        return list_scenarios(datasets)

    @guarded.get("/datasets", summary="Every dataset version")
    def get_datasets() -> list[dict[str, Any]]:
        return [version.summary() for version in datasets.versions()]

    @guarded.get("/metrics", summary="Prometheus metrics", response_class=Response)
    async def get_metrics() -> Response:
        return Response(metrics.text(), media_type=CONTENT_TYPE_LATEST)

    @guarded.get("/", include_in_schema=False)
    def get_home_page() -> Response:
        return browse.home_page(store, registry)

    @guarded.get("/reports/{scenario}", include_in_schema=False)
    def get_report(scenario: str) -> Response:
        return browse.report_page(store, registry, scenario)

    @app.get("/docs", include_in_schema=False)
    def get_docs() -> Response:
        return browse.docs_page(app.openapi())

    @app.get("/health", summary="Whether the process answers")
    async def get_health() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/ready", summary="Whether it can serve", responses={503: problems.DOCUMENTED[503]})
    async def get_ready() -> dict[str, Any]:
        if store.problems and not store.scenarios():
            raise UnavailableError("no model could be loaded; the server's log says why")
        champions = sum(not model.foreign_champion for model in store.leaders())
        return {"status": "stale" if store.is_stale() else "ok", "champions": champions}

    app.include_router(guarded)
    return app


def _bearer(token: str) -> Callable[..., Coroutine[Any, Any, None]]:
    """A dependency that refuses requests without the token."""
    scheme = HTTPBearer(auto_error=False)

    async def check(given: Annotated[HTTPAuthorizationCredentials | None, Depends(scheme)]) -> None:
        if given is None or not secrets.compare_digest(given.credentials.encode(), token.encode()):
            detail = "send the server's token as 'Authorization: Bearer TOKEN'"
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})

    return check
