"""What `delaynet` is trained on: its error, and how well it knows its error and the noise."""

import torch
from torch import Tensor

from chanlab.estimators.families.delaynet.cells import cells_of
from chanlab.estimators.families.delaynet.receiver import Answer
from chanlab.estimators.stages.arrays import squared, table
from chanlab.radio.layout import PilotLayout

_LEAST_ERROR = 0.02  # of the noise: easier slots than this count less, as they do in the score
_VARIANCE_WEIGHT = 0.1
_LEVELS_WEIGHT = 0.5


def slot_loss(
    answer: Answer, pilots: Tensor, truth: Tensor, noise_var: Tensor, layout: PilotLayout
) -> Tensor:
    """`pilots` and `truth` are complex, [slot, antenna, symbol, subcarrier]."""
    used = torch.tensor(layout.used)
    errors = squared(answer.channel - truth).mean(dim=1, keepdim=True)[..., used]
    noise = pilots - truth[:, :, list(layout.pilot_symbols)][..., layout.pilot_index[0]]
    return (
        _on_channel(errors, noise_var, layout)
        + _VARIANCE_WEIGHT * _on_variance(errors, answer.error_var[..., used])
        + _LEVELS_WEIGHT * _on_levels(answer, noise, noise_var, layout)
    )


def _on_channel(errors: Tensor, noise_var: Tensor, layout: PilotLayout) -> Tensor:
    """The logarithm of each slot's error, so that all SNRs count alike, as in the score."""
    if layout.pilot_symbols[-1] - layout.pilot_symbols[0] < 2:
        # Such pilots do not show a frequency offset, and its error would drown all others.
        errors = errors[:, :, list(layout.pilot_symbols)]
    return torch.log(errors.mean(dim=(1, 2, 3)) + _LEAST_ERROR * noise_var).mean()


def _on_variance(errors: Tensor, error_var: Tensor) -> Tensor:
    """Has the gradient of the Gaussian likelihood, with outliers limited."""
    error_var = error_var + 1e-12
    return ((1 - (errors / error_var).detach().clamp(max=50)) * error_var.log()).mean()


def _on_levels(answer: Answer, noise: Tensor, noise_var: Tensor, layout: PilotLayout) -> Tensor:
    """A heavy-tailed likelihood of each cell's real noise, under the level of each pass."""
    cells = cells_of(layout)
    real = squared(noise[..., cells.members]).mean(dim=(1, 2, 4)) / noise_var[:, None]
    terms = [2 * torch.log1p(real / level) + level.log() for level in answer.noise_levels]
    return (torch.stack(terms) * table(cells.present, real)).mean()
