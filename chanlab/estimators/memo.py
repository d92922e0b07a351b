"""What a process has already computed from a dataset, so that its next short trial need not."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import is_dataclass
from typing import Any, TypeVar

from chanlab.radio.channel_set import ChannelSet

T = TypeVar("T")

_MOST_RESULTS = 16  # past this many, the least recently used is forgotten
_results: OrderedDict[Hashable, Any] = OrderedDict()


def remembered(what: Hashable, data: Sequence[ChannelSet[Any]], compute: Callable[[], T]) -> T:
    """The result of `compute`, which must depend on `what` and `data` alone.

    Only stored datasets are recognised, whose source is a frozen dataclass. An array may have
    been changed since the last call, so its result is computed again.
    """
    sources = [channels.source for channels in data]
    if not all(is_dataclass(source) and isinstance(source, Hashable) for source in sources):
        return compute()
    key = (what, *map(_identity, data))
    try:
        known = key in _results
    except TypeError:  # a source that holds an array
        return compute()
    if not known:
        _results[key] = compute()
    _results.move_to_end(key)
    if len(_results) > _MOST_RESULTS:
        _results.popitem(last=False)
    return _results[key]


def _identity(channels: ChannelSet[Any]) -> tuple[object, ...]:
    """All that decides which batches a set gives."""
    recorded = channels.recorded
    return (
        type(channels),
        channels.scenario.model_dump_json(),
        channels.source,
        channels.rows.tobytes(),
        channels.conditions.tobytes(),
        channels.layouts,
        None if recorded is None else (recorded.values, recorded.layout),
    )
