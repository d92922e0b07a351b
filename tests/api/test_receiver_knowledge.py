"""Other allocations, precoder groups, symbol phases and warnings, through each door."""

import io
import json
import time

import httpx
import numpy as np
import pytest

from chanlab.api.bodies import write_npy
from chanlab.api.server import run_api
from chanlab.api.store import ModelStore
from chanlab.estimators.base import Estimator
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.cards import Wanted
from chanlab.platform.pyfunc import _Model
from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace
from chanlab.radio.arrays import to_parts
from chanlab.radio.dmrs import DmrsSettings, dmrs_grid
from chanlab.radio.numerology import symbol_phases
from tests.tiny import tiny_file


@pytest.fixture(scope="module")
def home(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("doors")
    workspace = Workspace(home=folder / "workspace")
    families = ("tests.warners:Warner", "tests.warners:Picky")
    sweep(workspace, tiny_file(folder), SweepOptions(families, trials=1))
    return workspace


@pytest.fixture(scope="module")
def client(home):
    with (
        run_api(home, "127.0.0.1", 0) as server,
        httpx.Client(base_url=server.url, trust_env=False, timeout=60) as client,
    ):
        yield client


@pytest.fixture
def estimate(chanlab, home, monkeypatch, tmp_path):
    """Runs `chanlab estimate` on these values; the channel goes to out.npy."""
    monkeypatch.setenv("CHANLAB_HOME", str(home.home))
    monkeypatch.chdir(tmp_path)

    def run(values, *options):
        np.save("in.npy", values)
        return chanlab("estimate", "tiny", "in.npy", "--out", "out.npy", *options)

    return run


def post(client, values, **query):
    query = {"scenario": "tiny", "family": "fir", "noise_var": 1e-4} | query
    given = {key: value for key, value in query.items() if value is not None}
    return client.post("/estimate", params=given, content=write_npy(values))


def channel(reply):
    assert reply.status_code == 200, reply.text
    return np.load(io.BytesIO(reply.content))


def ones(*shape):
    return np.ones(shape, np.complex64)


def received(truth, **settings):
    return truth * dmrs_grid(DmrsSettings(**settings), truth.shape[1], truth.shape[-1], 30)


def load(home, family):
    registry = Registry(home)
    return registry.load(Wanted(family).choose(registry.models("tiny")))


@pytest.mark.parametrize(
    ("rb", "antennas", "settings"),
    [
        (1, 1, {"config_type": 1, "additional_position": 0}),
        (4, 3, {"config_type": 2, "additional_position": 2, "n_id": 9}),
        (25, 16, {"config_type": 1, "additional_position": 3, "slot_number": 7}),
        (273, 2, {"config_type": 2, "length": 2, "ports": 9, "first_rb": 2}),
    ],
)
def test_one_model_takes_any_allocation(client, rb, antennas, settings):
    truth = ones(1, 1, antennas, 14, 12 * rb) * np.exp(1j * np.arange(antennas))[:, None, None]
    reply = post(client, received(truth, **settings), dmrs=json.dumps(settings))
    np.testing.assert_allclose(channel(reply), truth, atol=1e-4)


def test_a_first_request_takes_at_most_ten_times_a_later_one(client):
    def seconds(grid, settings):
        started = time.perf_counter()
        assert post(client, grid, dmrs=json.dumps(settings)).status_code == 200
        return time.perf_counter() - started

    ratios = []
    for rb, antennas in [(2, 1), (3, 4), (24, 1), (105, 8), (272, 1)]:
        settings = {"config_type": 1, "additional_position": 2, "n_id": rb, "first_rb": 2000}
        grid = received(ones(1, 1, antennas, 14, 12 * rb), **settings)
        first, *later = (seconds(grid, settings) for _ in range(4))
        ratios.append(first / np.median(later))
    assert np.median(ratios) < 10  # the median, since a busy machine may stall any one request


@pytest.mark.parametrize("spelling", ["2,7,11", "[2, 7, 11]", [2, 7, 11], ["2,7", 11]])
def test_pilot_symbols_name_where_ls_values_lie(client, spelling):
    gain = 1 + np.arange(14, dtype=np.float32)[:, None] / 10
    reply = post(client, ones(1, 1, 5, 3, 12) * gain[[2, 7, 11]], pilot_symbols=spelling)
    np.testing.assert_allclose(channel(reply), ones(1, 1, 5, 14, 36) * gain, atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "query", "status", "message"),
    [
        ((1, 1, 2, 3, 8), {}, 422, "name the request's in pilot_symbols"),
        ((1, 1, 2, 3, 8), {"pilot_symbols": "2,11"}, 422, "names 2, and the observation has 3"),
        ((1, 1, 2, 2, 8), {"pilot_symbols": "2,14"}, 422, "outside a slot of 14"),
        ((1, 1, 2, 2, 8), {"pilot_symbols": "11,2"}, 422, "ascending"),
        ((1, 1, 2, 2, 8), {"pilot_symbols": "two"}, 422, "like 2,7,11"),
        ((1, 1, 2, 2, 8), {"prg_size": -1}, 422, "prg_size"),
        ((1, 1, 4, 14, 24), {}, 422, "give this received grid's settings as dmrs"),
        ((1, 1, 2, 14, 24), {"dmrs": "{}", "pilot_symbols": 2}, 422, "lies on symbols [2, 11]"),
        ((1, 1, 2, 14, 24), {"dmrs": '{"carrier_ghz": 3500}'}, 422, "carrier_ghz"),
        ((1, 1, 257, 2, 8), {}, 413, "limit of 256"),
        ((1, 1, 1, 14, 12 * 276), {"dmrs": "{}"}, 413, "limit of 275"),
    ],
)
def test_a_wrong_request_is_told_what_to_change(client, shape, query, status, message):
    reply = post(client, ones(*shape), **query)
    assert reply.status_code == status
    assert message in reply.json()["detail"]


