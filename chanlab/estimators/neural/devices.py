"""Torch's devices, their memory and their random generators."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from chanlab.errors import InputError

CPU = torch.device("cpu")
# Not what happens to be free, so that a seed gives the same model on every host.
_CPU_BATCH_BYTES = 2**30
_GPU_BATCH_SHARE = 0.5  # the rest is for weights, gradients and the optimiser


def find_device(name: str) -> torch.device:
    """The torch device with this name, such as "cuda".

    Raises:
        InputError: This host does not have it.
    """
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:  # a build without CUDA asserts
        cause = str(error).splitlines()[0][:120]
        raise InputError(f"cannot train on the device {name!r} ({cause}): use 'cpu'") from None


def batch_bytes(device: torch.device) -> float:
    """The memory that the examples of one forward and backward pass may take."""
    if device.type == "cuda":
        return _GPU_BATCH_SHARE * torch.cuda.get_device_properties(device).total_memory
    return _CPU_BATCH_BYTES


def seed_torch(seed: int, device: torch.device) -> None:
    """Seed torch's generators for the CPU and for `device`."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.default_generators[device.index].manual_seed(seed)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's generators, and put them back as they were for the rest of the process."""
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus, device_type="cuda"):
        seed_torch(seed, device)
        yield
