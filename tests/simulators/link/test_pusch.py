import numpy as np
import pytest
import torch
from sionna.phy.mimo import StreamManagement
from sionna.phy.nr import PUSCHLSChannelEstimator
from sionna.phy.ofdm import LinearDetector, LSChannelEstimator, PilotPattern, ResourceGrid

from chanlab.errors import InputError
from chanlab.estimators.families.ls import LeastSquares
from chanlab.radio import ChannelSet, load_scenario
from chanlab.radio.arrays import white_noise
from chanlab.radio.scenario_file import parse_scenario
from chanlab.simulators.link.grid_estimator import GridEstimator
from chanlab.simulators.link.pusch import PuschLink

DENSE = parse_scenario(
    {
        "name": "dense",
        "grid": {"subcarriers": 12, "symbols": 1},
        "antennas": 16,
        "pilots": {"symbols": 0, "period": 1, "offsets": 0},
        "channel": {"model": "imported"},
        "snr_db": 0,
    }
)
LS = LeastSquares(DENSE).estimate


def noise(*shape):
    return torch.tensor(white_noise(np.random.default_rng(shape), shape))


def link(users, slots=1):
    """Flat Rayleigh channels, on which cover codes stay orthogonal."""
    flat = noise(users * slots, 1, 16, 1, 1).numpy().repeat(12, axis=-1)
    return PuschLink(ChannelSet.of(DENSE, flat), users)


@pytest.fixture(scope="module")
def twelve():
    return link(12)


def test_twelve_users_decode_in_little_noise_and_fail_in_much(twelve):
    assert twelve.send(LS, 25, slice(1)).tolist() == [[0] * 12]
    assert twelve.send(None, -10, slice(1)).all()


def test_estimation_costs_blocks_that_perfect_knowledge_decodes():
    two = link(2, slots=3)
    perfect, ls = (np.count_nonzero(two.send(each, -1, slice(3))) for each in (None, LS))
    assert (perfect, two.trajectories) == (0, 3)
    assert ls > 0


def test_the_detector_is_sionnas(twelve):
    grid, streams = twelve.transmitter.resource_grid, StreamManagement(np.ones((1, 12)), 1)
    detector = LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", 4)
    shape = (2, 1, 16, 12, 1, 14, 12)
    inputs = noise(2, 1, 16, 14, 12), noise(*shape), 0.05 * noise(*shape).abs(), torch.tensor(0.3)
    torch.testing.assert_close(twelve.detect(*inputs), detector(*inputs), rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("symbols", [1, 14], ids=["model of a symbol", "model of a slot"])
def test_despread_pilots_are_sionnas(twelve, symbols):
    grid, received = twelve.transmitter.resource_grid, noise(2, 1, 16, 14, 12)
    trained = DENSE.model_copy(update={"grid": DENSE.grid.model_copy(update={"symbols": symbols})})
    channel, error_var = GridEstimator(LS, trained.layout(), grid)(received, 0.6)
    sionnas, sionnas_var = PUSCHLSChannelEstimator(grid, 2, 1, 3)(received, torch.tensor(0.6))
    # The first symbol holds DM-RS, and user u has subcarriers 2g and 2g + 1 of CDM group g.
    for user in range(12):
        pilot = (..., user, 0, 0, user % 6 // 2 * 2)
        torch.testing.assert_close(channel[pilot], sionnas[pilot])
        repeats = 2 if symbols == 1 else 4  # how often the model is shown each despread value
        assert error_var[pilot] == pytest.approx(repeats * sionnas_var[pilot].mean().item())


@pytest.mark.parametrize("preset", ["siso-51rb", "demo", "miso-2p"])
def test_streams_and_antennas_keep_their_places_on_a_grid_with_guards(preset):
    grid = ResourceGrid(14, 31, 30e3, 2, 2, 0, (3, 3), True, "kronecker", [2, 11])
    scenario, received = load_scenario(preset), noise(3, 2, 4, 14, 31)
    noise_var = torch.tensor([0.1, 0.2, 0.3])
    ours = GridEstimator(LeastSquares(scenario, {"guard": False}).estimate, scenario.layout(), grid)
    at_pilots = (..., [2, 11], slice(None))
    on_own = torch.arange(24) % 4 == torch.arange(4).reshape(2, 2, 1, 1)
    for found, expected in zip(
        ours(received, noise_var), LSChannelEstimator(grid)(received, noise_var), strict=True
    ):
        expected = expected.broadcast_to(found.shape)
        torch.testing.assert_close(found[at_pilots] * on_own, expected[at_pilots] * on_own)


def test_antennas_that_make_no_whole_groups_go_to_the_model_at_once(twelve):
    ours = GridEstimator(LS, DENSE.layout(), twelve.transmitter.resource_grid)
    received = noise(1, 1, 16, 14, 12)
    torch.testing.assert_close(ours(received[:, :, :5], 1.0)[0], ours(received, 1.0)[0][:, :, :5])


def test_precoder_groups_keep_their_size_on_another_band(twelve):
    wide = DENSE.layout(96).with_precoder_groups(2)
    narrow = GridEstimator(LS, wide, twelve.transmitter.resource_grid)
    assert narrow.layouts[0].precoder_edges == ()
    grid = ResourceGrid(2, 132, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[0])
    assert GridEstimator(LS, wide, grid).layouts[0].precoder_edges == (24, 48, 72, 96, 120)


def test_what_does_not_fit_is_refused(twelve):
    with pytest.raises(InputError, match="12 DM-RS ports"):
        link(13)
    grid = twelve.transmitter.resource_grid
    with pytest.raises(InputError, match="4 transmit antennas together"):
        GridEstimator(LS, load_scenario("miso-2p").layout(), grid)
    same = PilotPattern(np.ones((2, 1, 2, 4), bool), np.ones((2, 1, 8), complex))
    with pytest.raises(InputError, match="collide"):
        GridEstimator(LS, DENSE.layout(), ResourceGrid(2, 4, 30e3, 2, pilot_pattern=same))
