"""One fitted model as a torch module, for one layout and one number of slots."""

from functools import cache

from torch import Tensor, nn

from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator
from chanlab.estimators.bayes import Bayes
from chanlab.estimators.lmmse import Lmmse
from chanlab.estimators.ls import LeastSquares
from chanlab.estimators.neural import NeuralEstimator
from chanlab.estimators.portable.bayes import PortableBayes
from chanlab.estimators.portable.linear import PortableLmmse, PortableLs, complete
from chanlab.estimators.portable.networks import PortableNetwork
from chanlab.estimators.portable.scale import AtAnyScale, Computation
from chanlab.radio.layout import PilotLayout


class PortableModel(nn.Module):
    def __init__(self, estimator: AnyEstimator, layout: PilotLayout, slots: int) -> None:
        super().__init__()
        self.network = estimator.network if isinstance(estimator, NeuralEstimator) else None
        self._layout, self._estimate = layout, _computation(estimator, layout, slots)
        self.eval()

    def forward(self, pilots: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """The shapes are those of `Computation`."""
        return self._estimate(complete(pilots, self._layout), noise_var)


def _computation(estimator: AnyEstimator, layout: PilotLayout, slots: int) -> Computation:
    if isinstance(estimator, LeastSquares):
        return AtAnyScale(PortableLs(layout), layout)
    if isinstance(estimator, Lmmse):
        return AtAnyScale(PortableLmmse(estimator, layout, slots), layout)
    if isinstance(estimator, Bayes):
        return AtAnyScale(PortableBayes(estimator, layout), layout)
    if isinstance(estimator, NeuralEstimator):
        front_ends = cache(lambda front_end, count: _computation(front_end, layout, count))
        return AtAnyScale(PortableNetwork(estimator, layout, front_ends), layout)
    raise InputError("it runs in NumPy and has no form as a graph")
