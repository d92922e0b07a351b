"""Imported data through the real sweep, registry and API."""

import io

import httpx
import numpy as np
import pytest
import scipy.io

from chanlab.api.server import run_api
from chanlab.errors import InputError
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.registry import Registry
from chanlab.radio.ranges import parse_ranges

AXES = "sample,symbol,subcarrier"
BASELINES = SweepOptions(families=("lmmse",), trials=1)
WITH_BAYES = SweepOptions(families=("bayes",), trials=1)


def scores(workspace, name):
    return {model.family: model.nmse_db for model in Registry(workspace).models(name)}


def test_the_scale_changes_no_score(save, smooth, imported, chanlab, workspace, cluster):
    channels = smooth(50)
    channels[:10] = 0
    for name, factor in (("plain", 1), ("tiny", 1e-6)):
        imported(save("a.npy", H=(channels * factor).astype(np.complex64)), AXES, name)
        champion = sweep(workspace, name, BASELINES)
    plain = scores(workspace, "plain")
    assert plain["lmmse"] < plain["ls"] < -5
    assert scores(workspace, "tiny") == pytest.approx(plain, abs=0.1)

    # From a dataset to its models, and back.
    imported(save("a.npy", H=smooth(5)), AXES, "tiny")
    shown = chanlab("data", "show", champion.dataset, "--json")
    assert shown["digest"] == champion.dataset_digest
    assert champion.run_id in [model["run_id"] for model in shown["models"] if model["champion"]]
    assert chanlab("data", "show", "tiny", "--json")["models"] == []


def test_three_samples_import_and_a_sweep_says_that_they_are_too_few(
    save, smooth, imported, workspace
):
    assert imported(save("a.npy", H=smooth(3)), AXES).shape[0] == 3
    with pytest.raises(InputError, match="too few trajectories"):
        sweep(workspace, "own", BASELINES)


def test_measured_wifi_is_masked_swept_and_served(samples, chanlab, workspace, cluster):
    path = samples / "wifi" / "example_43455c0.mat"
    command = ("data", "import", path, "--name", "wifi", "--axes", "sample,subcarrier", "--json")
    quality = chanlab(*command, "--scs-khz", 312.5)["quality"]
    assert quality["all_zero"] == {"count": 18, "samples": "548-565"}
    unused = quality["warnings"][-1].rpartition("--unused ")[2]
    assert set(parse_ranges("0-5,127-129,251-255")) < set(parse_ranges(unused))
    assert not set(parse_ranges("134-159,161-186,198-223,225-250")) & set(parse_ranges(unused))

    chanlab(*command, "--scs-khz", 312.5, "--unused", unused, "--group-size", 10)
    champion = sweep(workspace, "wifi", WITH_BAYES)
    assert champion.nmse_db < scores(workspace, "wifi")["ls"] - 7

    truth = np.delete(scipy.io.loadmat(path)["csi_buff"][:20], parse_ranges(unused), axis=1)
    noise = np.random.default_rng(0).normal(0, 300, (20, 2 * truth.shape[1])).view(complex)
    np.save(body := io.BytesIO(), (truth + noise)[:, None, None, None].astype(np.complex64))
    with run_api(workspace, "127.0.0.1", 0) as api:
        reply = httpx.post(
            f"{api.url}/estimate?scenario=wifi",
            content=body.getvalue(),
            headers={"content-type": "application/x-npy"},
        )
    estimate = np.delete(np.load(io.BytesIO(reply.content))[:, 0, 0, 0], parse_ranges(unused), 1)
    assert np.linalg.norm(estimate - truth) < np.linalg.norm(noise) / 2


def test_cebed_on_its_own_received_pilots(samples, chanlab, workspace, cluster):
    version = chanlab(
        *("data", "import", samples / "cebed" / "data.hdf5", "--name", "cebed", "--var", "h"),
        *("--axes", "sample,_,_,_,_,symbol,subcarrier", "--received", "y", "--sent", "x"),
        *("--pilot-symbols", "3,10", "--pilot-period", 1, "--json"),
    )
    assert version["scenario"]["snr_db"] == pytest.approx([0], abs=0.1)
    champion = sweep(workspace, "cebed", WITH_BAYES)
    assert champion.nmse_db <= -13.5


def test_estimate_takes_a_file_as_it_was_imported(
    multipath, save, imported, chanlab, workspace, cluster, tmp_path
):
    channels = multipath(30)
    unused = parse_ranges("0-1,32,63")
    channels[..., unused] = np.nan
    path = save("v7.mat", H=np.fft.ifftshift(channels, axes=-1).T, other=np.ones(5))
    imported(path, "subcarrier,antenna,sample", var="H", fft_order=True, unused=unused)
    sweep(workspace, "own", SweepOptions(families=("ls",), trials=1))

    def estimate(file, *options):
        chanlab("estimate", "own", file, "--out", tmp_path / "out.npy", "--family", "ls", *options)
        return np.load(tmp_path / "out.npy")

    request = channels[:, None, :, None]
    expected = np.nan_to_num(request)
    np.testing.assert_allclose(estimate(path), expected, atol=1e-5)
    for values in (request, np.delete(request, unused, axis=-1)):
        np.testing.assert_allclose(estimate(save("a.npy", H=values)), expected, atol=1e-5)
    other = save("a.npy", H=np.fft.ifftshift(channels[:, 0], axes=-1))
    np.testing.assert_allclose(estimate(other, "--axes", "sample,subcarrier"), expected, atol=1e-5)
    with pytest.raises(InputError, match=r"as imported \(subcarrier,antenna,sample\)"):
        estimate(other)
