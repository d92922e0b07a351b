"""MLflow's web pages in Chromium, from the links that chanlab gives."""

import re
import shutil

from chanlab.api.server import run_api
from chanlab.platform.registry import Registry
from chanlab.platform.services import LOOPBACK, free_port
from tests.machine import browser_page


def test_the_printed_link_shows_the_runs_and_the_models_page_each_score(
    swept, workspace, chanlab, tmp_path
):
    shutil.copytree(swept.home, workspace.home, symlinks=True)
    registry = Registry(workspace)
    before = registry.tracker.where_to_browse("tiny")
    assert "once `chanlab up` is running: http://127.0.0.1:5000/#/experiments/" in before

    with (
        registry.tracker.run_ui(free_port()) as ui,
        run_api(workspace, LOOPBACK, 0) as api,
    ):
        _, _, messages = chanlab("sweep", "tiny", "--families=lmmse", "--trials=1")
        link = re.search(r"The runs in MLflow: (\S+)", messages)[1]
        ui.wait_for("/health")
        with browser_page() as page:
            check_the_pages(page, link, api.url, registry, tmp_path)


def check_the_pages(page, link, api_url, registry, screenshots):
    champion = registry.champion("tiny")
    page.goto(link)
    page.get_by_text("sweep tiny@1").first.wait_for()
    page.screenshot(path=screenshots / "runs.png")

    # In its other mode, the UI has "Agent versions" in place of this entry.
    page.locator("a[href*='/experiments/'][href*='/models']", has_text="Models").first.click()
    page.set_viewport_size({"width": 2600, "height": 700})  # it draws only the columns in view
    for model in registry.models("tiny"):
        page.get_by_text(f"{model.nmse_db:.12f}"[:-4]).first.wait_for()
    page.screenshot(path=screenshots / "models.png")

    page.set_viewport_size({"width": 1500, "height": 900})
    page.goto(link.replace("/runs?", f"/runs/{champion.run_id}?"))
    page.get_by_role("link", name="sweep tiny@1").first.wait_for()
    page.get_by_text(champion.dataset_digest).first.wait_for()

    page.goto(api_url)
    assert page.get_by_role("link", name="Runs").get_attribute("href") == link
    page.screenshot(path=screenshots / "home.png")
    page.get_by_role("link", name="Versions").click()
    page.get_by_text(f"Version {champion.version}", exact=True).first.wait_for()
    page.get_by_text(f"lmmse: NMSE {champion.nmse_db:.2f} dB").first.wait_for()
    page.screenshot(path=screenshots / "versions.png")
