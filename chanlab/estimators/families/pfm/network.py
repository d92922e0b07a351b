"""Section III-D: the two branches, and the block that fuses their hidden states.

All tensors are series or tokens, as in `vit.features` and `vit.network`.
"""

import torch
from torch import Tensor, nn

from chanlab.estimators.families.pfm.backbone import Backbone, ResidualBlock
from chanlab.estimators.families.vit.features import Features, log_power
from chanlab.estimators.families.vit.network import PilotNetwork

_GAPS = 2


class FusionNetwork(nn.Module):
    """One output block serves first the forecast and then, repurposed, the fusion."""

    def __init__(
        self, backbone: Backbone, pilot: PilotNetwork, *, hidden: int, symbols: int, conditions: int
    ) -> None:
        """`conditions` above 1 gate the block's hidden layer, which goes beyond the paper."""
        super().__init__()
        self.backbone, self.pilot = backbone, pilot
        self._extra = 1 + pilot.encoder.embed.out_features  # the level, and the ViT's token
        self.output = ResidualBlock(backbone.width + self._extra, hidden, symbols)
        self.gate = None
        if conditions > 1:
            self.gate = nn.Sequential(
                nn.Linear(conditions + _GAPS, hidden), nn.GELU(), nn.Linear(hidden, hidden)
            )
        self.repurpose()

    def forecast(self, history: Tensor) -> Tensor:
        """Equations 5 and 12: the next slot from the last one, without pilots."""
        past = self.backbone(history)
        standard = self.output(nn.functional.pad(past.hidden, (0, self._extra)))
        return past.mean + past.deviation * standard

    def repurpose(self) -> None:
        """A residual model starts to fuse from the coarse estimate, not from its forecast."""
        if self.pilot.residual:
            for layer in (self.output.output_layer, self.output.residual_layer):
                nn.init.zeros_(layer.weight)
                nn.init.zeros_(layer.bias)

    def fuse(self, history: Tensor, tokens: Tensor, features: Features) -> Tensor:
        """Equations 13 and 14.

        Standardising hid each series' size and level from the backbone, so they are put back.
        """
        past, coarse, residual = self.backbone(history), features.coarse, self.pilot.residual
        level = past.mean - coarse.mean(dim=3, keepdim=True) if residual else past.mean
        size, unit = past.deviation / features.unit, features.unit
        joint = torch.cat([past.hidden * size, level / unit, tokens], dim=3)
        gate = None
        if self.gate is not None:
            # How far the channel moved since the last slot: on average, and across the boundary.
            gaps = [log_power(level), log_power(history[..., -1:] - coarse[..., :1])]
            condition = torch.cat([features.condition, torch.stack(gaps, dim=1)], dim=1)
            gate = 1 + self.gate(condition)[:, None, None]
        fused = self.output(joint, gate) * unit
        return coarse + fused if residual else fused
