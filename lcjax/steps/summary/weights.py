"""How many values a dataset's weights count for. This is the one rule of all estimators.

Whole numbers are counts, and so are the weights of a histogram's bins. Any other weights say only
how the rows compare, as a survey's do. They count as Kish's effective size, (sum w)^2 / sum w^2,
which is never more than the number of rows. Counts that sum to less are scaled up to it too.
"""

import numpy as np

from lcjax.steps.summary.grid import STEP_TOLERANCE
from lcjax.steps.summary.tables import Table, namespace

# Counts are capped here, so that float32 can square them. No fit gains from more.
MAX_COUNT = 1e9
# A weight this near to a whole number is one, as 0.07 * 100 is in float32.
WHOLE_TOLERANCE = 1e-4
# Every float64 from here on is whole, so that says nothing of it.
LARGEST_WHOLE = 2.0**53
# In a histogram, this share of the neighbours meet. Empty bins in its tails may be left out.
MEETING_SHARE = 0.9
# A sample of this many values is evenly spaced, with no tie, under four times in a hundred.
FEWEST_MIDPOINTS = 5


def as_counts(weights: Table, are_counts: Table) -> Table:
    """The weights of each row of the table, scaled to sum to the number that they count for."""
    xp = namespace(weights)
    heaviest = weights.max(axis=1, keepdims=True)
    relative = weights / heaviest
    total = relative.sum(axis=1, keepdims=True)
    # What the heaviest weight becomes. Only ratios are summed, so nothing overflows.
    effective = total / (relative**2).sum(axis=1, keepdims=True)
    counted = xp.minimum(xp.maximum(heaviest, effective), MAX_COUNT / total)
    return weights * (xp.where(are_counts, counted, effective) / heaviest)


def are_whole(weights: Table) -> Table:
    """Zeros and ones count the same either way, so they are left to the formula that is smooth."""
    xp, heaviest = namespace(weights), weights.max(axis=1, keepdims=True)
    is_whole = xp.abs(weights - xp.round(weights)) <= WHOLE_TOLERANCE
    return is_whole.all(axis=1, keepdims=True) & (heaviest > 1.5) & (heaviest < LARGEST_WHOLE)


def are_midpoints(values: Table, weights: Table) -> Table:
    """Whether sorted values are the middles of a histogram's equal bins."""
    xp, used = namespace(values), weights > 0
    gaps = xp.where(used[:, 1:] & used[:, :-1], xp.diff(values, axis=1), np.inf)
    step = gaps.min(axis=1, keepdims=True, initial=np.inf)
    meet = gaps < (1 + 2 * STEP_TOLERANCE) * step  # with a tie, none does
    return (1 + meet.sum(axis=1, keepdims=True) >= FEWEST_MIDPOINTS) & _mostly_meet(meet, weights)


def are_bins(low: Table, high: Table, weights: Table) -> Table:
    """Whether intervals, in order and with the unused ones last, are a histogram's bins."""
    xp, gaps, widths = namespace(low), low[:, 1:] - high[:, :-1], high - low
    slack = STEP_TOLERANCE * xp.nan_to_num(xp.minimum(widths[:, 1:], widths[:, :-1]), posinf=0)
    overlap = (gaps < -slack) | (high[:, 1:] == high[:, :-1])
    return ~overlap.any(axis=1, keepdims=True) & _mostly_meet(gaps <= slack, weights)


def _mostly_meet(meet: Table, weights: Table) -> Table:
    """Each pair of neighbours has the weight of its lighter one."""
    pairs = namespace(weights).minimum(weights[:, 1:], weights[:, :-1])
    met = (pairs * meet).sum(axis=1, keepdims=True)
    return met > MEETING_SHARE * pairs.sum(axis=1, keepdims=True)