def test_a_models_refusal_shows_both_layouts(client):
    reply = post(client, ones(1, 1, 4, 1, 12), family="picky", pilot_symbols=3)
    assert reply.status_code == 422
    reason, request, fitted = reply.json()["detail"].split("; ")
    assert reason.endswith("it is picky")
    assert "36 subcarriers at 30 kHz on 4 antennas, with pilots on symbols 3 " in request
    assert "24 subcarriers at 30 kHz on 2 antennas, with pilots on symbols 2,11 " in fitted


@pytest.mark.parametrize(
    ("shape", "query", "status"),
    [
        ((1, 1, 2, 2, 12), {}, 200),
        ((1, 1, 2, 2, 8), {"pilot_symbols": "2,11", "prg_size": 1}, 200),
        ((1, 1, 2, 14, 24), {"dmrs": "{}"}, 200),
        ((1, 1, 3, 2, 8), {}, 404),
        ((1, 1, 2, 2, 8), {"pilot_symbols": "2,9"}, 404),
        ((1, 1, 1, 14, 24), {"dmrs": "{}"}, 404),
        ((1, 1, 2, 14, 24), {"dmrs": '{"config_type": 1}'}, 404),
        ((1, 1, 2, 14, 24), {"dmrs": '{"last_symbol": 11}'}, 404),
    ],
)
def test_conditions_choose_only_a_scenario_with_the_bodys_pilots(client, shape, query, status):
    assert post(client, ones(*shape), scenario=None, speed_kmh=3, **query).status_code == status


def test_precoder_groups_are_filtered_alone_behind_every_door(client, estimate, home):
    signs = np.repeat([1, -1, 1j], 24).astype(np.complex64)
    truth = ones(1, 1, 2, 14, 72) * signs
    pilots = truth[..., [2, 11], :][..., np.arange(72) % 6 < 2]
    assert np.abs(channel(post(client, pilots)) - truth).max() > 0.1
    np.testing.assert_allclose(channel(post(client, pilots, prg_size=2)), truth, atol=1e-4)

    shifted = truth[..., 12:]  # the allocation starts in the middle of a group
    reply = post(client, received(shifted, first_rb=1), dmrs='{"first_rb": 1}', prg_size=2)
    np.testing.assert_allclose(channel(reply), shifted, atol=1e-4)

    one_symbol = pilots[..., :1, :]
    options = ("--family", "fir", "--noise-var", 1e-4, "--prg-size", 2, "--pilot-symbols", 3)
    assert estimate(one_symbol, *options)[0] == 0
    np.testing.assert_allclose(np.load("out.npy"), truth, atol=1e-4)
    given = {"observation": one_symbol, "noise_var": 1e-4, "prg_size": 2, "pilot_symbols": [3]}
    np.testing.assert_allclose(_Model(load(home, "fir")).predict(given), truth, atol=1e-4)


