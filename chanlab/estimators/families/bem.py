"""Pilot-only estimation in a basis expansion model, for any block modulation.

The paper's least-squares estimator is in `radio.block.subspace`, and the MMSE one in
`radio.block.mmse`. The speed is not given, so the MMSE estimates for a range of Doppler shifts
f are weighed by how well each explains the pilots' modes z:

    gamma_hat = sum_f p(f | z) gamma_hat(f)        p(f | z) ~ p(z | f) p(f)

Training finds the tap powers and p(f). It is not told the speeds either.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.special import softmax

from chanlab.errors import InputError
from chanlab.estimators.base import Budget, Estimator, Tensors
from chanlab.estimators.space import Choice, FloatRange, IntRange, SearchSpace, Value
from chanlab.radio.arrays import Complex, Real, energy
from chanlab.radio.block import BlockLayout, BlockScenario
from chanlab.radio.block.bases import MAX_ORDER, MAX_OVERSAMPLING, Basis, BasisKind
from chanlab.radio.block.design import default_basis, highest_order, layout_problem
from chanlab.radio.block.mmse import DopplerFilters, Posterior
from chanlab.radio.block.noise import estimate_block_noise
from chanlab.radio.block.subspace import PilotSubspace
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.observation import Observation
from chanlab.radio.spec import Section

# The fastest and the slowest hypothesis, as shares of the scenario's highest Doppler shift.
_FASTEST = 1.2
_SLOWEST = 0.05
# A few tap powers and the prior's weights need no more blocks or steps than these.
_TRAINING_BLOCKS = 256
_EM_STEPS = 20
_BLOCKS_A_DRAW = 8  # bounds the memory
# The share of p(f) that stays uniform, for speeds that training did not show.
_UNIFORM_PRIOR_SHARE = 0.1


class Bem(Estimator[BlockScenario, BlockLayout]):
    """Pilot-only basis expansion for OTFS, OFDM or a single carrier, over Doppler hypotheses.

    It takes received samples, [batch, sample], and gives taps, [batch, tap, sample]. Building it
    raises InputError if least squares has more unknowns than the pilots determine.
    """

    name = "bem"
    scenario_type = BlockScenario

    class Settings(Section):
        basis: BasisKind = "exponential"
        order: int = Field(default=5, ge=1, le=MAX_ORDER)  # Q, the functions of each tap
        oversampling: float = Field(default=2.0, ge=1, le=MAX_OVERSAMPLING)  # R
        solver: Literal["mmse", "ls"] = "mmse"  # the paper's is ls
        hypotheses: int = Field(default=16, ge=1, le=64)  # Doppler shifts, for mmse

    settings: Settings

    def __init__(
        self, scenario: BlockScenario, settings: Mapping[str, Value] | None = None
    ) -> None:
        super().__init__(scenario, settings)
        layout = scenario.layout()
        basis = Basis(self.settings.basis, self.settings.order, self.settings.oversampling)
        self._subspace = PilotSubspace(layout, basis.functions(layout.samples))
        if self.settings.solver == "ls" and not self._subspace.identifiable:
            raise InputError(
                f"least squares in {basis} has {self._subspace.unknowns} unknowns and the pilots "
                f"determine {self._subspace.rank}: lower the order, or use the solver mmse"
            )
        self._learned: Tensors = {}
        self._built_filters: DopplerFilters | None = None

    @classmethod
    def unsupported(cls, scenario: BlockScenario) -> str | None:
        return layout_problem(scenario)

    @classmethod
    def search_space(cls, scenario: BlockScenario) -> SearchSpace:
        highest = min(default_basis(scenario).order * 2 + 4, highest_order(scenario.layout()))
        return {
            "basis": Choice(("exponential", "slepian", "polynomial")),
            "order": IntRange(1, highest),
            "oversampling": FloatRange(1, 4),
            "solver": Choice(("mmse", "ls")),
            "hypotheses": IntRange(1, 32),
        }

    @classmethod
    def first_guess(cls, scenario: BlockScenario) -> dict[str, Value]:
        basis = default_basis(scenario)
        sized: dict[str, Value] = {"order": basis.order, "oversampling": basis.oversampling}
        return super().first_guess(scenario) | sized

    def fit(
        self, train: ChannelSet[BlockLayout], validation: ChannelSet[BlockLayout], budget: Budget
    ) -> None:
        if self.settings.solver == "ls":
            return
        some = train.take(slice(_TRAINING_BLOCKS))
        by_batch = [energy(taps, 2).sum(axis=0) for taps in some.clean(train.layouts[0])]
        powers = np.sum(by_batch, axis=0)
        self.load_tensors({"tap_powers": powers / powers.sum()})

        rng = np.random.default_rng(budget.seed)
        log_likelihoods = []
        for _ in range(_TRAINING_BLOCKS // _BLOCKS_A_DRAW):
            seen = train.draw(rng, _BLOCKS_A_DRAW).observation
            assert seen.noise_var is not None
            log_likelihoods.append(self._posterior(seen, seen.noise_var).log_likelihood)
        self._learned["doppler_prior"] = _likeliest_prior(np.hstack(log_likelihoods))

    def tensors(self) -> Tensors:
        return self._learned

    def load_tensors(self, tensors: Tensors) -> None:
        self._learned = tensors
        self._built_filters = None

    def estimate_noise(self, observation: Observation[BlockLayout]) -> Real:
        return estimate_block_noise(observation, self.scenario.max_cycles)

    def estimate_normalised(
        self, observation: Observation[BlockLayout], noise_var: Real
    ) -> tuple[Complex, Real]:
        subspace = self._subspace
        if self.settings.solver == "ls":
            coefficients = subspace.least_squares(subspace.project(observation.values))
            # Only the noise is counted: the basis's own error would take channel statistics.
            return subspace.synthesise(coefficients), noise_var[:, None] * subspace.noise_gain

        # The axes are h: hypothesis, g: group of taps, c: coefficient, b: block of the batch.
        posterior = self._posterior(observation, noise_var)
        prior = self._learned.get("doppler_prior", np.ones(1))
        weights = softmax(posterior.log_likelihood + np.log(prior)[:, None], axis=0)
        coefficients = np.einsum("hb,hgcb->gcb", weights, posterior.coefficients)
        # The error variance is that within each hypothesis plus that between them.
        within = (weights * posterior.error_var).sum(axis=0)
        distances = np.abs(posterior.coefficients - coefficients) ** 2
        between = subspace.per_tap(np.einsum("hb,hgcb->gcb", weights, distances)).mean(axis=1)
        return subspace.synthesise(coefficients), within + between

    def _posterior(self, observation: Observation[BlockLayout], noise_var: Real) -> Posterior:
        # The power comes from the modes too, not from the whole block, so the payload has no say.
        modes = self._subspace.project(observation.values)
        if self._built_filters is None:
            self._built_filters = self._build_filters()
        filters = self._built_filters
        return filters.posterior(modes, noise_var, filters.channel_power(modes, noise_var))

    def _build_filters(self) -> DopplerFilters:
        """The MMSE filter of each Doppler hypothesis."""
        taps = self._subspace.layout.taps
        # Their square roots are evenly spaced. Geometric steps would be too wide at high speeds,
        # and equal steps at low speeds.
        shares = np.linspace(_FASTEST**0.5, _SLOWEST**0.5, self.settings.hypotheses) ** 2
        powers = self._learned.get("tap_powers", np.full(taps, 1 / taps))
        return DopplerFilters.of(self._subspace, self.scenario.max_cycles * shares, powers)


def _likeliest_prior(log_likelihood: Real) -> Real:
    """Expectation-maximisation of a mixture's weights, from [hypothesis, block]."""
    uniform = np.full(len(log_likelihood), 1 / len(log_likelihood))
    prior = uniform
    likelihood = softmax(log_likelihood, axis=0)
    for _ in range(_EM_STEPS):
        prior = prior * (likelihood / (prior @ likelihood)).mean(axis=1)
    return (1 - _UNIFORM_PRIOR_SHARE) * prior + _UNIFORM_PRIOR_SHARE * uniform
