"""Fits drawn over their data. Needs Matplotlib: `pip install 'lcjax[plot]'`."""

from lcjax.plotting.figure import plot

__all__ = ["plot"]
