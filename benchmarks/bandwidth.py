"""Time and memory for one slot at 273 RB against 27 RB, on one thread.

python benchmarks/bandwidth.py
"""

import timeit
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

from chanlab.estimators import Budget, find_family
from chanlab.radio import ChannelSet, load_scenario
from chanlab.radio.scenario_file import parse_scenario
from chanlab.simulators import simulate

FAMILIES = ("ls", "practical", "lmmse", "bayes")  # NumPy's memory can be traced, PyTorch's cannot


def costs(rb: int) -> dict[str, tuple[float, int, int]]:
    """Seconds and peak bytes for a slot, and the bytes that the model keeps between slots."""
    fields = load_scenario("siso-51rb").model_dump()
    scenario = parse_scenario(fields | {"grid": {"subcarriers": 12 * rb}})
    train, validation = (
        ChannelSet.of(scenario, *simulate(scenario, count, shard))
        for shard, count in enumerate((160, 20))
    )
    slot = validation.draw(np.random.default_rng(0), 1).observation
    found = {}
    for name in FAMILIES:
        model = find_family(name)(scenario)
        model.fit(train, validation, Budget())
        model.load_tensors(model.tensors())  # drops the filters that fitting built, so they count
        tracemalloc.start()
        model.estimate(slot)
        kept = tracemalloc.get_traced_memory()[0]
        tracemalloc.reset_peak()
        model.estimate(slot)
        peak = tracemalloc.get_traced_memory()[1] - kept
        tracemalloc.stop()
        seconds = np.median(timeit.repeat(lambda m=model: m.estimate(slot), number=1, repeat=51))
        found[name] = (seconds, peak, kept + sum(t.nbytes for t in model.tensors().values()))
    return found


if __name__ == "__main__":
    with threadpool_limits(1):
        narrow, wide = costs(27), costs(273)
    print("family      time  working memory  model in memory   (273 RB over 27 RB)")
    for name in FAMILIES:
        time, peak, kept = np.divide(wide[name], narrow[name])
        absolute = f"{wide[name][0] * 1e3:.2f} ms, {wide[name][2] / 2**20:.0f} MiB at 273 RB"
        print(f"{name:<10} {time:>5.1f} {peak:>15.1f} {kept:>16.1f}   {absolute}")
