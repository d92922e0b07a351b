"""What counts as a broken promise: something lost, changed or newly required. Additions do not."""

import math

import numpy as np

# Of the largest value: room for single precision summed in another order.
TOLERANCE = 1e-4


def differences(old, new, path=""):
    """One line for each thing in the JSON value `old` that `new` does not keep."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key not in new:
                yield f"{path}/{key} is gone"
            elif key == "required":
                for name in sorted(set(new[key]) - set(value)):
                    yield f"{path} now requires {name}"
            else:
                yield from differences(value, new[key], f"{path}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, value in enumerate(old):
            yield from differences(value, new[index], f"{path}/{index}")
    elif not is_same(old, new):
        yield f"{path} was {old!r:.200} and is {new!r:.200}"


def is_same(old, new):
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=TOLERANCE)
    return old == new


def array_differences(old, new):
    """As `differences`, for arrays by name. Each trajectory is compared at its own scale."""
    for name, before in old.items():
        after = new.get(name)
        if after is None:
            yield f"{name} is gone"
        elif (before.shape, before.dtype.kind) != (after.shape, after.dtype.kind):
            yield f"{name} was {before.dtype}{before.shape} and is {after.dtype}{after.shape}"
        else:
            change = np.abs(after - before).reshape(len(before), -1).max(axis=1)
            size = np.abs(before).reshape(len(before), -1).max(axis=1)
            if not (change <= TOLERANCE * size).all():
                yield f"{name} moved by {np.max(change / size):.2g} of its largest value"


def assert_none(found):
    lines = list(found)
    assert not lines, "\n".join([f"{len(lines)} differences from the release:", *lines[:60]])
