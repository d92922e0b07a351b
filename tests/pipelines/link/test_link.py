import json

import numpy as np
import pytest
from typer.testing import CliRunner

from chanlab.cli.app import app
from chanlab.errors import ChanlabError, InputError
from chanlab.pipelines.ingest import ImportOptions, import_dataset
from chanlab.pipelines.link import LinkOptions, latest_link, link
from chanlab.pipelines.link.channels import fresh_channels, held_out_channels, with_conditions
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from chanlab.radio import load_scenario
from chanlab.simulators import simulate


def test_the_command_ranks_the_models_and_logs_them(swept):
    registry = Registry(swept)
    result = CliRunner().invoke(app, "link narrow --qam 4 --blocks 60 --errors 10 --json")
    assert result.exit_code == 0, result.output
    points = json.loads(result.stdout)
    needs = {point["estimator"]: point["snr_at_10pct_bler_db"] for point in points}
    assert set(needs) == {"perfect", *(model.family for model in registry.models("narrow"))}
    assert needs["perfect"] < needs["lmmse"] < needs["ls"]
    for point in points:
        assert point["ber"] <= point["bler"] == point["block_errors"] / point["blocks"]
        assert point["bler_interval"][0] <= point["bler"] <= point["bler_interval"][1]

    stored = latest_link(registry.tracker, "narrow")
    assert [point.model_dump(mode="json") for point in stored] == points
    champion, run = registry.champion("narrow"), registry.tracker.runs("narrow", "link")[0]
    assert run.data.params[f"model/{champion.family}"] == f"models:/narrow/{champion.version}"
    metrics = registry.tracker.client.get_run(champion.run_id).data.metrics
    assert metrics["snr_at_10pct_bler_db"] == needs[champion.family]
    assert latest_link(registry.tracker, "demo") is None


def test_an_unswept_scenario_prints_ls_and_perfect(swept):
    arguments = "link miso-2p --qam 4 --code-rate 1 --snr-db=-5,0 --blocks 10 --profile TDL-B100"
    result = CliRunner().invoke(app, arguments)
    assert "chanlab sweep miso-2p" in result.stderr
    assert "uncoded, matched-filter precoding, TDL-B100" in result.stdout
    assert ["perfect", "-5"] in [line.split()[:2] for line in result.stdout.splitlines()]


def test_imported_data_is_sent_over_its_test_split_at_unit_power(workspace, tmp_path):
    faint = 1e-6 * np.exp(2j * np.pi * np.random.default_rng(0).random((30, 48)))
    np.save(tmp_path / "flat.npy", faint)
    options = ImportOptions(name="flat", axes="sample,subcarrier")
    version = import_dataset(workspace, tmp_path / "flat.npy", options)
    points = link(workspace, "flat", LinkOptions(qam=4, snr_db=(-10, 15), known_noise=True))
    assert [(point.bler, point.blocks) for point in points] == [(1, 3), (0, 3)] * 2
    stored = Datasets(workspace).open(version)
    rows = held_out_channels(version.scenario, stored, 100).rows
    assert sorted(rows) == sorted(stored.split(version.scenario, "test").rows)
    with pytest.raises(InputError, match="came from a file"):
        link(workspace, "flat", LinkOptions(doppler_hz=10))


def test_fresh_channels_have_the_conditions_asked_for_and_are_in_no_dataset():
    scenario = with_conditions(load_scenario("miso-2p"), "tdl-a", 300, 200)
    with fresh_channels(scenario, 2, seed=scenario.seed) as channels:
        drawn = channels.conditions[["profile", "delay_spread_ns", "doppler_hz"]]
        assert set(drawn.tolist()) == {("TDL-A", 300, 200)}
        assert not np.isin(channels.source[channels.rows], simulate(scenario, 2)[0]).any()


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        ("otfs-128x16", {}, "block waveform"),
        ("narow", {}, "did you mean 'narrow'"),
        ("narrow", {"families": ("lmse",)}, "did you mean 'lmmse'"),
        ("demo", {"families": ("lmmse",)}, "run `chanlab sweep`"),
        ("narrow", {"profile": "TDL-Z"}, "unknown profile"),
        ("narrow", {"delay_spread_ns": 3e-7}, "nanoseconds"),
        ("uma-128", {"profile": "TDL-A"}, "only the Doppler shift"),
        ("narrow", {"qam": 8}, "no 8-QAM"),
        ("narrow", {"code_rate": 490}, "948/1024"),
        ("narrow", {"snr_db": (np.nan,)}, "the unit is dB"),
        ("narrow", {"blocks": 10**9}, "past the limit"),
    ],
)
def test_bad_input_names_the_fix(swept, scenario, options, message):
    with pytest.raises(ChanlabError, match=message):
        link(swept, scenario, LinkOptions(**options))
