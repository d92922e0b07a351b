"""Sionna's random state is global. This lends it out, seeded, and puts it back."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock

import torch
from threadpoolctl import ThreadpoolController

_LOCK = RLock()
# Found once, since the search takes milliseconds. NumPy's is loaded by now: PyTorch imports it.
_BLAS = ThreadpoolController().select(user_api="blas")


@contextmanager
def seeded_sionna(seed: int) -> Iterator[None]:
    """Within the block, Sionna and PyTorch draw from `seed` on the CPU, and use one thread.

    How a sum is split between threads changes its last bit. The caller's random state and thread
    count are put back afterwards, and only one thread at a time is let in.
    """
    with _LOCK, torch.random.fork_rng(devices=[]), _BLAS.limit(limits=1):
        from sionna.phy import config  # the first import reseeds PyTorch, so it is in the fork

        generator = config.torch_rng("cpu")
        state = generator.get_state()
        threads = torch.get_num_threads()
        generator.manual_seed(seed)
        torch.default_generator.manual_seed(seed + 1)
        torch.set_num_threads(1)
        try:
            yield
        finally:
            generator.set_state(state)
            torch.set_num_threads(threads)
