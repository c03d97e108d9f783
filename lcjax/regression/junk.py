"""Which rows a first fit may trust. Its residuals then have the last word (see `fit.py`).

A value is *far* if it lies so far past the fence of `fit_auto` that it would mask all else. It is
still trusted if some term singles out such rows, as a rare flag or one large shop does.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from lcjax.estimators.fence import fence
from lcjax.regression.far_covariates import GAP, are_real, far_sides
from lcjax.regression.rows import Rows
from lcjax.regression.samples import Frequencies

# A term's *cells* are its labels; or its runs of this many neighbours, or of all that tie.
_NEIGHBOURS = 4
# A cell singles out its far values if any cell would get so many by this chance at most.
_CHANCE = 0.05
# Most of its values must also lie outside these quantiles, or it is only prone to typos.
_BULK = (0.05, 0.95)
# A covariate's junk starts this share of its size early, so that it is still junk in float32.
_ROUNDING = 1e-6


class Screened(NamedTuple):
    rows: Rows  # with NaN where a covariate is junk
    junk_from: list[tuple[float, float]]  # as in each `Covariate`
    trusted: np.ndarray


def screen(rows: Rows) -> Screened:
    far, repeated = _far_values(rows.values, rows.counts)
    columns = rows.numbers.values()
    sides = np.array([far_sides(x, rows.counts) for x in columns], bool).reshape(-1, 2, len(far))
    # A code for "missing" in the value neither vouches for one in a covariate, nor the other way.
    is_real = are_real(rows, sides & ~repeated, far)[..., None]
    trusted = ~far | (sides & is_real & ~repeated).any(axis=(0, 1))
    junk = sides & ~is_real
    junk_from = [_nearest_junk(x, *marks) for x, marks in zip(columns, junk, strict=True)]
    rows = rows.with_missing(junk.any(axis=1))

    if far.any():
        low, high = Frequencies.of(rows.values[~far], rows.counts[~far]).quantiles(_BULK)
        outer = (rows.values < low) | (rows.values > high)
        for cells, unknown in _cells(rows):
            trusted |= _singled_out(far & ~(repeated & unknown), outer, cells, rows.counts)
    return Screened(rows, junk_from, trusted)


def _far_values(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which are far; and which of those repeat. Like codes, these are far once past the fence."""
    least, most = fence(values, counts)
    # A value of 0 is often a kind of its own, however far it lies from the others.
    past = ((values <= least) | (values >= most)) & (values != 0)
    low, high = values[~past].min(), values[~past].max()
    past &= low < high  # a constant says nothing of how far the others reach
    distinct, copies = np.unique(values[past], return_counts=True)
    repeated, reach = np.isin(values, distinct[copies > 1]), GAP * (high - low)
    return repeated | (past & ((values < low - reach) | (values > high + reach))), repeated


def _nearest_junk(column: np.ndarray, below: np.ndarray, above: np.ndarray) -> tuple[float, float]:
    ends = np.array([column[below].max(initial=-np.inf), column[above].min(initial=np.inf)])
    low, high = ends * (1 + _ROUNDING * np.sign(ends) * [1, -1])
    return float(low), float(high)


def _cells(rows: Rows) -> Iterator[tuple[np.ndarray, Any]]:
    """For each term: each row's cell, and whether the row lacks that covariate."""
    yield from ((code, False) for code in rows.codes)
    for column in rows.numbers.values():
        _, which, copies = np.unique(column, return_inverse=True, return_counts=True)
        middle_ranks = np.cumsum(copies) - copies // 2
        yield middle_ranks[which] // _NEIGHBOURS, np.isnan(column)


def _singled_out(
    far: np.ndarray, outer: np.ndarray, cells: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The far rows of each cell that has more of them than chance would, and is mostly `outer`."""
    totals, hits = np.bincount(cells, counts), np.bincount(cells, counts * far)
    odd = np.flatnonzero((hits > 0) & (2 * np.bincount(cells, counts * outer) > totals))
    # P(Binomial(total, share) >= hits), for counts that need not be whole.
    tails = scipy.special.betainc(hits[odd], totals[odd] - hits[odd] + 1, hits.sum() / totals.sum())
    return far & np.isin(cells, odd[tails * np.count_nonzero(totals) < _CHANCE])
