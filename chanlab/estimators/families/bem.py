"""Pilot-only estimation in a basis expansion model, for any block modulation.

The paper's least-squares estimator is in `radio.block.subspace`, and the MMSE one in
`radio.block.mmse`. The speed is not given, so the MMSE estimates for a range of Doppler shifts
f are weighed by how well each explains the pilots' modes z:

    gamma_hat = sum_f p(f | z) gamma_hat(f)        p(f | z) ~ p(z | f) p(f)

Training finds the tap powers and p(f). It is not told the speeds either.
"""

from collections.abc import Mapping
from functools import cached_property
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
_FASTEST, _SLOWEST = 1.2, 0.05
_TRAINING_BLOCKS, _BLOCKS_A_DRAW, _EM_STEPS = 256, 8, 20
# The share of p(f) that stays uniform, for speeds that training did not show.
_OPEN_MIND = 0.1


class Bem(Estimator[BlockScenario, BlockLayout]):
    """Pilot-only basis expansion for OTFS, OFDM or a single carrier, over Doppler hypotheses."""

    name = "bem"
    scenario_type = BlockScenario

    class Settings(Section):
        basis: BasisKind = "exponential"
        order: int = Field(default=5, ge=1, le=MAX_ORDER)
        oversampling: float = Field(default=2.0, ge=1, le=MAX_OVERSAMPLING)
        solver: Literal["mmse", "ls"] = "mmse"
        hypotheses: int = Field(default=16, ge=1, le=64)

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
        powers = np.sum([energy(c, 2).sum(axis=0) for c in some.clean(train.layouts[0])], axis=0)
        self.load_tensors({"tap_powers": powers / powers.sum()})

        rng, evidence = np.random.default_rng(budget.seed), []
        for _ in range(_TRAINING_BLOCKS // _BLOCKS_A_DRAW):
            seen = train.draw(rng, _BLOCKS_A_DRAW).observation
            assert seen.noise_var is not None
            evidence.append(self._posterior(seen, seen.noise_var).log_likelihood)
        self._learned["doppler_prior"] = _likeliest_prior(np.hstack(evidence))

    def tensors(self) -> Tensors:
        return self._learned

    def load_tensors(self, tensors: Tensors) -> None:
        self._learned = tensors
        vars(self).pop("_filters", None)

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

        each = self._posterior(observation, noise_var)
        prior = self._learned.get("doppler_prior", np.ones(1))
        weights = softmax(each.log_likelihood + np.log(prior)[:, None], axis=0)
        coefficients = np.einsum("hb,hgcb->gcb", weights, each.coefficients)
        doubt = np.einsum("hb,hgcb->gcb", weights, np.abs(each.coefficients - coefficients) ** 2)
        error_var = (weights * each.error_var).sum(axis=0) + subspace.per_tap(doubt).mean(axis=1)
        return subspace.synthesise(coefficients), error_var

    def _posterior(self, observation: Observation[BlockLayout], noise_var: Real) -> Posterior:
        # The power comes from the modes too, not from the whole block, so the payload has no say.
        modes, filters = self._subspace.project(observation.values), self._filters
        return filters.posterior(modes, noise_var, filters.channel_power(modes, noise_var))

    @cached_property
    def _filters(self) -> DopplerFilters:
        taps = self._subspace.layout.taps
        # Even in the root: geometric steps are too wide at high speeds, and equal ones at low.
        shares = np.linspace(_FASTEST**0.5, _SLOWEST**0.5, self.settings.hypotheses) ** 2
        powers = self._learned.get("tap_powers", np.full(taps, 1 / taps))
        return DopplerFilters.of(self._subspace, self.scenario.max_cycles * shares, powers)


def _likeliest_prior(log_likelihood: Real) -> Real:
    """Expectation-maximisation of a mixture's weights, from [hypothesis, block]."""
    prior = uniform = np.full(len(log_likelihood), 1 / len(log_likelihood))
    likelihood = softmax(log_likelihood, axis=0)
    for _ in range(_EM_STEPS):
        prior = prior * (likelihood / (prior @ likelihood)).mean(axis=1)
    return (1 - _OPEN_MIND) * prior + _OPEN_MIND * uniform
