"""Which rows a first regression may trust. Its residuals then have the last word (see `fit.py`).

The *fence* of `fit_auto` lies in a gap that no tail would leave. A row's value (the response) is
*far* if it lies past the fence, and either repeats, as a code for "missing" does, or lies so far
out that it would swamp the fit. A cluster out there that is too large to be junk is a *far mode*.

Such rows are still trusted if some *term*, a key or a covariate, singles them out, as a rare flag
or one large shop does. A covariate's own far numbers become missing, unless the values follow them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from lcjax.estimators.one_column import Findings, examine
from lcjax.regression.far_covariates import are_real, beyond_gap, far_sides
from lcjax.regression.rows import Rows
from lcjax.regression.samples import Frequencies

# A term's *subsets* are its labels; or its runs of this many neighbours, or of all that tie.
_NEIGHBOURS = 4
# A subset singles out its far values if a binomial test says so at this level, after Bonferroni's
# correction for the number of subsets.
_CHANCE = 0.05
# For a far mode the test is stricter, since no residual could show that it had erred.
_MODE_CHANCE = 0.01
# Most of its values must also lie outside these quantiles, or it is only prone to typos.
_BULK = (0.05, 0.95)
# A covariate's junk starts this share of its size early, so that it is still junk in float32.
_ROUNDING = 1e-6


class Screened(NamedTuple):
    rows: Rows  # with NaN where a covariate is junk
    junk_from: list[tuple[float, float]]  # as in each `Covariate`
    trusted: np.ndarray
    in_mode: np.ndarray  # whether a row lies in a far mode of the values that no term singles out
    heaps: np.ndarray  # the values that `fit_auto` would take for atoms


def screen(rows: Rows) -> Screened:
    found = examine(rows.values, rows.counts)
    far, repeated, in_mode = _far_values(rows.values, rows.counts, found)
    columns = rows.numbers.values()
    # Its axes are the covariates, below or above, and the rows.
    sides = np.array([far_sides(x, rows.counts) for x in columns], bool).reshape(-1, 2, len(far))
    # A row may have a code such as -9999 in both its value and a covariate. That would look like a
    # real effect, so rows with a `repeated` far value are no evidence.
    is_real = are_real(rows, sides & ~repeated, far)[..., None]
    explained = (sides & is_real & ~repeated).any(axis=(0, 1))
    junk = sides & ~is_real
    junk_from = [_nearest_junk(x, *marks) for x, marks in zip(columns, junk, strict=True)]
    rows = rows.with_missing(junk[:, 0] | junk[:, 1])

    if (apart := far | in_mode).any():
        low, high = Frequencies.of(rows.values[~apart], rows.counts[~apart]).quantiles(_BULK)
        outer = (rows.values < low) | (rows.values > high)
        for subsets, unknown in _subsets(rows):
            for some, chance in (far & ~(repeated & unknown), _CHANCE), (in_mode, _MODE_CHANCE):
                explained |= _singled_out(some, outer, subsets, rows.counts, chance)
    return Screened(rows, junk_from, ~far | explained, in_mode & ~explained, found.atoms)


def _far_values(values: np.ndarray, counts: np.ndarray, found: Findings) -> tuple[np.ndarray, ...]:
    """Which are far; which of those repeat, as codes do; and which others lie in a far mode."""
    # A value of 0 is often a kind of its own, however far it lies from the others.
    past, off_main_mode = (
        ((values <= least) | (values >= most)) & (values != 0)
        for least, most in (found.fence, found.main_mode)
    )
    in_mode = off_main_mode & ~past & (np.ptp(values[~off_main_mode]) > 0)
    past &= np.ptp(values[~past]) > 0  # a constant says nothing of how far the others reach
    distinct, copies = Frequencies.of(values[past], counts[past])
    repeated = np.isin(values, distinct[copies >= 2])
    return repeated | beyond_gap(values, values[~past]).any(axis=0), repeated, in_mode


def _nearest_junk(column: np.ndarray, below: np.ndarray, above: np.ndarray) -> tuple[float, float]:
    def start(x: np.ndarray, junk: np.ndarray) -> float:
        if not junk.any():
            return np.inf
        first = x[junk].min()
        return float(first - min(_ROUNDING * abs(first), (first - x[x < first].max()) / 2))

    return -start(-column, below), start(column, above)


def _subsets(rows: Rows) -> Iterator[tuple[np.ndarray, Any]]:
    """For each term: each row's subset, and whether the row lacks that covariate."""
    yield from ((code, False) for code in rows.codes)
    for column in rows.numbers.values():
        _, which, copies = np.unique(column, return_inverse=True, return_counts=True)
        middle_ranks = np.cumsum(copies) - copies // 2
        yield middle_ranks[which] // _NEIGHBOURS, np.isnan(column)
        yield (which != copies.argmax()).astype(int), np.isnan(column)  # for a sparse covariate


def _singled_out(
    far: np.ndarray, outer: np.ndarray, subsets: np.ndarray, counts: np.ndarray, chance: float
) -> np.ndarray:
    """The far rows of each subset that has more of them than by chance, and is mostly `outer`."""
    totals, hits = np.bincount(subsets, counts), np.bincount(subsets, counts * far)
    odd = np.flatnonzero((hits > 0) & (2 * np.bincount(subsets, counts * outer) > totals))
    # P(Binomial(total, share) >= hits), for counts that need not be whole.
    tails = scipy.special.betainc(hits[odd], totals[odd] - hits[odd] + 1, hits.sum() / totals.sum())
    return far & np.isin(subsets, odd[tails * np.count_nonzero(totals) < chance])
