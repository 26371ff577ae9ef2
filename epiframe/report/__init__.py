"""A result as a folder: one HTML page, figures, CSV tables and LaTeX."""

from epiframe.report.files import write_report

__all__ = ["write_report"]
