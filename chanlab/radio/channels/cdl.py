"""Clustered delay lines (TR 38.901, clause 7.7.1), from Sionna."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from chanlab.radio.arrays import Real
from chanlab.radio.channels.keys import DelaySpreadNs, profile_among
from chanlab.radio.channels.rays import SIONNA_ON_CPU, Paths, RayChannel
from chanlab.radio.channels.records import Record
from chanlab.radio.spec import AnyCase, OneOrMore

CdlProfile = Annotated[str, profile_among(("CDL-A", "CDL-B", "CDL-C", "CDL-D", "CDL-E"))]


class CdlChannel(RayChannel):
    """Clusters of rays at the delays and angles of a table.

    Attributes:
        profiles: Each trajectory draws one of them.
        delay_spread_ns: The RMS delay spread that the table is scaled to.
    """

    model: Annotated[Literal["cdl"], AnyCase] = "cdl"
    profiles: Annotated[tuple[CdlProfile, ...], OneOrMore, Field(min_length=1)]
    delay_spread_ns: DelaySpreadNs

    @property
    def delay_spread_range_ns(self) -> tuple[float, float]:
        return self.delay_spread_ns.bounds

    def draw_profile(self, rng: np.random.Generator) -> Record:
        return {
            "profile": rng.choice(self.profiles),
            "delay_spread_ns": self.delay_spread_ns.sample(rng),
        }

    def trace(self, profile: str, arrays: dict[str, Any], velocities: Real, steps: int) -> Paths:
        import torch
        from sionna.phy.channel.tr38901 import CDL

        from chanlab.radio.channels.ray_recorder import RayRecorder

        carrier_hz = self.carrier_ghz * 1e9
        recorder = RayRecorder(carrier_hz, **arrays, subclustering=False)
        model = CDL(
            profile.removeprefix("CDL-"),
            1e-9,  # the delay spread, which is then stretched for each trajectory
            carrier_hz,
            direction="uplink",
            ut_velocity=torch.from_numpy(velocities),
            **arrays,
            **SIONNA_ON_CPU,
        )
        model._cir_gen = recorder  # noqa: SLF001 (Sionna has no public way to its rays)
        return recorder.paths(*model(len(velocities), steps, 1.0))
