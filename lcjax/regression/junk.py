"""Far junk: numbers beyond a wide gap. A long tail has no such gap, and stays."""

from collections.abc import Sequence

import numpy as np

from lcjax.regression.samples import Frequencies

# A number is junk if the gap before it is this many times the range of all that lie further in.
_GAP = 5.0
# Junk is sought in this share of the weight at each end.
_SHARE = 0.1
# A label vouches for its far numbers if they are most of its weight, and weigh at least this much.
_VOUCHING_WEIGHT = 2


def is_far_junk(column: np.ndarray, counts: np.ndarray, codes: Sequence[np.ndarray]) -> np.ndarray:
    """For each row. `codes` are the rows' labels under each key. Rows of no weight are no junk."""
    judged = np.isfinite(column) & (counts > 0)
    column, counts = np.where(judged, column, np.nan), counts * judged
    values, weights = Frequencies.of(column, counts)
    if len(values) < 2:
        return np.zeros(len(column), bool)
    # A value that is nearly all, as 0 may be, says nothing of how far the others reach.
    weights = np.minimum(weights, weights.sum() - weights.max())
    upper = _far_above(column, counts, codes, Frequencies(values, weights))
    return upper | _far_above(-column, counts, codes, Frequencies(-values[::-1], weights[::-1]))


def _far_above(
    column: np.ndarray, counts: np.ndarray, codes: Sequence[np.ndarray], frequencies: Frequencies
) -> np.ndarray:
    low, high = frequencies.quantiles([_SHARE, 1 - _SHARE])
    far = column > _last_before_gap(frequencies.values, low, high)
    for code in codes if far.any() else ():
        # One shop may be a hundred times the size of all others.
        far_weights, least = np.bincount(code, counts * far), np.full(code.max() + 1, np.inf)
        vouches = (far_weights >= _VOUCHING_WEIGHT) & (2 * far_weights > np.bincount(code, counts))
        np.minimum.at(least, code[far], column[far])
        high = least[vouches].max(initial=high)
    return column > _last_before_gap(frequencies.values, low, high)


def _last_before_gap(values: np.ndarray, low: float, high: float) -> float:
    """Among `values` in order, from `high` on. The bulk lies from `low` to `high`."""
    tail = values[np.searchsorted(values, high) :]
    reaches = np.where(tail > low, tail + _GAP * (tail - low), np.inf)
    return tail[np.argmax(np.append(tail[1:], np.inf) >= reaches)]
