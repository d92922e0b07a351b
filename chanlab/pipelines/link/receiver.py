"""A registered model as the channel estimator of a Sionna receiver."""

from typing import TYPE_CHECKING, Any

from chanlab.errors import InputError
from chanlab.platform.cards import Wanted
from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace
from chanlab.radio.layout import PilotLayout
from chanlab.radio.ranges import show_ranges
from chanlab.radio.scenario import Scenario

if TYPE_CHECKING:
    from chanlab.simulators.link.grid_estimator import GridEstimator


def sionna_estimator(
    scenario: str,
    resource_grid: Any,
    *,
    family: str | None = None,
    version: int | None = None,
    workspace: Workspace | None = None,
) -> "GridEstimator":
    """The scenario's champion, or another of its models, for a Sionna `ResourceGrid`.

    PUSCHReceiver(transmitter, sionna_estimator("demo", transmitter.resource_grid))
    """
    from chanlab.simulators.link.grid_estimator import GridEstimator  # imports PyTorch

    registry = Registry(workspace or Workspace())
    model = registry.load(Wanted(family, version).choose(registry.swept_models(scenario)))
    if not isinstance(model.scenario, Scenario):
        raise InputError(f"{scenario} has a block waveform; a Sionna receiver needs an OFDM grid")
    trained = model.scenario.training_layouts[-1]
    estimator = GridEstimator(model.estimate, trained, resource_grid)
    for layout in estimator.layouts:
        if reason := model.unsupported_layout(layout):
            raise InputError(
                f"{model.name} cannot take this resource grid: {reason}. The grid has "
                f"{_describe(layout)}; {scenario} has {_describe(trained)}"
            )
    return estimator


def _describe(layout: PilotLayout) -> str:
    return (
        f"{layout.symbols} symbols of {layout.subcarriers} subcarriers at {layout.scs_khz:g} kHz, "
        f"with pilots on symbols {show_ranges(layout.pilot_symbols)} and subcarriers "
        f"{show_ranges(layout.pilot_subcarriers[0], most=4)}"
    )
