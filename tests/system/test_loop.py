"""From serving back to serving: new channels, drift, capture, a blind sweep and a promotion."""

import io
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from chanlab.api.bodies import write_npy
from chanlab.api.server import run_api
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.workspace import Workspace
from chanlab.radio.arrays import energy, to_db, white_noise
from tests.machine import eventually
from tests.tiny import tiny_file

CELL = {
    "grid": {"subcarriers": 144, "scs_khz": 30},
    "pilots": {"symbols": [2, 11], "period": 2, "offsets": [0]},
    "snr_db": [5, 15],
}
NOISE_VAR = 0.1
NEAR, ECHO = 0.0, 1.5e-6  # the delay of a second cluster


def slot(echo_s, rng):
    """A still channel, [antenna, subcarrier], and the body of its request."""
    delays = rng.exponential(50e-9, (12, 1)) + echo_s * (np.arange(12) % 2)[:, None]
    channel = white_noise(rng, (2, 12)) @ np.exp(-2j * np.pi * delays * 30e3 * np.arange(144))
    channel /= np.sqrt(np.mean(abs(channel) ** 2))
    pilots = channel[:, None, ::2] + NOISE_VAR**0.5 * white_noise(rng, (1, 1, 2, 2, 72))
    return channel, write_npy(pilots.astype(np.complex64))


def counted(api, name, **labels):
    families = text_string_to_metric_families(api.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples if sample.name == name]
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


def period(api, echo_s, seed, requests):
    """The NMSE against the truth that only this test knows, and the share of misfits."""
    rng, error = np.random.default_rng(seed), 0.0
    before = counted(api, "chanlab_estimate_warnings_total", kind="misfit")
    for _ in range(requests):
        channel, body = slot(echo_s, rng)
        reply = api.post("/estimate?scenario=tiny", content=body).raise_for_status()
        miss = np.load(io.BytesIO(reply.content))[0, 0] - channel[:, None]
        error += energy(miss, 0) / miss.size
    misfits = counted(api, "chanlab_estimate_warnings_total", kind="misfit") - before
    return to_db(error / requests), misfits / requests


def keep_asking(url, stop):
    rng, versions = np.random.default_rng(9), set()
    with httpx.Client(base_url=url, trust_env=False, timeout=120) as api:
        while not stop.wait(0.05):
            reply = api.post("/estimate?scenario=tiny", content=slot(ECHO, rng)[1])
            versions.add(int(reply.raise_for_status().headers["X-Chanlab-Version"]))
    return versions


def test_captures_win_back_what_new_channels_cost(
    cluster, workspace, chanlab, tmp_path, record_property
):
    first = sweep(workspace, tiny_file(tmp_path, **CELL), SweepOptions(("lmmse",), trials=1))
    stop = threading.Event()
    with (
        run_api(Workspace(capture_share=1), "127.0.0.1", 0) as server,
        httpx.Client(base_url=server.url, trust_env=False, timeout=120) as api,
        ThreadPoolExecutor(1) as pool,
    ):
        _, usual_misfits = period(api, NEAR, 0, 30)
        before_db, new_misfits = period(api, ECHO, 1, 300)
        assert usual_misfits <= 0.1
        assert new_misfits > 0.5
        eventually(lambda: counted(api, "chanlab_captured_requests_total", outcome="kept") == 330)

        code, _, messages = chanlab("data", "capture", "tiny", "--name", "live")
        assert code == 0, messages
        traffic = pool.submit(keep_asking, server.url, stop)
        try:
            code, board, messages = chanlab("sweep", "live", "--families=lmmse", "--trials=1")
            assert code == 0, messages
            champion = json.loads(chanlab("leaderboard", "tiny", "--json")[1])[0]
            eventually(lambda: api.get("/models/best?scenario=tiny").json() == champion)
            after_db, later_misfits = period(api, ECHO, 2, 100)
        finally:
            stop.set()
        assert {first.version, champion["version"]} <= traffic.result()

    record_property("nmse_db", [float(before_db), float(after_db)])
    record_property("misfit_share", [usual_misfits, new_misfits, later_misfits])
    assert after_db < before_db - 2
    assert later_misfits <= 0.1
    assert (champion["score_kind"], champion["dataset"]) == ("blind", "live@1")
    assert champion["promotion"].startswith("better than")
    assert champion["promotion"].endswith("blind")
    assert "blind NMSE" in board
    assert "give the scenario tiny" in " ".join(chanlab("leaderboard", "live")[2].split())
