"""Sionna's step from rays to path gains, which here also keeps the rays, for the reference.

Sionna returns no rays for CDL and no line of sight for any model, so this is the one place that
uses its protected members. The tests check that the recorded rays span the channel.
"""

from typing import Any

import numpy as np
import torch
from sionna.phy.channel.tr38901 import ChannelCoefficientsGenerator

from chanlab.radio.arrays import Conditions, Mask
from chanlab.radio.channels.paths import MAX_RAYS, RAY
from chanlab.radio.channels.rays import SIONNA_ON_CPU, Paths

# Antennas times symbols at a time, which bounds the memory of long trajectories.
_CHUNK_VALUES = 4096


class RayRecorder(ChannelCoefficientsGenerator):
    """Takes the place of a channel model's generator, for an uplink from one antenna."""

    rays: Conditions  # of type RAY, [trajectory, MAX_RAYS]
    line_of_sight: Mask  # [trajectory]

    def __init__(
        self, carrier_hz: float, ut_array: Any, bs_array: Any, subclustering: bool
    ) -> None:
        super().__init__(carrier_hz, ut_array, bs_array, subclustering, **SIONNA_ON_CPU)

    def paths(self, gains: torch.Tensor, delays_s: torch.Tensor) -> Paths:
        """What the channel model just returned, with the rays that it was made of."""
        return Paths(
            gains[:, 0, :, 0, 0].numpy(), delays_s[:, 0, 0].numpy(), self.rays, self.line_of_sight
        )

    def _step_11(
        self, phi: Any, topology: Any, k_factor: Any, rays: Any, t: Any, c_ds: Any
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Step 11 of clause 7.5, which Sionna calls with its own types and names."""
        self.rays = self._describe(topology, k_factor, rays, c_ds)
        self.line_of_sight = topology.los.flatten().numpy()
        step = super()._step_11
        chunks = t.split(max(1, _CHUNK_VALUES // self._rx_array.num_ant))
        parts = [step(phi, topology, k_factor, rays, times, c_ds) for times in chunks]
        return torch.cat([gains for gains, _ in parts], dim=-1), parts[0][1]

    def _describe(self, topology: Any, k_factor: Any, rays: Any, c_ds: Any) -> Conditions:
        """Each ray's mean power, delay and phase steps. Sionna's `c_ds` is a cluster's spread."""

        def joined(direct: torch.Tensor, scattered: torch.Tensor) -> torch.Tensor:
            """The line of sight, then every ray: [trajectory, 1, 1, 1, ray]."""
            flat = scattered.expand(rays.aoa.shape).flatten(3)
            return torch.cat([direct[..., None], flat], dim=3)[..., None, :]

        los_share = torch.where(topology.los, k_factor / (k_factor + 1), 0)
        ray_power = (1 - los_share[..., None]) * rays.powers / rays.aoa.shape[-1]
        delay = joined(rays.delays.amin(dim=-1), self._ray_delays(rays, c_ds))
        aoa, zoa, aod, zod = (
            joined(getattr(topology, f"los_{name}"), getattr(rays, name))
            for name in ("aoa", "zoa", "aod", "zod")
        )
        zenith, azimuth = self._gcs_to_lcs(
            topology.rx_orientations[:, :, None, None, None], zoa, aoa
        )
        gain = sum(field**2 for field in self._rx_array.ant_pol1.field(zenith, azimuth))
        power = joined(los_share, ray_power[..., None]) * gain
        departure = self._unit_sphere_vector(zod, aod)[..., 0]
        approach = (departure * topology.velocities[:, :, None, None, None]).sum(dim=-1)
        columns = {
            "power": power / power.sum(dim=-1, keepdim=True),
            "delay_ns": delay * 1e9,
            "per_symbol": approach / self._lambda_0,
            "per_column": zenith.sin() * azimuth.sin() / 2,
            "per_row": -zenith.cos() / 2,  # rows are counted downward
        }
        table = np.zeros((len(delay), MAX_RAYS), dtype=RAY)
        for name, values in columns.items():
            table[name][:, : values.shape[-1]] = values.flatten(1).numpy()
        return table

    def _ray_delays(self, rays: Any, c_ds: Any) -> torch.Tensor:
        """The two strongest clusters of a cell are spread over three delays (Table 7.5-5)."""
        delays = rays.delays[..., None]
        if not self._subclustering:
            return delays
        strongest = rays.strongest_cluster_indices
        if strongest is None:
            strongest = rays.powers.topk(2).indices
        offsets = torch.zeros(rays.aoa.shape[-1])
        offsets[self._sub_cl_2_ind], offsets[self._sub_cl_3_ind] = self._sub_cl_delay_offsets[1:]
        spread = torch.zeros_like(rays.delays).scatter(-1, strongest, 1.0) * c_ds[..., None]
        return delays + spread[..., None] * offsets
