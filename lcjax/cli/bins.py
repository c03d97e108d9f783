"""Histograms as tables hold them: labels such as 10-19, and cumulative buckets."""

import numpy as np

from lcjax.cli.messages import InputError, counted, quoted, say

# Labels are written to a whole number or a few decimals, as in 10-19 and 10-19.99.
_STEPS = (1, 0.1, 0.01, 0.001)
# In steps, the most that the binary form of a decimal end is off by.
_STEP_TOLERANCE = 1e-4
# Rates of cumulative counts fall by this share through rounding alone.
_COUNT_TOLERANCE = 1e-9
# Fewer counts than this often rise by chance.
_FEWEST_RISING = 4
# A count that falls among this many rows settles most tables, and spares a sort of them all.
_FIRST_ROWS = 1000


def close_gaps(low: np.ndarray, high: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Widen labels such as 10-19 and 20-29 until they meet, and say how ranges were read."""
    closed = np.isfinite(low) & np.isfinite(high)
    ranges = closed & (low < high)
    if not ranges.any():
        return low, high
    first = int(ranges.argmax())
    start, stop = low[first], high[first]
    told = f"labels in column {quoted(name)} are intervals: {start:.12g}-{stop:.12g} is read as"
    step = _gap(low, high)
    if not step:
        say("note", f"{told} {start:.12g} to {stop:.12g}, with its ends as written")
        return low, high
    half = step / 2
    why = "whole numbers stand" if step == 1 else "its ends stand"
    say(
        "note",
        f"{told} {start - half:.12g} to {stop + half:.12g}, since {why} for all that rounds to "
        f"them; if values were rounded down, as ages are, add {half:g} to the mean and quantiles",
    )
    # An open label starts where its neighbour stops: beside 55-64, 65+ is the same as >64.
    follows = np.isinf(high) & np.isin(low, high[closed])
    precedes = np.isinf(low) & np.isin(high, low[closed])
    return low + np.where(follows, half, -half), high + np.where(precedes, -half, half)


def _gap(low: np.ndarray, high: np.ndarray) -> float:
    """The unit of the ends' last digit, if ranges lie that far apart more often than they meet."""
    # An open label is no evidence of meeting: <25 comes before both 25-29 and 25-30.
    ranges = np.isfinite(low) & np.isfinite(high) & (low < high)
    lows, highs, starts, stops = (
        np.unique(ends[np.isfinite(ends)]) for ends in (low, high, low[ranges], high[ranges])
    )
    ends = np.concatenate([lows, highs])
    for step in _STEPS:
        if np.allclose(ends / step, np.rint(ends / step), rtol=0, atol=_STEP_TOLERANCE):
            apart = np.isin(np.rint(stops / step) + 1, np.rint(lows / step)).sum()
            apart += np.isin(np.rint(starts / step) - 1, np.rint(highs / step)).sum()
            return step * bool(apart > 2 * np.isin(stops, starts).sum())
    return 0


def from_cumulative(
    bounds: np.ndarray, totals: np.ndarray, groups: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each bucket's low end and its own count, from the counts up to each bound."""
    order = np.lexsort((bounds, groups))
    bounds, totals, groups, rows = (column[order] for column in (bounds, totals, groups, rows))
    first = np.append(True, groups[1:] != groups[:-1])
    low, below = np.where(first, -np.inf, np.roll(bounds, 1)), np.roll(totals, 1) * ~first
    if (twice := np.flatnonzero(~first & (low == bounds))).size:
        at = twice[0]
        raise InputError(
            f"rows {rows[at - 1]} and {rows[at]} both count up to {bounds[at]:g} in one group; "
            "pass --by for each column that tells the histograms apart"
        )
    if (falls := np.flatnonzero(totals < below * (1 - _COUNT_TOLERANCE))).size:
        at = falls[0]
        raise InputError(
            f"the count falls from {below[at]:.12g} in row {rows[at - 1]} to {totals[at]:.12g} in "
            f"row {rows[at]}, so it is not cumulative; for counts of each bin, pass --low in "
            "place of --cumulative"
        )
    if count := int(np.sum(np.roll(first, -1) & (bounds < np.inf))):
        say(
            "warning",
            f"there is no +Inf bucket in {counted(count, 'group')}, so nothing is taken to lie "
            "above the last bound",
        )
    counts = np.where(totals > below * (1 + _COUNT_TOLERANCE), totals - below, 0)
    back = np.argsort(order)
    return low[back], counts[back]


def note_rising(places: np.ndarray, counts: np.ndarray, groups: np.ndarray, name: str) -> None:
    """Point to --cumulative if, from each bin to the next, no group's count falls."""
    known = ~np.isnan(places)
    for end in _FIRST_ROWS, None:
        columns = np.stack([counts[:end], places[:end], groups[:end]])[:, known[:end]]
        columns = columns[:, np.lexsort(columns)]
        in_one_group = columns[2, 1:] == columns[2, :-1]
        before, after = columns[:2, :-1][:, in_one_group], columns[:2, 1:][:, in_one_group]
        if (after[0] < before[0]).any() or (after[1] == before[1]).any():
            return
    if np.sum(after[0] > before[0]) + 1 >= _FEWEST_RISING:
        say(
            "note",
            f"the counts in column {quoted(name)} only rise; if each includes those before it, "
            "pass --cumulative, with the upper bounds as --high",
        )
