"""The tests that every family has to pass. To run them on yours, with pytest:

class TestMyFamily(EstimatorContract):
    @pytest.fixture
    def family(self):
        return MyFamily
"""

from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from chanlab.estimators.base import AnyEstimator, Budget, Family
from chanlab.estimators.space import Value
from chanlab.estimators.storage import load_estimator, save_estimator
from chanlab.radio.arrays import Complex, Real, white_noise
from chanlab.radio.channel_set import Batch, ChannelSet
from chanlab.radio.measures import measure
from chanlab.radio.observation import Estimate, Observation
from chanlab.radio.scenario import AnyScenario, Scenario

__all__ = ["EstimatorContract"]

_COMMON = {"name": "contract", "snr_db": [0, 10], "channel": {"model": "imported"}}
_SCENARIOS = (
    {"grid": {"subcarriers": 24, "slots": 3}, "antennas": 2},
    {
        "grid": {"subcarriers": 24, "symbols": 1},
        "antennas": {"polarisations": 2, "columns": 2, "rows": 2},
        "pilots": {"symbols": [0], "period": 1, "offsets": [0]},
    },
    {
        "grid": {"subcarriers": 24, "slots": 2},
        "antennas": 2,
        "pilots": {"positions": [[[0, 4, 8, 12, 16, 20], [2, 6, 10, 14, 18, 22]]]},
    },
)
_TRAJECTORIES = 96
_HELD_OUT = 16
_PATHS = 8
# Single precision, through an eigendecomposition or a deep network.
_TOLERANCE = 2e-3
_REPEAT_TOLERANCE = 1e-5  # for the very same computation
# A network must gain this much over one that does not learn, within the budget or so many steps.
_LEAST_GAIN_DB = 0.02
_LONGER_FIT_STEPS = 200
_NO_LEARNING_RATE = 1e-30

# Fixtures are made anew for each test, so that users can override them plainly; fits are kept.
_fitted: dict[str, AnyEstimator] = {}


def multipath_channels(scenario: Scenario, count: int, seed: int = 0) -> Complex:
    """Quick channels for tests: eight paths, each with a delay, a Doppler shift and a direction.

    Args:
        scenario: Gives the grid and the antennas. Its channel model is not used.
        count: The number of trajectories.
        seed: The same seed gives the same channels.

    Returns:
        Complex [trajectory, slot, antenna, symbol, subcarrier], of unit mean power.
    """
    rng = np.random.default_rng(seed)
    layout = scenario.layout()
    slots, antennas, symbols, subcarriers = scenario.trajectory_shape
    paths = (count, _PATHS)

    def phases(cycles_per_step: Real, steps: int) -> Complex:
        return np.exp(2j * np.pi * cycles_per_step[..., None] * np.arange(steps))

    # In cycles a subcarrier and in cycles a symbol.
    delay = rng.exponential(0.05 * layout.cyclic_prefix_s, paths) * layout.scs_khz * 1e3
    doppler = 0.003 * np.cos(rng.uniform(0, np.pi, paths))
    channels = np.einsum(
        "bp,bpnt,bpa,bpk->bnatk",
        white_noise(rng, paths) / np.sqrt(_PATHS),
        phases(doppler, slots * symbols).reshape(*paths, slots, symbols),
        phases(rng.normal(0, 0.1, paths), antennas),
        phases(-delay, subcarriers),
        optimize=True,
    )
    return channels.astype(np.complex64)


