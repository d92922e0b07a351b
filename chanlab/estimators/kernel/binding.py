"""Calls the kernel on NumPy arrays."""

import ctypes
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np

from chanlab.estimators.kernel.library import CLayout, CModel
from chanlab.estimators.stages.chain import Staged
from chanlab.radio.arrays import Complex, Real
from chanlab.radio.layout import PilotLayout

# As in c/chanlab.h.
FAMILY_CODES = {"fir": 1, "delaynet": 2}
_WARNING_BITS = {"scrambling": 1, "misfit": 2, "noise": 4}
_REPORT = np.dtype([("noise_var", np.float32), ("warnings", np.uint32)])
_OK = 0

_CACHED_PLANS = 64  # for each kernel

_per_thread = threading.local()


@dataclass(frozen=True)
class KernelModel:
    """What `ChanlabModel` holds. Weights are by name, in the order that the kernel reads them."""

    family: str
    settings: Mapping[str, int]
    weights: Mapping[str, Real] = field(default_factory=dict)

    def flat_weights(self) -> Real:
        """All weights in one array of single precision."""
        parts = [np.ravel(each) for each in self.weights.values()]
        return np.concatenate([[], *parts]).astype(np.float32)


@dataclass(frozen=True)
class Plan:
    """A `ChanlabPlan`: the tables of one model for one layout."""

    address: ctypes.c_void_p
    layout: CLayout
    scratch_bytes: int
    memory: np.ndarray  # holds the plan, and must live as long as it


class Kernel:
    """One model in one build of the kernel. Threads may share it.

    Args:
        library: The installed kernel, or an exported file after compiling.
        model: The settings and weights, or the `chanlab_model` of that exported file.

    Attributes:
        plan: Gives the cached `Plan` for a layout and `descrambled`, or None if there is none.
    """

    def __init__(self, library: ctypes.CDLL, model: CModel | KernelModel) -> None:
        self.library = library
        if isinstance(model, KernelModel):
            self._weights = model.flat_weights()
            model = CModel(
                family=FAMILY_CODES[model.family],
                weight_count=len(self._weights),
                weights=self._weights.ctypes.data,
                **model.settings,
            )
        self.plan = lru_cache(_CACHED_PLANS)(partial(_make_plan, library, model))

    def run(
        self,
        values: Complex,
        noise_var: Real | None,
        layout: PilotLayout,
        descrambled: bool = False,
    ) -> Staged | None:
        """Estimate each slot by itself. Unused subcarriers are not set to zero.

        Args:
            values: The LS estimates, [batch, slot, antenna, pilot_symbol, pilot], at any scale.
            noise_var: Their noise variance, [batch, slot], or None to have it measured.
            layout: Their places.
            descrambled: Whether to warn of wrong scrambling also where the noise is measured.

        Returns:
            Arrays with the axes of an `Estimate`, and the guard's flags. None if the layout or the
            power of the values is past the kernel's limits.
        """
        plan = self.plan(layout, descrambled)
        if plan is None:
            return None
        leading = layout.channel_shape(values.shape)[:2]
        grid = (layout.symbols, layout.subcarriers)
        values = np.ascontiguousarray(values, np.complex64)
        channel = np.empty((*leading, layout.antennas, *grid), np.complex64)
        error_var = np.empty((*leading, 1, *grid), np.float32)
        reports = np.empty(leading, _REPORT)
        given = None
        if noise_var is not None:
            given = np.empty(leading)
            given[...] = noise_var
        status = self.library.chanlab_estimate_slots(
            plan.address,
            ctypes.addressof(plan.layout),
            reports.size,
            values.ctypes.data,
            None if given is None else _address(given),
            _address(channel),
            _address(error_var),
            _address(reports),
            _address(_scratch(plan.scratch_bytes)),
            plan.scratch_bytes,
        )
        if status != _OK:
            return None
        bits = reports["warnings"]
        flags = {}
        if np.count_nonzero(bits):
            flags = {kind: (bits & bit) != 0 for kind, bit in _WARNING_BITS.items()}
        noise_var = reports["noise_var"].astype(np.float64) if given is None else given
        return Staged(channel, error_var, noise_var, flags)


def c_layout(layout: PilotLayout, descrambled: bool = False) -> CLayout:
    """The layout as a `ChanlabLayout`. Its antennas must share their pilots."""
    # The kernel reads 0 as NR's cyclic prefix. It refuses -1, so a grid with none runs in Python.
    cyclic_prefix = layout.cyclic_prefix_share if layout.cyclic_prefix_share > 0 else -1

    def integers(values: tuple[int, ...]) -> ctypes.Array[ctypes.c_int]:
        return (ctypes.c_int * len(values))(*values)

    return CLayout(
        subcarriers=layout.subcarriers,
        symbols=layout.symbols,
        antennas=layout.antennas,
        pilot_symbol_count=len(layout.pilot_symbols),
        pilot_symbols=integers(layout.pilot_symbols),
        pilot_count=len(layout.pilot_subcarriers[0]),
        pilot_subcarriers=integers(layout.pilot_subcarriers[0]),
        precoder_edge_count=len(layout.precoder_edges),
        precoder_edges=integers(layout.precoder_edges),
        cyclic_prefix=cyclic_prefix,
        descrambled=descrambled,
    )


def _make_plan(
    library: ctypes.CDLL, model: CModel, layout: PilotLayout, descrambled: bool
) -> Plan | None:
    if not layout.shares_pilots:
        return None
    described = c_layout(layout, descrambled)
    request = (ctypes.byref(model), ctypes.byref(described))
    memory = np.empty(library.chanlab_plan_bytes(*request), np.uint8)
    address = ctypes.c_void_p()
    status = library.chanlab_plan(*request, memory.ctypes.data, len(memory), ctypes.byref(address))
    if status != _OK:
        return None
    return Plan(address, described, library.chanlab_scratch_bytes(address), memory)


def _address(array: np.ndarray) -> int:
    """The address of a writable array, in a third of the time of `array.ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


def _scratch(size: int) -> np.ndarray:
    """Working memory. Each thread keeps its own, which then stays in its processor's cache."""
    if len(getattr(_per_thread, "scratch", ())) < size:
        _per_thread.scratch = np.empty(size, np.uint8)
    scratch: np.ndarray = _per_thread.scratch
    return scratch
