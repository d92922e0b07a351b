"""The released commits, and how their code is taken from the history and run.

Two promises hold for each: programs written against it keep working, and what was stored with it
opens whole, even at another path.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from tests.machine import ROOT, require, run

RELEASES = ("18f4a44",)


@dataclass(frozen=True)
class Release:
    """A commit's package and documentation, unpacked in `folder`."""

    folder: Path

    @classmethod
    def unpack(cls, commit, folder):
        require(is_in_history(commit), f"commit {commit} in the git history")
        archive = folder / "release.tar"
        wanted = ["chanlab", "docs", "README.md"]
        run(["git", "archive", f"--output={archive}", commit, *wanted], cwd=ROOT)
        run(["tar", "-xf", archive], cwd=folder)
        # A copy, so that the checkout need not be on the path of the release's processes.
        shutil.copytree(Path(__file__).with_name("programs"), folder / "tests/promises/programs")
        return cls(folder)

    def run(self, program, work):
        """Run one of `programs` on this release in the folder `work`; returns what it found."""
        environment = os.environ | {
            "PYTHONPATH": str(self.folder),
            "CHANLAB_HOME": str(work / "workspace"),
        }
        command = [sys.executable, "-m", f"tests.promises.programs.{program}", self.folder]
        run(command, cwd=work, env=environment)
        return json.loads((work / f"{program}.json").read_text("utf-8"))

    def pages(self):
        docs = self.folder / "docs"
        return sorted(str(path.relative_to(docs)) for path in docs.rglob("*.md"))

    def blocks(self, page, language):
        text = (self.folder / "docs" / page).read_text("utf-8")
        return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def is_in_history(commit):
    if not shutil.which("git"):
        return False
    command = ["git", "cat-file", "-e", f"{commit}^{{commit}}"]
    return subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 0
