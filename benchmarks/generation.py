"""TDL generation against Sionna's TDL with `cir_to_ofdm_channel`, on one thread.

All make one shard of a preset's grid with TDL-C, with a delay spread and a speed drawn for each
trajectory. Sionna's TDL takes one delay spread, so it is timed in two ways: with a model for each
trajectory, and as one batch of a ready model whose delays are rescaled by hand.

    python benchmarks/generation.py
"""

import time
import timeit
from collections.abc import Callable

import torch
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import TDL

from chanlab.platform.shards import shard_size
from chanlab.radio import Scenario, load_scenario
from chanlab.simulators import simulate

CHANNEL = {
    "profiles": "TDL-C",
    "delay_spread_ns": {"min": 10, "max": 300},
    "speed_kmh": {"min": 0, "max": 72},
    "carrier_ghz": 3.5,
}


def seconds(*jobs: Callable[[], object]) -> list[float]:
    """Each job's best time. They take turns, so that a change of clock speed touches all."""
    rounds = [
        [timeit.timeit(job, timer=time.process_time, number=1) for job in jobs] for _ in range(15)
    ]
    return [min(times) for times in zip(*rounds, strict=True)]


def compare(preset: str) -> str:
    scenario = Scenario.model_validate(load_scenario(preset).model_dump() | {"channel": CHANNEL})
    layout, count = scenario.layout(), shard_size(scenario.trajectory_shape)
    steps, rate_hz = scenario.grid.slots * layout.symbols, 1 / layout.symbol_duration_s
    frequencies = subcarrier_frequencies(layout.subcarriers, layout.scs_khz * 1e3, device="cpu")
    spreads = torch.linspace(10e-9, 300e-9, count)

    def model(spread_s: float) -> TDL:
        return TDL("C", spread_s, 3.5e9, max_speed=20.0, num_rx_ant=layout.antennas, device="cpu")

    def one_by_one() -> torch.Tensor:
        paths = (model(spread)(1, steps, rate_hz) for spread in spreads.tolist())
        return torch.cat([cir_to_ofdm_channel(frequencies, *each) for each in paths])

    ready = model(1.0)

    def batched() -> torch.Tensor:
        gains, delays = ready(count, steps, rate_hz)
        return cir_to_ofdm_channel(frequencies, gains, delays * spreads.view(-1, 1, 1, 1))

    ours, *theirs = seconds(lambda: simulate(scenario, count), one_by_one, batched)
    ratios = [each / ours for each in theirs]
    return f"{preset:<10} {count / ours:>14.0f} {ratios[0]:>17.1f} {ratios[1]:>14.1f}"


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(f"{'grid':<10} trajectories/s  times one by one  times batched")
    for name in ("demo", "siso-51rb", "miso-2p"):
        print(compare(name))
