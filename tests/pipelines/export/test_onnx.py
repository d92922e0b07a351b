import json
import zlib

import numpy as np
import pytest
import torch

from chanlab.errors import InputError
from chanlab.estimators.contract import multipath_channels
from chanlab.estimators.exported import ExportedModel
from chanlab.estimators.families import _BUILT_IN
from chanlab.estimators.families.ls import LeastSquares
from chanlab.estimators.neural import NeuralEstimator
from chanlab.estimators.real_tensors.algebra import eigh, solve
from chanlab.estimators.real_tensors.split import Split
from chanlab.pipelines.export import export_estimator
from chanlab.pipelines.export.check import difference
from chanlab.pipelines.export.tracing import Respelt
from chanlab.radio import Observation, factored
from chanlab.radio.arrays import expand, from_parts, to_parts, white_noise
from tests.tiny import Shrunk

ARRAY = {"antennas": {"polarisations": 2, "columns": 2, "rows": 2}}
OWN_PILOTS = {"pilots": {"offsets": [0, 6], "antenna_shift": 1}}
SCATTERED = {"pilots": {"positions": [[[0, 8, 16], [4, 12, 20]]]}}
WIDE = {"grid": {"subcarriers": 144}}
CASES = {
    "ls": ({}, OWN_PILOTS | {"grid": {"subcarriers": 24, "unused_subcarriers": [11]}}),
    "lmmse": ({"history": 1}, {}),
    "lmmse own-pilots": ({}, OWN_PILOTS),
    "lmmse frequency": ({"form": "frequency"}, {}),
    "bayes": ({"history": 1}, {}),
    "bayes own-pilots": ({}, OWN_PILOTS),
    "bayes wide": ({}, WIDE),
    "lmmse aligned": ({"align": True}, {}),
    "lmmse groups": ({}, {"grid": {"subcarriers": 60}, "impairments": {"prg_size": 2}}),
    "delaynet": ({}, {"antennas": 3}),
    "delaynet own-pilots": ({"stages": 2}, OWN_PILOTS),
    "delaynet wide": ({"stages": 2}, {"grid": {"subcarriers": 660}, "antennas": 1}),
    "graphnet": ({}, {}),
    "graphnet own-pilots": ({}, OWN_PILOTS),
    "cnn": ({}, {}),
    "channelnet": ({}, {}),
    "reflex": ({"stem_blocks": 1}, ARRAY),
    "beamnet": ({}, ARRAY | {"grid": {"subcarriers": 24}}),
    "beamwiener": ({"stages": 2}, ARRAY | {"grid": {"subcarriers": 24}}),
    "vit": ({"heads": 2, "interpolation": "linear"}, OWN_PILOTS),
    "pfm": ({"patch": 8}, {}),
}


def observed(scenario, count, echo=False):
    """Other channels than the export's own check uses, at scales from 1e-7 to 1e4."""
    layout, rng = scenario.layout(), np.random.default_rng(count)
    clean = layout.at_pilots(multipath_channels(scenario, count, seed=count))
    if echo:  # in every other one; no smooth delay profile explains it
        delay = expand(rng.uniform(0.03, 0.06, count), 5)
        clean[::2] *= 1 + np.exp(-2j * np.pi * delay[::2] * layout.pilot_index[:, None])
    noise_var = 10 ** rng.uniform(-2, 0, clean.shape[:2])
    values = clean + expand(noise_var**0.5, 5) * white_noise(rng, clean.shape)
    scale = np.resize([1e4, 1, 1e-7], (count, 1))
    return Observation(values * expand(scale, 5), layout, noise_var * scale**2)


def load(path):
    import onnxruntime  # not before chanlab.platform

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options)


def feed(seen):
    return {"pilots": to_parts(seen.values), "noise_var": seen.noise_var.astype(np.float32)}


def assert_matches(answer, model, seen):
    (channel, error_var), expected = answer, model.estimate(seen)
    assert channel.shape == (*expected.channel.shape, 2)
    assert np.broadcast_shapes(error_var.shape, channel.shape[:-1]) == channel.shape[:-1]
    rms = np.sqrt(np.mean(np.abs(expected.channel) ** 2, axis=(1, 2, 3, 4), keepdims=True))
    assert (np.abs(from_parts(channel) - expected.channel) <= 1e-4 * rms).all()
    assert (np.abs(error_var**0.5 - expected.error_var**0.5) <= 1e-4 * rms).all()


