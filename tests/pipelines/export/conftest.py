import pytest
import torch

from chanlab.estimators import Budget
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families import find_family
from chanlab.radio import ChannelSet, Scenario


@pytest.fixture
def fitted():
    """Fits a small model. Weights are then shaken, so that no layer hides behind a zero."""

    def fit(family, settings=None, **fields):
        common = {"name": "small", "snr_db": [0, 20], "channel": {"model": "imported"}}
        shape = {"grid": {"subcarriers": 24, "slots": 3}, "antennas": 2}
        scenario = Scenario.model_validate(common | shape | fields)
        model = (find_family(family) if isinstance(family, str) else family)(scenario, settings)
        train = ChannelSet.of(scenario, multipath_channels(scenario, 16))
        model.fit(train, train.take(slice(4)), Budget(steps=3))
        if hasattr(model, "network"):
            generator = torch.Generator().manual_seed(0)
            for weights in model.network.parameters():
                weights.data += 0.05 * torch.randn(weights.shape, generator=generator)
        return model

    return fit
