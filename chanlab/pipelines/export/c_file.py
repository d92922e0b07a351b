"""C source and its header: compiled, and run against the original, before anyone gets them."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator, stages_of
from chanlab.estimators.kernel.binding import Kernel, KernelModel
from chanlab.estimators.kernel.estimator import CompiledEstimator, estimate_with
from chanlab.estimators.kernel.library import SOURCE, CModel, installed_library, open_library
from chanlab.estimators.kernel.source import FIRST_LINE, header_text, source_text
from chanlab.pipelines.export.check import too_different
from chanlab.radio.arrays import energy
from chanlab.radio.observation import Observation

# The RMS difference in any slot, over the RMS of its estimate: -50 dB.
TOLERANCE = 10 ** (-50 / 20)
_MOST_ANTENNAS = 16  # CHANLAB_MAX_ANTENNAS
_COMPILE_SECONDS = 300


def check_c_name(out: Path) -> None:
    """Raise `InputError` if the header cannot have this name, or would replace another file."""
    header = out.with_suffix(".h")
    if not re.fullmatch(r"[\w .+-]+", header.name):
        raise InputError(
            f"--out {out}: the source includes its header by name, so use only letters, digits, "
            "spaces and . _ + -"
        )
    if header.is_dir() or (header.exists() and not _was_exported(header)):
        raise InputError(f"{header} would be replaced, and is no export: choose another name")


def c_files(
    estimator: AnyEstimator, probes: Sequence[Observation], facts: Mapping[str, Any], out: Path
) -> tuple[dict[Path, bytes], float]:
    """The content of both files, and the largest difference from the original on the probes."""
    if not (isinstance(estimator, CompiledEstimator) and type(estimator).compiled):
        raise InputError("only delaynet and fir have a C kernel: choose one with --family")
    stages = stages_of(estimator)
    if stages.align:
        raise InputError("the kernel has no align, since both its families find offsets themselves")
    layout = probes[0].layout
    if layout.scattered:
        raise InputError("the kernel needs pilots on the same subcarriers of every pilot symbol")
    model = estimator.kernel_model(stages.guard)
    if not np.isfinite(model.flat_weights()).all():
        raise InputError("its weights are not finite")

    probes = [each for probe in probes for each in _as_one_call_takes_it(probe)]
    facts = {name: value for name, value in facts.items() if not name.startswith("pilot_")}
    header = out.with_suffix(".h")
    contents = {
        header: header_text(facts).encode(),
        out: source_text(model, probes[0].layout, facts, header.name).encode(),
    }
    with _compiled(contents, out, model) as kernel:
        return contents, max(_difference(estimator.uncompiled(), kernel, each) for each in probes)


def _was_exported(header: Path) -> bool:
    try:
        return header.read_bytes().startswith(FIRST_LINE.encode())
    except OSError:
        return False


def _as_one_call_takes_it(probe: Observation) -> list[Observation]:
    """The antennas that share the first one's pilots: with the noise given, and without it."""
    rows = probe.layout.pilot_subcarriers
    antennas = [n for n, row in enumerate(rows) if row == rows[0]][:_MOST_ANTENNAS]
    layout = replace(
        probe.layout, array_shape=(1, len(antennas), 1), pilot_subcarriers=rows[:1] * len(antennas)
    )
    values = probe.values[:, :, antennas]
    return [Observation(values, layout, probe.noise_var), Observation(values[:, :1], layout)]


@contextmanager
def _compiled(contents: Mapping[Path, bytes], out: Path, model: KernelModel) -> Iterator[Kernel]:
    """The files themselves. With no compiler, the installed kernel with the same weights."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if not compiler or not shutil.which(compiler[0]):
        library = installed_library()
        if library is None:
            raise InputError("checking it needs a C compiler: install one, or name it in CC")
        yield Kernel(library, model)
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for path, content in contents.items():
            Path(folder, path.name).write_bytes(content)
        built = Path(folder, "model.so")
        flags = ["-std=c11", "-O1", "-shared", "-fPIC", "-DSOURCE_CHECKSUM=0", "-x", "c"]
        sources = [str(Path(folder, out.name)), str(SOURCE / "library.c")]
        command = [*compiler, *flags, *sources, "-o", str(built), "-lm"]
        try:
            subprocess.run(command, check=True, capture_output=True, timeout=_COMPILE_SECONDS)
            library = open_library(built)
        except (subprocess.SubprocessError, OSError) as error:
            stderr = getattr(error, "stderr", None)
            message = stderr.decode(errors="replace") if stderr else str(error)
            cause = " ".join(message.split())[:200]
            raise InputError(
                f"{compiler[0]} could not build it for this machine ({cause})"
            ) from None
        yield Kernel(library, CModel.in_dll(library, "chanlab_model"))


def _difference(reference: AnyEstimator, kernel: Kernel, probe: Observation) -> float:
    """The worst slot's RMS difference in channel and error deviation, over its RMS."""
    copy = estimate_with(kernel, probe)
    if copy is None:
        raise InputError("this allocation is past the kernel's limits: see docs/receiver.md")
    original = reference.estimate(probe)
    deviation_gap = np.sqrt(copy.error_var) - np.sqrt(original.error_var)
    gap = energy(np.abs(copy.channel - original.channel) + 1j * deviation_gap, 2)
    found = float(np.sqrt(gap / energy(original.channel, 2)).max())
    if not found <= TOLERANCE:  # NaN fails
        raise too_different(found, TOLERANCE)
    return found
