"""Which code made a run."""

import os
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path

import chanlab


@cache
def code_version() -> str:
    """The package's version, with the commit of its checkout or of its Docker image."""
    root = Path(chanlab.__file__).parent.parent
    commit = os.environ.get("CHANLAB_COMMIT")
    if (root / ".git").exists():
        describe = ["git", "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]
        with suppress(OSError, subprocess.CalledProcessError):
            git = subprocess.run(describe, cwd=root, capture_output=True, text=True, check=True)
            commit = git.stdout.strip()
    return f"{chanlab.__version__}+{commit}" if commit else chanlab.__version__
