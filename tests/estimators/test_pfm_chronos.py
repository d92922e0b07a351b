"""Chronos-Bolt against its makers' package: the published tiny one, and one of other sizes."""

import json
import shutil
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

from chanlab.errors import ChanlabError, InputError, NotFoundError
from chanlab.estimators import Budget, save_estimator
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.families.pfm import Pfm
from chanlab.estimators.families.pfm.checkpoint import find_checkpoint, read_checkpoint
from chanlab.estimators.families.pfm.forecaster import Forecaster
from chanlab.estimators.families.pfm.network import ForecastNetwork
from chanlab.estimators.families.pfm.settings import BackboneSettings, with_checkpoint_sizes
from chanlab.estimators.families.pfm.sources import is_cached
from chanlab.pipelines.overrides import changed
from chanlab.pipelines.sweep.spaces import choose_spaces
from chanlab.radio import ChannelSet, Observation, Scenario

TINY = "amazon/chronos-bolt-tiny"
SCENARIO = Scenario.model_validate(
    {
        "name": "small",
        "snr_db": [10],
        "channel": {"model": "imported"},
        "grid": {"subcarriers": 12, "slots": 3},
    }
)
DATA = ChannelSet.of(SCENARIO, multipath_channels(SCENARIO, 2))
SEEN = DATA.draw(np.random.default_rng(0), 1).observation


@pytest.fixture(scope="module")
def makers():
    return pytest.importorskip("chronos.chronos_bolt", reason="needs the extra [chronos]")


@pytest.fixture(scope="module")
def generated(makers, tmp_path_factory):
    """Saved by the makers' code. As in their mini, the heads together are wider than the model."""
    series = {
        "context_length": 2048,
        "prediction_length": 10,
        "input_patch_size": 4,
        "input_patch_stride": 4,
        "quantiles": [0.1, 0.5, 0.7, 0.9],
        "use_reg_token": True,
    }
    sizes = {"d_model": 10, "d_kv": 6, "d_ff": 20, "num_heads": 3, "num_layers": 2}
    config = makers.T5Config(**sizes, decoder_start_token_id=0, chronos_config=series)
    model = makers.ChronosBoltModelForForecasting(config)
    generator = torch.Generator().manual_seed(0)
    for weight in model.parameters():
        weight.data.normal_(std=0.4, generator=generator)
    folder = tmp_path_factory.mktemp("bolt")
    model.save_pretrained(folder)
    return folder


@pytest.fixture
def folder(generated, tmp_path):
    return shutil.copytree(generated, tmp_path / "bolt")


def time_series(length):
    """Tones at several levels and sizes, a random walk and a constant."""
    rng = np.random.default_rng(length)
    tones = np.sin(np.outer([0.05, 0.3, 1.0, 0.2], range(length)) + 1) * [[1], [3], [1], [1e-4]]
    walk = rng.normal(size=length).cumsum() / 4
    levels = np.array([[0], [2], [-1], [0]])
    rows = [*(tones + levels), walk, np.full(length, 0.5)]
    return torch.tensor(np.array(rows), dtype=torch.float32)


def our_forecast(source, history, horizon):
    settings = BackboneSettings(**with_checkpoint_sizes({"checkpoint": source}))
    network = ForecastNetwork(
        settings.new_backbone(), hidden=settings.fusion_width, symbols=horizon
    )
    network.start_from(read_checkpoint(source))
    with torch.no_grad():
        return [network.forecast(each) for each in history]


def makers_forecast(makers, folder, history, horizon):
    pipeline = makers.ChronosBoltPipeline.from_pretrained(str(folder))
    median = pipeline.quantiles.index(0.5)
    return [pipeline.predict(each, prediction_length=horizon)[:, median] for each in history]


def test_the_published_weights_give_their_makers_forecast(makers):
    if not is_cached(TINY):
        pytest.skip(f"{TINY} is not in the Hugging Face cache: run `hf download {TINY}`")
    history = [time_series(length) for length in (1, 5, 14, 16, 17, 32, 70, 333, 2048)]
    expected = makers_forecast(makers, find_checkpoint(TINY).parent, history, 64)
    torch.testing.assert_close(our_forecast(TINY, history, 64), expected, atol=1e-4, rtol=0)

    model = Pfm(SCENARIO, {"checkpoint": TINY})
    model.prepare(DATA, DATA, Budget())
    one_slot = model.network.forecast(time_series(14))
    torch.testing.assert_close(one_slot, expected[2][:, :14], atol=1e-4, rtol=0)


