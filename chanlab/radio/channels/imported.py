"""Channels that came from a file or from a server's requests."""

from typing import Annotated, Literal

from pydantic import Field

from chanlab.radio.channels.base import Channel
from chanlab.radio.spec import AnyCase


class ImportedChannel(Channel):
    """Data whose statistics are not known, so it has neither a simulation nor a limit.

    `noisy` says that the values are LS estimates, and that the true channel is not known.
    """

    model: Annotated[Literal["imported"], AnyCase] = "imported"
    # Dumped only if it is set, so that older scenarios stay equal.
    noisy: bool = Field(default=False, exclude_if=lambda noisy: not noisy)

    @property
    def has_truth(self) -> bool:
        return not self.noisy

    @property
    def unit_power(self) -> bool:
        # Otherwise path loss would decide the ranking.
        return True
