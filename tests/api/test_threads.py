"""Requests are read in several threads at once."""

import gc
import io
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from chanlab.api.bodies import read_npy


@pytest.fixture
def frequent_switches():
    """Collects garbage often, and lets other threads run each time, as a finaliser may."""

    def pause(*_):
        time.sleep(1e-5)

    thresholds = gc.get_threshold()
    gc.set_threshold(10, 10**6, 10**6)
    gc.callbacks.append(pause)
    yield
    gc.callbacks.remove(pause)
    gc.set_threshold(*thresholds)


def test_no_good_header_is_refused_while_others_are_read(frequent_switches):
    def read(size):
        file = io.BytesIO()
        np.save(file, np.arange(size))
        return read_npy(file.getvalue()).tolist()

    sizes = range(1, 300)
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(read, sizes)) == [list(range(size)) for size in sizes]
