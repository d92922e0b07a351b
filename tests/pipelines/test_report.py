import csv
import io

import pytest
import yaml

from chanlab.api.server import run_api
from chanlab.pipelines.link import LinkOptions, link
from chanlab.pipelines.report.facts import is_flat
from chanlab.pipelines.sweep import SweepOptions, sweep
from chanlab.platform.datasets import Datasets
from chanlab.platform.registry import Registry
from chanlab.radio.scenario_file import parse_scenario
from tests.cards import model
from tests.machine import browser_page
from tests.tiny import tiny_file

DESCRIPTION = '=1+1, "ü" </pre><script>document.title = "ran"</script>'


def test_the_pages_open_offline_and_text_stays_text(cluster, workspace, tmp_path, chanlab):
    options = SweepOptions(("tests.tiny:Deaf",), trials=1)
    champion = sweep(workspace, tiny_file(tmp_path, description=DESCRIPTION), options)
    link(workspace, "tiny", LinkOptions(families=("lmmse",), snr_db=(0, 5), blocks=8))
    path = tmp_path / "report.html"
    assert chanlab("report", "tiny", "--out", path)[0] == 0

    with browser_page() as page:
        complaints, fetched = [], []
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(path.as_uri())
        assert not complaints
        assert [url for url in fetched if not url.startswith("data:")] == [path.as_uri()]
        assert page.title().startswith("tiny@1")
        assert page.inner_text("#description") == DESCRIPTION
        drawn = page.eval_on_selector_all(
            "img", "all => all.filter(i => i.naturalWidth).map(i => i.alt)"
        )
        assert drawn == [
            *("NMSE against SNR", "Accuracy against latency", "Error by delay spread"),
            *("Error by Doppler shift", "Error by slot", "Block error rate", "Search history"),
            "True, estimated and error",
        ]
        assert f"{champion.nmse_db:.2f}" in page.inner_text("tr.champion")
        assert page.inner_text(".flag").startswith("Flat over SNR: deaf.")
        assert champion.dataset_digest in page.inner_text("body")
        assert "chanlab sweep tiny@1 --families tests.tiny:Deaf --trials 1" in page.inner_text(
            "body"
        )
        shown = parse_scenario(yaml.safe_load(page.text_content("#scenario")))
        assert shown == Datasets(workspace).find("tiny").scenario

    with run_api(workspace, "127.0.0.1", 0) as api, browser_page() as page:
        fetched = []
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(api.url)
        assert page.inner_text(".description") == DESCRIPTION
        assert f"{champion.family}, version {champion.version}" in page.inner_text("table")
        page.get_by_role("link", name="Report").click()
        assert page.inner_text("#description") == DESCRIPTION

        page.goto(f"{api.url}/docs")
        route = page.locator("details[data-path='/estimate']")
        route.locator("summary").click()
        route.get_by_label("scenario", exact=True).fill("tiny")
        route.get_by_role("button", name="Send").click()
        route.get_by_text(f"x-chanlab-version: {champion.version}").wait_for()
        page.screenshot(path=tmp_path / "docs.png", full_page=True)
        assert all(url.startswith((api.url, "data:")) for url in fetched)

    rows = list(csv.DictReader(io.StringIO(chanlab("leaderboard", "tiny", "--csv")[1])))
    assert {row["description"] for row in rows} == {f"'{DESCRIPTION}"}
    assert float(rows[0]["nmse_db"]) == pytest.approx(champion.nmse_db)


def test_each_sweep_logs_its_report(swept):
    tracker = Registry(swept).tracker
    (run,) = tracker.runs("tiny", "sweep")
    assert b"NMSE against SNR" in tracker.read_files(run.info.run_id, "")["report.html"]


def test_one_snr_is_not_a_flat_curve():
    assert is_flat(model(1, 0, nmse_by_snr_db=[-5, -6]))
    assert not is_flat(model(1, 0, nmse_by_snr_db=[-5, -15]))
    assert not is_flat(model(1, 0, snr_db=[10], nmse_by_snr_db=[-5]))
