"""How many values a dataset's weights count for.

Weights are frequencies. But fractions may also be a table of shares, which describes a whole
distribution and not a sample. To take a sample for a table makes the tails far too thin, so a
short table must show that it is one.
"""

import numpy as np

from lcjax.results.noise_record import TABLE_COUNT
from lcjax.steps.summary.grid import grid_step, mean_among
from lcjax.steps.summary.tables import Table, namespace, surely_none

# Counts are capped here, so that float32 can square them. No fit gains from more.
MAX_COUNT = 1e9
# A sample of this many values hardly ever fills half of a grid with no repeat.
LONG_TABLE = 20
# Rounded shares may miss a total of 1, or of 100, by this share of it.
TOTAL_TOLERANCE = 0.021
# People write shares as multiples of this.
SHARE_UNIT = 0.001
# Other shares need this many rows with no gap: fewer values are often neighbours by chance.
FEWEST_ROWS = 4
# Weights with one peak are shares if max / min is over this. Survey weights seldom look so.
PEAK_RATIO = 5.0
# Weights with several peaks are shares if max / min is over this.
UNEVEN_RATIO = 10.0
# Weights r^k are for recency, unless they span this ratio, as the probabilities of a law would.
FADED_RATIO = 100.0
# Weights follow a formula if they are this near to it, relatively.
FORMULA_TOLERANCE = 1e-3


def as_frequencies(weights: Table, is_table: Table) -> Table:
    """Weights that sum to 1 are not one value: they count as Kish's effective size at least."""
    xp = namespace(weights)
    heaviest = weights.max(axis=1, keepdims=True)
    relative = weights / heaviest
    total = relative.sum(axis=1, keepdims=True)
    fewest = xp.where(is_table, TABLE_COUNT / total, total / (relative**2).sum(1, keepdims=True))
    return weights * xp.minimum(xp.maximum(fewest / heaviest, 1), MAX_COUNT / total / heaviest)


def is_table_of_values(values: Table, weights: Table) -> Table:
    """Whether shares weigh distinct, sorted values that fill at least half of an even grid."""
    xp, used = namespace(values), weights > 0
    fractions = has_fractions(weights)
    if surely_none(fractions):
        return fractions
    paired, rows = used[:, 1:] & used[:, :-1], used.sum(axis=1, keepdims=True)
    gaps = xp.where(paired, xp.diff(values, axis=1), np.inf)
    step = grid_step(gaps)
    points = 1 + xp.round(xp.where(paired, gaps, 0).sum(axis=1, keepdims=True) / step)
    fills = (points <= 2 * rows) & ((rows > 2) | (step == 1))  # any two values lie on some grid
    unequal = (used & (weights < weights.max(axis=1, keepdims=True))).any(axis=1, keepdims=True)
    return fractions & fills & unequal & are_shares(weights, points == rows, LONG_TABLE)


def has_fractions(weights: Table) -> Table:
    return (weights > namespace(weights).floor(weights)).any(axis=1, keepdims=True)


def are_shares(weights: Table, has_no_gap: Table, enough: int) -> Table:
    """For rows that are laid out as a table's are. With `enough` of them, that is no chance."""
    xp, used = namespace(weights), weights > 0
    rows, total = used.sum(axis=1, keepdims=True), weights.sum(axis=1, keepdims=True)
    shares = weights / xp.where(total > 10, 100, 1)  # percentages count too
    adds_up = xp.abs(shares.sum(axis=1, keepdims=True) - 1) < TOTAL_TOLERANCE
    units = shares / SHARE_UNIT
    written = (xp.abs(units - xp.round(units)) < FORMULA_TOLERANCE).all(axis=1, keepdims=True)

    logs = xp.log(xp.where(used, weights / weights.max(axis=1, keepdims=True), 1))
    span = -logs.min(axis=1, keepdims=True)
    least_ratio = xp.where(_have_one_peak(weights), PEAK_RATIO, UNEVEN_RATIO)
    computed = has_no_gap & (rows >= FEWEST_ROWS) & (span > xp.log(least_ratio))
    is_recency = _are_evenly_spaced(logs, used) & (span < np.log(FADED_RATIO))
    return ~is_recency & ((rows >= enough) | (adds_up & (written | computed)))


def _have_one_peak(weights: Table) -> Table:
    """If so, they rise and fall by twice the greatest in all, from 0 and back."""
    xp = namespace(weights)
    travel = xp.abs(xp.diff(weights, axis=1, prepend=0, append=0)).sum(axis=1, keepdims=True)
    return travel < (2 + FORMULA_TOLERANCE) * weights.max(axis=1, keepdims=True)


def _are_evenly_spaced(logs: Table, used: Table) -> Table:
    """Whether, in any order, they have the mean and variance of even steps from 0 downwards."""
    xp, n = namespace(logs), used.sum(axis=1, keepdims=True)
    centred = logs / logs.min(axis=1, keepdims=True) - 0.5
    errors = mean_among(centred, used), mean_among(centred**2, used) - (n + 1) / (12 * (n - 1))
    return (n > 2) & (xp.hypot(*errors) < FORMULA_TOLERANCE)
