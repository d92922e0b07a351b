"""Conditions: one record for each trajectory, of what was drawn for it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from chanlab.radio.arrays import Conditions


def as_conditions(records: Sequence[Mapping[str, Any]]) -> Conditions:
    """A structured array whose type depends on the kinds of values alone, as shards are joined."""
    dtype = [(key, *_field(value)) for key, value in records[0].items()]
    return np.array([tuple(record.values()) for record in records], dtype=dtype)


def _field(value: Any) -> tuple[Any, ...]:
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape
    return ("U64" if isinstance(value, str) else "?" if isinstance(value, bool) else "f8",)
