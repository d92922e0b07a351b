"""Where pretrained weights are: in a file, in a folder, or on the Hugging Face Hub."""

import json
import re
from pathlib import Path
from types import ModuleType

from chanlab.errors import InputError, NotFoundError

TIMESFM_FILE = "torch_model.ckpt"
BOLT_FILE = "model.safetensors"
BOLT_CONFIG = "config.json"

_BOLT_ARCHITECTURE = "ChronosBoltModelForForecasting"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
_SUFFIXES = (".ckpt", ".pt", ".pth", ".bin", ".safetensors", ".json")


def is_hub_name(source: str) -> bool:
    """Whether it reads as owner/name, and is no file, nor a mistyped one in a folder here."""
    if not _HUB_NAME.fullmatch(source) or source.endswith(_SUFFIXES):
        return False
    owner = source.partition("/")[0]
    return not Path(owner).is_dir()


def resolve(source: str) -> str:
    """The same checkpoint, named so that a worker in another folder finds it."""
    return source if is_hub_name(source) else str(Path(source).expanduser().absolute())


def find_checkpoint(source: str) -> Path:
    """The file of weights. `source` is that file, its folder, or a model's name on the hub.

    A name is downloaded only if the hub's cache does not hold it. Raises NotFoundError, and
    InputError for a name where the package `huggingface_hub` is missing.
    """
    if is_hub_name(source):
        return _cached(_hub_client(source), source) or _download(_hub_client(source), source)
    path = Path(source).expanduser()
    if path.name == BOLT_CONFIG:
        path = path.parent
    candidates = [path / TIMESFM_FILE, path / BOLT_FILE] if path.is_dir() else [path]
    for candidate in candidates:
        if candidate.is_file():
            return candidate
    raise NotFoundError(
        f"there is no TimesFM checkpoint at {path}, and none of Chronos-Bolt: give a folder with "
        f"{TIMESFM_FILE}, one with {BOLT_CONFIG} and {BOLT_FILE}, or a hub name such as "
        "amazon/chronos-bolt-tiny"
    )


def is_cached(name: str) -> bool:
    """Whether the weights with this name on the hub can be had without a download."""
    try:
        return _cached(_hub_client(name), name) is not None
    except InputError:
        return False


def is_bolt_config(path: Path) -> bool:
    """Whether the file is the configuration of a Chronos-Bolt, and not of another model."""
    try:
        return _BOLT_ARCHITECTURE in json.loads(path.read_bytes())["architectures"]
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _hub_client(name: str) -> ModuleType:
    try:
        import huggingface_hub
    except ImportError:
        raise InputError(
            f"{name} is read as a name on the Hugging Face Hub, which needs "
            "chanlab's extra [hub]; or give the checkpoint's folder"
        ) from None
    client: ModuleType = huggingface_hub
    return client


def _cached(hub: ModuleType, name: str) -> Path | None:
    def lookup(file: str) -> Path | None:
        found = hub.try_to_load_from_cache(name, file)
        return Path(found) if isinstance(found, str) else None

    if timesfm := lookup(TIMESFM_FILE):
        return timesfm
    return lookup(BOLT_FILE) if lookup(BOLT_CONFIG) else None


def _download(hub: ModuleType, name: str) -> Path:
    """The small configuration comes first, so that another kind of model is never downloaded."""
    try:
        config = _download_file(hub, name, BOLT_CONFIG)
        is_bolt = config is not None and is_bolt_config(config)
        weights = _download_file(hub, name, BOLT_FILE if is_bolt else TIMESFM_FILE)
    except Exception as error:  # the client passes on those of whichever HTTP library it uses
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise NotFoundError(
            f"cannot get {name} from the Hugging Face Hub ({cause}): check the name and the "
            "network, or give the checkpoint's folder"
        ) from None
    if weights is None:
        raise NotFoundError(
            f"{name} on the Hugging Face Hub has the weights of neither Chronos-Bolt nor "
            "TimesFM 1.0 for PyTorch"
        )
    return weights


def _download_file(hub: ModuleType, name: str, file: str) -> Path | None:
    """None if the model has no such file."""
    try:
        # This asks once. The download would go on trying a hub that cannot be reached.
        hub.get_hf_file_metadata(hub.hf_hub_url(name, file))
    except hub.errors.EntryNotFoundError:
        return None
    return Path(hub.hf_hub_download(name, file))
