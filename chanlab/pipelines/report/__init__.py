"""One self-contained HTML page on a scenario's models."""

from chanlab.pipelines.report.page import report

__all__ = ["report"]
