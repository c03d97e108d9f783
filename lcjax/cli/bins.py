"""Histograms as tables hold them: labels such as 10-19, and cumulative buckets."""

import re

import numpy as np

from lcjax.tables.messages import InputError, counted, quoted, say
from lcjax.tables.spelling import words_of

# Labels are written to a whole number or a few decimals, as in 10-19 and 10-19.99.
_STEPS = (1, 0.1, 0.01, 0.001)
# In steps, the most that the binary form of a decimal end is off by.
_STEP_TOLERANCE = 1e-4
# Rates of cumulative counts fall by this share through rounding alone.
_COUNT_TOLERANCE = 1e-9
# Buckets are not all read at one instant, so a count may slip by this share of the highest.
_SLIP_SHARE = 0.01
# Fewer counts than this often rise by chance.
_FEWEST_RISING = 4
# A count that falls among this many rows settles most tables, and spares a sort of them all.
_FIRST_ROWS = 1000
# In the name of a column of ages, which are counted in completed years.
_AGE = r"\bage(s|d|group|grp|gp|band|cat|range)?\b"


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
    is_age = step == 1 and re.search(_AGE, words_of(name))
    down, up = (0, step) if is_age else (step / 2, step / 2)
    why = "ages are rounded down" if is_age else "each end stands for all that rounds to it"
    say(
        "note",
        f"{told} {start - down:.12g} to {stop + up:.12g}, since {why}; if not, write ranges that "
        "meet, such as 10-20 and 20-30",
    )
    # An open label starts where its neighbour stops: beside 55-64, 65+ is the same as >64.
    follows = np.isinf(high) & np.isin(low, high[closed])
    precedes = np.isinf(low) & np.isin(high, low[closed])
    return low + np.where(follows, up, -down), high + np.where(precedes, -down, up)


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
    """Each bucket's low end and its own count, from the counts up to each bound.

    Prometheus's own readings are followed: a lowest bucket up to 0 holds zeros, a bound that is
    listed twice has the sum of its counts, and a count that slips is raised to the one before.
    """
    order = np.lexsort((bounds, groups))
    bounds, totals, groups, rows = (column[order] for column in (bounds, totals, groups, rows))
    first = np.append(True, groups[1:] != groups[:-1])
    low = np.where(first, -np.inf, np.roll(bounds, 1))
    again = ~first & (low == bounds)
    totals = _without_slips(_merged(bounds, totals, first, again, rows), first, rows)
    below = np.roll(totals, 1) * ~first
    if (zeros := first & (bounds == 0)).any():
        say("note", "the lowest bucket, up to 0, is taken to hold values of exactly 0")
        low[zeros] = 0
    if count := int(np.sum(np.roll(first, -1) & (bounds < np.inf))):
        say(
            "warning",
            f"there is no +Inf bucket in {counted(count, 'group')}, so nothing is taken to lie "
            "above the last bound",
        )
    counts = np.where(totals > below * (1 + _COUNT_TOLERANCE), totals - below, 0)
    back = np.argsort(order)
    return low[back], counts[back]


def _merged(
    bounds: np.ndarray, totals: np.ndarray, first: np.ndarray, again: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Rows with one bound, such as 1 and 1.0, each get the sum of their counts."""
    if not again.any():
        return totals
    # If a group's last bucket repeats too, these are several histograms, not two spellings.
    is_last = np.roll(first, -1)
    at = int((again & is_last).argmax() if (again & is_last).any() else again.argmax())
    told = f"rows {rows[at - 1]} and {rows[at]} both count up to {bounds[at]:g} in one group"
    if is_last[at]:
        raise InputError(f"{told}; pass --by for each column that tells the histograms apart")
    say("note", f"{told}, so their counts are added")
    bucket = np.cumsum(~again) - 1
    return np.bincount(bucket, totals)[bucket]


def _without_slips(totals: np.ndarray, first: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The running maximum within each group."""
    parts = np.split(totals, np.flatnonzero(first)[1:])
    raised = np.concatenate([np.maximum.accumulate(part) for part in parts])
    highest = np.concatenate([np.full(len(part), part.max()) for part in parts])
    slips, falls = totals < raised * (1 - _COUNT_TOLERANCE), raised - totals > _SLIP_SHARE * highest
    if slips.any():
        at = int((falls if falls.any() else slips).argmax())
        peak = int(np.flatnonzero(totals[:at] == raised[at])[-1])
        told = f"the count falls from {raised[at]:.12g} in row {rows[peak]} "
        told += f"to {totals[at]:.12g} in row {rows[at]}"
        if falls.any():
            raise InputError(
                f"{told}, so it is not cumulative; for counts of each bin, pass --low in place of "
                "--cumulative"
            )
        say("note", f"{told}; {counted(int(slips.sum()), 'such count')} raised to the one before")
    return raised


def check_rising(
    places: np.ndarray, counts: np.ndarray, groups: np.ndarray, name: str, bounds: str
) -> None:
    """Point to --cumulative if, from each bin to the next, no group's count falls.

    `name` and `bounds` are the columns of the counts and of their places.
    """
    known = ~np.isnan(places)
    for end in _FIRST_ROWS, None:
        columns = np.stack([counts[:end], places[:end], groups[:end]])[:, known[:end]]
        columns = columns[:, np.lexsort(columns)]
        in_one_group = columns[2, 1:] == columns[2, :-1]
        before, after = columns[:2, :-1][:, in_one_group], columns[:2, 1:][:, in_one_group]
        if (after[0] < before[0]).any() or (after[1] == before[1]).any():
            return
    if np.sum(after[0] > before[0]) + 1 >= _FEWEST_RISING:
        told = (
            f"the counts in column {quoted(name)} only rise; if each includes those before it, "
            "pass --cumulative, with the upper bounds as --high"
        )
        # A histogram may rise too, but not under the name that Prometheus gives its bounds.
        if bounds == "le" or re.search(r"\bcum(ul\w*|sum|freq|count)?\b", words_of(name)):
            raise InputError(f"{told}; if not, give the columns names that do not suggest so")
        say("note", told)
