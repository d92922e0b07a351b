"""The settings that every neural family has."""

from pydantic import Field

from chanlab.estimators.base import Hyperparameters


class NeuralSettings(Hyperparameters):
    """The settings of the training loop. A family's own settings extend them.

    Attributes:
        learning_rate: The peak learning rate of AdamW.
        weight_decay: The weight decay of AdamW.
        batch_size: The number of trajectories in one optimiser step. A batch that is too large for
            the memory is taken in parts, whose gradients are added.
        snr_weighting: Squared errors are divided by (floor + 1 / (1 + SNR)) ** snr_weighting,
            where the floor is the NMSE of `ls` without noise. That is about how they grow with the
            noise, so each SNR counts alike, as it does in the score. 0 gives the plain mean squared
            error.
    """

    learning_rate: float = Field(default=3e-3, gt=0)
    weight_decay: float = Field(default=0.0, ge=0)
    batch_size: int = Field(default=8, ge=1, le=4096)
    snr_weighting: float = Field(default=0.8, ge=0, le=1)
