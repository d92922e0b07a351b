"""POST /estimate."""

import asyncio
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson
from fastapi import Request, Response
from starlette.requests import ClientDisconnect

from chanlab.api import bodies
from chanlab.api.pilot_fit import PilotFit, pilot_fit
from chanlab.api.queries import EstimateQuery
from chanlab.api.store import ModelStore
from chanlab.errors import InputError, TooLargeError
from chanlab.pipelines.estimate import Received, parse_dmrs, run_estimator
from chanlab.platform.cards import Model
from chanlab.radio.allocation import parse_pilot_symbols
from chanlab.radio.arrays import to_parts
from chanlab.radio.observation import Observation

_UPLOAD_SECONDS = 120

_NUMBERS = {"type": "array", "items": {}}
_BINARY = {"schema": {"type": "string", "format": "binary"}}
# For the scenario `demo`: one slot of a flat channel, two antennas, 2 x 16 pilots.
_EXAMPLE = {"observation": np.broadcast_to([0.6, 0.8], (1, 1, 2, 2, 16, 2)).tolist()}

REQUEST_BODY = {
    "required": True,
    "description": "LS estimates, [batch, slot, antenna, pilot_symbol, pilot_subcarrier].",
    "content": {
        bodies.JSON: {
            "schema": {
                "type": "object",
                "properties": {"observation": _NUMBERS},
                "required": ["observation"],
            },
            "example": _EXAMPLE,
        },
        bodies.NPY: _BINARY,
    },
}
REPLY: dict[str, Any] = {
    "description": "The channel, [batch, slot, antenna, symbol, subcarrier], in the body's format. "
    "The headers X-Chanlab-Scenario, -Family, -Version and -Run-Id name the model. "
    "X-Chanlab-Warning is there if the pilots contradict the model or the request.",
    "content": {
        bodies.JSON: {
            "schema": {
                "type": "object",
                "properties": {
                    "channel": _NUMBERS,
                    "error_var": _NUMBERS,
                    "noise_var": _NUMBERS,
                    "warnings": {"type": "array", "items": {"type": "string"}},
                    "model": {"$ref": "#/components/schemas/Model"},
                },
            }
        },
        bodies.NPY: _BINARY,
    },
}


async def read_body(request: Request) -> bytes:
    """Raises TooLargeError past the limit on size, and InputError if the client stalls."""
    too_large = TooLargeError("the body is past the limit of 64 MiB a request")
    if int(request.headers.get("content-length", 0)) > bodies.MAX_REQUEST_BYTES:
        raise too_large
    body = bytearray()
    try:
        # A client that stalls must not keep its place in the queue.
        async with asyncio.timeout(_UPLOAD_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > bodies.MAX_REQUEST_BYTES:
                    raise too_large
    except (TimeoutError, ClientDisconnect):
        raise InputError(f"the whole body did not arrive within {_UPLOAD_SECONDS} s") from None
    return bytes(body)


@dataclass(frozen=True)
class Answer:
    """The reply, and what is counted and captured of it."""

    reply: Response
    model: Model
    observation: Observation[Any]
    warnings: tuple[str, ...]
    fit: PilotFit | None


def answer(store: ModelStore, query: EstimateQuery, body: bytes, declared: str) -> Answer:
    """Choose a model and run it on the body. Call this in a thread, off the event loop.

    Args:
        declared: the request's Content-Type.

    Raises:
        ChanlabError: if the request is refused.
        NotLoadedError: if the chosen model is not in memory.
    """
    media = bodies.media_type(body, declared)
    received = Received(
        bodies.read_values(body, media),
        noise_var=query.noise_var,
        scs_khz=query.scs_khz,
        dmrs=parse_dmrs(query.dmrs),
        pilot_symbols=parse_pilot_symbols(query.pilot_symbols),
        prg_size=query.prg_size,
    )
    model = query.choose(store, received.check_own_pilots)
    estimator = store.estimator(model)
    observation = received.observation(estimator.scenario)
    bodies.check_reply_size(observation.layout.channel_shape(observation.values.shape), media)
    estimate = run_estimator(estimator, observation, last_slot=query.slots == "last")

    within_a_slot = tuple(range(estimate.noise_var.ndim, estimate.error_var.ndim))
    error_var = estimate.error_var.mean(axis=within_a_slot)  # [batch, slot], like `noise_var`
    headers = {
        "X-Chanlab-Scenario": model.scenario,
        "X-Chanlab-Family": model.family,
        "X-Chanlab-Version": str(model.version),
        "X-Chanlab-Run-Id": model.run_id,
        "X-Chanlab-Noise-Var": f"{estimate.noise_var.mean():.6g}",
        "X-Chanlab-Error-Var": f"{error_var.mean():.6g}",
    }
    if estimate.warnings:
        headers["X-Chanlab-Warning"] = " | ".join(estimate.warnings)
    content: bytes | memoryview
    if media == bodies.NPY:
        content = bodies.npy_view(estimate.channel)
    else:
        reply = {
            "model": model.model_dump(),
            "channel": np.ascontiguousarray(to_parts(estimate.channel)),
            "error_var": np.broadcast_to(error_var, estimate.noise_var.shape).tolist(),
            "noise_var": estimate.noise_var.tolist(),
            "warnings": estimate.warnings,
        }
        content = orjson.dumps(reply, option=orjson.OPT_SERIALIZE_NUMPY)
    response = Response(content, media_type=media, headers=headers)
    return Answer(response, model, observation, estimate.warnings, pilot_fit(observation, estimate))
