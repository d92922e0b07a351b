"""The command-line door. Commands import what they need when they run, so that help is quick."""

import signal
import sys

from chanlab.cli.app import app
from chanlab.cli.output import messages
from chanlab.errors import ChanlabError

__all__ = ["main"]


def main() -> None:
    # A shell starts background jobs with SIGINT ignored; both signals should end ours cleanly.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    try:
        app(prog_name="chanlab")
    except (ChanlabError, OSError) as error:
        messages.print(f"Error: {error}")
        sys.exit(1)
