"""The published TimesFM 1.0 weights, from a file or from the Hugging Face Hub."""

import pickle
import re
import zipfile
from pathlib import Path

import torch

from chanlab.errors import InputError, NotFoundError
from chanlab.estimators.families.pfm.backbone import Backbone

_FILE = "torch_model.ckpt"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
_SUFFIXES = (".ckpt", ".pt", ".pth", ".bin")


def is_hub_name(source: str) -> bool:
    """Whether it reads as owner/name, and is no file, nor a mistyped one in a folder here."""
    owner = source.partition("/")[0]
    local = source.endswith(_SUFFIXES) or (bool(owner) and Path(owner).is_dir())
    return bool(_HUB_NAME.fullmatch(source)) and not local


def resolve(source: str) -> str:
    """The same checkpoint, named so that a worker in another folder finds it."""
    return source if is_hub_name(source) else str(Path(source).expanduser().absolute())


def find_checkpoint(source: str) -> Path:
    """`source` is the file, the folder that holds it, or a model's name on the hub."""
    if is_hub_name(source):
        return _download(source)
    path = Path(source).expanduser()
    if path.is_dir():
        path /= _FILE
    if not path.is_file():
        raise NotFoundError(
            f"there is no TimesFM checkpoint at {path}: give the path of {_FILE}, or a hub name "
            "such as google/timesfm-1.0-200m-pytorch"
        )
    return path


def load_checkpoint(backbone: Backbone, source: str) -> None:
    """Take the input block and as many layers as `backbone` has; the rest is never read."""
    path = find_checkpoint(source)
    try:
        # weights_only refuses everything but tensors and plain containers, so no code can run.
        stored = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except (pickle.UnpicklingError, RuntimeError, OSError, EOFError, LookupError, ValueError):
        raise InputError(
            f"{path} is damaged, or holds more than tensors: download {_FILE} again"
        ) from None
    wanted = backbone.state_dict()
    for key, own in wanted.items():
        found = stored.get(key) if isinstance(stored, dict) else None
        if not isinstance(found, torch.Tensor):
            raise InputError(
                f"{path} has no tensor {key}: it must be a TimesFM 1.0 state dict for PyTorch, "
                "with at least backbone_layers layers"
            )
        if found.shape != own.shape:
            raise InputError(
                f"{key} is {tuple(found.shape)} in {path} and {tuple(own.shape)} in the model: "
                "the published weights need backbone_width 1280, backbone_heads 16 and patch 32"
            )
    backbone.load_state_dict({key: stored[key] for key in wanted})


def _download(name: str) -> Path:
    try:
        from huggingface_hub import hf_hub_download
    except ImportError:
        raise InputError(
            f"{name} is read as a name on the Hugging Face Hub, which needs "
            f"chanlab's extra [hub]; or give the path of {_FILE}"
        ) from None
    try:
        return Path(hf_hub_download(name, _FILE))
    except (OSError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise NotFoundError(
            f"cannot get {_FILE} of {name} from the Hugging Face Hub ({cause}): check the name, "
            "or give the file's path"
        ) from None
