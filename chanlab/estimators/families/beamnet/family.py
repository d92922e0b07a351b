"""The families `beamnet` and `beamwiener`. Each slot is denoised on its own."""

from pydantic import Field
from torch import Tensor

from chanlab.estimators.families.beamnet.network import BeamNetwork
from chanlab.estimators.families.beamnet.transforms import delays
from chanlab.estimators.neural import Inputs
from chanlab.estimators.neural.denoiser import Band, DenoiserSettings, PilotDenoiser
from chanlab.estimators.space import Choice, FloatRange, IntRange, SearchSpace
from chanlab.radio.layout import PilotLayout
from chanlab.radio.scenario import Scenario

_SHARED_PILOTS = "it forms beams, and so needs every antenna's pilots on the same subcarriers"
_FEWEST_ANTENNAS = 8  # for `beamwiener`


class BeamNetSettings(DenoiserSettings):
    """The settings of `beamnet`.

    Attributes:
        width: The hidden features of the MLPs.
        stages: The first stage shrinks each bin. Each further one also shrinks singular values.
        window: The longest delay that is denoised, in cyclic prefixes.
    """

    learning_rate: float = Field(default=1e-2, gt=0)
    batch_size: int = Field(default=4, ge=1, le=4096)
    snr_weighting: float = Field(default=1.0, ge=0, le=1)
    random_phase: bool = False  # the estimate rotates with the input anyway
    width: int = Field(default=16, ge=1, le=512)
    stages: int = Field(default=2, ge=1, le=8)
    window: float = Field(default=2.0, gt=0, le=14)


class BeamNet(PilotDenoiser):
    """Learned shrinkage over beams and delays, for any RB count.

    `BeamNetwork` has the equations. Every antenna needs its pilots on the same subcarriers, and a
    model takes only the array and the number of pilot symbols that it was trained on.
    """

    name = "beamnet"
    kind = "shrinkage"
    Settings = BeamNetSettings
    settings: BeamNetSettings
    network: BeamNetwork

    @classmethod
    def unsupported(cls, scenario: Scenario) -> str | None:
        return None if scenario.layout().shares_pilots else _SHARED_PILOTS

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        return {
            "width": Choice((8, 16, 32)),
            "stages": IntRange(1, 3),
            "window": FloatRange(0.5, 4, log=True),
            "learning_rate": FloatRange(3e-3, 3e-2, log=True),
        }

    @property
    def solver_steps(self) -> int:
        """The steps of conjugate gradients in each stage after the first."""
        return 0

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        symbols = len(self.scenario.pilots.symbols)
        if len(layout.pilot_symbols) != symbols:
            return f"it was trained on {symbols} pilot symbols, not {len(layout.pilot_symbols)}"
        if not layout.shares_pilots:
            return _SHARED_PILOTS
        return super().unsupported_layout(layout)

    def build(self) -> BeamNetwork:
        layout = self.scenario.layout()
        settings = self.settings
        return BeamNetwork(
            layout.array_shape,
            len(layout.pilot_symbols),
            width=settings.width,
            stages=settings.stages,
            solver_steps=self.solver_steps,
            blends=settings.front_end != "ls",
        )

    def denoise(self, band: Band, inputs: Inputs) -> Tensor:
        positions = tuple((band.subcarriers - band.subcarriers[0]).tolist())
        window = delays(positions, self.settings.window, band.pilots.device)
        deviation = band.noise_var.clamp(*inputs.noise_range).sqrt()[..., None, None, None, None]

        def on_array(values: Tensor) -> Tensor:
            """In unit noise, [batch * slot, polarisation, pilot_symbol, column, row, pilot, 2]."""
            by_element = (values / deviation).flatten(0, 1).unflatten(1, inputs.layout.array_shape)
            return by_element.movedim(4, 2)

        noisy = on_array(band.pilots)
        front = None if self.front_end_name == "ls" else on_array(band.first).flatten(1, 2)
        denoised = self.network(noisy.flatten(1, 2), window, front).unflatten(1, noisy.shape[1:3])
        return denoised.movedim(2, 4).reshape(band.pilots.shape) * deviation


class BeamWienerSettings(BeamNetSettings):
    """The settings of `beamwiener`.

    Attributes:
        solver_steps: The steps of conjugate gradients in each stage after the first.
    """

    stages: int = Field(default=3, ge=2, le=8)
    window: float = Field(default=1.4, gt=0, le=14)
    solver_steps: int = Field(default=3, ge=1, le=16)


class BeamWiener(BeamNet):
    """Predicts a variance for each beam and delay, and solves for their Wiener filter.

    It is `BeamNet` with `BeamNetwork.solve` in each stage after the first.
    """

    name = "beamwiener"
    kind = "learned Wiener"
    Settings = BeamWienerSettings
    settings: BeamWienerSettings

    @classmethod
    def unsupported(cls, scenario: Scenario) -> str | None:
        if scenario.antennas.count < _FEWEST_ANTENNAS:
            return f"it is made for arrays of {_FEWEST_ANTENNAS} or more antennas: use delaynet"
        return super().unsupported(scenario)

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        own: SearchSpace = {"stages": IntRange(2, 4), "solver_steps": IntRange(1, 6)}
        return super().search_space(scenario) | own

    @property
    def solver_steps(self) -> int:
        return self.settings.solver_steps
