import pytest
import torch

from chanlab.estimators import find_family
from chanlab.estimators.kernel.library import installed_library
from chanlab.radio import load_scenario
from tests.machine import require


@pytest.fixture(scope="session")
def shaken():
    """Makes a model whose weights are shaken, so that no layer hides behind a zero."""
    require(installed_library(), "the C kernel, which `make install` builds")

    def make(family, **settings):
        model = find_family(family)(load_scenario("field-51rb"), settings)
        if family == "delaynet":
            generator = torch.Generator().manual_seed(0)
            for weights in model.network.parameters():
                weights.data += 0.04 * torch.randn(weights.shape, generator=generator)
            model.network.error_variance.turn_var.fill_(0.01)
        return model

    return make
