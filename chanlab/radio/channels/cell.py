"""The urban macro, urban micro and rural macro cells (TR 38.901, clause 7.5), from Sionna."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from chanlab.radio.arrays import Real
from chanlab.radio.channels.rays import SIONNA_ON_CPU, Paths, RayChannel
from chanlab.radio.channels.records import Record
from chanlab.radio.spec import AnyCase

_SIONNA_CLASSES = {"uma": "UMa", "umi": "UMi", "rma": "RMa"}


class CellChannel(RayChannel):
    """A terminal dropped into one sector of a cell, without path loss or shadow fading.

    Attributes:
        line_of_sight: If None, it is drawn with the probability of Table 7.4.2-1.
        indoor_probability: The share of terminals that are indoors.
    """

    model: Annotated[Literal["uma", "umi", "rma"], AnyCase]
    line_of_sight: bool | None = None
    indoor_probability: float = Field(default=0, ge=0, le=1)

    @model_validator(mode="after")
    def _within_the_models_range(self) -> Self:
        highest_ghz = 30 if self.model == "rma" else 100
        if not 0.5 <= self.carrier_ghz <= highest_ghz:
            raise ValueError(
                f"carrier_ghz is {self.carrier_ghz:g}; {self.model} covers 0.5 to {highest_ghz} GHz"
            )
        return self

    def draw_profile(self, rng: np.random.Generator) -> Record:
        return {"profile": _SIONNA_CLASSES[self.model]}

    def trace(self, profile: str, arrays: dict[str, Any], velocities: Real, steps: int) -> Paths:
        import torch
        from sionna.phy.channel import gen_single_sector_topology, tr38901

        from chanlab.radio.channels.ray_recorder import RayRecorder

        carrier_hz = self.carrier_ghz * 1e9
        recorder = RayRecorder(carrier_hz, **arrays, subclustering=True)
        walls = {} if self.model == "rma" else {"o2i_model": "low"}
        model = getattr(tr38901, profile)(
            carrier_frequency=carrier_hz,
            direction="uplink",
            enable_pathloss=False,
            enable_shadow_fading=False,
            **walls,
            **arrays,
            **SIONNA_ON_CPU,
        )
        *placement, _, indoor = gen_single_sector_topology(
            len(velocities),
            1,  # terminal in each drop
            self.model,
            indoor_probability=self.indoor_probability,
            **SIONNA_ON_CPU,
        )
        terminal_velocities = torch.from_numpy(velocities)[:, None]
        model.set_topology(*placement, terminal_velocities, indoor, los=self.line_of_sight)
        model._cir_sampler = recorder  # noqa: SLF001 (Sionna has no public way to its rays)
        return recorder.paths(*model(steps, 1.0))
