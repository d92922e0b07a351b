"""CDL, UMa, UMi and RMa (TR 38.901) from Sionna, uplink from one omnidirectional antenna."""

from math import prod
from typing import Any

import numpy as np
import torch
from sionna.phy.channel import gen_single_sector_topology, tr38901

from chanlab.radio.arrays import Complex, Conditions, Real
from chanlab.radio.channel_spec import LIGHT_M_S, CdlChannel, CellChannel, RayChannel
from chanlab.radio.grid_spec import Array
from chanlab.radio.profiles import DelayProfile
from chanlab.radio.scenario import Scenario
from chanlab.simulators.paths import by_slot, on_subcarriers
from chanlab.simulators.ray_recorder import RayRecorder
from chanlab.simulators.records import as_conditions

_CPU: dict[str, Any] = {"precision": "single", "device": "cpu"}
_CELLS = {"uma": tr38901.UMa, "umi": tr38901.UMi, "rma": tr38901.RMa}
# Antennas times symbols in one call of Sionna, which holds each of them for some 500 rays.
_BATCH_VALUES = 2048
_MAX_BATCH = 64


def simulate(
    scenario: Scenario, count: int, rng: np.random.Generator
) -> tuple[Complex, Conditions]:
    records = [_draw(scenario, rng) for _ in range(count)]
    channels = np.empty((count, *scenario.trajectory_shape), dtype=np.complex64)
    size = int(np.clip(_BATCH_VALUES // prod(scenario.trajectory_shape[:3]), 1, _MAX_BATCH))
    for profile in sorted({record["profile"] for record in records}):
        rows = [row for row, record in enumerate(records) if record["profile"] == profile]
        for start in range(0, len(rows), size):
            batch = rows[start : start + size]
            channels[batch] = _batch(scenario, [records[row] for row in batch], rng)
    return channels, as_conditions(records)


def _draw(scenario: Scenario, rng: np.random.Generator) -> dict[str, Any]:
    channel = scenario.channel
    assert isinstance(channel, CdlChannel | CellChannel)
    record: dict[str, Any] = {"profile": _CELLS.get(channel.model, tr38901.CDL).__name__}
    if isinstance(channel, CdlChannel):
        record["profile"] = rng.choice(channel.profiles)
        record["delay_spread_ns"] = channel.delay_spread_ns.sample(rng)
    return record | channel.draw_motion(rng) | {"scs_khz": rng.choice(scenario.grid.scs_khz)}


def _batch(scenario: Scenario, records: list[dict[str, Any]], rng: np.random.Generator) -> Complex:
    """Trajectories of one profile. What Sionna draws for them is added to their records."""
    channel, steps = scenario.channel, scenario.grid.slots * scenario.grid.symbols
    assert isinstance(channel, CdlChannel | CellChannel)
    layouts = [scenario.layout(scs_khz=float(record["scs_khz"])) for record in records]
    # Time is counted in symbols, so that trajectories of any spacing share one call.
    cycles = [r["doppler_hz"] * x.symbol_duration_s for r, x in zip(records, layouts, strict=True)]
    velocities = _velocities(np.array(cycles) * LIGHT_M_S / (channel.carrier_ghz * 1e9), rng)
    arrays = _arrays(channel, scenario.antennas)
    recorder = RayRecorder(channel.carrier_ghz * 1e9, **arrays, split=channel.model != "cdl")
    if isinstance(channel, CdlChannel):
        model = _cdl(channel, records[0]["profile"], arrays, velocities)
        model._cir_gen = recorder
        gains, delays_s = model(len(records), steps, 1.0)
    else:
        model = _cell(channel, arrays, velocities)
        model._cir_sampler = recorder
        gains, delays_s = model(steps, 1.0)

    channels = []
    for row, (record, layout) in enumerate(zip(records, layouts, strict=True)):
        stretch = record.get("delay_spread_ns", 1.0)
        paths = gains[row, 0, :, 0, 0].numpy().transpose(2, 0, 1)  # [step, antenna, path]
        delays = delays_s[row, 0, 0].double().numpy() * stretch * layout.scs_khz * 1e3
        grid = by_slot(on_subcarriers(paths[None], delays[None], layout.subcarriers), layout)[0]
        channels.append(grid / np.sqrt(layout.mean_power(grid[None])))
        rays = recorder.rays[row].copy()
        rays["delay_ns"] *= stretch
        spread_ns = DelayProfile(rays["delay_ns"], rays["power"]).delay_spread_ns
        record.setdefault("delay_spread_ns", spread_ns)
        record.update(line_of_sight=bool(recorder.line_of_sight[row]), rays=rays)
    return np.ascontiguousarray(np.stack(channels))


def _velocities(speeds: Real, rng: np.random.Generator) -> torch.Tensor:
    """Level, in any direction, [trajectory, 3]."""
    heading = rng.uniform(0, 2 * np.pi, len(speeds))
    directions = np.stack([np.cos(heading), np.sin(heading), 0 * heading], axis=1)
    return torch.tensor(speeds[:, None] * directions, dtype=torch.float32)


def _arrays(channel: RayChannel, array: Array) -> dict[str, Any]:
    """Elements half a wavelength apart: vertical, or crossed at 45 degrees."""
    carrier_hz = channel.carrier_ghz * 1e9
    slant = ("dual", "cross") if array.polarisations == 2 else ("single", "V")
    pattern = "38.901" if channel.element == "sector" else "omni"
    return {
        "ut_array": tr38901.PanelArray(1, 1, "single", "V", "omni", carrier_hz, **_CPU),
        "bs_array": tr38901.PanelArray(
            array.rows, array.columns, *slant, pattern, carrier_hz, **_CPU
        ),
    }


def _cdl(
    channel: CdlChannel, profile: str, arrays: dict[str, Any], velocities: torch.Tensor
) -> Any:
    """At a delay spread of 1 ns, to be stretched for each trajectory."""
    return tr38901.CDL(
        profile.removeprefix("CDL-"),
        1e-9,
        channel.carrier_ghz * 1e9,
        direction="uplink",
        ut_velocity=velocities,
        **arrays,
        **_CPU,
    )


def _cell(channel: CellChannel, arrays: dict[str, Any], velocities: torch.Tensor) -> Any:
    walls = {} if channel.model == "rma" else {"o2i_model": "low"}
    model = _CELLS[channel.model](
        carrier_frequency=channel.carrier_ghz * 1e9,
        direction="uplink",
        enable_pathloss=False,
        enable_shadow_fading=False,
        **walls,
        **arrays,
        **_CPU,
    )
    *placement, _, indoor = gen_single_sector_topology(
        len(velocities), 1, channel.model, indoor_probability=channel.indoor_probability, **_CPU
    )
    model.set_topology(*placement, velocities[:, None], indoor, los=channel.line_of_sight)
    return model