class EstimatorContract:
    """The pytest suite that holds a family to the contract of `Estimator`.

    It checks shapes, the error variance, causality, scaling, silence, saving, seeding and that
    fitting helps. Subclass it with a `family` fixture that returns the class.

    Override `settings` or `budget` to make the fit quick, and `scenario` and `channels` for a
    family that the small OFDM grids here do not suit.
    """

    @pytest.fixture
    def family(self) -> Family:
        """The class under test."""
        raise NotImplementedError("give your subclass a `family` fixture that returns the class")

    @pytest.fixture
    def scenario(self, family: Family) -> AnyScenario:
        """The first of the suite's scenarios that the family supports."""
        scenarios = [Scenario.model_validate({**_COMMON, **fields}) for fields in _SCENARIOS]
        for scenario in scenarios:
            if family.why_not(scenario) is None:
                return scenario
        pytest.fail(f"override the `scenario` fixture: {family.why_not(scenarios[0])}")

    @pytest.fixture
    def channels(self, scenario: Any) -> ChannelSet[Any]:
        """The last 16 trajectories are held out, and the rest train."""
        return ChannelSet.of(scenario, multipath_channels(scenario, _TRAJECTORIES))

    @pytest.fixture
    def settings(self) -> dict[str, Value]:
        """Changes to the first guess."""
        return {}

    @pytest.fixture
    def budget(self) -> Budget:
        """What the fit of `model` may spend."""
        return Budget(steps=20)

    @pytest.fixture
    def model(
        self,
        family: Family,
        scenario: AnyScenario,
        settings: dict[str, Value],
        channels: ChannelSet[Any],
        budget: Budget,
    ) -> AnyEstimator:
        """The fitted model, which the tests share and must not change."""
        key = repr((type(self), family, id(family), scenario, settings, budget))
        if key not in _fitted:
            _fitted[key] = _fit(family(scenario, settings), channels, budget)
        return _fitted[key]

    @pytest.fixture
    def batch(self, channels: ChannelSet[Any]) -> Batch[Any]:
        """Three held-out trajectories that differ in noise and, by 40 dB, in power."""
        drawn = _held_out(channels).draw(np.random.default_rng(0), 3)
        seen = drawn.observation
        gain = np.array([1, 0.1, 10])
        assert seen.noise_var is not None
        noise_var = (seen.noise_var.T * gain**2).T
        observation = Observation((seen.values.T * gain).T, seen.layout, noise_var)
        return replace(drawn, observation=observation, truth=(drawn.truth.T * gain).T)

    @pytest.fixture(params=["noise given", "noise missing"])
    def observation(self, request: pytest.FixtureRequest, batch: Batch[Any]) -> Observation[Any]:
        """That batch's observation, with and without its noise variance."""
        seen = batch.observation
        return seen if request.param == "noise given" else Observation(seen.values, seen.layout)

    def test_first_guess_is_inside_the_search_space(
        self, family: Family, scenario: AnyScenario
    ) -> None:
        guess = family(scenario).settings.model_dump()
        for name, values in family.search_space(scenario).items():
            assert name in guess, f"{name} is searched but is not a setting"
            assert guess[name] in values, f"{name} starts at {guess[name]!r}, outside {values}"

    def test_shapes_and_dtypes(self, model: AnyEstimator, observation: Observation[Any]) -> None:
        layout = observation.layout
        before = observation.values.copy()
        estimate = model.estimate(observation)
        assert estimate.channel.shape == layout.channel_shape(before.shape)
        assert estimate.channel.dtype == np.complex64
        assert np.isfinite(estimate.channel).all()
        assert estimate.noise_var.shape == before.shape[: layout.leading_axes]
        assert (estimate.noise_var > 0).all()
        assert np.array_equal(observation.values, before), "the observation was overwritten"

    def test_error_variance(self, model: AnyEstimator, observation: Observation[Any]) -> None:
        estimate = model.estimate(observation)
        variance = estimate.error_var
        shape = estimate.channel.shape
        assert np.broadcast_shapes(variance.shape, shape) == shape
        assert np.issubdtype(variance.dtype, np.floating)
        assert np.isfinite(variance).all()
        assert (variance >= 0).all()
        assert variance.mean() > 0, "a noisy observation cannot give an exact estimate"

    def test_later_slots_change_nothing(
        self, model: AnyEstimator, observation: Observation[Any]
    ) -> None:
        values = observation.values
        layout = observation.layout
        if layout.leading_axes < 2 or values.shape[1] < 2:
            pytest.skip("there are no later slots")
        whole = model.estimate(observation)
        for slot in {1, values.shape[1] - 1}:
            other = values.copy()
            other[:, slot:] = 3j * values[:, slot:, ..., ::-1]
            noise_var = observation.noise_var
            if noise_var is not None:
                noise_var = np.where(np.arange(values.shape[1]) < slot, 1, 9) * noise_var
            changed = model.estimate(Observation(other, layout, noise_var))
            earlier = np.s_[:, :slot]
            _assert_same(_part(changed, earlier), _part(whole, earlier), "a later slot")

    @pytest.mark.parametrize("gain", [1e3, 1e-6])
    def test_output_scales_with_input(
        self, model: AnyEstimator, observation: Observation[Any], gain: float
    ) -> None:
        noise_var = None if observation.noise_var is None else observation.noise_var * gain**2
        got = model.estimate(Observation(observation.values * gain, observation.layout, noise_var))
        unscaled = Estimate(got.channel / gain, got.error_var / gain**2, got.noise_var / gain**2)
        _assert_same(unscaled, model.estimate(observation), "the scale")

    def test_trajectories_are_independent(
        self, model: AnyEstimator, observation: Observation[Any]
    ) -> None:
        together = model.estimate(observation)
        for row in range(len(observation.values)):
            one = slice(row, row + 1)
            noise_var = None if observation.noise_var is None else observation.noise_var[one]
            alone = Observation(observation.values[one], observation.layout, noise_var)
            _assert_same(model.estimate(alone), _part(together, one), "the rest of the batch")

    def test_silence_gives_finite_output(
        self, model: AnyEstimator, observation: Observation[Any]
    ) -> None:
        zeros = np.zeros_like(observation.values)
        estimate = model.estimate(Observation(zeros, observation.layout, observation.noise_var))
        for output in (estimate.channel, estimate.error_var, estimate.noise_var):
            assert np.isfinite(output).all()

    def test_save_and_load(
        self, model: AnyEstimator, observation: Observation[Any], tmp_path: Path
    ) -> None:
        save_estimator(model, tmp_path)
        loaded = load_estimator(tmp_path)
        assert (loaded.settings, loaded.parameters) == (model.settings, model.parameters)
        _assert_same(
            loaded.estimate(observation), model.estimate(observation), "saving", _REPEAT_TOLERANCE
        )

    def test_same_seed_same_result(
        self,
        family: Family,
        scenario: AnyScenario,
        settings: dict[str, Value],
        channels: ChannelSet[Any],
        batch: Batch[Any],
    ) -> None:
        budget = Budget(seed=7, steps=2)
        first = _fit(family(scenario, settings), channels, budget)
        second = _fit(family(scenario, settings), channels, budget)
        seen = batch.observation
        _assert_same(
            second.estimate(seen), first.estimate(seen), "fitting again", _REPEAT_TOLERANCE
        )

    def test_fitting_lowers_the_error(
        self,
        model: AnyEstimator,
        settings: dict[str, Value],
        channels: ChannelSet[Any],
        budget: Budget,
    ) -> None:
        """A network has to gain by its own training: what its front end learns does not count."""
        if not model.learns:
            pytest.skip(f"{model.name} learns nothing")
        family = type(model)

        def nmse_db(each: AnyEstimator) -> float:
            return measure(_unguarded(each).estimate, _held_out(channels)).nmse_db

        after = nmse_db(model)
        rates = [key for key in family.Settings.model_fields if key.endswith("learning_rate")]
        if model.iterative and rates:
            frozen = family(model.scenario, settings | dict.fromkeys(rates, _NO_LEARNING_RATE))
            before = nmse_db(_fit(frozen, channels, Budget(seed=budget.seed, steps=1)))
            if after > before - _LEAST_GAIN_DB:  # a good front end leaves little to learn quickly
                longer = Budget(seed=budget.seed, steps=_LONGER_FIT_STEPS)
                after = nmse_db(_fit(family(model.scenario, settings), channels, longer))
            complaint = f"training took the NMSE from {before:.2f} to {after:.2f} dB"
            assert after <= before - _LEAST_GAIN_DB, f"the network does not learn: {complaint}"
        else:
            before = nmse_db(family(model.scenario, settings))
            assert after < before, f"fitting took the NMSE from {before:.2f} to {after:.2f} dB"
        assert after < 0, "the fitted model is no better than answering zero"


