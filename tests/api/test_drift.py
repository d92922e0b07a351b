"""The metrics that show a change of channels, and the example alerts."""

import re
import shutil

import numpy as np
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from chanlab.api.bodies import write_npy
from chanlab.api.pilot_fit import pilot_fit
from chanlab.radio import Estimate, Observation, load_scenario
from chanlab.radio.arrays import white_noise
from tests.machine import ROOT, require, run

ALERTS = ROOT / "docker" / "alerts.yaml"


def scrape(api):
    families = text_string_to_metric_families(api.get("/metrics").text)
    return {
        (sample.name, tuple(sorted(sample.labels.items()))): sample.value
        for family in families
        for sample in family.samples
    }


def traffic(api, longest_delay, query):
    """What 40 requests at 20 dB SNR add to each series. Delays are shares of the symbol."""
    rng, before = np.random.default_rng(0), scrape(api)
    subcarriers = np.flatnonzero(np.isin(np.arange(24) % 12, (0, 1, 6, 7)))
    for _ in range(40):
        steering = np.exp(-2j * np.pi * rng.uniform(0, longest_delay, (8, 1)) * subcarriers)
        channel = white_noise(rng, (2, 8)) @ steering
        channel /= np.sqrt(np.mean(np.abs(channel) ** 2))
        values = channel[:, None] + 0.1 * white_noise(rng, (1, 2, 2, 2, 8))
        path = f"/estimate?scenario=tiny&family=lmmse{query}"
        api.post(path, content=write_npy(values)).raise_for_status()
    return {key: value - before.get(key, 0) for key, value in scrape(api).items()}


def total(added, name, **labels):
    wanted = set(labels.items())
    name = f"chanlab_estimate_{name}"
    return sum(value for key, value in added.items() if key[0] == name and wanted <= set(key[1]))


@pytest.fixture(scope="module", params=["&noise_var=0.01", ""], ids=["noise given", "not given"])
def periods(request, api):
    return {"usual": traffic(api, 0.004, request.param), "new": traffic(api, 0.1, request.param)}


def test_other_channels_show_though_the_guard_replaces_the_estimates(periods):
    usual, new = periods.values()
    assert total(usual, "warned_total") <= 2
    assert total(new, "warned_total") >= 20
    assert total(usual, "snr_db_bucket", le="25.0") - total(usual, "snr_db_bucket", le="15.0") == 40
    assert total(usual, "pilot_residual_ratio_sum") / 40 == pytest.approx(0.93, abs=0.1)
    assert total(usual, "expected_nmse_db_bucket", le="-21.0") >= 35
    assert total(new, "expected_nmse_db_bucket", le="-21.0") <= 10


def test_the_alerts_name_series_that_exist(api, periods):
    exported = set(re.findall(r"^# TYPE (\w+)", api.get("/metrics").text, re.MULTILINE))
    for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]:
        names = re.findall(r"chanlab_\w+", rule["expr"])
        assert names
        assert {re.sub("_(bucket|count)$", "", name) for name in names} <= exported


@pytest.mark.parametrize(("period", "firing"), [("usual", 0), ("new", 1)])
def test_prometheus_raises_the_drift_alert_on_new_channels_alone(period, firing, periods, tmp_path):
    promtool = require(shutil.which("promtool"), "promtool, of Prometheus")
    series = []
    for (name, labels), added in periods[period].items():
        selector = ",".join(f'{key}="{value}"' for key, value in labels)
        series.append({"series": f"{name}{{{selector}}}", "values": f"0+{abs(added):f}x30"})
    check = {
        "expr": 'count(ALERTS{alertname="ChanlabDrift",alertstate="firing"}) or vector(0)',
        "eval_time": "30m",
        "exp_samples": [{"labels": "{}", "value": firing}],
    }
    case = {"interval": "1m", "input_series": series, "promql_expr_test": [check]}
    (tmp_path / "test.yaml").write_text(yaml.dump({"rule_files": [str(ALERTS)], "tests": [case]}))
    assert "SUCCESS" in run([promtool, "test", "rules", tmp_path / "test.yaml"])


def test_the_fit_of_a_last_slot_with_symbol_phases():
    rng, layout = np.random.default_rng(0), load_scenario("demo").layout()
    channel = 2 * np.exp(2j * np.pi * rng.random((1, 3, 2, 14, 48)))
    phases = np.exp(2j * np.pi * rng.random((3, 14)))
    seen = Observation(1.25 * layout.at_pilots(channel), layout, symbol_phases=phases)
    last = (channel * phases[:, None, :, None])[:, -1:]
    fit = pilot_fit(seen, Estimate(last, np.full((1,) * 5, 0.05), np.full((1, 1), 1.25)))
    assert fit.residual_ratio == pytest.approx(0.5**2 / 1.25)
    assert fit.snr_db == pytest.approx(10 * np.log10(5 / 1.25))
    assert fit.expected_nmse_db == pytest.approx(-20)