def in_torch(model, seen):
    """The module that would be traced, which is far quicker to try on many inputs."""
    module = Respelt(ExportedModel(model, seen.layout, seen.values.shape[1]))
    with torch.no_grad():
        return [each.numpy() for each in module(*map(torch.from_numpy, feed(seen).values()))]


@pytest.mark.parametrize("case", CASES)
def test_the_file_matches_at_batch_sizes_1_and_3(case, fitted, tmp_path):
    settings, fields = CASES[case]
    model = fitted(case.split()[0], settings, **fields)
    export_estimator(model, tmp_path / "model.onnx")
    session = load(tmp_path / "model.onnx")
    for count in (1, 3):
        seen = observed(model.scenario, count)
        assert_matches(session.run(None, feed(seen)), model, seen)
    # Paths that nearly meet, or too little noise, leave bayes itself unsure in the fourth digit.
    understated = Observation(seen.values, seen.layout, seen.noise_var / 10)
    for hard in (understated, observed(model.scenario, 3, echo=True)):
        channel, error_var = session.run(None, feed(hard))
        assert difference(model, hard, from_parts(channel), error_var) < 1e-3
    ends = session.get_inputs() + session.get_outputs()
    assert [end.name for end in ends] == ["pilots", "noise_var", "channel", "error_var"]
    assert all(end.type == "tensor(float)" and end.shape[0] == "batch" for end in ends)
    assert all(isinstance(size, int) for end in ends for size in end.shape[1:])


def test_every_family_is_covered():
    exported = {case.split()[0] for case in CASES}
    assert set(_BUILT_IN) - exported == {"practical", "fir", "threshold", "bem"}


@pytest.mark.parametrize("case", ["bayes", "bayes own-pilots", "bayes wide"])
def test_bayes_makes_the_same_choices_on_many_channels(case, fitted):
    model = fitted("bayes", CASES[case][0], **CASES[case][1])
    seen = observed(model.scenario, 24, echo=True)
    channel, error_var = in_torch(model, seen)
    # Not `assert_matches`: among so many slots, another BLAS may tip a near tie.
    assert difference(model, seen, from_parts(channel), error_var) < 1e-2


def test_the_wide_case_depends_on_the_path_finder(fitted):
    sparse, smooth = (fitted("bayes", {"sparse": each}, **WIDE) for each in (True, False))
    seen = observed(sparse.scenario, 3, echo=True)
    with pytest.raises(InputError, match="differs"):
        difference(sparse, seen, smooth.estimate(seen).channel)


@pytest.mark.parametrize("pilots", [{}, OWN_PILOTS])
def test_late_channels_with_an_echo_are_moved_alike(pilots, fitted):
    model = fitted("lmmse", **WIDE, **pilots)
    seen = observed(model.scenario, 6)
    late, echo = (np.exp(-2j * np.pi * d * seen.layout.pilot_index[:, None]) for d in (0.025, 0.04))
    seen.values[:] *= late * (1 + echo)
    rotation, _ = model.usual_offsets.excess(seen.values, seen.layout)
    assert rotation.slope.any()
    assert_matches(in_torch(model, seen), model, seen)


@pytest.mark.parametrize("family", ["lmmse", "cnn"])
def test_silence_and_a_noise_variance_of_zero(family, fitted):
    model = fitted(family)
    seen = observed(model.scenario, 3)
    seen.values[0], seen.values[1, 0], seen.noise_var[2] = 0, 0, 0
    assert_matches(in_torch(model, seen), model, seen)


def test_antennas_that_are_filtered_in_groups(fitted, tmp_path, monkeypatch):
    monkeypatch.setattr(factored, "_JOINT_ENTRIES", 1)
    model = fitted("lmmse", antennas=4, pilots={"period": 2, "offsets": [0], "antenna_shift": 1})
    assert export_estimator(model, tmp_path / "model.onnx").difference < 1e-5
    with pytest.raises(InputError, match="filtered in groups"):
        export_estimator(model, tmp_path / "model.mat")


