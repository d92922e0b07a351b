"""One `delaynet` over HTTP on many allocations: error against `fir` and `ls`, time and memory.

    chanlab sweep field-51rb --time 10m
    python benchmarks/allocations.py

The body of each request is a received grid with its DM-RS settings. Channels are newly simulated
as in `field-51rb`, with its offsets, at 10 dB SNR. One DM-RS symbol cannot show a frequency offset,
which then sets every estimator's error, so that case is also measured without the offset.
"""

import io
import json
import tracemalloc
from functools import partial
from itertools import product
from timeit import timeit

import httpx
import numpy as np
import torch
from accuracy import new_channels
from threadpoolctl import threadpool_limits

from chanlab.api.bodies import write_npy
from chanlab.api.server import run_api
from chanlab.estimators.base import AnyEstimator
from chanlab.platform.cards import Wanted
from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace
from chanlab.radio import ChannelSet, Observation
from chanlab.radio.arrays import to_db, white_noise
from chanlab.radio.dmrs import DmrsSettings, dmrs_grid
from chanlab.radio.scenario_file import parse_scenario

SCENARIO = "field-51rb"
FAMILIES = ("delaynet", "fir", "ls")
RB_COUNTS = (1, 4, 25, 106, 273)
ANTENNA_COUNTS = (1, 4, 16)
NOISE_VAR = 0.1
# Wide allocations average over many values by themselves, so they get fewer slots.
SLOT_VALUES = 2**19
FEWEST_SLOTS = 8
MOST_SLOTS = 96


def channels_of(
    model: AnyEstimator, rb: int, antennas: int, count: int, **impairments: float
) -> ChannelSet:
    fields = model.scenario.model_dump()
    fields["grid"] |= {"subcarriers": 12 * rb}
    fields["impairments"] |= {"interferer": None, "spur": None} | impairments
    return new_channels(parse_scenario(fields | {"antennas": antennas}), count, rb + antennas)


def truth_of(channels: ChannelSet) -> np.ndarray:
    return np.concatenate(list(channels.clean(channels.layouts[0])))


def post(client: httpx.Client, family: str, grid: np.ndarray, dmrs: dict) -> np.ndarray:
    query = {"scenario": SCENARIO, "family": family, "noise_var": NOISE_VAR}
    query["dmrs"] = json.dumps(dmrs)
    reply = client.post("/estimate", params=query, content=write_npy(grid))
    reply.raise_for_status()
    return np.load(io.BytesIO(reply.content))


def one_allocation(client: httpx.Client, truth: np.ndarray, dmrs: dict) -> list[float]:
    """The NMSE of each family, and the time of the first request over that of a later one."""
    sent = dmrs_grid(DmrsSettings(**dmrs), 1, truth.shape[-1], 30)
    noise = white_noise(np.random.default_rng(0), truth.shape)
    grid = (truth * sent + NOISE_VAR**0.5 * noise).astype(np.complex64)
    one_slot = partial(post, client, FAMILIES[0], grid[:1], dmrs)
    first, *later = (timeit(one_slot, number=1) for _ in range(4))
    errors = [np.mean(abs(post(client, each, grid, dmrs) - truth) ** 2) for each in FAMILIES]
    return [*to_db(np.array(errors) / np.mean(abs(truth) ** 2)), first / np.median(later)]


def over_http(client: httpx.Client, model: AnyEstimator) -> None:
    print("dB better than fir. Columns: DM-RS type 1 with 1 to 4 symbols, then type 2;")
    print("and both types with one symbol and no frequency offset.")
    rows = []
    for rb, antennas in product(RB_COUNTS, ANTENNA_COUNTS):
        count = int(np.clip(SLOT_VALUES // (168 * rb * antennas), FEWEST_SLOTS, MOST_SLOTS))
        truth = truth_of(channels_of(model, rb, antennas, count))
        found = [
            one_allocation(client, truth, {"config_type": kind, "additional_position": more})
            for kind, more in product((1, 2), range(4))
        ]
        still = truth_of(channels_of(model, rb, antennas, count, frequency_offset_hz=0))
        without_offset = [
            one_allocation(client, still, {"config_type": kind, "additional_position": 0})
            for kind in (1, 2)
        ]
        gains = " ".join(f"{fir - own:6.2f}" for own, fir, *_ in found + without_offset)
        print(f"  {rb:3} RB, {antennas:2} antennas, {count:2} slots: {gains}", flush=True)
        rows += found
    own, fir, ls, ratios = np.transpose(rows)
    print(f"better than fir by {np.min(fir - own):.2f} dB at least, {np.mean(fir - own):.2f} mean")
    print(f"better than ls by {np.mean(ls - own):.2f} dB on average")
    print(
        f"a first request over a later one: median {np.median(ratios):.1f}, most {ratios.max():.1f}"
    )


def peak_bytes(model: AnyEstimator, seen: Observation) -> int:
    """NumPy's peak and PyTorch's, added."""
    tracemalloc.start()
    model.estimate(seen)
    of_numpy = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with torch.profiler.profile(profile_memory=True) as profile:
        model.estimate(seen)
    events = sorted(profile.events(), key=lambda event: event.time_range.start)
    return of_numpy + int(np.cumsum([0, *(each.self_cpu_memory_usage for each in events)]).max())


def growth(model: AnyEstimator) -> None:
    rng = np.random.default_rng(0)
    slots = [channels_of(model, rb, 4, 1).draw(rng, 1).observation for rb in (27, 273)]
    times = [[timeit(partial(model.estimate, seen), number=1) for seen in slots] for _ in range(30)]
    narrow, wide = np.median(times, axis=0)
    memory = peak_bytes(model, slots[1]) / peak_bytes(model, slots[0])
    print(f"273 RB over 27: {wide / narrow:.1f} times the time, {memory:.1f} times the memory")


def main() -> None:
    workspace = Workspace()
    registry = Registry(workspace)
    model = registry.load(Wanted("delaynet").choose(registry.models(SCENARIO)))
    print(f"delaynet, {sum(each.nbytes for each in model.tensors().values()) / 1e3:.0f} kB")
    with (
        threadpool_limits(1),
        run_api(workspace, "127.0.0.1", 0) as server,
        httpx.Client(base_url=server.url, trust_env=False, timeout=600) as client,
    ):
        for family in FAMILIES:  # loads the models, on an allocation that is not measured
            post(client, family, np.ones((1, 1, 2, 14, 24), np.complex64), {})
        over_http(client, model)
        growth(model)


if __name__ == "__main__":
    main()
