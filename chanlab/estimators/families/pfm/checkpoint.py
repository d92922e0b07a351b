"""The published weights of TimesFM 1.0 and of Chronos-Bolt, read into chanlab's own modules."""

import json
import pickle
import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import torch
from pydantic import BaseModel, PositiveInt, ValidationError
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from chanlab.errors import InputError
from chanlab.estimators.families.pfm import chronos
from chanlab.estimators.families.pfm.sources import (
    BOLT_CONFIG,
    TIMESFM_FILE,
    find_checkpoint,
    is_bolt_config,
    is_hub_name,
    resolve,
)
from chanlab.estimators.space import Value
from chanlab.radio.spec import describe

__all__ = [
    "Pretrained",
    "find_checkpoint",
    "is_hub_name",
    "load_checkpoint",
    "read_checkpoint",
    "resolve",
]

_PAPER_LAYERS = 2  # of TimesFM's twenty
_TIMESFM_OUTPUTS = 10  # for each step of the horizon: the mean, and then nine quantiles
_MEDIAN = 0.5
# Each pattern in the names of Chronos-Bolt's tensors, in turn, and its name in `ChronosBolt`.
_BOLT_NAMES = {
    r"^shared\.": "special_tokens.",
    r"^input_patch_embedding\.": "embed.",
    r"\.hidden_layer\.": ".hidden_layer.0.",
    r"^encoder\..*\.relative_attention_bias\.": "distance_bias.",
    r"\.final_layer_norm\.": "_norm.",
    r"^encoder\.block\.(\d+)\.layer\.1\.": r"encoder.\1.ffn.",
    r"\.block\.(\d+)\.layer\.0\.": r".\1.attention.",
    r"\.block\.(\d+)\.layer\.1\.": r".\1.cross_attention.",
    r"\.block\.(\d+)\.layer\.2\.": r".\1.ffn.",
    r"\.layer_norm\.": ".norm.",
    r"\.\w+Attention\.q\.": ".query.",
    r"\.\w+Attention\.k\.": ".key.",
    r"\.\w+Attention\.v\.": ".value.",
    r"\.\w+Attention\.o\.": ".merge.",
    r"\.DenseReluDense\.wi\.": ".widen.",
    r"\.DenseReluDense\.wo\.": ".narrow.",
}


@dataclass(frozen=True)
class Pretrained:
    """A checkpoint's contents. Its tensors are mapped from the file, and read on demand."""

    path: Path
    sizes: dict[str, Value]  # the settings of `pfm` that fit it
    tensors: Mapping[str, Tensor]  # named as in the backbone
    # The forecasting head as a `ResidualBlock` with one output for each step of the horizon:
    # TimesFM's mean, or Chronos-Bolt's median. Empty if the file has no head.
    head: Mapping[str, Tensor]

    def load_backbone(self, backbone: nn.Module) -> None:
        """Take the input block and as many layers as `backbone` has. Raises InputError."""
        wanted = backbone.state_dict()
        for key, own in wanted.items():
            found = _tensor(self.tensors, key, self.path)
            if found.shape != own.shape:
                sizes = ", ".join(f"{name} {value}" for name, value in self.sizes.items())
                raise InputError(
                    f"{key} is {tuple(found.shape)} in {self.path} and {tuple(own.shape)} in the "
                    f"model: these weights need {sizes}"
                )
            if not found.isfinite().all():
                raise InputError(f"{self.path} is damaged: {key} is not finite")
        backbone.load_state_dict({key: self.tensors[key] for key in wanted})


def read_checkpoint(source: str) -> Pretrained:
    """`source` is as for `find_checkpoint`. Raises InputError for a damaged or foreign file."""
    path = find_checkpoint(source)
    return _read_bolt(path) if path.suffix == ".safetensors" else _read_timesfm(path)


def load_checkpoint(backbone: nn.Module, source: str) -> None:
    """Give `backbone` the weights at `source`, without the forecasting head."""
    read_checkpoint(source).load_backbone(backbone)


def _read_timesfm(path: Path) -> Pretrained:
    try:
        # weights_only refuses everything but tensors and plain containers, so no code can run.
        stored = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except (pickle.UnpicklingError, RuntimeError, OSError, EOFError, LookupError, ValueError):
        raise InputError(
            f"{path} is damaged, or holds more than tensors: download {TIMESFM_FILE} again"
        ) from None
    tensors = stored if isinstance(stored, dict) else {}
    embedding = _tensor(tensors, "input_ff_layer.residual_layer.weight", path)
    head_width = len(_tensor(tensors, "stacked_transformer.layers.0.self_attn.scaling", path))
    sizes: dict[str, Value] = {
        "backbone": "timesfm",
        "backbone_width": len(embedding),
        "backbone_layers": _PAPER_LAYERS,
        "backbone_heads": len(embedding) // head_width,
        "patch": embedding.shape[-1] // 2,  # a patch comes with as many padding flags
    }
    head = _head(tensors, "horizon_ff_layer", slice(0, None, _TIMESFM_OUTPUTS))
    if head:
        sizes["fusion_width"] = len(head["hidden_layer.0.weight"])
    return Pretrained(path, sizes, tensors, head)


