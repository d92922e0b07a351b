"""Query parameters. An unknown one is refused, since a misspelt constraint would go unheeded."""

from collections.abc import Callable
from functools import lru_cache
from typing import Literal

from pydantic import Field, ValidationError
from starlette.datastructures import QueryParams

from chanlab.api.store import ModelStore
from chanlab.errors import InputError
from chanlab.platform.cards import Model, Wanted
from chanlab.radio.coverage import Conditions
from chanlab.radio.layout import MAX_ANTENNAS, MAX_RB
from chanlab.radio.scenario import AnyScenario
from chanlab.radio.spec import Section, describe


class ModelQuery(Section):
    """Which model a request asks for: a scenario or its conditions, and any constraints."""

    scenario: str | None = Field(
        None, description="A scenario that was swept. Or give conditions.", examples=["demo"]
    )
    rb: int | None = Field(None, ge=1, le=MAX_RB, description="A condition: resource blocks.")
    antennas: int | None = Field(None, ge=1, le=MAX_ANTENNAS, description="A condition.")
    delay_spread_ns: float | None = Field(None, ge=0, description="A condition.")
    speed_kmh: float | None = Field(None, ge=0, description="A condition.")
    carrier_ghz: float | None = Field(
        None, ge=0.1, le=100, description="For `speed_kmh`; else the scenario's own, or 3.5."
    )
    family: str | None = Field(None, description="The best model of this family.")
    version: int | None = Field(None, ge=1, description="This registered version.")
    snr_db: float | None = Field(None, description="The best model at this SNR.")
    max_latency_ms: float | None = Field(None, gt=0, description="Per slot, on one thread.")
    max_parameters: int | None = Field(None, ge=0, le=10**15)

    def choose(
        self, store: ModelStore, takes: Callable[[AnyScenario], object] | None = None
    ) -> Model:
        """The model that is asked for. Raises NotFoundError if there is none.

        Args:
            takes: raises InputError for a scenario whose pilots the request's body does not fit.
        """
        conditions = Conditions(
            self.rb, self.antennas, self.delay_spread_ns, self.speed_kmh, self.carrier_ghz
        )
        if conditions != Conditions():
            names = [self.scenario] if self.scenario else store.scenarios()
            name = conditions.best_cover([store.scenario(name) for name in names], takes).name
        elif self.scenario:
            name = self.scenario
        else:
            raise InputError(
                "give a scenario, or conditions to choose one by: rb, antennas, delay_spread_ns "
                "or speed_kmh"
            )
        wanted = Wanted(
            self.family, self.version, self.snr_db, self.max_latency_ms, self.max_parameters
        )
        return wanted.choose(store.models(name))


class EstimateQuery(ModelQuery):
    """Which model, and what the receiver knows about the pilots in the body."""

    noise_var: float | None = Field(
        None, ge=0, le=1e76, description="Of one pilot's LS estimate. Estimated if left out."
    )
    scs_khz: float | None = Field(
        None, ge=0.1, le=10_000, description="Needed where the scenario has several spacings."
    )
    slots: Literal["all", "last"] = Field("all", description="`last` treats the others as history.")
    pilot_symbols: str | None = Field(
        None,
        description="The symbols that LS estimates lie on, such as 2,7,11. "
        "The scenario's if left out.",
    )
    prg_size: int | None = Field(
        None,
        ge=0,
        le=MAX_RB,
        description="RB that share a precoder; 0 is all. The scenario's if left out.",
    )
    dmrs: str | None = Field(
        None,
        description="DM-RS settings as JSON. The body is then the received grid, "
        "[batch, slot, antenna, symbol, subcarrier], and `noise_var` that of one of its elements.",
    )


ESTIMATE_PARAMETERS = [
    {"name": name, "in": "query", "description": schema.get("description", ""), "schema": schema}
    for name, schema in EstimateQuery.model_json_schema()["properties"].items()
]


@lru_cache(maxsize=256)
def parse_estimate_query(text: bytes) -> EstimateQuery:
    """FastAPI's own parsing, field by field, takes longer than a small model's estimate."""
    parameters = QueryParams(text)
    given = dict(parameters)
    if "pilot_symbols" in given:  # clients send a list by repeating its key
        given["pilot_symbols"] = ",".join(parameters.getlist("pilot_symbols"))
    try:
        return EstimateQuery.model_validate(given)
    except ValidationError as error:
        raise InputError(describe(error)) from None
