"""The families `beamnet` and `beamwiener`. Each slot is denoised on its own."""

from pydantic import Field
from torch import Tensor, nn

from chanlab.estimators.families.beamnet.network import BeamNetwork
from chanlab.estimators.families.beamnet.transforms import delays
from chanlab.estimators.neural import Inputs
from chanlab.estimators.neural.denoiser import Band, DenoiserSettings, PilotDenoiser
from chanlab.estimators.space import Choice, FloatRange, IntRange, SearchSpace
from chanlab.radio.layout import PilotLayout
from chanlab.radio.scenario import Scenario

_SHARED_PILOTS = "it forms beams, and so needs every antenna's pilots on the same subcarriers"
_LEAST_ARRAY = 8  # antennas, for `beamwiener`


class BeamNetSettings(DenoiserSettings):
    learning_rate: float = Field(default=1e-2, gt=0)
    batch_size: int = Field(default=4, ge=1, le=4096)
    snr_weighting: float = Field(default=1.0, ge=0, le=1)
    random_phase: bool = False  # the network turns with its input anyway
    width: int = Field(default=16, ge=1, le=512)
    stages: int = Field(default=2, ge=1, le=8)
    window: float = Field(default=2.0, gt=0, le=14)  # the longest delay, in cyclic prefixes


class BeamNet(PilotDenoiser):
    """Learned shrinkage over beams and delays, for any RB count."""

    name = "beamnet"
    kind = "shrinkage"
    Settings = BeamNetSettings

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
        return 0

    def unsupported_layout(self, layout: PilotLayout) -> str | None:
        symbols = len(self.scenario.pilots.symbols)
        if len(layout.pilot_symbols) != symbols:
            return f"it was trained on {symbols} pilot symbols, not {len(layout.pilot_symbols)}"
        return super().unsupported_layout(layout) if layout.shares_pilots else _SHARED_PILOTS

    def build(self) -> nn.Module:
        layout, settings = self.scenario.layout(), self.settings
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
            """[batch * slot, polarisation, pilot_symbol, column, row, pilot, 2]"""
            by_element = (values / deviation).flatten(0, 1).unflatten(1, inputs.layout.array_shape)
            return by_element.movedim(4, 2)

        noisy = on_array(band.pilots)
        front = None if self.front_end_name == "ls" else on_array(band.first).flatten(1, 2)
        clean = self.network(noisy.flatten(1, 2), window, front).unflatten(1, noisy.shape[1:3])
        return clean.movedim(2, 4).reshape(band.pilots.shape) * deviation


class BeamWienerSettings(BeamNetSettings):
    stages: int = Field(default=3, ge=2, le=8)
    window: float = Field(default=1.4, gt=0, le=14)
    solver_steps: int = Field(default=3, ge=1, le=16)  # of conjugate gradients, in each later stage


class BeamWiener(BeamNet):
    """Predicts a variance for each beam and delay, and solves for their Wiener filter."""

    name = "beamwiener"
    kind = "learned Wiener"
    Settings = BeamWienerSettings

    @classmethod
    def unsupported(cls, scenario: Scenario) -> str | None:
        if scenario.antennas.count < _LEAST_ARRAY:
            return f"it is made for arrays of {_LEAST_ARRAY} or more antennas: use delaynet"
        return super().unsupported(scenario)

    @classmethod
    def search_space(cls, scenario: Scenario) -> SearchSpace:
        own: SearchSpace = {"stages": IntRange(2, 4), "solver_steps": IntRange(1, 6)}
        return super().search_space(scenario) | own

    @property
    def solver_steps(self) -> int:
        return self.settings.solver_steps
