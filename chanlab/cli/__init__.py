"""The command-line door. Commands import what they need when they run, so that help is quick."""

import sys

from chanlab.cli.app import app
from chanlab.cli.output import messages
from chanlab.platform.faults import explain
from chanlab.platform.interrupts import interrupt_on_signals

__all__ = ["main"]


def main() -> None:
    interrupt_on_signals()
    try:
        app(prog_name="chanlab")
    except Exception as error:
        if (message := explain(error)) is None:
            raise
        messages.print(f"Error: {message}")
        sys.exit(1)
