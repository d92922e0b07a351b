"""Every refusal is {"detail": one sentence}, with the status that its kind calls for."""

from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from chanlab.api.store import UnavailableError
from chanlab.errors import ChanlabError, NotFoundError, TooLargeError
from chanlab.radio.spec import describe

_STATUS = {NotFoundError: 404, TooLargeError: 413, UnavailableError: 503}


class Problem(BaseModel):
    """The body of a refusal."""

    detail: str


DOCUMENTED: dict[int | str, dict[str, Any]] = {
    status: {"model": Problem, "description": description}
    for status, description in {
        401: "The server has a token, and the request does not carry it.",
        404: "No such scenario, or no model meets the constraints.",
        413: "Past a limit on size.",
        422: "A parameter or the body is wrong.",
        503: "The queue is full, or the model cannot be loaded.",
    }.items()
}


def install(app: FastAPI) -> None:
    """Make the application answer chanlab's errors and malformed requests in this form."""

    @app.exception_handler(ChanlabError)
    async def refused(request: Request, error: ChanlabError) -> JSONResponse:
        status = _STATUS.get(type(error), 422)
        headers = {"Retry-After": "1"} if status == 503 else None
        return JSONResponse({"detail": str(error)}, status, headers)

    @app.exception_handler(RequestValidationError)
    async def malformed(request: Request, error: RequestValidationError) -> JSONResponse:
        return JSONResponse({"detail": describe(error)}, 422)  # type: ignore[arg-type]