def test_another_band_spacing_and_number_of_slots(fitted, tmp_path):
    model = fitted("cnn")
    export_estimator(model, tmp_path / "model.onnx", slots=5, rb=3, scs_khz=15)
    session, layout = load(tmp_path / "model.onnx"), model.scenario.layout(36, 15)
    seen = Observation(white_noise(np.random.default_rng(0), (2, 5, 2, 2, 12)), layout, 0.1)
    assert_matches(session.run(None, feed(seen)), model, seen)
    facts = json.loads(session.get_modelmeta().custom_metadata_map["chanlab"])
    assert (facts["format"], facts["scs_khz"], facts["pilot_symbols"]) == (1, 15, [2, 11])


def test_solve_and_eigh_against_lapack():
    rng = np.random.default_rng(0)
    root, right = white_noise(rng, (4, 24, 60)), white_noise(rng, (4, 24, 3))
    matrix = root @ root.conj().mT
    solution = from_parts(solve(Split.of(matrix), Split.of(right)).to_parts().numpy())
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right), atol=1e-6)
    values, vectors = eigh(Split.of(matrix))
    values, vectors = values.numpy(), from_parts(vectors.to_parts().numpy())
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(matrix), rtol=5e-5)
    np.testing.assert_allclose(matrix @ vectors, vectors * values[:, None], atol=2e-3)


class Undecided(LeastSquares):
    """Its first slot depends on the last bits of the input."""

    def estimate_normalised(self, observation, noise_var):
        channel, error_var = super().estimate_normalised(observation, noise_var)
        channel[:, 0] += 1e-3 * (zlib.crc32(observation.values) % 2)
        return channel, error_var


def test_the_check_excuses_only_slots_where_the_original_is_undecided(fitted):
    model = fitted(Undecided)
    seen = observed(model.scenario, 1)
    copy = model.estimate(seen).channel
    miss = 1e-3 * np.abs(copy).mean()
    copy[:, 0] += miss
    assert 5e-4 < difference(model, seen, copy) < 1e-3
    copy[:, 1] += miss
    with pytest.raises(InputError, match="differs"):
        difference(model, seen, copy)


class Own(NeuralEstimator):
    name = "own"

    def build(self):
        return torch.nn.Linear(2, 2)

    def forward(self, inputs):
        return self.network(inputs.interpolated)


class UsesNumpy(Own):
    def forward(self, inputs):
        return super().forward(inputs) * inputs.tensor(expand(inputs.power, 6))


class FixesTheBatch(Own):
    def forward(self, inputs):
        channel = super().forward(inputs)
        return channel.reshape(len(channel), *channel.shape[1:])


def test_a_users_own_network_is_exported(fitted, tmp_path):
    assert export_estimator(fitted(Own), tmp_path / "own.onnx").difference < 1e-5


@pytest.mark.parametrize(
    ("family", "name", "reason"),
    [
        ("practical", "old.onnx", "runs in NumPy"),
        (Own, "old.mat", "only the linear filters"),
        (Shrunk, "old.onnx", "differs from the original"),
        (Shrunk, "old.mat", "differs from the original"),
        (UsesNumpy, "old.onnx", "does not trace"),
        (FixesTheBatch, "old.onnx", "does not trace"),
    ],
)
def test_a_refusal_is_one_line_and_keeps_the_old_file(family, name, reason, fitted, tmp_path):
    model, out = fitted(family), tmp_path / name
    out.write_text("old")
    with pytest.raises(InputError, match=f"^{model.name} cannot be exported .*{reason}.*$"):
        export_estimator(model, out)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_lmmse_on_scattered_pilots_is_refused(fitted, tmp_path):
    model = fitted("lmmse", **SCATTERED)
    with pytest.raises(InputError, match=r"lmmse cannot be exported .* scattered pilots"):
        export_estimator(model, tmp_path / "model.onnx")


def test_the_gaps_of_scattered_pilots_are_never_read(fitted, tmp_path):
    model = fitted("ls", **SCATTERED)
    export_estimator(model, tmp_path / "model.onnx")
    seen = observed(model.scenario, 3)
    inputs = feed(seen)
    inputs["pilots"][..., 0, 1::2, :] = inputs["pilots"][..., 1, ::2, :] = np.nan
    assert_matches(load(tmp_path / "model.onnx").run(None, inputs), model, seen)
    with pytest.raises(InputError, match="form no grid"):
        export_estimator(model, tmp_path / "model.mat")
