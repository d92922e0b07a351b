"""The modulation and code rate of a link."""

from dataclasses import dataclass

from chanlab.errors import InputError

_ORDERS = (4, 16, 64, 256)
_LOWEST_RATE = 1 / 5  # of Sionna's LDPC code
_HIGHEST_RATE = 948 / 1024  # of TS 38.214


@dataclass(frozen=True)
class Mcs:
    """A modulation and coding scheme; by default MCS 13 of TS 38.214, Table 5.1.3.1-1.

    Attributes:
        qam: The size of the constellation: 4, 16, 64 or 256.
        code_rate: From 1/5 to 948/1024, or 1 for no code.
    """

    qam: int = 16
    code_rate: float = 490 / 1024

    def __post_init__(self) -> None:
        if self.qam not in _ORDERS:
            raise InputError(f"there is no {self.qam}-QAM: choose 4 (QPSK), 16, 64 or 256")
        if self.coded and not _LOWEST_RATE <= self.code_rate <= _HIGHEST_RATE:
            raise InputError(
                f"the code rate {self.code_rate:g} is outside the LDPC code's range: give 0.2 to "
                "948/1024, or 1 for no code"
            )

    def __str__(self) -> str:
        code = f"rate {self.code_rate:.3g}" if self.coded else "uncoded"
        return f"{self.qam}-QAM, {code}"

    @property
    def coded(self) -> bool:
        return self.code_rate != 1

    @property
    def bits_per_symbol(self) -> int:
        return self.qam.bit_length() - 1
