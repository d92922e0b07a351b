import numpy as np
import pytest
import torch

from chanlab.errors import InputError
from chanlab.estimators import Budget
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.ls import LeastSquares
from chanlab.estimators.families.reflex import Reflex
from chanlab.estimators.families.reflex.attention import ArrayBias, AxialAttention, FrequencyBias
from chanlab.estimators.families.reflex.network import CircularConvolution
from chanlab.radio import ChannelSet, Observation, Scenario, load_scenario, measure

DENSE = {"symbols": [0], "period": 1, "offsets": [0]}


def small(subcarriers=24, **fields):
    common = {
        "name": "small",
        "snr_db": [-5, 5],
        "channel": {"model": "imported"},
        "grid": {"subcarriers": subcarriers, "symbols": 1},
        "antennas": {"polarisations": 2, "columns": 2, "rows": 2},
        "pilots": DENSE,
    }
    return Scenario.model_validate(common | fields)


def channels(scenario, count, seed=0):
    return ChannelSet.of(scenario, multipath_channels(scenario, count, seed))


def observe(scenario, count=2):
    return channels(scenario, count).draw(np.random.default_rng(0), count).observation


def scrambled(model):
    """Random weights throughout: an unfitted head is zero, and would hide the network."""
    generator = torch.Generator().manual_seed(0)
    for parameter in model.network.parameters():
        parameter.data += 0.2 * torch.randn(parameter.shape, generator=generator)
    return model


@pytest.fixture(scope="module")
def fitted():
    model = Reflex(small())
    model.fit(channels(small(), 200), channels(small(), 12, seed=1), Budget(steps=150))
    return model


def test_paper_size_counts_and_trains():
    scenario = load_scenario("uma-128")
    model = Reflex(scenario, Reflex.paper)
    assert model.parameters == pytest.approx(1.646e6, rel=0.15)
    absolute = Reflex(scenario, {**Reflex.paper, "position": "absolute"})
    assert absolute.parameters - model.parameters == pytest.approx(11_000, abs=1000)  # Table I
    one = channels(scenario, 1).through([scenario.layout(12)])
    example = model.example(one.draw(np.random.default_rng(0), 1))
    optimiser = torch.optim.SGD(model.network.train().parameters(), 1e-4)
    before = model.loss(example)
    before.backward()
    optimiser.step()
    with torch.no_grad():
        assert model.loss(example) < before


def test_frequency_bias_is_equations_15_to_17():
    bias, subcarriers = FrequencyBias(6), [0, 1, 6, 7]
    bias.eta.data = torch.tensor([2.0, -3.0])
    bias.beta.data = torch.tensor([0.5, -1.0])
    got = bias(torch.tensor(subcarriers)).detach().numpy()
    for g in range(2):
        alpha, eta = np.log1p(np.exp(bias.alpha[g].item())), bias.eta[g].item()
        beta = 1 / (1 + np.exp(-bias.beta[g].item()))
        # The real and imaginary parts of equation 18.
        correlation = 1 / (1 + 1j * alpha * np.subtract.outer(subcarriers, subcarriers))
        curves = [correlation.real - beta, -correlation.imag, correlation.imag]
        np.testing.assert_allclose(got[3 * g : 3 * g + 3], eta * np.array(curves), atol=1e-5)


def test_array_bias_has_one_value_for_each_offset():
    bias = ArrayBias(1, columns=3, rows=2)
    bias.table.data = torch.arange(15.0)[None]
    places = [np.array(divmod(element, 2)) for element in range(6)]
    pairs = {
        (tuple(a - b), bias()[0, i, j].item())
        for i, a in enumerate(places)
        for j, b in enumerate(places)
    }
    assert len(pairs) == len(dict(pairs)) == len({value for _, value in pairs}) == 15


