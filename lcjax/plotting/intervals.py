"""One fit to intervals, drawn over its bins, or beside the survival curve of its rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lcjax.plotting.axis import Axis
from lcjax.plotting.panel import CURVE_POINTS, FIT, KEPT, LOG_DECADES
from lcjax.plotting.survival import Rows, survival
from lcjax.plotting.view import View
from lcjax.results.fit_result import FitResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_intervals(axes: Axes, result: FitResult, rows: Rows, log: bool) -> str:
    """Returns what the heights are."""
    axis, low, high, _ = View.of(result)
    grid = axis.value(np.linspace(axis.place(low), axis.place(high), CURVE_POINTS))
    bins, kind = np.unique([rows.low, rows.high], axis=1, return_inverse=True)
    are_bins = (bins[0] < bins[1]).all() and (bins[0, 1:] >= bins[1, :-1]).all()
    if are_bins := are_bins and np.ptp(rows.start.clip(grid[0])) == 0:
        curve = np.asarray(result.dist.prob(grid)) * axis.stretch(grid)
        count = rows.weights.sum() * (1 - float(result.outlier_share))
        _draw_bins(axes, axis, bins, np.bincount(kind.ravel(), rows.weights) / count, grid)
    else:
        curve, (name, points, shares) = np.asarray(result.dist.sf(grid)), survival(rows)
        points = np.append(grid[0], points).clip(grid[0], grid[-1])
        axes.step(points, np.append(1, shares), where="post", color="dimgrey", lw=1, label=name)
    # The fit is dashed where no row shows its shape.
    ends = np.concatenate([rows.low, rows.high])
    ends = ends[np.isfinite(ends)]
    shown = (grid >= ends.min()) & (grid <= ends.max())
    axes.plot(grid[shown], curve[shown], color=FIT, linewidth=1.6, label="fit")
    if not shown.all():
        axes.plot(grid, np.where(shown, np.nan, curve), "--", color=FIT, label="extrapolated")

    axis.apply(axes, grid[0], grid[-1], False)
    if log:
        axes.set_yscale("log")
    axes.set_ylim(log * curve.max() / 10**LOG_DECADES, (3 if log else 1.15) * curve.max())
    if axis.name and are_bins:
        axes.tick_params(axis="y", which="both", left=False, labelleft=False)
    return "density" if are_bins else "survival"


def _draw_bins(
    axes: Axes, axis: Axis, bins: np.ndarray, shares: np.ndarray, grid: np.ndarray
) -> None:
    """An open bin is drawn as if it ended with the view."""
    low, high = np.where(np.isfinite(axis.place(bins)), bins, grid[[0, -1], None])
    seen = (high > grid[0]) & (low < grid[-1]) & (low < high)
    low, high = low[seen], high[seen]
    heights = shares[seen] / (axis.place(high) - axis.place(low))
    axes.bar(low, heights, high - low, align="edge", color=KEPT, ec="white", lw=0.5, label="data")
