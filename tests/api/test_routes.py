import io
import socket

import httpx
import numpy as np
import pytest
from numpy.lib import format as npy

from chanlab.api.bodies import write_npy
from chanlab.api.server import run_api
from chanlab.errors import InputError
from chanlab.platform.registry import Registry
from chanlab.platform.workspace import Workspace
from chanlab.radio.arrays import from_parts, to_parts
from chanlab.radio.dmrs import DmrsSettings, dmrs_grid
from tests.machine import eventually

GOOD = np.ones((1, 2, 2, 2, 8), np.complex64)


def post(api, body, **query):
    content = write_npy(body) if isinstance(body, np.ndarray) else body
    return api.post("/estimate", params={"scenario": "tiny"} | query, content=content)


def channel(reply):
    assert reply.status_code == 200, reply.text
    return np.load(io.BytesIO(reply.content))


def header_only(shape, descr="<c8"):
    stream = io.BytesIO()
    npy.write_array_header_1_0(stream, {"descr": descr, "fortran_order": False, "shape": shape})
    return stream.getvalue()


def test_best_is_the_registry_champion(api, swept):
    champion = Registry(swept).champion("tiny")
    assert api.get("/models/best?scenario=Tiny").json() == champion.model_dump(mode="json")
    assert api.get("/models/best?scenario=tiny&max_parameters=0").json()["parameters"] == 0


def test_npy_and_json_give_what_the_model_gives_in_process(api, swept, batch):
    registry = Registry(swept)
    champion = registry.champion("tiny")
    expected = registry.load(champion).estimate(batch.observation)
    values = batch.observation.values

    reply = post(api, values, noise_var=0.1)
    assert reply.headers["content-type"] == "application/x-npy"
    assert reply.headers["x-chanlab-version"] == str(champion.version)
    np.testing.assert_allclose(channel(reply), expected.channel, atol=1e-5)

    for body in (to_parts(values).tolist(), {"observation": to_parts(values).tolist()}):
        answer = api.post("/estimate?scenario=tiny&noise_var=0.1", json=body).json()
        assert answer["model"]["run_id"] == champion.run_id
        np.testing.assert_allclose(
            from_parts(np.array(answer["channel"])), expected.channel, atol=1e-5
        )
        np.testing.assert_allclose(
            answer["error_var"], expected.error_var.mean((2, 3, 4)), rtol=1e-4
        )


def test_arrays_as_people_save_them_give_the_same_estimate(api, batch):
    values = batch.observation.values
    expected = channel(post(api, values))
    for saved in (np.asfortranarray(values), values.astype(">c16"), to_parts(values)):
        np.testing.assert_allclose(channel(post(api, saved)), expected, atol=1e-6)


def test_options(api, batch):
    values = batch.observation.values
    whole = post(api, values)
    assert float(whole.headers["x-chanlab-noise-var"]) == pytest.approx(0.1, rel=0.3)
    np.testing.assert_array_equal(channel(post(api, values, slots="last")), channel(whole)[:, -1:])
    assert post(api, values, family="ls").headers["x-chanlab-family"] == "ls"
    assert channel(post(api, np.ones((1, 1, 2, 2, 20), np.complex64), family="ls")).shape[-1] == 60


