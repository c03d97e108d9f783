"""Let each lump of equal values stand for the stretch up to halfway to its neighbours.

That serves grids that are uneven, or have holes from being rounded twice. A gap is part of the
grid only if it is like the gap before it, on the way out from the centre: so a sentinel's is not.
"""

import numpy as np

from lcjax.steps.summary.rounding import GAP_GROWTH, TIE_SHARE
from lcjax.steps.summary.tables import Table, namespace, surely_none

# An even grid may skip this many points, as before a wide last bracket.
HOLES = 2
# On the integers, which are exact, only rounding twice explains a hole, and it leaves one point.
INTEGER_HOLES = 1
# A value repeats from this count on: under 2, so that a slight change of the weights keeps it so.
REPEATED = 1.9


def widen_lumps(
    low: Table, high: Table, counts: Table, step: Table, centre: Table, discrete: bool
) -> tuple[Table, Table]:
    """The edges of standardised blocks, moved into the gaps that belong to their grid."""
    xp = namespace(low)
    gaps = low[:, 1:] - high[:, :-1]
    repeats, spare = counts > REPEATED, high - low - 1.5 * step
    tie = TIE_SHARE * xp.minimum(gaps, 1)
    paired = repeats[:, 1:] & repeats[:, :-1] & (gaps > step / 2)
    paired &= xp.minimum(spare[:, 1:], spare[:, :-1]) < tie
    if surely_none(paired):
        return low, high
    tables = low, high, counts, step, centre, paired
    if xp is not np:
        return _widened(*tables, discrete)
    # NumPy can skip the datasets that have no lumps, which are most.
    rows, low, high = paired.any(axis=1), low.copy(), high.copy()
    low[rows], high[rows] = _widened(*(table[rows] for table in tables), discrete=discrete)
    return low, high


def _widened(
    low: Table,
    high: Table,
    counts: Table,
    step: Table,
    centre: Table,
    paired: Table,
    discrete: bool,
) -> tuple[Table, Table]:
    xp = namespace(low)
    gaps, spare = low[:, 1:] - high[:, :-1], high - low - 1.5 * step
    real = xp.where(counts[:, 1:] > 0, gaps, np.inf)
    earlier, later = _padded(real, np.inf)[:, :-2], _padded(real, np.inf)[:, 2:]
    rightwards = low[:, 1:] > centre
    inner, outer = xp.where(rightwards, earlier, later), xp.where(rightwards, later, earlier)
    # Beside the centre, the gap before is the one on the centre's other side, if there is any.
    central = xp.where(rightwards, low[:, :-1] <= centre, high[:, 1:] >= centre)
    inner = xp.where(central, xp.minimum(xp.where(xp.isinf(inner), outer, inner), 1 - step), inner)
    holes = INTEGER_HOLES if discrete else HOLES
    linked = paired & (gaps <= (1 + TIE_SHARE) * (holes * step + GAP_GROWTH * inner))

    reach = _padded(xp.where(linked, gaps / 2, 0), 0)
    down, up = reach[:, :-1], reach[:, 1:]
    if not discrete:  # the last lump of a run reaches as far out as in
        room, both = _padded(real / 2, np.inf), down + up
        mirrored = (down * up == 0) & (spare < TIE_SHARE * 2 * both)
        down = xp.where(mirrored, xp.minimum(both, room[:, :-1]), down)
        up = xp.where(mirrored, xp.minimum(both, room[:, 1:]), up)
    last = xp.where(counts > 0, high + up, -np.inf).max(axis=1, keepdims=True)
    return xp.where(counts > 0, low - down, last), xp.where(counts > 0, high + up, last)


def _padded(table: Table, fill: float) -> Table:
    xp = namespace(table)
    edge = xp.full_like(table[:, :1], fill)
    return xp.concatenate([edge, table, edge], axis=1)
