"""What the programs share: running commands, and knowing whose code runs them."""

import io
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

from chanlab.cli.app import app


def command(*arguments):
    """Run a command line in this process, and return what it printed."""
    with redirect_stdout(io.StringIO()) as output:
        code = app([str(argument) for argument in arguments], standalone_mode=False)
    assert not code, f"chanlab {arguments} exited with {code}: {output.getvalue()}"
    return output.getvalue()


def command_json(*arguments):
    return json.loads(command(*arguments, "--json"))


def assert_imported_from(folder):
    """An editable install would lend the checkout's modules without a word."""
    for name, module in list(sys.modules.items()):
        generated = name.endswith("_propagate")  # by torch-geometric, in a temporary file
        if name.partition(".")[0] == "chanlab" and not generated:
            path = Path(module.__file__)
            assert path.is_relative_to(folder), f"{name} came from {path}, not from {folder}"


def write_json(name, content):
    Path(name).write_text(json.dumps(content), encoding="utf-8")
