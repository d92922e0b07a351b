"""Sections III-B4 and III-D: the forecast, and its fusion with the pilots' branch.

All tensors are series or tokens, as in `vit.features` and `vit.network`.
"""

import warnings

import numpy as np
import torch
from torch import Tensor, nn

from chanlab.estimators.families.pfm.backbone import ResidualBlock, SeriesReader
from chanlab.estimators.families.pfm.checkpoint import Pretrained
from chanlab.estimators.families.vit.features import Features, log_power
from chanlab.estimators.families.vit.network import PilotNetwork

_CHANGE_FEATURES = 2  # how many `_changes` gives


class ForecastNetwork(nn.Module):
    """A backbone, and the output block that forecasts `symbols` values from its hidden state."""

    def __init__(
        self, backbone: SeriesReader, *, hidden: int, symbols: int, extra_inputs: int = 0
    ) -> None:
        """`hidden` is the block's width. Its `extra_inputs` are zero in a forecast."""
        super().__init__()
        self.backbone = backbone
        self._extra_inputs = extra_inputs
        inputs = backbone.width + extra_inputs
        self.output = ResidualBlock(inputs, hidden, symbols, backbone.activation)

    def forecast(self, history: Tensor) -> Tensor:
        """Equations 5 and 12: the next slot from the last one, both [..., symbol]."""
        past = self.backbone(history)
        standardised = self.output(nn.functional.pad(past.hidden, (0, self._extra_inputs)))
        return past.mean + past.deviation * standardised

    def start_from(self, pretrained: Pretrained) -> None:
        """Take a checkpoint's backbone and head, so that `forecast` is the checkpoint's own.

        Symbols beyond its horizon repeat its last step. A head of another width is left out, with
        a warning. Raises InputError if the backbone does not fit.
        """
        pretrained.load_backbone(self.backbone)
        if pretrained.sizes.get("fusion_width") != self.output.output_layer.in_features:
            warnings.warn(
                f"{pretrained.path} has no forecasting head as wide as fusion_width, so the "
                "output block starts from random weights",
                stacklevel=2,
            )
            return
        for name, own in self.output.state_dict().items():
            stored = pretrained.head[name]
            stored = stored[torch.arange(len(own)).clamp(max=len(stored) - 1)]
            own[..., : stored.shape[-1]] = stored  # the extra inputs keep their random weights


class FusionNetwork(ForecastNetwork):
    """Both branches. One output block serves first the forecast and then the fusion."""

    def __init__(
        self,
        backbone: SeriesReader,
        pilot: PilotNetwork,
        *,
        hidden: int,
        symbols: int,
        conditions: int,
        stride: int = 1,
    ) -> None:
        """Two things go beyond the paper when they are above 1.

        `conditions` then gate the block's hidden layer, and the backbone reads only every
        `stride`-th subcarrier.
        """
        level_and_token = 1 + pilot.encoder.width
        super().__init__(backbone, hidden=hidden, symbols=symbols, extra_inputs=level_and_token)
        self.pilot = pilot
        self.stride = stride
        self.gate: nn.Module | None = None
        if conditions > 1:
            self.gate = nn.Sequential(
                nn.Linear(conditions + _CHANGE_FEATURES, hidden),
                nn.GELU(),
                nn.Linear(hidden, hidden),
            )
        self.repurpose()

    def repurpose(self) -> None:
        """Zero the block's outputs in a residual model, which then starts as its coarse estimate.

        The block's hidden layer keeps what it has learned.
        """
        if self.pilot.residual:
            for layer in (self.output.output_layer, self.output.residual_layer):
                nn.init.zeros_(layer.weight)
                nn.init.zeros_(layer.bias)

    def fuse(self, history: Tensor, tokens: Tensor, features: Features) -> Tensor:
        """Equations 13 and 14: a slot's series, from the slot before and the encoder's tokens.

        Standardising hid each series' size and level from the backbone, so they are put back.
        """
        level = history.mean(dim=3, keepdim=True)
        if self.pilot.residual:
            level = level - features.coarse.mean(dim=3, keepdim=True)
        state = self._sized_state(history, features.unit)
        joint = torch.cat([state, level / features.unit, tokens], dim=3)
        gate = None
        if self.gate is not None:
            changes = _changes(history, level, features.coarse)
            gate = 1 + self.gate(torch.cat([features.condition, changes], dim=1))[:, None, None]
        fused = self.output(joint, gate) * features.unit
        return features.coarse + fused if self.pilot.residual else fused

    def _sized_state(self, history: Tensor, unit: Tensor) -> Tensor:
        """Each series' hidden state times its deviation, interpolated where it is not read."""
        subcarriers = int(history.shape[1])
        last = subcarriers - 1
        read = [*range(0, last, self.stride), last]
        past = self.backbone(history if self.stride == 1 else history[:, read])
        state = past.hidden * (past.deviation / unit)
        if self.stride == 1:
            return state
        shares = [np.interp(range(subcarriers), read, one_hot) for one_hot in np.eye(len(read))]
        weights = state.new_tensor(np.transpose(shares))  # [subcarrier, subcarrier that is read]
        return (weights @ state.flatten(2)).unflatten(2, state.shape[2:])


def _changes(history: Tensor, level: Tensor, coarse: Tensor) -> Tensor:
    """How far the channel moved since the last slot, [slot, 2]: its mean, and at the boundary."""
    step_at_boundary = history[..., -1:] - coarse[..., :1]
    return torch.stack([log_power(level), log_power(step_at_boundary)], dim=1)
