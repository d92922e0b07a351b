"""Whether a pilot layout works with a basis, how well, and with how little guard."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from chanlab.radio.arrays import Complex, from_db, to_db
from chanlab.radio.block.bases import MAX_ORDER, Basis, covering
from chanlab.radio.block.layout import BlockLayout
from chanlab.radio.block.mmse import DopplerFilters
from chanlab.radio.block.scenario import BlockScenario
from chanlab.radio.block.subspace import PilotSubspace


@dataclass(frozen=True)
class Guard:
    """The empty cells on each side of a pilot, and the share of the block that they take."""

    guard_rows: int
    guard_columns: int | str  # as in a scenario file: a number, or "all"
    overhead: float

    def __str__(self) -> str:
        return (
            f"guard_rows: {self.guard_rows}, guard_columns: {self.guard_columns} "
            f"({self.overhead:.1%} overhead)"
        )


@dataclass(frozen=True)
class Verdict:
    """What `judge` finds of a pilot layout with one basis."""

    basis: Basis
    orthogonal: bool  # pilots and payload, for every payload
    pilots_leak: bool  # into each other, from tap to tap
    identifiable: bool
    overhead: float
    smallest_guard: Guard | None  # None if no guard works and leaves room for a payload
    problem: str | None  # why the layout fails, and what to change


@dataclass(frozen=True)
class Prediction:
    """Closed-form NMSE in dB at one Doppler shift, for each SNR of the scenario."""

    doppler_hz: float
    ls: list[float] | None  # None where the channel is not identifiable
    mmse: list[float]  # told the Doppler shift
    any_basis: list[float]  # the same, without the basis's own error


@lru_cache(maxsize=32)
def judge(layout: BlockLayout, basis: Basis) -> Verdict:
    """Check that the pilots determine the taps in this basis, free of the payload."""
    subspace = PilotSubspace(layout, basis.functions(layout.samples))
    orthogonal = subspace.is_orthogonal()
    guard = _smallest_guard(layout, subspace.functions) if subspace.identifiable else None
    problem = None
    if not subspace.identifiable:
        problem = (
            f"the channel is not identifiable: {layout.taps} taps in {basis} have "
            f"{subspace.unknowns} unknowns and the pilots determine {subspace.rank}; "
            "add pilots, or lower the order or the speed"
        )
    elif not orthogonal:
        fix = f"the smallest guard that works is {guard}" if guard else "no guard is wide enough"
        problem = f"the payload leaks into the pilots over {layout.taps} taps in {basis}; {fix}"
    return Verdict(
        basis=basis,
        orthogonal=orthogonal,
        pilots_leak=subspace.pilots_leak,
        identifiable=subspace.identifiable,
        overhead=layout.overhead,
        smallest_guard=guard,
        problem=problem,
    )


def default_basis(scenario: BlockScenario, oversampling: float | None = None) -> Basis:
    """The richest of three bases that the layout passes with; if none, the plainest.

    The plainest, whole Doppler bins up to the highest speed, asks least of a layout. Real taps
    are not periodic over the block, which takes oversampling and a function more on each side.
    """
    layout = scenario.layout()
    cycles = scenario.max_cycles
    fine = covering(cycles, 2.0 if oversampling is None else oversampling)
    for basis in (replace(fine, order=min(fine.order + 2, MAX_ORDER)), fine):
        if basis.order <= highest_order(layout) and not judge(layout, basis).problem:
            return basis
    plain = covering(cycles) if oversampling is None else fine
    return replace(plain, order=min(plain.order, layout.samples))


def highest_order(layout: BlockLayout) -> int:
    """No tap has more unknowns than the pilots have samples."""
    return min(int(np.count_nonzero(layout.pilot_signal)), MAX_ORDER)


def layout_problem(scenario: BlockScenario) -> str | None:
    """Why no pilot-only estimator should be run on this scenario, or None."""
    return judge(scenario.layout(), default_basis(scenario)).problem


def predict(scenario: BlockScenario, basis: Basis, doppler_hz: float) -> Prediction:
    """The NMSE of each solver in closed form, averaged over fading, payload and noise."""
    layout = scenario.layout()
    powers = scenario.channel.tap_powers
    cycles = doppler_hz * scenario.grid.duration_s
    noise_var = from_db(-np.array(scenario.snr_db))
    subspace = PilotSubspace(layout, basis.functions(layout.samples))
    filters = DopplerFilters.of(subspace, np.array([cycles]), powers)
    ls_db = None
    if subspace.identifiable:
        ls_db = to_db(filters.least_squares_nmse(noise_var)[0]).tolist()
    limit = scenario.channel.limit_filter(layout, cycles)
    return Prediction(
        doppler_hz=doppler_hz,
        ls=ls_db,
        mmse=to_db(filters.nmse(noise_var)[0]).tolist(),
        any_basis=to_db(limit.nmse(noise_var)[0]).tolist(),
    )


def _smallest_guard(layout: BlockLayout, functions: Complex) -> Guard | None:
    """The fewest rows, and then the fewest columns. A wider guard never does worse, so bisect."""

    def works(rows: int, columns: int | None) -> bool:
        changed = replace(layout, guard_rows=rows, guard_columns=columns)
        return PilotSubspace(changed, functions).is_orthogonal()

    rows = bisect_left(range(layout.rows // 2), True, key=lambda rows: works(rows, None))
    columns = bisect_left(range(layout.columns // 2), True, key=lambda count: works(rows, count))
    full = replace(layout, guard_rows=rows, guard_columns=None)
    least = replace(layout, guard_rows=rows, guard_columns=columns)
    if not least.payload.any():
        return None
    return Guard(rows, columns if least.overhead < full.overhead else "all", least.overhead)
