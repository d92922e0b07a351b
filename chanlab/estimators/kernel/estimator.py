"""A family whose `estimate` runs in the kernel."""

from abc import abstractmethod
from copy import copy
from typing import Self

from chanlab.estimators.base import Estimator, Hyperparameters, Tensors
from chanlab.estimators.kernel.binding import Kernel, KernelModel
from chanlab.estimators.kernel.library import installed_library
from chanlab.estimators.stages.guard import measured_noise_var
from chanlab.radio.arrays import Real
from chanlab.radio.noise import running_mean
from chanlab.radio.observation import Estimate, Observation


class _Kernels(dict[bool, Kernel]):
    """A model's kernels, with and without the guard. A deep copy or a pickle starts with none."""

    def __reduce__(self) -> tuple[type["_Kernels"], tuple[()]]:
        return _Kernels, ()


class CompiledEstimator(Estimator):
    """A family that also exists in the C kernel. A subclass writes `kernel_model`.

    Where it can, the kernel takes a whole call of `estimate`, with the stages. Otherwise the stages
    run in NumPy, and `estimate_normalised` may still ask for `kernel`.

    Attributes:
        compiled: Whether this model uses the kernel.
    """

    settings: Hyperparameters
    compiled: bool
    _kernels: _Kernels | None = None  # whatever changes the weights resets this

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # A user's subclass may change any step, which the kernel would not follow.
        cls.compiled = "kernel_model" in vars(cls)

    @abstractmethod
    def kernel_model(self, guard: bool) -> KernelModel:
        """The settings and weights as they are now."""

    def uncompiled(self) -> Self:
        """The same model in PyTorch or NumPy alone, which defines what the kernel computes."""
        reference = copy(self)
        reference.compiled = False
        return reference

    def kernel(self, guard: bool = False) -> Kernel | None:
        """This model in the kernel, with or without the guard; None if it has to run in Python."""
        library = installed_library() if self.compiled else None
        if library is None:
            return None
        if self._in_fit:  # the weights change from call to call
            return Kernel(library, self.kernel_model(guard))
        kernels = self._kernels
        if kernels is None:
            kernels = _Kernels()
            self._kernels = kernels
        if guard not in kernels:
            kernels[guard] = Kernel(library, self.kernel_model(guard))
        return kernels[guard]

    def load_tensors(self, tensors: Tensors) -> None:
        self._kernels = None
        super().load_tensors(tensors)

    def estimate(self, observation: Observation) -> Estimate:
        # Over several slots a measured noise is a running mean, and the kernel knows one slot.
        running_noise = observation.noise_var is None and observation.values.shape[1] > 1
        stages_in_numpy = self._in_fit or self.settings.align or observation.layout.scattered
        kernel = None if running_noise or stages_in_numpy else self.kernel(self.settings.guard)
        if kernel is not None:
            found = estimate_with(kernel, observation)
            if found is not None:
                return found
        return super().estimate(observation)

    def estimate_noise(self, observation: Observation) -> Real:
        values = observation.values
        by_slot = measured_noise_var(values.reshape(-1, *values.shape[2:]), observation.layout)
        return running_mean(by_slot.reshape(values.shape[:2]))


def estimate_with(kernel: Kernel, observation: Observation) -> Estimate | None:
    """As `Estimator.estimate`; None if the kernel does not take the observation."""
    layout = observation.layout
    found = kernel.run(observation.values, observation.noise_var, layout, observation.descrambled)
    if found is None:
        return None
    channel = found.channel
    if layout.unused_subcarriers:
        channel[..., ~layout.used] = 0
    if observation.symbol_phases is not None:
        channel *= observation.symbol_phases[:, None, :, None]
    return Estimate(channel, found.error_var, found.noise_var, found.warnings())