@pytest.mark.parametrize(
    ("body", "query", "status", "message"),
    [
        (GOOD, {"scenario": "tinny"}, 404, "did you mean 'tiny'"),
        (GOOD, {"scenario": "a' OR 1=1"}, 422, "not a valid name"),
        (GOOD, {"max_latency_ms": 1e-9}, 404, "max_latency_ms"),
        (GOOD, {"noise_variance": 1}, 422, "did you mean 'noise_var'"),
        (GOOD, {"noise_var": -3}, 422, "noise_var"),
        (GOOD, {"noise_var": "nan"}, 422, "noise_var"),
        (GOOD[0], {}, 422, "expected (batch, slot, 2, 2, 8)"),
        (GOOD * np.nan, {}, 422, "NaN"),
        (GOOD.real, {}, 422, "expected complex values"),
        (np.ones((1, 65, 2, 2, 8), np.complex64), {}, 413, "limit of 64"),
        (np.ones((1, 1, 2, 2, 4 * 276), np.complex64), {}, 413, "limit of 275"),
        (np.ones((900, 64, 2, 2, 8), np.complex64), {}, 413, "256 MiB"),
        (header_only((10**9, 10**9)), {}, 413, "64 MiB"),
        (header_only((1,), "|O") + bytes(8), {}, 422, "object"),
        (write_npy(GOOD)[:-3], {}, 422, "does not describe"),
        (b"", {}, 422, "neither"),
        (b"[[1, 2], [3]]", {}, 422, "equal length"),
        (b'[["1", "2"]]', {}, 422, "numbers"),
        (b'{"pilots": []}', {}, 422, "'observation'"),
        (b"[" * 100_000, {}, 422, "neither"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_requests_get_one_sentence(api, body, query, status, message):
    reply = post(api, body, **query)
    assert reply.status_code == status
    assert message in reply.json()["detail"]


def test_conditions_choose_the_scenario_or_say_that_none_covers_them(api):
    covered = {"rb": 2, "antennas": 2, "delay_spread_ns": 50, "speed_kmh": 20}
    assert api.get("/models/best", params=covered).json()["scenario"] == "tiny"
    reply = api.post("/estimate", params=covered, content=write_npy(GOOD))
    assert reply.headers["x-chanlab-scenario"] == "tiny"
    refused = api.get("/models/best", params=covered | {"speed_kmh": 300})
    assert refused.status_code == 404
    assert "tiny covers Doppler shifts up to 100 Hz" in refused.json()["detail"]
    assert api.get("/models/best").status_code == 422


def test_a_received_grid_gives_the_estimate_of_its_pilots(api, batch):
    sent = dmrs_grid(DmrsSettings(n_id=7), 2, 24, 30)
    received = batch.truth * sent
    expected = channel(post(api, batch.observation.layout.at_pilots(batch.truth), noise_var=0.01))
    reply = post(api, received, dmrs='{"n_id": 7}', noise_var=0.01)
    np.testing.assert_allclose(channel(reply), expected, atol=1e-4)
    assert "did you mean 'n_id'" in post(api, received, dmrs='{"nid": 7}').json()["detail"]


def test_a_long_body_is_refused_before_it_is_sent(api):
    with socket.create_connection((api.base_url.host, api.base_url.port)) as connection:
        connection.sendall(
            b"POST /estimate?scenario=tiny HTTP/1.1\r\nHost: x\r\nContent-Length: 70000000\r\n\r\n"
        )
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_listings_probes_and_metrics(api):
    assert {"demo", "tiny"} <= {entry["name"] for entry in api.get("/scenarios").json()}
    assert [entry["name"] for entry in api.get("/datasets").json()] == ["tiny"]
    assert {"ls", "lmmse"} <= {entry["family"] for entry in api.get("/models").json()}
    assert api.get("/health").json() == {"status": "ok"}
    assert api.get("/ready").json() == {"status": "ok", "champions": 1}
    post(api, GOOD)
    assert 'estimate_seconds_count{family="lmmse",scenario="tiny"' in api.get("/metrics").text


def test_the_documented_example_works(api):
    route = api.get("/openapi.json").json()["paths"]["/estimate"]["post"]
    example = route["requestBody"]["content"]["application/json"]["example"]
    # It is written for `demo`, which has the pilots of `tiny` on twice the band.
    assert api.post("/estimate?scenario=tiny", json=example).status_code == 200


def test_a_token_is_needed_beyond_loopback_and_then_checked(swept):
    with pytest.raises(InputError, match="CHANLAB_API_TOKEN"), run_api(swept, "0.0.0.0", 0):
        pass
    with (
        run_api(Workspace(home=swept.home, api_token="secret"), "127.0.0.1", 0) as server,
        httpx.Client(base_url=server.url, trust_env=False) as client,
    ):
        assert client.get("/health").status_code == 200
        assert post(client, GOOD).status_code == 401
        pages = [client.get(page).status_code for page in ("/", "/reports/tiny", "/docs")]
        assert pages == [401, 401, 200]
        for given, status in (("Bearer secreT", 401), ("Bearer secret", 200)):
            assert client.get("/models", headers={"Authorization": given}).status_code == status


def test_a_full_queue_answers_503_and_recovers(swept):
    with (
        run_api(Workspace(home=swept.home, api_queue=1), "127.0.0.1", 0) as server,
        httpx.Client(base_url=server.url, trust_env=False) as client,
    ):
        with socket.create_connection((client.base_url.host, client.base_url.port)) as slow:
            slow.sendall(
                b"POST /estimate?scenario=tiny HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n"
            )
            eventually(lambda: post(client, GOOD).status_code == 503)
            assert client.get("/health").status_code == 200
        eventually(lambda: post(client, GOOD).status_code == 200)
