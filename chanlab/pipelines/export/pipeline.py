"""Choose the layout, make the copy, and write it if it agrees with the original."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator, stages_of
from chanlab.pipelines.export.c_file import c_files, check_c_name
from chanlab.pipelines.export.check import probes
from chanlab.pipelines.export.mat_file import mat_file
from chanlab.pipelines.export.onnx_file import onnx_file, require_extra
from chanlab.platform.files import replacing
from chanlab.radio.layout import MAX_RB, MAX_SLOTS, SUBCARRIERS_PER_RB, PilotLayout
from chanlab.radio.scenario import Scenario

FORMAT = 1
_SUFFIXES = (".c", ".onnx", ".mat")


@dataclass(frozen=True)
class Exported:
    """What was written."""

    slots: int | None  # None for C and for matrices, which take any number
    subcarriers: int
    scs_khz: float
    difference: float  # the largest found, over the channel's RMS
    stages_left_out: tuple[str, ...] = ()  # matrices are linear, and the stages are not
    header: str | None = None  # the file that was written beside C source


def check_target(out: Path) -> None:
    """Raise `InputError` for whatever can be refused before a model is loaded."""
    if out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--out {out}: the name must end in .c, .onnx or .mat")
    if not out.parent.is_dir():
        raise InputError(f"cannot write {out}: there is no folder {out.parent}")
    if out.suffix.lower() == ".onnx":
        require_extra()
    if out.suffix.lower() == ".c":
        check_c_name(out)


def export_estimator(
    estimator: AnyEstimator,
    out: str | Path,
    *,
    slots: int | None = None,
    rb: int | None = None,
    scs_khz: float | None = None,
    origin: Mapping[str, str | int] | None = None,
) -> Exported:
    """Write a model in the form that the file's suffix names, if the copy agrees with it.

    Args:
        estimator: A fitted model of an OFDM grid.
        out: A .onnx, .mat or .c file. C source gets a header beside it.
        slots: The slots in one input of an ONNX graph; by default the scenario's.
        rb: The width of the band; by default the scenario's whole band.
        scs_khz: The subcarrier spacing; by default the scenario's lowest.
        origin: Joins the description that the file carries.

    Raises:
        InputError: The model has no such form or cannot take the band, or the copy fails its
            check. No file is then changed.
    """
    out = Path(out)
    scenario = estimator.scenario
    check_target(out)
    suffix = out.suffix.lower()
    if slots is not None and suffix != ".onnx":
        raise InputError(f"a {suffix} file takes any number of slots: leave --slots out")
    for option, value, most in (("--slots", slots, MAX_SLOTS), ("--rb", rb, MAX_RB)):
        if value is not None and not 1 <= value <= most:
            raise InputError(f"{option} must be from 1 to {most}, not {value}")
    stages = stages_of(estimator)
    try:
        layout = _layout(estimator, rb, scs_khz)
        slots = slots or scenario.grid.slots
        facts = {
            "format": FORMAT,
            "scenario": scenario.name,
            "family": estimator.name,
            **(origin or {}),
            "subcarriers": layout.subcarriers,
            "scs_khz": layout.scs_khz,
            "pilot_symbols": layout.pilot_symbols,
            "pilot_subcarriers": layout.pilot_subcarriers,
            "align": stages.align,
        }
        tried_on = probes(scenario, layout, slots)
        if suffix == ".c":
            contents, difference = c_files(estimator, tried_on, facts, out)
        else:
            writer = onnx_file if suffix == ".onnx" else mat_file
            content, difference = writer(estimator, tried_on, facts)
            contents = {out: content}
    except InputError as error:
        raise InputError(f"{estimator.name} cannot be exported as {suffix}: {error}") from error
    with ExitStack() as files:  # none is replaced before all are written
        for path, content in contents.items():
            files.enter_context(replacing(path)).write(content)
    if suffix == ".c":
        header = str(out.with_suffix(".h"))
        return Exported(None, layout.subcarriers, layout.scs_khz, difference, header=header)
    if suffix == ".mat":
        switches = {"align": stages.align, "guard": stages.guard}
        left_out = tuple(name for name, is_on in switches.items() if is_on)
        return Exported(None, layout.subcarriers, layout.scs_khz, difference, left_out)
    return Exported(slots, layout.subcarriers, layout.scs_khz, difference)


def _layout(estimator: AnyEstimator, rb: int | None, scs_khz: float | None) -> PilotLayout:
    scenario = estimator.scenario
    if not isinstance(scenario, Scenario):
        raise InputError("only models of OFDM grids can")
    subcarriers = None if rb is None else rb * SUBCARRIERS_PER_RB
    layout = scenario.layout(subcarriers, scs_khz)
    periodic = not (scenario.grid.unused_subcarriers or scenario.pilots.positions)
    if layout.subcarriers != scenario.grid.subcarriers and not periodic:
        raise InputError(f"the pilots of {scenario.name} fit its own band only: leave --rb out")
    if reason := estimator.unsupported_layout(layout):
        raise InputError(reason)
    return layout
