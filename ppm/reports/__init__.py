"""Tables, figures and pages of what an evaluation has measured."""

from ppm.reports.axes import ComparedRun
from ppm.reports.comparison import write_comparison
from ppm.reports.run_report import write_report

__all__ = ["ComparedRun", "Job", "write_comparison", "write_report"]

Job = ComparedRun  # The released name.
