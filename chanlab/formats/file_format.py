"""What a file format provides. `formats.known` lists the formats."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from chanlab.formats.variable import Scratch, Variable

START_BYTES = 128  # of a file, by which its format is told

# Lists a file's variables, whose values need not be read before `Variable.load`. What must stay
# open until then goes on the ExitStack. What cannot be mapped where it lies goes into the Scratch.
Reader = Callable[[Path, Scratch, ExitStack], list[Variable]]


@dataclass(frozen=True)
class FileFormat:
    """One kind of file. It is recognised by what it holds, whatever its name ends in.

    Attributes:
        name: As `chanlab data inspect` shows it, and as a dataset's origin records it.
        suffixes: The usual ones, in lower case. They pick the files of a folder.
        read: Lists the variables. It raises InputError for a file that it cannot use.
        signature: How such a file begins, if that is too long to begin a raw I/Q file by chance.
        test: Whether a file is of this format, from its path and its first `START_BYTES`.
            Without a test, the signature decides.
    """

    name: str
    suffixes: tuple[str, ...]
    read: Reader
    signature: bytes | None = None
    test: Callable[[Path, bytes], bool] | None = None

    def has_signature(self, start: bytes) -> bool:
        return self.signature is not None and start.startswith(self.signature)

    def recognises(self, path: Path, start: bytes) -> bool:
        if self.test is None:
            return self.has_signature(start)
        return self.test(path, start)
