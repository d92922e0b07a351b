"""Where a DM-RS lies and how its ports are covered: the tables of TS 38.211, 6.4.1.1.3."""

from dataclasses import dataclass

import numpy as np

from chanlab.radio.arrays import Index
from chanlab.radio.dmrs_settings import DmrsSettings

# For each configuration type: the period, and within it the pair of subcarriers of CDM group 0.
_PAIRS = {1: (4, (0, 2)), 2: (6, (0, 1))}
# For each configuration type, how far each CDM group lies above group 0.
_SHIFTS = {1: (0, 1), 2: (0, 2, 4)}

# Tables 6.4.1.1.3-3 and -4, by mapping type and length. Each row is the least duration in symbols
# that it holds for, and the positions after the first for `additional_position` 1, 2 and 3.
_ADDITIONAL: dict[tuple[str, int], dict[int, tuple[tuple[int, ...], ...]]] = {
    ("a", 1): {
        8: ((7,), (7,), (7,)),
        10: ((9,), (6, 9), (6, 9)),
        12: ((9,), (6, 9), (5, 8, 11)),
        13: ((11,), (7, 11), (5, 8, 11)),
    },
    ("b", 1): {
        5: ((4,), (4,), (4,)),
        8: ((6,), (3, 6), (3, 6)),
        10: ((8,), (4, 8), (3, 6, 9)),
        12: ((10,), (5, 10), (3, 6, 9)),
    },
    ("a", 2): {10: ((8,),), 13: ((10,),)},
    ("b", 2): {8: ((5,),), 10: ((7,),), 12: ((9,),)},
}


@dataclass(frozen=True)
class Port:
    """A row of Table 6.4.1.1.3-1 or -2: the second weight of each cover code is 1 or -1."""

    shift: int  # Delta: how many subcarriers its CDM group lies above group 0
    over_frequency: int  # w_f(1)
    over_time: int  # w_t(1)


def dmrs_port(config_type: int, number: int) -> Port:
    """The CDM group and cover code of antenna port 1000 + `number`."""
    shifts = _SHIFTS[config_type]
    second_symbol, group = divmod(number // 2, len(shifts))
    return Port(shifts[group], (-1) ** (number % 2), (-1) ** second_symbol)


def dmrs_subcarriers(config_type: int, port: Port, width: int) -> Index:
    """The port's subcarriers in an allocation of `width`, ascending."""
    period, pair = _PAIRS[config_type]
    return np.add.outer(np.arange(0, width, period), pair).ravel() + port.shift


def dmrs_symbols(settings: DmrsSettings) -> tuple[int, ...]:
    """The symbols of the slot that carry DM-RS."""
    # Type A counts from the start of the slot, wherever the allocation starts.
    type_a = settings.mapping_type == "a"
    origin = 0 if type_a else settings.first_symbol
    duration = settings.last_symbol + 1 - origin
    positions = [settings.type_a_position if type_a else 0]
    table = _ADDITIONAL[settings.mapping_type, settings.length]
    rows = [row for least, row in table.items() if least <= duration]
    if rows and settings.additional_position:
        positions += rows[-1][settings.additional_position - 1]
    return tuple(origin + first + step for first in positions for step in range(settings.length))
