"""The command-line door. Commands import what they need when they run, so that help is quick."""

import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from chanlab.cli.app import app
from chanlab.cli.output import messages
from chanlab.errors import InputError
from chanlab.platform.faults import explain
from chanlab.platform.interrupts import interrupt_on_signals

__all__ = ["main"]


def main() -> None:
    """Run the command line. A failure that is no bug ends with one sentence and exit code 1."""
    interrupt_on_signals()
    try:
        try:
            app(prog_name="chanlab")
        finally:
            _flush_output()
    except Exception as error:
        message = explain(error, _written_folders())
        if message is None:
            raise
        messages.print(f"Error: {message}")
        sys.exit(1)


def _flush_output() -> None:
    """Output to a file is buffered, so a full disk may show only here."""
    try:
        print(end="", flush=True)
    except OSError as error:
        # Python would try again as it exits, and print the exception.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` has seen enough
            raise


def _written_folders() -> list[Path]:
    """Where every command may write: the workspace, and the folder for temporary files."""
    from chanlab.platform.workspace import Workspace

    folders = []
    with suppress(InputError):
        folders.append(Workspace().home)
    try:
        folders.append(Path(tempfile.gettempdir()))
    except FileNotFoundError:  # Python found none that it could write to
        folders.append(Path(os.environ.get("TMPDIR", "/tmp")))
    return folders
