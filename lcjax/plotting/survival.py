"""The survival curve of rows of intervals, assuming no shape."""

from typing import NamedTuple

import numpy as np

from lcjax.steps.censoring.life_table import LEAST_AT_RISK

# Turnbull's estimate is found on a grid of this many points, as fine as a plot can show.
_GRID_POINTS = 300
# Its steps of EM.
_EM_STEPS = 500


class Rows(NamedTuple):
    """One dataset. Each interval lies within its window."""

    low: np.ndarray
    high: np.ndarray
    weights: np.ndarray
    start: np.ndarray  # the window's ends
    stop: np.ndarray

    @classmethod
    def of(
        cls, low: np.ndarray, weights: np.ndarray | None, bounds: np.ndarray, *columns: np.ndarray
    ) -> "Rows":
        """From the tables of a batch of one."""
        high, *window = columns
        start, stop = window or (np.full_like(low, np.nan),) * 2
        start, stop = np.fmax(start, bounds[0, 0]), np.fmin(stop, bounds[0, 1])
        weights = np.ones_like(low) if weights is None else weights
        used = ((low > -np.inf) | (high < np.inf)) & (weights > 0)
        low, high = np.fmax(low, start), np.fmin(high, stop)
        used &= (low <= high) & (low < np.inf) & (high > -np.inf)
        return cls(*(column[used] for column in (low, high, weights, start, stop)))


def survival(rows: Rows) -> tuple[str, np.ndarray, np.ndarray]:
    """The estimator's name, some points, and the share that lies past each."""
    if ((rows.low == rows.high) | (rows.high == np.inf)).all() and (rows.stop == np.inf).all():
        return "Kaplan-Meier", *_product_limit(rows)
    return "Turnbull", *_self_consistent(rows)


def _product_limit(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    times, left_at = np.unique(rows.low, return_inverse=True)
    died = np.bincount(left_at, rows.weights * (rows.low == rows.high))
    left = np.bincount(left_at, rows.weights)
    # As is usual, a row is at risk only after its entry, unless it ends there and then. But the
    # first to enter were there for any deaths at that time.
    entered_at = np.minimum(np.searchsorted(times, rows.start, "right"), left_at)
    entered_at[rows.start == rows.start.min()] = 0
    at_risk = np.cumsum(np.bincount(entered_at, rows.weights, len(times)) - left) + left
    # As in the pilot, an early death among the first few to enter does not end the curve.
    at_risk = np.maximum(at_risk, np.minimum(np.cumsum(left[::-1])[::-1], LEAST_AT_RISK))
    return times, np.cumprod(1 - died / at_risk)


def _self_consistent(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    grid = np.unique([rows.low, rows.high])
    grid = grid[np.isfinite(grid)]
    grid = grid[np.unique(np.linspace(0, len(grid) - 1, _GRID_POINTS).astype(int))]
    size = len(grid) + 1

    def runs(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's first cell, and the one past its last."""
        last = np.searchsorted(grid, high)
        return np.minimum(np.searchsorted(grid, low, "right"), last), last + 1

    def covering(first: np.ndarray, stop: np.ndarray, weights: np.ndarray) -> np.ndarray:
        changes = np.bincount(first, weights, size + 1) - np.bincount(stop, weights, size + 1)
        return np.maximum(np.cumsum(changes)[:-1], 0)

    (first, stop), window = runs(rows.low, rows.high), runs(rows.start, rows.stop)
    window[0][rows.start == rows.start.min()] = 0
    cells = [first, stop, np.minimum(window[0], first), window[1]]
    cells, kind = np.unique(cells, axis=1, return_inverse=True)
    weights = np.bincount(kind.ravel(), rows.weights)
    masses = 1.0 * (covering(cells[0], cells[1], np.ones_like(weights)) > 0)  # where some row lies
    for _ in range(_EM_STEPS):
        below = np.append(0, np.cumsum(masses))
        seen, drawn = (
            weights / np.fmax(below[b] - below[a], 1e-300) for a, b in np.split(cells, 2)
        )
        hidden = drawn.sum() - covering(cells[2], cells[3], drawn)
        masses *= covering(cells[0], cells[1], seen) + hidden
        masses /= masses.sum()
    return grid, 1 - np.cumsum(masses)[:-1]
