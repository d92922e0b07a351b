"""Families that warn, as a user's might."""

from dataclasses import replace

from chanlab.estimators.families.ls import LeastSquares

UNRULY = (
    "Not a kind: two\r\nX-Injected: lines",
    "odd: \x1b[31m\u00e9\ud800\x00",
    "long: " + "x" * 100_000,
    "",
    7,
)


class Warner(LeastSquares):
    """The count of trajectories chooses its warnings."""

    name = "warner"

    def estimate(self, observation):
        batch = len(observation.values)
        if batch == 1:
            warnings = ()
        elif batch == 2:
            warnings = ("misfit: it does not fit", "noise: too much", "noise: far too much")
        elif batch == 3:
            warnings = UNRULY
        else:
            warnings = tuple(f"kind{batch}_{n}: one of many" for n in range(100))
        return replace(super().estimate(observation), warnings=warnings)


class Picky(LeastSquares):
    """Takes only what it was fitted on."""

    name = "picky"

    def unsupported_layout(self, layout):
        return None if layout in self.scenario.training_layouts else "it is picky"
