"""The weights in the order in which `kernel/c/tables/network.h` reads them."""

import numpy as np

from chanlab.estimators.families.delaynet.profiles import PROFILES
from chanlab.estimators.families.delaynet.receiver import DelayReceiver
from chanlab.radio.arrays import Real
from chanlab.radio.profiles import SCALED_TDL

_MODULES = (
    "noise_levels.",
    "rough_antennas.",
    "antennas.",
    "doppler.",
    "error_variance.",
    "spectrum.stages.",
    "spectrum.weak_head.",
    "spectrum.match.",
)
_TAPS = 24  # of the longest table; the others are filled up with taps of no power


def kernel_weights(network: DelayReceiver) -> dict[str, Real]:
    """The network's weights by name, followed by the tap tables if it takes hints from them."""
    state = network.state_dict()
    weights = {
        name: tensor.cpu().numpy()
        for module in _MODULES
        for name, tensor in state.items()
        if name.startswith(module)
    }
    if network.spectrum.match is not None:
        for name in PROFILES:
            taps = np.stack([SCALED_TDL[name].delays_ns, SCALED_TDL[name].powers], axis=1)
            weights[f"{name}: delay, power"] = np.pad(taps, ((0, _TAPS - len(taps)), (0, 0)))
    return weights