def test_other_sizes_follow_from_the_configuration(makers, generated):
    history = [time_series(length) for length in (3, 14, 600)]
    expected = makers_forecast(makers, generated, history, 10)
    ours = our_forecast(str(generated), history, 14)
    for got, within_horizon in zip(ours, expected, strict=True):
        torch.testing.assert_close(got[:, :10], within_horizon, atol=1e-4, rtol=0)
        torch.testing.assert_close(got[:, 10:], got[:, 9:10].expand(-1, 4))


def test_a_fitted_model_needs_neither_the_checkpoint_nor_its_packages(folder, tmp_path):
    model = Pfm(SCENARIO, {"checkpoint": str(folder)})
    model.fit(DATA, DATA, Budget(steps=4))
    save_estimator(model, tmp_path / "model")
    shutil.rmtree(folder)
    np.save(tmp_path / "pilots.npy", SEEN.values)
    program = (
        "import sys\n"
        "sys.modules.update(transformers=None, chronos=None, huggingface_hub=None)\n"
        "import numpy as np\n"
        "from chanlab.estimators import load_estimator\n"
        "from chanlab.radio import Observation\n"
        "model = load_estimator(sys.argv[1] + '/model')\n"
        "seen = Observation(np.load(sys.argv[1] + '/pilots.npy'), model.scenario.layout())\n"
        "np.save(sys.argv[1] + '/channel.npy', model.estimate(seen).channel)\n"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True)
    expected = model.estimate(Observation(SEEN.values, SEEN.layout)).channel
    np.testing.assert_allclose(np.load(tmp_path / "channel.npy"), expected, atol=1e-6)


def test_a_checkpoint_brings_its_sizes_and_leaves_what_the_user_gave(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    guess = Pfm.first_guess(SCENARIO)
    given = {"checkpoint": "bolt", "backbone_layers": 1, "batch_size": guess["batch_size"]}
    settings = changed(Pfm, guess, given)
    assert settings == settings | given | {"checkpoint": str(folder), "backbone_width": 10}
    at_paper_size = changed(Pfm, guess | Pfm.paper, {"checkpoint": "bolt"})
    assert (at_paper_size["batch_size"], at_paper_size["patch"]) == (3072, 4)
    (space,) = choose_spaces(SCENARIO, [Pfm], ["pfm.checkpoint=bolt"], None).values()
    assert not {"patch", "backbone_width", "fusion_width"} & set(space.ranges)
    with pytest.raises(InputError, match="has patch 4, not 8"):
        changed(Pfm, guess, {"checkpoint": "bolt", "patch": 8})
    with pytest.raises(InputError, match="holds chronos-bolt, and the settings are for timesfm"):
        Pfm(SCENARIO, guess | {"checkpoint": "bolt"}).prepare(DATA, DATA, Budget())


@pytest.mark.parametrize(
    ("tuned", "learning"),
    [
        ("nothing", set()),
        ("adapters", {"embed", "head"}),
        ("all", {"embed", "head", "encoder", "decoder"}),
    ],
)
def test_each_way_of_tuning_moves_its_own_weights(generated, tuned, learning):
    settings = with_checkpoint_sizes({"checkpoint": str(generated), "tuned": tuned})
    start = Forecaster(SCENARIO, settings)
    start.prepare(DATA, DATA, Budget())
    model = Forecaster(SCENARIO, settings)
    model.fit(DATA, DATA, Budget(steps=2))

    def weights(of, part):
        module = of.network.output if part == "head" else getattr(of.network.backbone, part)
        return torch.nn.utils.parameters_to_vector(module.parameters())

    parts = ("embed", "head", "encoder", "decoder")
    assert {p for p in parts if not torch.equal(weights(start, p), weights(model, p))} == learning


def test_a_forecast_does_not_see_its_own_slots_pilots():
    other = SEEN.values * np.array([1, 1, -3j])[:, None, None, None]
    bare = Forecaster(SCENARIO, {"guard": False})
    forecasts = [
        bare.estimate(Observation(values, SEEN.layout, SEEN.noise_var)).channel
        for values in (SEEN.values, other)
    ]
    np.testing.assert_allclose(*forecasts, atol=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_configuration_saved_on_windows_reads_the_same(generated, folder, encoding):
    path = folder / "config.json"
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert read_checkpoint(str(folder)).sizes == read_checkpoint(str(generated)).sizes


def edit_config(folder, **changes):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def edit_weights(folder, key, change):
    path = folder / "model.safetensors"
    tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
    tensors |= {key: change(tensors[key])}
    save_file({name: tensor for name, tensor in tensors.items() if tensor is not None}, path)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-20])