@pytest.mark.parametrize(("axis", "biased"), [(1, False), (2, True), (3, False)])
def test_attention_matches_torchs(axis, biased):
    torch.manual_seed(0)
    ours, features = AxialAttention(6, 3, axis), torch.randn(2, 2, 5, 4, 6)
    theirs = torch.nn.MultiheadAttention(6, 3, batch_first=True)
    theirs.in_proj_weight, theirs.in_proj_bias = ours.project.weight, ours.project.bias
    theirs.out_proj = ours.merge
    along = features.movedim(axis, -2)
    rows = along.flatten(0, 2)
    bias = torch.randn(3, 5, 5) if biased else None
    mask = bias.repeat(len(rows), 1, 1) if biased else None
    expected = theirs(rows, rows, rows, attn_mask=mask)[0].view(along.shape).movedim(-2, axis)
    torch.testing.assert_close(ours(features, bias), expected)


def test_the_stem_wraps_around_the_array():
    stem, planes = CircularConvolution(2, 3, (4, 3)), torch.randn(1, 1, 2, 4, 3, 2)
    moved = stem(planes.roll((1, 2), (3, 4)).flatten(3, 4)).unflatten(3, (4, 3))
    expected = stem(planes.flatten(3, 4)).unflatten(3, (4, 3)).roll((1, 2), (3, 4))
    torch.testing.assert_close(moved, expected)


@pytest.mark.parametrize(
    ("position", "sees_offsets", "sees_shift"),
    [("relative", True, False), ("absolute", True, True), ("none", False, False)],
)
def test_what_each_position_scheme_sees(position, sees_offsets, sees_shift):
    network = scrambled(Reflex(small(), {"position": position})).network
    noisy, subcarriers = torch.randn(1, 2, 4, 4, 2), torch.arange(4)
    first, spread, shifted = (
        network(noisy, each, torch.zeros(1))
        for each in (subcarriers, 3 * subcarriers, subcarriers + 9)
    )
    assert (not torch.allclose(first, spread, atol=1e-5)) == sees_offsets
    assert (not torch.allclose(first, shifted, atol=1e-5)) == sees_shift


def test_a_sub_array_hears_its_own_antennas_alone():
    scenario = small(antennas={"polarisations": 2, "columns": 4, "rows": 2})
    model = scrambled(Reflex(scenario, {"columns": 3, "rows": 1}))  # 2 divides 4, and 3 does not
    seen = observe(scenario)
    values = seen.values.copy()
    values[:, :, 5] *= -1  # column 2, row 1; the power stays as it was
    changed = model.estimate(Observation(values, seen.layout, seen.noise_var)).channel
    moved = np.abs(changed - model.estimate(seen).channel).max(axis=(0, 1, 3, 4)) > 1e-5
    assert np.flatnonzero(moved).tolist() == [5, 7, 13, 15]


def test_interpolation_is_that_of_ls():
    pilots = {"symbols": [2, 11], "period": 12, "offsets": [0, 6], "antenna_shift": 1}
    scenario = small(grid={"subcarriers": 900, "slots": 2}, antennas=2, pilots=pilots)  # two bands
    seen = observe(scenario)
    unfitted = Reflex(scenario, {"shrink": False}).estimate(seen).channel
    np.testing.assert_allclose(unfitted, LeastSquares(scenario).estimate(seen).channel, atol=1e-5)


@pytest.mark.parametrize(
    "other",
    [
        small(60),
        small(grid={"subcarriers": 48}, pilots={"symbols": [2, 11], "offsets": [2, 3, 8, 9]}),
    ],
    ids=["unseen RB count", "sparse DM-RS"],
)
def test_one_checkpoint_takes_other_layouts(fitted, other):
    test = channels(other, 8, seed=2)
    ls = measure(LeastSquares(other).estimate, test).nmse_db
    assert measure(fitted.estimate, test).nmse_db < ls - 3


def test_refusals(fitted):
    with pytest.raises(InputError, match="absolute positions ends at 24"):
        Reflex(small(), {"position": "absolute"}).estimate(observe(small(36)))
    with pytest.raises(InputError, match="only the array"):
        fitted.estimate(observe(small(antennas=8)))
    with pytest.raises(InputError, match="multiple of the 3 heads"):
        Reflex(small(), {"width": 16})
    wrapped = small(pilots={"symbols": [0], "offsets": [0, 1], "antenna_shift": 11})
    assert "same gaps" in Reflex.why_not(wrapped)
