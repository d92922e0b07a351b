"""The layout of one request: a scenario's own, but for what the request changes.

Whether a model can take it is for the model to say, in `unsupported_layout`.
"""

import re
from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from chanlab.errors import InputError, TooLargeError
from chanlab.radio.arrays import Index
from chanlab.radio.grid_spec import MAX_SUBCARRIERS, Array
from chanlab.radio.layout import MAX_ANTENNAS, MAX_RB, SUBCARRIERS_PER_RB, Layout, PilotLayout
from chanlab.radio.ranges import show_ranges
from chanlab.radio.scenario import AnyScenario, Scenario

T = TypeVar("T", bound=Hashable)

_SYMBOL = re.compile(r"([0-9]{1,3})(?:\.0*)?")


def parse_pilot_symbols(given: ArrayLike | None) -> tuple[int, ...] | None:
    """Symbol indices from numbers, or from one or more texts such as `2,7,11` or `[2, 7, 11]`.

    Raises:
        InputError: Unless they are whole numbers in ascending order.
    """
    if given is None:
        return None
    text = ",".join(str(item).strip(" []()") for item in np.ravel(np.array(given, dtype=object)))
    found = [_SYMBOL.fullmatch(part) for part in re.split(r"\s*,\s*|\s+", text)]
    symbols = tuple(int(match[1]) for match in found if match)
    if len(symbols) < len(found):
        raise InputError(f"pilot_symbols is {text!a:.60}: write symbol indices like 2,7,11")
    if any(later <= earlier for earlier, later in pairwise(symbols)):
        raise InputError(
            f"pilot_symbols is {text!a:.60}: name each symbol once and in ascending order, "
            "which is also the order of the observation"
        )
    return symbols


def layout_of_values(
    scenario: AnyScenario,
    shape: tuple[int, ...],
    scs_khz: float | None = None,
    pilot_symbols: tuple[int, ...] | None = None,
    prg_size: float | None = None,
) -> Layout:
    """The layout of LS estimates, [batch, slot, antenna, pilot_symbol, pilot_subcarrier].

    The pilots keep the scenario's pattern over frequency, and the RB and antenna counts follow
    from `shape`. `pilot_symbols` and `prg_size` are the scenario's unless they are given.

    Raises:
        InputError: If `shape` fits neither the scenario's pattern nor `pilot_symbols`.
    """
    if not isinstance(scenario, Scenario):
        if pilot_symbols is not None or prg_size is not None:
            raise InputError(
                f"pilot_symbols and prg_size are for OFDM, and {scenario.name} has a block waveform"
            )
        block: Layout = scenario.layout_for(shape, scs_khz)
        return block
    if len(shape) == len(PilotLayout.observation_axes) and 0 not in shape:
        scenario = _with_antennas(scenario, shape[2])
        scenario = _with_pilot_symbols(scenario, shape, pilot_symbols)
    layout = scenario.layout_for(shape, scs_khz)
    if prg_size is not None:
        layout = _interned(layout.with_precoder_groups(_checked_prg_size(prg_size)))
    return layout


def layout_of_ports(
    scenario: Scenario,
    subcarriers: int,
    scs_khz: float | None,
    pilot_symbols: tuple[int, ...],
    port_subcarriers: list[Index],
    receive_antennas: int,
    prg_size: int | None,
    first_rb: int,
) -> PilotLayout:
    """The layout of a DM-RS, whose antennas are the receive antennas for each port in turn.

    Args:
        scenario: Gives the cyclic prefix, the unused subcarriers and the array's shape.
        subcarriers: The width of the allocation.
        scs_khz: The subcarrier spacing, which is needed if the scenario has several.
        pilot_symbols: The symbols that carry DM-RS.
        port_subcarriers: Each port's subcarriers within the allocation.
        receive_antennas: How many antennas receive each port.
        prg_size: How many RB share a precoder; None is as in the scenario.
        first_rb: Where the allocation starts, counted from point A.
    """
    if subcarriers > MAX_SUBCARRIERS:
        rb = subcarriers // SUBCARRIERS_PER_RB
        raise TooLargeError(f"{rb} RB are past the limit of {MAX_RB}")
    array = _with_antennas(scenario, receive_antennas * len(port_subcarriers)).antennas
    unused = tuple(k for k in scenario.grid.unused_subcarriers if k < subcarriers)
    used = np.ones(subcarriers, bool)
    used[list(unused)] = False
    rows = [tuple(row[used[row]].tolist()) for row in port_subcarriers]
    counts = sorted({len(row) for row in rows})
    if len(counts) > 1 or counts == [0]:
        raise InputError(
            f"beside the unused subcarriers of {scenario.name}, the ports have "
            f"{' or '.join(map(str, counts))} pilots; each needs the same number, and at least one"
        )
    layout = replace(
        scenario.layout(scs_khz=scenario.spacing_khz(scs_khz)),
        subcarriers=subcarriers,
        array_shape=(array.polarisations, array.columns, array.rows),
        pilot_symbols=pilot_symbols,
        pilot_subcarriers=tuple(
            row for row in map(_interned, rows) for _ in range(receive_antennas)
        ),
        unused_subcarriers=unused,
        scattered=(),
    )
    if prg_size is None:
        prg_size = scenario.impairments.prg_size if scenario.impairments else 0
    return _interned(layout.with_precoder_groups(_checked_prg_size(prg_size), first_rb))


