"""Tables, figures and pages of what an evaluation has measured."""

from ppm.reports.comparison import Job, write_comparison
from ppm.reports.run_report import write_report

__all__ = ["Job", "write_comparison", "write_report"]
