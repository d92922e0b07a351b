import numpy as np
import pytest
import torch
from torch_geometric.nn import SAGEConv

from chanlab.estimators import Budget
from chanlab.estimators.base import without_stages
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.graphnet import GraphNet
from chanlab.estimators.families.graphnet.graph import pilot_graphs
from chanlab.estimators.families.graphnet.network import PilotSage
from chanlab.estimators.families.ls import LeastSquares
from chanlab.radio import ChannelSet, Observation, Scenario, load_scenario
from chanlab.radio.measures import measure

CPU = torch.device("cpu")


def small(**fields):
    common = {"name": "small", "snr_db": [0, 5, 10], "channel": {"model": "imported"}}
    return Scenario.model_validate({"grid": {"subcarriers": 48}, **common, **fields})


def channels(scenario, count, seed=0):
    return ChannelSet.of(scenario, multipath_channels(scenario, count, seed))


@pytest.fixture(scope="module")
def fitted():
    model = GraphNet(small(), {"batch_size": 8})
    model.fit(channels(small(), 200), channels(small(), 20, seed=1), Budget(steps=250))
    return model


@pytest.mark.parametrize(("root_weight", "count"), [(False, 2307), (True, 3459)])
def test_paper_size_counts_and_trains(root_weight, count):
    scenario = load_scenario("siso-51rb")
    model = GraphNet(scenario, {**GraphNet.paper, "root_weight": root_weight})
    before, data = model.tensors(), channels(scenario, 2)
    model.fit(data, data, Budget(steps=1))
    assert model.parameters == count
    assert all((model.tensors()[name] != before[name]).any() for name in before if "weight" in name)


def test_the_graph_has_the_papers_size():
    (graph,) = pilot_graphs(load_scenario("siso-51rb").layout(), GraphNet.paper["neighbours"], CPU)
    assert (len(graph.neighbours), graph.neighbours.numel()) == (8568, 25704)


@pytest.mark.parametrize("neighbours", [1, 4, 9, 64])
def test_neighbours_are_the_nearest_pilots(neighbours):
    (graph,) = pilot_graphs(small().layout(), neighbours, CPU)
    pilots = [(symbol, k) for symbol in (2, 11) for k in range(48) if k % 6 < 2]
    for node, heard in enumerate(graph.pilots[graph.neighbours].tolist()):
        symbol, k = divmod(node, 48)
        ranked = sorted(pilots, key=lambda p: ((p[0] - symbol) ** 2 + (p[1] - k) ** 2, p))
        assert {divmod(pilot, 48) for pilot in heard} == set(ranked[:neighbours])


@pytest.mark.parametrize("root_weight", [False, True])
def test_the_layer_equals_sageconv_on_an_edge_list(root_weight):
    (graph,) = pilot_graphs(small().layout(), 4, CPU)
    nodes = len(graph.neighbours)
    fast, plain = PilotSage(3, 5, root_weight), SAGEConv(3, 5, root_weight=root_weight)
    plain.load_state_dict(fast.state_dict())
    features = torch.randn(nodes, 2, 3, generator=torch.Generator().manual_seed(0))
    edges = torch.stack([graph.pilots[graph.neighbours].flatten(), torch.arange(4 * nodes) // 4])
    expected = plain(features.transpose(0, 1), edges).transpose(0, 1)
    torch.testing.assert_close(fast(features, graph), expected)


@pytest.mark.parametrize("subcarriers", [48, 120])
def test_beats_ls_on_any_band(fitted, subcarriers):
    scenario = small(grid={"subcarriers": subcarriers})
    test = channels(scenario, 30, seed=2)
    ours, ls = (measure(m.estimate, test).by_snr_db for m in (fitted, LeastSquares(scenario)))
    assert (ours < ls - 3).all()


@pytest.mark.parametrize("snr_db", [0, 10])
def test_the_head_finds_the_noise(fitted, snr_db):
    (batch,) = channels(small(), 50, seed=2).at_snr(snr_db)
    blind = Observation(batch.observation.values, batch.observation.layout)
    assert abs(np.mean(10 * np.log10(fitted.estimate(blind).noise_var)) + snr_db) < 1.5


def test_each_antenna_gets_the_graph_of_its_own_pilots(fitted):
    pilots = {"period": 12, "offsets": [0, 6], "antenna_shift": 2}  # antennas 0 and 3 coincide
    layout = small(antennas=4, pilots=pilots).layout()
    # Unit modulus, so that each antenna alone is scaled as all four together are.
    values = np.exp(1j * np.random.default_rng(0).uniform(0, 7, (2, 2, 4, 2, 8)))
    bare = without_stages(fitted)  # the guard judges all antennas at once
    together = bare.estimate(Observation(values, layout, 0.1)).channel
    for antenna in range(4):
        own = small(pilots={"offsets": [2 * antenna % 6, 2 * antenna % 6 + 6]}).layout()
        alone = bare.estimate(Observation(values[:, :, [antenna]], own, 0.1)).channel
        np.testing.assert_allclose(together[:, :, [antenna]], alone, atol=1e-4)
