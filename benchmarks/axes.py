"""What the benchmarks' plots share."""

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter


def label_times(axes: Axes) -> None:
    """Plain numbers at 1, 2 and 5 on a logarithmic axis, where matplotlib's own labels overlap."""
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