def test_the_estimate_of_a_raw_grid_has_its_symbol_phases(client):
    settings = {"carrier_ghz": 3.61921, "slot_number": 3}
    truth = ones(1, 2, 2, 14, 24) * symbol_phases(3.61921, np.array([3, 4]), 30)[:, None, :, None]
    for slots, expected in (("all", truth), ("last", truth[:, 1:])):
        reply = post(client, received(truth, **settings), dmrs=json.dumps(settings), slots=slots)
        np.testing.assert_allclose(channel(reply), expected, atol=1e-4)


def counts(client):
    lines = client.get("/metrics").text.splitlines()
    own = [x for x in lines if x.startswith('chanlab_estimate_warnings_total{family="warner"')]
    assert all('scenario="tiny",version="' in line for line in own)
    return {line.split('kind="')[1].split('"')[0]: float(line.split()[-1]) for line in own}


def test_warnings_reach_the_reply_and_the_counter(client):
    def as_json(batch):
        body = to_parts(ones(batch, 2, 2, 2, 8)).tolist()
        return client.post("/estimate?scenario=tiny&family=warner&slots=last", json=body)

    assert as_json(1).json()["warnings"] == []
    assert "x-chanlab-warning" not in as_json(1).headers
    expected = ["misfit: it does not fit", "noise: too much", "noise: far too much"]
    assert as_json(2).json()["warnings"] == expected
    reply = post(client, ones(2, 1, 2, 2, 8), family="warner")
    assert reply.headers["x-chanlab-warning"].split(" | ") == expected
    assert counts(client) == {"misfit": 2, "noise": 2}

    unruly = as_json(3)
    header = unruly.headers["x-chanlab-warning"]
    assert header.split(" | ") == unruly.json()["warnings"]
    assert header.isascii()
    assert header.isprintable()
    assert len(header) < 500
    assert "x-injected" not in unruly.headers
    assert counts(client).keys() == {"misfit", "noise", "odd", "long", "other"}

    for batch in range(4, 10):
        assert len(as_json(batch).json()["warnings"]) == 8
    assert len(counts(client)) == 17


def test_warnings_reach_the_command_line(estimate):
    code, output, messages = estimate(ones(2, 2, 2, 2, 8), "--family", "warner", "--json")
    assert code == 0
    assert json.loads(output)["warnings"][0] == "misfit: it does not fit"
    assert "Warning: misfit: it does not fit" in messages
    _, output, messages = estimate(ones(1, 2, 2, 2, 8), "--family", "warner", "--json")
    assert json.loads(output)["warnings"] == []
    assert "Warning" not in messages


def test_a_champion_is_tried_once_when_loaded_and_served_even_if_that_fails(home, monkeypatch):
    tried = []

    def fail(model, observation):
        tried.append(observation.values.shape[:2])
        raise RuntimeError("it went wrong")

    monkeypatch.setattr(Estimator, "estimate", fail)
    store = ModelStore(Registry(home))
    store.refresh()
    store.refresh()
    assert tried == [(1, 1)]
    assert store.scenarios() == ["tiny"]
    assert not store.problems


def test_a_wrong_scrambling_identity_draws_a_warning_that_names_it(client):
    grid = received(ones(1, 1, 2, 14, 288), n_id=5)
    assert "x-chanlab-warning" not in post(client, grid, dmrs='{"n_id": 5}').headers
    warning = post(client, grid, dmrs='{"n_id": 6}').headers["x-chanlab-warning"]
    assert warning.startswith("scrambling: ")
    assert "n_id" in warning
