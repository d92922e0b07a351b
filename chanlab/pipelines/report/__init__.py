"""One self-contained HTML page on a scenario's models."""

from chanlab.pipelines.report.page import log_report, logged_report, report

__all__ = ["log_report", "logged_report", "report"]
