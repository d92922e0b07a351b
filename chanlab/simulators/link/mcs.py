"""The modulation and code rate of a link."""

from dataclasses import dataclass

from chanlab.errors import InputError

_ORDERS = (4, 16, 64, 256)
_RATES = (1 / 5, 948 / 1024)  # Sionna's lowest, and the highest of TS 38.214


@dataclass(frozen=True)
class Mcs:
    """By default MCS 13 of TS 38.214, Table 5.1.3.1-1. A rate of 1 is uncoded."""

    qam: int = 16
    code_rate: float = 490 / 1024

    def __post_init__(self) -> None:
        if self.qam not in _ORDERS:
            raise InputError(f"there is no {self.qam}-QAM: choose 4 (QPSK), 16, 64 or 256")
        if self.coded and not _RATES[0] <= self.code_rate <= _RATES[1]:
            raise InputError(
                f"the code rate {self.code_rate:g} is outside the LDPC code's range: give 0.2 to "
                "948/1024, or 1 for no code"
            )

    def __str__(self) -> str:
        return f"{self.qam}-QAM, " + (f"rate {self.code_rate:.3g}" if self.coded else "uncoded")

    @property
    def coded(self) -> bool:
        return self.code_rate != 1

    @property
    def bits_per_symbol(self) -> int:
        return self.qam.bit_length() - 1
