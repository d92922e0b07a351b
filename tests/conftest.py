import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def samples():
    """The folder of files that others published."""
    folder = os.environ.get("CHANLAB_SAMPLES")
    if not folder:
        pytest.skip("set CHANLAB_SAMPLES to the folder of outside samples")
    return Path(folder)
