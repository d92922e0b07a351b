"""What can be chosen about a link."""

from dataclasses import dataclass

from chanlab.errors import InputError, TooLargeError
from chanlab.radio.grid_spec import Grid
from chanlab.simulators.link.mcs import Mcs

MAX_BLOCKS = 1_000_000
# By default one SNR gets about so many coded bits, within these counts of blocks.
_DEFAULT_BITS = 3_000_000
_FEWEST_BLOCKS = 100
_MOST_BLOCKS = 400


@dataclass(frozen=True)
class LinkOptions:
    """Each field is the option of `chanlab link` with the same name.

    Raises:
        InputError: If a value is out of its range.
    """

    families: tuple[str, ...] = ()  # all that are registered, if empty
    qam: int = Mcs.qam
    code_rate: float = Mcs.code_rate
    snr_db: tuple[float, ...] = ()  # searched for, if empty
    blocks: int | None = None  # the most at one SNR
    errors: int | None = None  # wrong blocks after which an SNR is left
    known_noise: bool = False
    # These replace what the scenario draws.
    profile: str | None = None
    delay_spread_ns: float | None = None
    doppler_hz: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        Mcs(self.qam, self.code_rate)
        check_count("blocks", self.blocks)
        check_count("errors", self.errors)
        if not 0 <= self.seed < 2**32:
            raise InputError(f"the seed {self.seed} is outside 0 to 2^32 - 1")
        for snr in self.snr_db:
            if not -60 <= snr <= 100:
                raise InputError(f"an SNR of {snr:g} is outside -60 to 100: the unit is dB")

    @property
    def mcs(self) -> Mcs:
        return Mcs(self.qam, self.code_rate)

    def budget(self, grid: Grid) -> tuple[int, int]:
        """`blocks` and `errors`. Decoding takes time by the bit, so large blocks are fewer."""
        bits = grid.subcarriers * grid.symbols * self.mcs.bits_per_symbol
        blocks = self.blocks
        if blocks is None:
            blocks = min(max(_DEFAULT_BITS // bits, _FEWEST_BLOCKS), _MOST_BLOCKS)
        if self.errors is not None:
            return blocks, self.errors
        if not self.mcs.coded:  # nearly every block is wrong, and BER is what counts
            return blocks, blocks
        return blocks, max(blocks // 10, 10)


def check_count(name: str, count: int | None) -> None:
    """Raise InputError unless a count that was given is from 1 to `MAX_BLOCKS`."""
    if count is not None and count < 1:
        raise InputError(f"{name} must be positive, not {count}")
    if count is not None and count > MAX_BLOCKS:
        raise TooLargeError(f"{count:,} {name} are past the limit of {MAX_BLOCKS:,}")
