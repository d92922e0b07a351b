"""The command-line door. Commands import what they need when they run, so that help is quick."""

import signal
import sys

from chanlab.cli.app import app
from chanlab.cli.output import messages
from chanlab.platform.faults import explain

__all__ = ["main"]


def main() -> None:
    # A shell starts background jobs with SIGINT ignored; both signals should end ours cleanly.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    try:
        app(prog_name="chanlab")
    except Exception as error:
        if (message := explain(error)) is None:
            raise
        messages.print(f"Error: {message}")
        sys.exit(1)
