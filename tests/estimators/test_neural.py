"""The training loop, on a network small enough to reason about."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from chanlab.errors import InputError
from chanlab.estimators import Budget
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.neural import NeuralEstimator, estimator, training, validation
from chanlab.estimators.neural import clock as training_clock
from chanlab.estimators.neural.validation import ValidationSample
from chanlab.radio import ChannelSet, Observation, Scenario
from chanlab.radio.arrays import white_noise

SCENARIO = Scenario.model_validate(
    {
        "name": "small",
        "grid": {"subcarriers": 24, "slots": 2},
        "snr_db": [0, 10, 20],
        "channel": {"model": "imported"},
    }
)
CHANNELS = ChannelSet.of(SCENARIO, multipath_channels(SCENARIO, 300))
TRAIN, VALIDATION, TEST = (CHANNELS.take(slice(start, start + 100)) for start in (0, 100, 200))


class Gain(NeuralEstimator):
    """The LS estimate times two learned numbers."""

    name = "gain"
    default_steps = 16

    def build(self):
        return nn.ParameterDict({name: nn.Parameter(0.5 + torch.rand(()) / 5) for name in "ab"})

    def forward(self, inputs):
        return self.network["a"] * self.network["b"] * inputs.interpolated


def fit(model, answer=True, **budget):
    checkpoints = []
    model.fit(TRAIN, VALIDATION, Budget(**budget, report=lambda c: checkpoints.append(c) or answer))
    return checkpoints


@pytest.fixture
def clock(monkeypatch):
    """A model with its own clock: 1 s a step, 0.01 s an estimated trajectory, 10 s to prepare."""

    class Timed(Gain):
        now = 0.0

        def prepare(self, train, validation, budget):
            Timed.now += 10

        def forward(self, inputs):
            Timed.now += 1 if self.network.training else 0.01 * len(inputs.power)
            return super().forward(inputs)

    for module in (training_clock, validation, estimator):
        monkeypatch.setattr(module, "perf_counter", lambda: Timed.now)
    return Timed


def test_checkpoints_are_evenly_spread():
    checkpoints = fit(Gain(SCENARIO), steps=80)
    assert [c.step for c in checkpoints] == list(range(8, 81, 8))
    assert [c.progress for c in checkpoints] == pytest.approx(np.arange(1, 11) / 10)
    assert checkpoints[-1].validation_nmse_db < checkpoints[0].validation_nmse_db


def test_without_a_limit_the_family_chooses_the_steps():
    assert fit(Gain(SCENARIO))[-1].step == Gain.default_steps


def test_a_report_can_stop_training():
    assert [c.step for c in fit(Gain(SCENARIO), answer=False, steps=80)] == [8]


def test_seconds_cover_preparing_checking_and_scoring_afterwards(clock):
    checkpoints = fit(clock(SCENARIO), seconds=100, scored_afterwards=1000)
    scoring = 1000 * len(SCENARIO.snr_db) * 0.01
    assert clock.now + scoring == pytest.approx(100, abs=1.5)
    assert clock.now - 10 - checkpoints[-1].step < 10, "checking took over a tenth"


def test_the_seconds_of_a_resumed_fit_count_towards_its_budget(clock):
    states = []
    first = fit(clock(SCENARIO), seconds=50, save=states.append)
    later = fit(clock(SCENARIO), seconds=150, resume=states[-1])
    assert later[0].step > first[-1].step
    assert later[-1].seconds == pytest.approx(150, abs=1.5)
    assert clock.now == pytest.approx(150, abs=1.5)


def test_a_long_fit_saves_every_few_minutes(clock):
    class Slow(clock):
        def loss(self, example):
            clock.now += 59
            return super().loss(example)

    times = [0.0]
    fit(Slow(SCENARIO), steps=100, save=lambda _: times.append(clock.now))
    assert np.diff(times).max() < 260, "a tenth of the budget takes 600 s"


def test_a_third_of_the_time_trains_however_long_scoring_takes(clock):
    assert 25 <= fit(clock(SCENARIO), seconds=100, scored_afterwards=10**6)[-1].step <= 34


def test_the_learning_rate_stays_positive_when_progress_recedes(monkeypatch):
    rates = []

    def watched(done):
        rates.append(training_clock.learning_rate_share(done))
        return rates[-1]

    monkeypatch.setattr(training, "learning_rate_share", watched)
    monkeypatch.setattr(training.Trainer, "_progress", lambda t: t.step / 20 + 0.6 * (t.step < 3))
    fit(Gain(SCENARIO))
    assert min(rates) > 0


@pytest.mark.parametrize(("lead_db", "kept"), [(1.0, 2), (0.05, 9)])
def test_an_earlier_checkpoint_is_kept_only_if_it_is_clearly_better(lead_db, kept, monkeypatch):
    model = Gain(SCENARIO)
    weights = []

    def score(validator):
        weights.append(model.network["a"].item())
        return -10 - lead_db * (len(weights) == 3), model.calibration

    monkeypatch.setattr(validation.Validator, "score", score)
    fit(model, steps=80)
    assert len(set(weights)) == 10
    assert model.network["a"].item() == weights[kept]


def test_phases_share_the_budget_and_freeze_the_rest():
    history = []

    class Phased(Gain):
        def teach(self, trainer):
            for name, share in (("a", 0.25), ("b", 0.75)):
                history.append((trainer.step, self.network["a"].item(), self.network["b"].item()))
                trainer.run(
                    self.loss, share=share, parameters=[self.network[name]], validate=name == "b"
                )

    model = Phased(SCENARIO)
    assert [c.step for c in fit(model, steps=80)] == list(range(24, 81, 8))
    (_, a0, b0), (step, a1, b1) = history
    assert (step, b1, model.network["a"].item()) == (20, b0, a1)
    assert a1 > a0
    assert model.network["b"].item() > b1
    assert model.parameters == 2


def test_seeds_differ_and_torch_keeps_its_own_state():
    before = torch.get_rng_state()
    models = [Gain(SCENARIO) for _ in range(2)]
    for seed, model in enumerate(models):
        fit(model, steps=1, seed=seed)
    assert abs(models[0].network["a"] - models[1].network["a"]) > 0.01
    assert torch.equal(torch.get_rng_state(), before)


def test_the_plain_loss_is_the_mean_squared_error():
    model = Gain(SCENARIO, {"snr_weighting": 0, "guard": False})
    batch = TRAIN.draw(np.random.default_rng(0), 5)
    expected = np.mean(np.abs(model.estimate(batch.observation).channel - batch.truth) ** 2)
    assert model.loss(model.example(batch)).item() == pytest.approx(expected, rel=1e-4)


def test_high_snrs_weigh_more_only_down_to_the_error_floor():
    def ratio(channels):
        model, data = Gain(SCENARIO), ChannelSet.of(SCENARIO, channels)
        model.fit(data, data, Budget(steps=1))
        low, high = (model.example(next(data.at_snr(snr_db))) for snr_db in (0, 20))
        return (high.weight / high.inputs.scale**2 / (low.weight / low.inputs.scale**2)).mean()

    shape = (8, *SCENARIO.trajectory_shape)
    assert ratio(np.ones(shape, np.complex64)) == pytest.approx((101 / 2) ** 0.8, rel=1e-3)
    assert ratio(white_noise(np.random.default_rng(0), shape)) < 1.5


def test_a_small_validation_sample_scores_like_a_large_one():
    model = Gain(SCENARIO)
    fit(model, steps=300)
    channels = multipath_channels(SCENARIO, 100)
    # A quarter of the trajectories is rough, and the small sample has none of those.
    channels[3::4] += 0.5 * white_noise(np.random.default_rng(0), channels[3::4].shape)
    uneven = ChannelSet.of(SCENARIO, channels)
    small, large = (ValidationSample.of(uneven, size) for size in (6, np.inf))
    assert (len(small), len(large)) == (6, 96)
    plain = replace(small, corrections=[1, 1, 1])
    corrected, expected, raw = (each.score(model.estimate)[0] for each in (small, large, plain))
    assert abs(corrected - expected) < abs(raw - expected) / 2


def test_error_variance_matches_the_error_on_unseen_data():
    model = Gain(SCENARIO, {"learning_rate": 0.05})
    fit(model, steps=300)
    for snr_db in (0, 5, 15, 20):
        (batch,) = TEST.at_snr(snr_db)
        estimate = model.estimate(batch.observation)
        ratio = estimate.error_var.mean() / np.mean(np.abs(estimate.channel - batch.truth) ** 2)
        assert abs(10 * np.log10(ratio)) < 1.5


def test_chunks_change_nothing(monkeypatch):
    model, seen = Gain(SCENARIO), TEST.draw(np.random.default_rng(0), 5).observation
    whole = model.estimate(seen).channel
    monkeypatch.setattr(Gain, "chunk_values", 2 * whole[0].size)
    assert [len(inputs.power) for inputs in model.chunks(seen)] == [2, 2, 1]
    np.testing.assert_allclose(model.estimate(seen).channel, whole, rtol=1e-6)


def test_silent_slots_before_the_signal_stay_silent():
    seen = TEST.draw(np.random.default_rng(0), 1).observation
    values = seen.values * np.array([0, 1]).reshape(1, 2, 1, 1, 1)
    channel = Gain(SCENARIO).estimate(Observation(values, seen.layout, 0.1)).channel
    assert not channel[:, 0].any()
    assert channel[:, 1].all()


def test_divergence_is_an_error():
    with pytest.raises(InputError, match=r"gain diverged.*lower learning_rate"):
        fit(Gain(SCENARIO, {"learning_rate": 1e30}), steps=80)


@pytest.mark.parametrize("device", ["gpu", "cuda:99"])
def test_a_missing_device_is_an_error(device):
    with pytest.raises(InputError, match=f"cannot train on the device '{device}'"):
        fit(Gain(SCENARIO), device=device)


def test_an_empty_split_is_an_error():
    with pytest.raises(InputError, match="has 100 and 0"):
        Gain(SCENARIO).fit(TRAIN, VALIDATION.take(slice(0)), Budget())


def test_foreign_weights_are_an_error():
    with pytest.raises(InputError, match="do not fit gain's settings"):
        Gain(SCENARIO).load_tensors({"network.c": np.zeros(3)})


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_trains_on_a_gpu_and_ends_on_the_cpu():
    on_gpu, on_cpu = Gain(SCENARIO), Gain(SCENARIO)
    fit(on_gpu, steps=20, device="cuda")
    fit(on_cpu, steps=20)
    torch.testing.assert_close(on_gpu.network.state_dict(), on_cpu.network.state_dict())
