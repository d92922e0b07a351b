"""A registered model as the channel estimator of a Sionna receiver."""

from typing import TYPE_CHECKING, Any

from chanlab.errors import InputError
from chanlab.platform.cards import Wanted
from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace
from chanlab.radio.allocation import describe_layout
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
    """A registered model as the channel estimator of a Sionna receiver.

        PUSCHReceiver(transmitter, sionna_estimator("demo", transmitter.resource_grid))

    Args:
        scenario: The name of a scenario that was swept.
        resource_grid: Sionna's `ResourceGrid`, with NR DM-RS or a Kronecker pilot pattern.
        family: Take this family's best model, and not the champion.
        version: Take this registered version.
        workspace: By default the one of `CHANLAB_HOME`.

    Returns:
        A callable like Sionna's own estimators: (y, no) in, (h_hat, err_var) out.

    Raises:
        NotFoundError: If there is no such model.
        InputError: If the model cannot take this grid's pilots.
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
                f"{describe_layout(layout)}; {scenario} has {describe_layout(trained)}"
            )
    return estimator