def describe_layout(layout: PilotLayout) -> str:
    """The layout in words, for a message."""
    text = (
        f"{layout.symbols} symbols of {layout.subcarriers} subcarriers at {layout.scs_khz:g} kHz "
        f"on {layout.antennas} antenna{'' if layout.antennas == 1 else 's'}, with pilots on "
        f"symbols {show_ranges(layout.pilot_symbols)} and subcarriers "
        f"{show_ranges(layout.pilot_subcarriers[0], most=4)}"
    )
    if not layout.shares_pilots:
        text += " for the first antenna"
    if layout.precoder_edges:
        text += f", in {len(layout.precoder_edges) + 1} precoder groups"
    return text


def check_taken(
    family: str,
    reason: str | None,
    layout: Layout,
    scenario: AnyScenario,
    source: str = "the request",
) -> None:
    """Raise InputError if a model gave a `reason` against a layout.

    The message describes both the layout of `source` and those that the model was fitted on.
    """
    if not reason:
        return
    text = f"{family} cannot take this observation: {reason}"
    if isinstance(layout, PilotLayout):
        *narrower, widest = scenario.training_layouts
        text += f"; {source} has {describe_layout(layout)}"
        text += f"; the model was fitted on {describe_layout(widest)}"
        if narrower:
            bands = (f"{each.subcarriers} at {each.scs_khz:g} kHz" for each in narrower)
            text += f", and on these counts of subcarriers: {', '.join(bands)}"
    raise InputError(text)


def _interned(value: T) -> T:
    """The first object that equalled this one.

    A layout keeps the tables that it has computed, and identical rows compare at no cost.
    """
    return cast(T, _first_equal(value))


@lru_cache(maxsize=256)
def _first_equal(value: Hashable) -> Hashable:
    return value


def _with_antennas(scenario: Scenario, count: int) -> Scenario:
    """Any count but the scenario's own is taken as a linear array."""
    if count == scenario.antennas.count:
        return scenario
    if count > MAX_ANTENNAS:
        raise TooLargeError(f"{count} antennas are past the limit of {MAX_ANTENNAS}")
    return scenario.model_copy(update={"antennas": Array(columns=count)})


def _with_pilot_symbols(
    scenario: Scenario, shape: tuple[int, ...], symbols: tuple[int, ...] | None
) -> Scenario:
    """The scenario with its pilots moved to `symbols`, which must agree with `shape`."""
    pilots = scenario.pilots
    count = shape[3]
    if len(pilots.positions) > 1 and len(pilots.positions) != shape[2]:
        raise InputError(
            f"the observation has {shape[2]} antennas, and {scenario.name} lists the pilots of "
            f"{len(pilots.positions)} one by one: send those"
        )
    if symbols is None:
        # For a whole grid, `layout_for` has the better advice.
        if count in (len(pilots.symbols), scenario.grid.symbols):
            return scenario
        raise InputError(
            f"the observation has shape {shape}, with {count} on the axis pilot_symbol, and "
            f"{scenario.name} has pilots on symbols {list(pilots.symbols)}: name the request's in "
            "pilot_symbols, like 2,7,11"
        )
    if len(symbols) != count:
        raise InputError(
            f"pilot_symbols names {len(symbols)}, and the observation has {count}: its shape "
            f"{shape} is [{', '.join(PilotLayout.observation_axes)}]"
        )
    if symbols[-1] >= scenario.grid.symbols:
        raise InputError(
            f"pilot_symbols: symbol {symbols[-1]} is outside a slot of {scenario.grid.symbols} "
            "symbols (indices start at 0)"
        )
    positions = pilots.positions
    if count != len(pilots.symbols):
        if any(len(set(rows)) > 1 for rows in positions):
            raise InputError(
                f"the pilots of {scenario.name} change from symbol to symbol, so an observation "
                f"needs {len(pilots.symbols)} pilot symbols, not {count}"
            )
        positions = tuple(rows[:1] * count for rows in positions)
    moved = pilots.model_copy(update={"symbols": symbols, "positions": positions})
    return scenario.model_copy(update={"pilots": moved})


def _checked_prg_size(prg_size: float) -> int:
    if prg_size not in range(MAX_RB + 1):
        raise InputError(
            f"prg_size is {prg_size}: give the RB that share a precoder, up to {MAX_RB}, or 0 for "
            "the whole band"
        )
    return int(prg_size)
