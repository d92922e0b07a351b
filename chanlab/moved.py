"""Import paths of earlier releases, each with the module that it means today.

Programs, plugins and stored models name modules by such paths. An old path gives the very same
module object as the new one, so there is never a second copy of a class.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

_FAMILIES = (
    "bayes",
    "beamnet",
    "bem",
    "channelnet",
    "cnn",
    "graphnet",
    "lmmse",
    "ls",
    "pfm",
    "practical",
    "reflex",
    "threshold",
    "vit",
)
_READERS = ("cells", "files", "hdf5", "mat5", "numpy_files", "table", "text", "variable")
_CHANNEL_PARTS = ("fading", "paths", "ray_filter", "ray_recorder", "records", "tap_filter", "tdl")

# A package's entry also covers the modules inside it that have none of their own.
MOVED = {
    **{f"chanlab.estimators.{name}": f"chanlab.estimators.families.{name}" for name in _FAMILIES},
    **{f"chanlab.pipelines.ingest.{name}": f"chanlab.formats.{name}" for name in _READERS},
    **{f"chanlab.simulators.{name}": f"chanlab.radio.channels.{name}" for name in _CHANNEL_PARTS},
    "chanlab.estimators.portable": "chanlab.estimators.real_tensors",
    "chanlab.estimators.portable.bayes": "chanlab.estimators.families.bayes.exported",
    "chanlab.estimators.portable.linear": "chanlab.estimators.families.lmmse.exported",
    "chanlab.estimators.portable.matrices": "chanlab.estimators.forms",
    "chanlab.estimators.portable.model": "chanlab.estimators.exported",
    "chanlab.estimators.portable.networks": "chanlab.estimators.neural.exported",
    "chanlab.estimators.portable.paths": "chanlab.estimators.families.bayes.exported_paths",
    "chanlab.pipelines.sweep.finals": "chanlab.pipelines.runner.finals",
    "chanlab.pipelines.sweep.promotion": "chanlab.pipelines.runner.promotion",
    "chanlab.pipelines.sweep.records": "chanlab.pipelines.runner.records",
    "chanlab.simulators.block": "chanlab.radio.block.channel",
    "chanlab.simulators.ray_models": "chanlab.radio.channels.rays",
}


def current_path(module: str) -> str | None:
    """Where a module of an earlier release is today, or None if it has not moved."""
    if module in MOVED:
        return MOVED[module]
    for old, new in MOVED.items():
        if module.startswith(f"{old}."):
            return new + module.removeprefix(old)
    return None


class MovedModules:
    """A finder and loader for `sys.meta_path` that answers the old paths."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        new = current_path(name)
        if new is None or find_spec(new) is None:
            return None
        return ModuleSpec(name, self, origin=new)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an empty module, which `exec_module` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        new = current_path(module.__name__)
        assert new is not None
        sys.modules[module.__name__] = import_module(new)
