"""The examples of each training step: seeded by its number, in parts that fit, and drawn ahead."""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import torch
from torch import Tensor, nn

from chanlab.estimators.neural.inputs import Example

_TRUTH_COPIES = 4  # as read and as scaled, for the part in use and for the one drawn ahead


def part_sizes(batch_size: int, example_bytes: int, memory_bytes: float) -> list[int]:
    """A batch cut into as few and as equal parts as fit the memory. Their gradients are added."""
    largest = max(1, int(memory_bytes // example_bytes))
    parts = -(-batch_size // largest)
    return [(batch_size + index) // parts for index in range(parts)]


def bytes_to_train(loss: Callable[[Example], Tensor], example: Example) -> int:
    """About the memory that a step on `example` takes: its data, and what autograd keeps."""
    sizes = [_TRUTH_COPIES * example.truth.nbytes]

    def note(tensor: Tensor) -> None:
        # Weights and sparse matrices take the same memory for any number of examples.
        is_weight = isinstance(tensor, nn.Parameter) or isinstance(tensor._base, nn.Parameter)
        if tensor.layout == torch.strided and not is_weight:
            sizes.append(tensor.nbytes)

    with torch.autograd.graph.saved_tensors_hooks(note, lambda _: torch.empty(0)):
        loss(example)
    return sum(sizes)


def examples(
    draw: Callable[[int], Example],
    sizes: Sequence[int],
    rng: np.random.Generator,
    seed: int,
    first_step: int,
) -> Generator[Example, None, None]:
    """One example of each of `sizes` for every step, without end.

    `rng`, which `draw` uses, is seeded anew for each step. So a step gets the same examples
    whether the fit began earlier or there, and however far ahead they are drawn.
    """
    for step in count(first_step):
        rng.bit_generator.state = np.random.PCG64([seed, step]).state
        for size in sizes:
            yield draw(size)


def ahead(source: Iterator[Example]) -> Generator[Example, None, None]:
    """The same examples, each drawn by another thread while the one before it is in use."""
    with ThreadPoolExecutor(1, "chanlab-batches") as thread:
        coming = thread.submit(next, source)
        while True:
            example = coming.result()
            coming = thread.submit(next, source)
            yield example


def draws_ahead(device: torch.device) -> bool:
    """On a CPU the step itself keeps the cores busy, and a second thread would only delay it."""
    return device.type != "cpu"
