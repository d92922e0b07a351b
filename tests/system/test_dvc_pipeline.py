import json
import os
import shutil

import yaml

from chanlab.pipelines.generate import generate
from chanlab.platform.datasets import Datasets
from chanlab.platform.workspace import Workspace
from chanlab.radio import load_scenario
from tests.machine import BIN, ROOT, run
from tests.tiny import tiny_file


def test_repro_generates_and_sweeps_once(tmp_path, workspace, cluster):
    project = tmp_path / "project"
    shutil.copytree(ROOT / "chanlab", project / "chanlab")
    (project / ".dvc").mkdir()
    for name in ("dvc.yaml", ".dvcignore", ".dvc/config", ".dvc/.gitignore", ".gitignore"):
        shutil.copy(ROOT / name, project / name)
    params = yaml.safe_load((ROOT / "params.yaml").read_text())
    params["scenario"] = tiny_file(tmp_path)
    params["data"]["trajectories"] = 50
    params["sweep"] |= {"families": "lmmse", "time": "1s"}
    (project / "params.yaml").write_text(yaml.safe_dump(params))
    environment = os.environ | {
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
        "DVC_SITE_CACHE_DIR": str(tmp_path / "dvc-site"),
    }

    def here(*command):
        return run(command, cwd=project, env=environment)

    here("git", "init", "--quiet")
    assert here("dvc", "repro").count("Running stage") == 2
    shown = json.loads(here("dvc", "metrics", "show", "--json"))
    scores = shown[""]["data"]["results/metrics.json"]["data"]
    assert scores["champion"]["nmse_db"] == scores["nmse_db"]["lmmse"] < scores["nmse_db"]["ls"]
    (project / "chanlab" / "radio" / "__pycache__").mkdir(exist_ok=True)
    (project / "chanlab" / "radio" / "__pycache__" / "new.pyc").write_bytes(b"compiled")
    assert "up to date" in here("dvc", "repro")

    for module in ("radio/measures.py", "pipelines/scoring.py"):
        with (project / "chanlab" / module).open("a") as file:
            file.write("# edited\n")
    changed = json.loads(here("dvc", "status", "--json"))
    assert changed["generate"] == [{"changed deps": {"chanlab/radio": "modified"}}]
    assert changed["sweep"] == [{"changed deps": {"chanlab": "modified"}}]

    # Another cluster, in another workspace, arrives at the same digest.
    scenario = load_scenario(tiny_file(tmp_path, **params["data"]))
    again = generate(Workspace(home=tmp_path / "other"), scenario)
    assert again.digest == Datasets(workspace).find("tiny").digest