def _unguarded(model: AnyEstimator) -> AnyEstimator:
    """The guard would make up for what the family has not learned."""
    bare = copy(model)
    bare.settings = model.settings.model_copy(update={"guard": False})
    return bare


def _held_out(channels: ChannelSet[Any]) -> ChannelSet[Any]:
    return channels.take(slice(-_HELD_OUT, None))


def _fit(model: AnyEstimator, channels: ChannelSet[Any], budget: Budget) -> AnyEstimator:
    rest = channels.take(slice(-_HELD_OUT))
    validation = max(1, len(rest) // 10)
    model.fit(rest.take(slice(validation, None)), rest.take(slice(validation)), budget)
    return model


def _outputs(estimate: Estimate) -> dict[str, np.ndarray]:
    error_var = np.broadcast_to(estimate.error_var, estimate.channel.shape)
    return {"channel": estimate.channel, "error_var": error_var, "noise_var": estimate.noise_var}


def _part(estimate: Estimate, index: slice | tuple[slice, ...]) -> Estimate:
    channel, error_var, noise_var = _outputs(estimate).values()
    return Estimate(channel[index], error_var[index], noise_var[index])


def _assert_same(
    got: Estimate, expected: Estimate, cause: str, tolerance: float = _TOLERANCE
) -> None:
    """Each trajectory is compared at its own scale."""
    expected_outputs = _outputs(expected)
    for name, output in _outputs(got).items():
        for trajectory, reference in zip(output, expected_outputs[name], strict=True):
            change = np.abs(trajectory - reference).max()
            size = np.abs(reference).max()
            assert change <= tolerance * size, f"{cause} moved {name} by {change:.2g} in {size:.2g}"