class _BoltSeries(BaseModel):
    input_patch_size: PositiveInt
    input_patch_stride: PositiveInt
    prediction_length: PositiveInt
    quantiles: list[float]
    use_reg_token: Literal[True]


class _BoltConfig(BaseModel):
    """What chanlab reads of config.json."""

    chronos_config: _BoltSeries
    d_model: PositiveInt
    d_kv: PositiveInt
    d_ff: PositiveInt
    num_heads: PositiveInt
    num_layers: PositiveInt
    num_decoder_layers: PositiveInt
    feed_forward_proj: Literal["relu"]
    decoder_start_token_id: Literal[0]
    layer_norm_epsilon: float
    relative_attention_num_buckets: int
    relative_attention_max_distance: int

    def unusual(self) -> list[str]:
        """The keys in which it differs from all published sizes, and so from `ChronosBolt`."""
        series = self.chronos_config
        as_usual = {
            "num_decoder_layers": self.num_decoder_layers == self.num_layers,
            "layer_norm_epsilon": self.layer_norm_epsilon == chronos.NORM_EPSILON,
            "relative_attention_num_buckets": (
                self.relative_attention_num_buckets == chronos.DISTANCE_BUCKETS
            ),
            "relative_attention_max_distance": (
                self.relative_attention_max_distance == chronos.LONGEST_DISTANCE
            ),
            "input_patch_stride": series.input_patch_stride == series.input_patch_size,
            "quantiles": _MEDIAN in series.quantiles,
        }
        return [key for key, usual in as_usual.items() if not usual]


def _read_bolt(path: Path) -> Pretrained:
    config = _read_bolt_config(path.with_name(BOLT_CONFIG))
    try:
        tensors = {_own_name(key): tensor for key, tensor in load_file(path).items()}
    except (SafetensorError, OSError):
        raise InputError(f"{path} is damaged: delete it, and download it again") from None
    series = config.chronos_config
    # The head's outputs are the whole horizon of one quantile after the other.
    first = series.quantiles.index(_MEDIAN) * series.prediction_length
    head = _head(tensors, "output_patch_embedding", slice(first, first + series.prediction_length))
    if not head:
        raise InputError(f"{path} lacks the forecasting head of a Chronos-Bolt: download it again")
    sizes: dict[str, Value] = {
        "backbone": "chronos-bolt",
        "backbone_width": config.d_model,
        "backbone_layers": config.num_layers,
        "backbone_heads": config.num_heads,
        "backbone_head_width": config.d_kv,
        "backbone_ffn_width": config.d_ff,
        "patch": series.input_patch_size,
        "fusion_width": config.d_ff,
    }
    return Pretrained(path, sizes, tensors, head)


def _read_bolt_config(path: Path) -> _BoltConfig:
    if not is_bolt_config(path):
        raise InputError(
            f"{path} is missing, damaged or not that of a Chronos-Bolt: pfm takes Chronos-Bolt, "
            "such as amazon/chronos-bolt-tiny, and TimesFM 1.0"
        )
    try:
        config = _BoltConfig.model_validate(json.loads(path.read_bytes()))
    except ValidationError as error:
        raise InputError(f"{path}: {describe(error)}") from None
    if unusual := config.unusual():
        raise InputError(f"{path} differs from the published Chronos-Bolt in {', '.join(unusual)}")
    return config


def _own_name(key: str) -> str:
    for pattern, replacement in _BOLT_NAMES.items():
        key = re.sub(pattern, replacement, key)
    return key


def _head(tensors: Mapping[str, Tensor], block: str, outputs: slice) -> dict[str, Tensor]:
    """The residual block of this name with only some `outputs`, or nothing if it is not whole."""
    head = {}
    for layer in ("hidden_layer.0", "output_layer", "residual_layer"):
        for part in ("weight", "bias"):
            found = tensors.get(f"{block}.{layer}.{part}")
            if found is None:
                return {}
            head[f"{layer}.{part}"] = found if layer == "hidden_layer.0" else found[outputs]
    return head


def _tensor(tensors: Mapping[str, object], key: str, path: Path) -> Tensor:
    found = tensors.get(key)
    if not isinstance(found, Tensor):
        raise InputError(
            f"{path} has no tensor {key}: it must hold a whole Chronos-Bolt, or TimesFM 1.0 for "
            "PyTorch, with at least backbone_layers layers"
        )
    return found
