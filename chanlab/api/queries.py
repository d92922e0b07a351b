"""Query parameters. An unknown one is refused, since a misspelt constraint would go unheeded."""

from typing import Literal

from pydantic import Field

from chanlab.api.store import ModelStore
from chanlab.platform.cards import Model, Wanted
from chanlab.radio.spec import Section


class ModelQuery(Section):
    scenario: str = Field(description="A scenario that was swept.", examples=["demo"])
    family: str | None = Field(None, description="The best model of this family.")
    version: int | None = Field(None, ge=1, description="This registered version.")
    snr_db: float | None = Field(None, description="The best model at this SNR.")
    max_latency_ms: float | None = Field(None, gt=0, description="Per slot, on one thread.")
    max_parameters: int | None = Field(None, ge=0, le=10**15)

    def choose(self, store: ModelStore) -> Model:
        wanted = Wanted(
            self.family, self.version, self.snr_db, self.max_latency_ms, self.max_parameters
        )
        return wanted.choose(store.models(self.scenario))


class EstimateQuery(ModelQuery):
    noise_var: float | None = Field(
        None, ge=0, le=1e76, description="Of one pilot's LS estimate. Estimated if left out."
    )
    scs_khz: float | None = Field(
        None, ge=0.1, le=10_000, description="Needed where the scenario has several spacings."
    )
    slots: Literal["all", "last"] = Field("all", description="`last` treats the others as history.")
