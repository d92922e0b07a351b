"""Bits to the symbols of one slot and back: Sionna's 5G LDPC code, mapper and demapper."""

from math import ceil, floor
from typing import Any

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Demapper, Mapper

from chanlab.errors import InputError
from chanlab.simulators.link.mcs import Mcs

CPU: dict[str, Any] = {"precision": "single", "device": "cpu"}
ITERATIONS = 20  # of the LDPC decoder, at most
_CHECK_EVERY = 2  # iterations
_FEWEST_BITS = 24  # the smallest transport block of TS 38.214


class Modem:
    """One block fills a slot's data elements, as codewords of equal length one after another.

    Args:
        mcs: The modulation and the code rate.
        elements: How many resource elements of a slot carry data.

    Attributes:
        symbols: How many of them a block uses.
        bits: The information bits of a block.

    Raises:
        InputError: If the elements are too few for the code.
    """

    def __init__(self, mcs: Mcs, elements: int) -> None:
        bits_per_symbol = mcs.bits_per_symbol
        # TS 38.212, clause 5.2.2. Base graph 1 goes down to rate 1/3; graph 2 is shorter.
        longest = 8424 if mcs.code_rate >= 1 / 3 else 3816
        self._codewords = ceil(elements * bits_per_symbol * mcs.code_rate / longest)
        length = elements // self._codewords * bits_per_symbol
        # A few elements may be left over.
        self.symbols = self._codewords * length // bits_per_symbol
        # Rounded away from the nearer end of the code's range of rates.
        rounded = ceil if mcs.code_rate < 0.5 else floor
        self.bits = self._codewords * rounded(length * mcs.code_rate)
        if mcs.coded and self.bits < _FEWEST_BITS:
            raise InputError(
                f"a slot's {elements} data elements carry {self.bits} bits at {mcs}, and the code "
                f"needs {_FEWEST_BITS}: raise the QAM order or the code rate"
            )
        self._mapper = Mapper("qam", bits_per_symbol, **CPU)
        self._demapper = Demapper("maxlog", "qam", bits_per_symbol, **CPU)
        self._encoder = None
        if mcs.coded:
            self._encoder = LDPC5GEncoder(
                self.bits // self._codewords, length, bits_per_symbol, **CPU
            )
            self._decoder = LDPC5GDecoder(
                self._encoder, "boxplus", num_iter=_CHECK_EVERY, return_state=True, **CPU
            )

    def modulate(self, bits: torch.Tensor) -> torch.Tensor:
        """[block, bit] to [block, symbol], of unit mean power."""
        words = self._split(bits)
        coded = words if self._encoder is None else self._encoder(words)
        return self._mapper(coded).reshape(len(bits), -1)

    def bit_errors(
        self, symbols: torch.Tensor, noise_var: torch.Tensor, sent: torch.Tensor
    ) -> torch.Tensor:
        """The wrong bits of each block, from equalised symbols and their noise, [block, symbol]."""
        llr = self._split(self._demapper(symbols, noise_var))
        words = self._split(sent)
        errors = ((llr > 0) != words).sum(1) if self._encoder is None else self._decode(llr, words)
        return errors.reshape(len(sent), -1).sum(1)

    def _decode(self, llr: torch.Tensor, words: torch.Tensor) -> torch.Tensor:
        """A codeword leaves the decoder once it is right, as it would on passing its CRC."""
        errors = torch.zeros(len(words), dtype=torch.int64)
        left = torch.arange(len(words))
        messages = None
        for _ in range(ITERATIONS // _CHECK_EVERY):
            decided, messages = self._decoder(llr[left], msg_v2c=messages)
            errors[left] = (decided != words[left]).sum(1)
            wrong = errors[left] > 0
            left = left[wrong]
            messages = messages[wrong]
            if not len(left):
                break
        return errors

    def _split(self, blocks: torch.Tensor) -> torch.Tensor:
        return blocks.reshape(len(blocks) * self._codewords, -1)
