"""The examples of each training step, and gradient accumulation for batches that are too large."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import torch
from torch import Tensor, nn

from chanlab.estimators.neural.inputs import Example

Loss = Callable[[Example], Tensor]

# The true channel is held as read and as scaled, for the part in use and for the prefetched one.
_TRUTH_COPIES = 4


def bytes_to_train(loss: Loss, example: Example) -> int:
    """About the memory that a step on `example` takes: its data, and what autograd keeps."""
    sizes = [_TRUTH_COPIES * example.truth.nbytes]

    def count_saved(tensor: Tensor) -> None:
        # Weights and sparse matrices take the same memory for any number of examples.
        viewed = tensor._base  # noqa: SLF001 (torch has no other name for a view's source)
        is_weight = isinstance(tensor, nn.Parameter) or isinstance(viewed, nn.Parameter)
        if tensor.layout == torch.strided and not is_weight:
            sizes.append(tensor.nbytes)

    with torch.autograd.graph.saved_tensors_hooks(count_saved, lambda _: torch.empty(0)):
        loss(example)
    return sum(sizes)


def part_sizes(batch_size: int, example_bytes: int, memory_bytes: float) -> list[int]:
    """The sizes of the fewest and most equal parts of a batch that each fit the memory."""
    largest = max(1, int(memory_bytes // example_bytes))
    parts = math.ceil(batch_size / largest)
    return [(batch_size + index) // parts for index in range(parts)]


def accumulate_gradients(loss: Loss, parts: Iterator[Example], sizes: Sequence[int]) -> float:
    """Backpropagate the mean loss of one batch, and return that loss.

    The batch is the next `len(sizes)` of `parts`. Each part's graph is freed before the next one
    is built, so the memory does not grow with the batch.
    """
    batch_size = sum(sizes)
    mean_loss = 0.0
    for size in sizes:
        weighted = loss(next(parts)) * (size / batch_size)
        weighted.backward()
        mean_loss += weighted.item()
    return mean_loss


def examples(
    draw: Callable[[int], Example],
    sizes: Sequence[int],
    rng: np.random.Generator,
    seed: int,
    first_step: int,
) -> Generator[Example, None, None]:
    """The parts of every step's batch from `first_step` on, without end.

    `rng`, which `draw` uses, is seeded anew from `seed` and the number of each step. So a step gets
    the same examples in a resumed fit as in an unbroken one, and with or without prefetching.
    """
    for step in count(first_step):
        rng.bit_generator.state = np.random.PCG64([seed, step]).state
        for size in sizes:
            yield draw(size)


def prefetched(source: Iterator[Example]) -> Generator[Example, None, None]:
    """The same examples, each drawn by another thread while the one before it is in use."""
    with ThreadPoolExecutor(1, "chanlab-batches") as thread:
        coming = thread.submit(next, source)
        while True:
            example = coming.result()
            coming = thread.submit(next, source)
            yield example


def prefetches(device: torch.device) -> bool:
    """On a CPU the step itself keeps the cores busy, and a second thread would only delay it."""
    return device.type != "cpu"
