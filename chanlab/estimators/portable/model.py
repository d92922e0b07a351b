"""One fitted model as a torch module, for one layout and one number of slots."""

from functools import cache, partial

import torch
from torch import Tensor, nn

from chanlab.errors import InputError
from chanlab.estimators.base import AnyEstimator, stages_of
from chanlab.estimators.families.bayes import Bayes
from chanlab.estimators.families.delaynet.family import DelayNet
from chanlab.estimators.families.lmmse import Lmmse
from chanlab.estimators.families.ls import LeastSquares
from chanlab.estimators.neural import NeuralEstimator
from chanlab.estimators.portable.bayes import PortableBayes
from chanlab.estimators.portable.linear import PortableLmmse, PortableLs, complete
from chanlab.estimators.portable.networks import PortableNetwork
from chanlab.estimators.portable.scale import AtAnyScale, Computation
from chanlab.estimators.portable.split import Split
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
    """`Estimator.estimate`: the scale, then the stages, then the family."""
    stages = stages_of(estimator)
    family = cache(lambda band: _family(estimator, band, slots))

    def core(values: Split, noise_var: Tensor, band: PilotLayout) -> tuple[Split, Tensor]:
        channel, error_var = family(band)(complete(values.to_parts(), band), noise_var)
        return Split.from_parts(channel), error_var

    def staged(pilots: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        found = stages.run(core, Split.from_parts(pilots), noise_var, layout)
        return found.channel.to_parts(), found.error_var

    return AtAnyScale(staged, layout)


def _family(estimator: AnyEstimator, layout: PilotLayout, slots: int) -> Computation:
    """`Estimator.estimate_normalised`."""
    if isinstance(estimator, LeastSquares):
        return PortableLs(layout)
    if isinstance(estimator, Lmmse):
        return PortableLmmse(estimator, layout, slots)
    if isinstance(estimator, Bayes):
        return PortableBayes(estimator, layout)
    if isinstance(estimator, DelayNet):
        return partial(_traced_as_it_is, estimator, layout)
    if isinstance(estimator, NeuralEstimator):
        front_ends = cache(lambda front_end, count: _computation(front_end, layout, count))
        return PortableNetwork(estimator, layout, front_ends)
    raise InputError("it runs in NumPy and has no form as a graph")


def _traced_as_it_is(
    model: DelayNet, layout: PilotLayout, pilots: Tensor, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    channel, error_var = model.receive(torch.complex(*pilots.unbind(-1)), noise_var, layout)
    return torch.stack([channel.real, channel.imag], dim=-1), error_var
