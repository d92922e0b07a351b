"""A model on disk: `model.json` and `weights.safetensors`. Nothing is pickled."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from chanlab.errors import InputError, NotFoundError
from chanlab.estimators.base import AnyEstimator, Tensors
from chanlab.estimators.families import family_path, find_family
from chanlab.estimators.stages.usual import UsualOffsets
from chanlab.radio.arrays import from_parts, to_parts
from chanlab.radio.scenario_file import parse_scenario

FORMAT = 1
_DESCRIPTION = "model.json"
_WEIGHTS = "weights.safetensors"


def save_estimator(estimator: AnyEstimator, folder: str | Path) -> None:
    """Write a model's family, settings, scenario and tensors, for `load_estimator`.

    Args:
        estimator: Any model, fitted or not.
        folder: It is made if it is missing. A model that it holds is replaced.

    Raises:
        OSError: The folder cannot be made or written.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    tensors, complex_names = split_complex(estimator.tensors())
    save_file(tensors, folder / _WEIGHTS)
    usual_offsets = estimator.usual_offsets
    description = {
        "format": FORMAT,
        "family": estimator.name,
        "class": family_path(type(estimator)),
        "settings": estimator.settings.model_dump(mode="json"),
        "scenario": estimator.scenario.model_dump(mode="json"),
        "complex_tensors": complex_names,
        "usual_offsets": None if usual_offsets is None else asdict(usual_offsets),
    }
    (folder / _DESCRIPTION).write_text(json.dumps(description, indent=2), encoding="utf-8")


def load_estimator(folder: str | Path) -> AnyEstimator:
    """The model that `save_estimator` wrote, in this release or an earlier one.

    Args:
        folder: It holds `model.json` and `weights.safetensors`.

    Raises:
        InputError: A file is missing or damaged, or was written in a newer format.
        NotFoundError: The model's family is not installed, and its module cannot be imported.
    """
    folder = Path(folder)
    try:
        description = json.loads((folder / _DESCRIPTION).read_bytes())
        tensors = load_file(folder / _WEIGHTS)
    except (OSError, ValueError, SafetensorError) as error:
        raise InputError(f"{folder} does not hold a whole model: {error}") from None
    check_format(f"the model in {folder}", description.get("format"), FORMAT)
    try:
        # By name first: an installed family may have moved to another module since.
        family = find_family(description["family"])
    except NotFoundError:
        family = find_family(description["class"])
    settings = {**family.former_settings, **description["settings"]}
    if family.iterative and "guard" in family.Settings.model_fields:
        # A network stored without the setting may be a paper's, and stays as it was scored.
        settings = {"guard": False} | settings
    estimator = family(parse_scenario(description["scenario"]), settings)
    if usual_offsets := description.get("usual_offsets"):
        estimator.usual_offsets = UsualOffsets(**usual_offsets)
    estimator.load_tensors(join_complex(tensors, description["complex_tensors"]))
    return estimator


def check_format(what: str, stored: object, readable: int) -> None:
    """Raise `InputError` unless the format version of something stored is the readable one."""
    if stored != readable:
        raise InputError(
            f"{what} has format {stored!r} and this chanlab reads format {readable}: "
            "upgrade chanlab"
        )


def split_complex(tensors: Tensors) -> tuple[Tensors, list[str]]:
    """Tensors that safetensors can hold, and the names of those that were complex.

    It has no complex128, so complex tensors get a last axis of (real, imaginary).
    """
    real = {name: np.asarray(tensor, order="C") for name, tensor in tensors.items()}
    complex_names = sorted(name for name, tensor in real.items() if np.iscomplexobj(tensor))
    return real | {name: to_parts(real[name]) for name in complex_names}, complex_names


def join_complex(tensors: Tensors, complex_names: list[str]) -> Tensors:
    """The inverse of `split_complex`."""
    return tensors | {name: from_parts(tensors[name]) for name in complex_names}