DAMAGES = {
    "model.safetensors is damaged": lambda f: cut_short(f / "model.safetensors"),
    "config.json is missing, damaged": lambda f: cut_short(f / "config.json"),
    "config.json is missing": lambda f: (f / "config.json").unlink(),
    "none of Chronos-Bolt": lambda f: (f / "model.safetensors").unlink(),
    "not that of a Chronos-Bolt": lambda f: edit_config(f, architectures=["Chronos2Model"]),
    "feed_forward_proj": lambda f: edit_config(f, feed_forward_proj="gated-gelu"),
    "differs .* in num_decoder_layers": lambda f: edit_config(f, num_decoder_layers=1),
    r"is \(20, 8\)": lambda f: edit_config(f, d_ff=24),
    "not finite": lambda f: edit_weights(f, "shared.weight", lambda weight: weight / 0),
    "has no tensor": lambda f: edit_weights(f, "shared.weight", lambda weight: None),
}


@pytest.mark.parametrize("complaint", DAMAGES)
def test_a_damaged_or_foreign_folder_is_refused(folder, complaint):
    DAMAGES[complaint](folder)
    with pytest.raises(ChanlabError, match=complaint):
        Pfm(SCENARIO, {"checkpoint": str(folder)}).prepare(DATA, DATA, Budget())


@pytest.fixture
def hub(folder, tmp_path, monkeypatch):
    """A hub on loopback whose one model, someone/bolt, is `folder`; and an empty cache."""
    constants = pytest.importorskip("huggingface_hub.constants")

    class Files(BaseHTTPRequestHandler):
        def do_HEAD(self):
            server.asked.append(self.path)
            name = self.path.removeprefix("/someone/bolt/resolve/main/")
            known = name in {path.name for path in folder.iterdir()}
            self.content = (folder / name).read_bytes() if known else b""
            self.send_response(200 if known else 404)
            if not known:
                missing = "Entry" if self.path.startswith("/someone/bolt/") else "Repo"
                self.send_header("X-Error-Code", f"{missing}NotFound")
            self.send_header("X-Repo-Commit", "0" * 40)
            self.send_header("ETag", f'"{len(self.content)}"')
            self.send_header("Content-Length", str(len(self.content)))
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(self.content)

        def log_message(self, *arguments):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Files)
    server.asked = []
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}"
    template = url + "/{repo_id}/resolve/{revision}/{filename}"
    monkeypatch.setattr(constants, "ENDPOINT", url)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    yield server
    server.shutdown()
    server.server_close()


def test_a_hub_name_is_downloaded_once_and_then_needs_no_hub(hub):
    assert not is_cached("someone/bolt")
    assert read_checkpoint("someone/bolt").sizes["backbone_width"] == 10
    hub.asked.clear()
    assert is_cached("someone/bolt")
    assert read_checkpoint("someone/bolt").sizes["backbone_width"] == 10
    assert not hub.asked


def test_another_kind_of_model_is_not_downloaded(hub, folder):
    edit_config(folder, architectures=["GPT2LMHeadModel"])
    with pytest.raises(NotFoundError, match="neither Chronos-Bolt nor TimesFM"):
        find_checkpoint("someone/bolt")
    assert not any(path.endswith(".safetensors") for path in hub.asked)


def test_a_name_that_cannot_be_had_is_refused_without_retries(hub, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: pytest.fail("it waits to try again"))
    with pytest.raises(NotFoundError, match="cannot get someone/else"):
        find_checkpoint("someone/else")
    hub.shutdown()
    hub.server_close()
    with pytest.raises(NotFoundError, match="cannot get someone/bolt"):
        find_checkpoint("someone/bolt")
