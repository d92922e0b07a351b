import httpx
import pytest

from chanlab.api.server import run_api
from chanlab.platform.datasets import Datasets


@pytest.fixture(scope="module")
def api(swept):
    with (
        run_api(swept, "127.0.0.1", 0) as server,
        httpx.Client(base_url=server.url, trust_env=False, timeout=60) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def batch(swept):
    datasets = Datasets(swept)
    version = datasets.find("tiny")
    return next(datasets.open(version).split(version.scenario, "test").at_snr(10))
