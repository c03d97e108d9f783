"""One fit to intervals, drawn over its bins, or beside the survival curve of its rows.

That curve assumes no shape. It is Kaplan and Meier's, or Turnbull's with a little smoothing, as the
fit's own steps find it. But here no row is left out as an outlier.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.distributions.compiled import compiled
from lcjax.plotting.axis import Axis
from lcjax.plotting.panel import FIT, KEPT, scale_heights
from lcjax.plotting.view import View
from lcjax.results.fit_result import FitResult
from lcjax.steps.censoring.life_table import LifeTable, Step, lying_past
from lcjax.steps.censoring.pilot import smoothed_em, with_left_over
from lcjax.steps.mirroring import restore_order, restore_pair
from lcjax.steps.summary import interval_rows
from lcjax.steps.summary.clusters import Span
from lcjax.steps.summary.intervals import IntervalSummary, summarise_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Under double truncation EM is slow to forget its start, so it takes this many more steps.
_WINDOW_STEPS = 500


def draw_intervals(axes: Axes, result: FitResult, tables: tuple[Any, ...], log: bool) -> str:
    """Draw one dataset, and return what the heights are.

    Its `tables` are the low ends, weights, support and high ends, and any window of truncation.
    """
    low, weights, bounds, high, *window = tables
    rows = interval_rows.read_rows(Span(low, high), weights, tuple(window), bounds)[0]
    used = interval_rows.usable(rows).counts > 0
    counts, (low, high), window = jax.tree.map(lambda column: column[used], rows)
    start, stop = window or bounds.T

    axis, left, right, _ = View.of(result)
    grid = axis.grid(left, right)
    bins, which = np.unique([low, high], axis=1, return_inverse=True)
    are_bins = (bins[0] < bins[1]).all() and (bins[0, 1:] >= bins[1, :-1]).all()
    ends = bins[np.isfinite(bins)]
    # Under windows that differ, a histogram would be biased.
    has_one_window = np.ptp(start.clip(grid[0])) == np.ptp(stop.clip(max=grid[-1])) == 0
    if are_bins := are_bins and has_one_window:
        curve = np.asarray(result.dist.prob(grid)) * axis.stretch(grid)
        count = counts.sum() * (1 - float(result.outlier_share))
        _draw_bins(axes, axis, bins, np.bincount(which.ravel(), counts) / count, grid)
    else:
        curve, (points, shares) = np.asarray(result.dist.sf(grid)), _survival(tables)
        points = np.r_[grid[0], ends.min(), points.clip(ends.min(), ends.max())].clip(left, right)
        is_right_censored = ((low == high) | (high == np.inf)).all() and (stop == np.inf).all()
        name = "Kaplan-Meier" if is_right_censored else "Turnbull"
        axes.plot(points, np.r_[1, 1, shares], color="dimgrey", linewidth=1, label=name)
    # The fit is dashed where no row shows its shape.
    shown = (grid >= ends.min()) & (grid <= ends.max())
    axes.plot(grid[shown], curve[shown], color=FIT, linewidth=1.6, label="fit")
    if not shown.all():
        axes.plot(grid, np.where(shown, np.nan, curve), "--", color=FIT, label="extrapolated")

    axis.apply(axes, grid[0], grid[-1], False)
    scale_heights(axes, curve.max(), curve.max(), log, numbered=not (axis.name and are_bins))
    return "density" if are_bins else "survival"


def _survival(tables: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the curve: some values, and the share of the rows that lies past each."""
    rows = jax.tree.map(lambda field: field[0], summarise_intervals(*tables, wide=True))
    places, shares = (np.asarray(x, float) for x in _corners(rows))
    return rows.sign * rows.loc + rows.scale * places, shares


@compiled()
def _corners(rows: IntervalSummary) -> tuple[jax.Array, jax.Array]:
    """The curve falls across each cell of the life table, or across its exact values alone."""
    table = LifeTable.of(rows, is_junk=jnp.zeros_like(rows.ends.counts, bool))
    highest = jnp.where(rows.ends.counts > 0, rows.ends.high, -jnp.inf).max()
    beyond = lying_past(table.edges, highest)

    def step(_: int, last: Step) -> Step:
        return table.step(with_left_over(last, beyond, beyond))

    found = smoothed_em(table, rows.centre, highest)
    masses, events, *_ = jax.lax.fori_loop(0, _WINDOW_STEPS * table.has_window_ends, step, found)
    cells, exact = jnp.stack([table.edges[:-1], table.edges[1:]]), jnp.stack(rows.exact[:2])
    places = jnp.where(table.exact > events / 2, exact, cells).T.ravel()
    below = jnp.append(0, jnp.cumsum(masses)).repeat(2)[1:-1]
    # The steps work on the mirror image of data that leans left.
    shares = restore_order(rows, jnp.where(rows.sign < 0, below, 1 - below))
    return restore_pair(rows, places), shares


def _draw_bins(
    axes: Axes, axis: Axis, bins: np.ndarray, shares: np.ndarray, grid: np.ndarray
) -> None:
    """An open bin is drawn as if it ended with the view."""
    low, high = np.where(np.isfinite(axis.place(bins)), bins, grid[[0, -1], None])
    seen = (high > grid[0]) & (low < grid[-1]) & (low < high)
    low, high = low[seen], high[seen]
    heights = shares[seen] / (axis.place(high) - axis.place(low))
    axes.bar(low, heights, high - low, align="edge", color=KEPT, ec="white", lw=0.5, label="data")
