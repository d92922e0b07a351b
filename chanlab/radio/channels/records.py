"""Conditions: one record for each trajectory, of what was drawn for it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from chanlab.radio.arrays import Conditions

# What was drawn for one trajectory, by name: numbers, texts, truth values or arrays.
Record = dict[str, Any]


def as_conditions(records: Sequence[Record]) -> Conditions:
    """The records as a structured array, [trajectory]. All have the same keys in the same order.

    Its type depends on the kinds of the values alone, so the arrays of any two shards can be
    joined. A text may have up to 64 characters.
    """
    dtype = [_field(key, value) for key, value in records[0].items()]
    return np.array([tuple(record.values()) for record in records], dtype=dtype)


def _field(key: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, np.ndarray):
        return key, value.dtype, value.shape
    if isinstance(value, str):
        return key, "U64"
    if isinstance(value, bool):
        return key, np.bool_
    return key, np.float64
