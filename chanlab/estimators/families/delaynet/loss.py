"""The loss of `delaynet`: on its channel, on its error variance, and on the noise of each cell."""

import torch
from torch import Tensor

from chanlab.estimators.families.delaynet.cells import cells_of
from chanlab.estimators.families.delaynet.receiver import SlotEstimate
from chanlab.estimators.stages.arrays import squared, table
from chanlab.radio.layout import PilotLayout

# Over the noise variance. Slots with a smaller error count less, as they do in the score.
_LEAST_ERROR = 0.02
_VARIANCE_WEIGHT = 0.1
_LEVELS_WEIGHT = 0.5
_LARGEST_ERROR_RATIO = 50  # of an error to its predicted variance, which limits outliers


def slot_loss(
    estimate: SlotEstimate,
    pilots: Tensor,
    truth: Tensor,
    noise_var: Tensor,
    layout: PilotLayout,
    labelled: Tensor | None = None,
) -> Tensor:
    """The mean loss of some slots, as a scalar.

    Args:
        estimate: What the network made of the pilots.
        pilots: Complex [slot, antenna, pilot_symbol, pilot].
        truth: The channel, complex [slot, antenna, symbol, subcarrier], or a capture's labels.
        noise_var: The noise variance of a pilot, [slot].
        layout: The places of the pilots.
        labelled: For captures, 1 where `truth` has a label and 0 elsewhere, with the same axes.
    """
    if labelled is not None:
        return _label_loss(estimate, truth, labelled, noise_var)
    used = torch.tensor(layout.used)
    errors = squared(estimate.channel - truth).mean(dim=1, keepdim=True)[..., used]
    noise = pilots - truth[:, :, list(layout.pilot_symbols)][..., layout.pilot_index[0]]
    return (
        _channel_loss(errors, noise_var, layout)
        + _VARIANCE_WEIGHT * _variance_loss(errors, estimate.error_var[..., used])
        + _LEVELS_WEIGHT * _noise_level_loss(estimate, noise, noise_var, layout)
    )


def _channel_loss(errors: Tensor, noise_var: Tensor, layout: PilotLayout) -> Tensor:
    """The logarithm of each slot's error, so that all SNRs count alike, as in the score."""
    if layout.pilot_symbols[-1] - layout.pilot_symbols[0] < 2:
        # Such pilots do not show a frequency offset, whose error elsewhere would dominate.
        errors = errors[:, :, list(layout.pilot_symbols)]
    return torch.log(errors.mean(dim=(1, 2, 3)) + _LEAST_ERROR * noise_var).mean()


def _label_loss(
    estimate: SlotEstimate, labels: Tensor, labelled: Tensor, noise_var: Tensor
) -> Tensor:
    """The distance to noisy labels over the predicted error variance.

    Its mean gradient is that of `_channel_loss`, with the predicted error for the unknown one. The
    logarithm of the distance would weight each slot by the noise of its labels instead.
    """
    share = labelled / labelled.sum(dim=(1, 2, 3), keepdim=True).clamp(min=1)
    distance = (squared(estimate.channel - labels) * share).sum(dim=(1, 2, 3))
    predicted = (estimate.error_var.detach() * share).sum(dim=(1, 2, 3))
    return (distance / (predicted + _LEAST_ERROR * noise_var + 1e-12)).mean()


def _variance_loss(errors: Tensor, error_var: Tensor) -> Tensor:
    """Has the gradient of the errors' negative Gaussian log-likelihood."""
    error_var = error_var + 1e-12
    ratio = (errors / error_var).detach().clamp(max=_LARGEST_ERROR_RATIO)
    return ((1 - ratio) * error_var.log()).mean()


def _noise_level_loss(
    estimate: SlotEstimate, noise: Tensor, noise_var: Tensor, layout: PilotLayout
) -> Tensor:
    """A heavy-tailed negative log-likelihood of each cell's noise, under each pass's level."""
    cells = cells_of(layout)
    power = squared(noise[..., cells.members]).mean(dim=(1, 2, 4)) / noise_var[:, None]
    terms = [2 * torch.log1p(power / level) + level.log() for level in estimate.noise_levels]
    return (torch.stack(terms) * table(cells.present, power)).mean()
