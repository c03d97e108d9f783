"""Count tied values, and keep a large tie from hiding the rest of the data.

`fit_auto` may give a value such as 0 a point mass (an atom), so its summary records a tie for each
block, which is a run of sorted values. If one value is most of the data, the usual scale, the
length of the shortest interval that holds half of it, is 0. So quantiles are then read as if most
copies of that value were gone.

Every array has a row for each dataset. A *rank* is a weight, counted from the least value up.
"""

from typing import NamedTuple

import numpy as np

from lcjax.distributions.arrays import DOUBLE_ERROR
from lcjax.steps.summary.rounding import RARER_SHARE
from lcjax.steps.summary.rows import SortedRows
from lcjax.steps.summary.tables import Table, count_up_to, namespace, take

# Thinning leaves the commonest value this share of the others' weight. It is then a quarter of all,
# too little to fill the shortest half.
THINNED_SHARE = 1 / 3
# It leaves this many copies at least, so that the value still shows as a tie.
LEAST_COPIES = 2
# Where the scale is 0, the quantiles at these levels are searched for another value.
SEARCHED_LEVELS = (0, 1 / 16, 1 / 4, 3 / 4, 15 / 16, 1)


class Ties(NamedTuple):
    """Each block's middle value, in the data's units, and the count that equals it."""

    values: Table
    counts: Table


def find_ties(rows: SortedRows, counts: Table) -> Ties:
    """For blocks with these `counts`. A value that is over half of its block is its middle one."""
    xp = namespace(counts)
    values = rows.at_rank(xp.cumsum(counts, axis=1) - counts / 2)
    before, through = _run_of(rows, values)
    return Ties(values, xp.minimum(through - before, counts))


def thinned(rows: SortedRows) -> SortedRows:
    """The same rows, but `at_rank` skips the spare copies of the commonest value.

    A value with over a quarter of the weight is one of the quartiles, so only those are tried.
    """
    xp = namespace(rows.values)
    quartiles = rows.at_rank(rows.total * np.array([0.25, 0.5, 0.75], rows.total.dtype))
    before, through = _run_of(rows, quartiles)
    heaviest = (through - before).argmax(axis=1, keepdims=True)
    before, count = take(before, heaviest), take(through - before, heaviest)
    spare = count - xp.maximum(THINNED_SHARE * (rows.total - count), LEAST_COPIES)
    skipped = xp.maximum(xp.floor(spare), 0)
    # From its second copy on, that many ranks are skipped.
    return rows._replace(total=rows.total - skipped, skip=(before + 1, skipped))


def is_one_value_and_stray(rows: SortedRows) -> Table:
    """Whether there are just two distinct values, and one is so rare that it may be a typo.

    After thinning, the gap between them would pass for the unit to which the data were rounded.
    """
    xp = namespace(rows.values)
    before, through = _run_of(rows, rows.at(xp.concatenate([rows.start, rows.stop], axis=1)))
    rarer = (through - before).min(axis=1, keepdims=True)
    return (through[:, :1] == before[:, 1:]) & (rarer < RARER_SHARE * rows.total)


def scale_or_stand_in(rows: SortedRows, origin: Table, scale: Table, least: Table) -> Table:
    """`scale`, unless it is 0. Then the distance from the central value, `origin`, to the nearest
    quantile that is over `least` away. A constant has none, and gets |origin|, or 1 if that is 0.
    """
    xp = namespace(scale)
    shares = np.array(SEARCHED_LEVELS, scale.dtype)
    distances = xp.abs(rows.at_rank(rows.total * shares) - origin)
    nearest = xp.where(distances > least, distances, np.inf).min(axis=1, keepdims=True)
    nearest = xp.where(xp.isinf(nearest), xp.where(origin == 0, 1, xp.abs(origin)), nearest)
    return xp.where(scale > 0, scale, nearest)


def _run_of(rows: SortedRows, values: Table) -> tuple[Table, Table]:
    """The weight below each value, and up to and including it. Rounding errors count as ties."""
    xp = namespace(values)
    error = DOUBLE_ERROR * xp.abs(values)
    first = count_up_to(rows.values, values - error, "left")
    return rows.weight_up_to(first), rows.weight_up_to(count_up_to(rows.values, values + error))
