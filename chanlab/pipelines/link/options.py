"""What can be chosen about a link."""

from dataclasses import dataclass

from chanlab.errors import InputError, TooLargeError
from chanlab.simulators.link.mcs import Mcs

MAX_BLOCKS = 1_000_000


@dataclass(frozen=True)
class LinkOptions:
    families: tuple[str, ...] = ()  # all that are registered, if empty
    qam: int = Mcs.qam
    code_rate: float = Mcs.code_rate
    snr_db: tuple[float, ...] = ()  # searched for, if empty
    blocks: int = 400  # the most at one SNR
    errors: int = 40  # wrong blocks after which an SNR is left
    known_noise: bool = False
    # These replace what the scenario draws.
    profile: str | None = None
    delay_spread_ns: float | None = None
    doppler_hz: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        Mcs(self.qam, self.code_rate)
        if min(self.blocks, self.errors) < 1:
            raise InputError(f"blocks and errors must be positive: {self.blocks}, {self.errors}")
        if self.blocks > MAX_BLOCKS:
            raise TooLargeError(f"{self.blocks:,} blocks are past the limit of {MAX_BLOCKS:,}")
        if not 0 <= self.seed < 2**32:
            raise InputError(f"the seed {self.seed} is outside 0 to 2^32 - 1")
        for snr in self.snr_db:
            if not -60 <= snr <= 100:
                raise InputError(f"an SNR of {snr:g} is outside -60 to 100: the unit is dB")

    @property
    def mcs(self) -> Mcs:
        return Mcs(self.qam, self.code_rate)
