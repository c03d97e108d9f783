"""Detect that values were rounded to a grid, whatever its step and origin."""

from typing import NamedTuple

import numpy as np

from lcjax.distributions.arrays import DOUBLE_ERROR
from lcjax.steps.sizes import MAX_COMPONENTS
from lcjax.steps.summary.grid import AGREEMENT, grid_step, mean_among, shortest_gap
from lcjax.steps.summary.tables import Table, namespace, surely_none

# The grid is judged within this many shortest halves of the centre.
NEAR_HALVES = 3
# Values closer than this share of the spread are ties, such as 37.2 - 37.1 and 36.6 - 36.5.
TIE_SHARE = 0.01
# The shortest half may be one value if its length is under SINGLE_ERROR * |centre|, which is four
# rounding errors of float32.
SINGLE_ERROR = 2.0**-21
# Or under OPERAND_ERROR * range: the error of float64 in a difference of far larger numbers.
OPERAND_ERROR = 1e-9
# With this many values to a quantile, any grid that the quantiles show has repeats.
MUST_REPEAT = 4
# On an uneven grid, one gap is at most this many times the next.
GAP_GROWTH = 4
# Two values alone are a grid if the rarer has this share. Otherwise it may be a typo or a sentinel.
RARER_SHARE = 1 / 3


class Probes(NamedTuple):
    """Sorted values at fixed ranks, and which of them occur twice."""

    values: Table
    repeated: Table


class Grid(NamedTuple):
    step: Table  # 0 if there is none, or it is uneven
    origin: Table  # a central value, on the grid
    half: Table  # the length of the shortest half, or where that is one value, what stands in
    tie: Table  # values this close are equal


def detect_grid(
    quantiles: Probes, with_tails: Probes, centre: Table, half: Table, n: Table, modes: bool
) -> Grid:
    """`quantiles` are equally spaced in mass; `with_tails` adds a few ranks further out.

    `centre` and `half` are the middle and the length of the shortest half of `n` values. With
    `modes`, a few tight clusters are not taken for the points of a grid.
    """
    xp = namespace(centre)
    values, repeated = quantiles
    distance = xp.abs(values - centre)
    # The errors of float32 leave so few values that they repeat. A tight cluster's values do not.
    are_few = (mean_among(repeated, distance <= half) > 0.5) | (n < values.shape[1])
    error = _rounding_error(values, are_few * centre)
    # One value may hold half the data. Then the next one gives the scale of a tie.
    nearest = _least(distance, distance > error)
    dominant = (half <= error) & ((half == 0) | xp.isfinite(nearest))
    tie = TIE_SHARE * xp.where(dominant, xp.where(xp.isinf(nearest), 0, nearest), half)
    if modes:
        tie = _within_modes(values, tie)
    tie = xp.maximum(tie, DOUBLE_ERROR * xp.abs(centre))
    lumps = xp.sort(xp.where(with_tails.repeated, with_tails.values, xp.inf), axis=1)
    other_lumps = (xp.isfinite(gaps := xp.diff(lumps, axis=1)) & (gaps > tie)).sum(1, keepdims=True)
    balanced = (distance > tie).sum(axis=1, keepdims=True) >= int(RARER_SHARE * values.shape[1])

    def regular_step(values: Table) -> Table:
        gaps = xp.diff(values, axis=1)
        gaps = xp.where(gaps > tie, gaps, xp.inf)
        step = shortest_gap(gaps)
        # Far sentinels say nothing about the grid, unless one value holds half the data: then any
        # other value would seem to be one step from it, so the step must recur.
        near = (xp.abs(values - centre) <= NEAR_HALVES * (half + step)) | dominant
        short = (gaps <= NEAR_HALVES * step).sum(axis=1, keepdims=True)
        recurs = ~dominant | balanced | ((short >= 2) & (short + other_lumps >= 3))
        return xp.where(recurs, grid_step(gaps, near[:, 1:] & near[:, :-1]), 0)

    # The quantiles of long uniform data are evenly spaced too, but its values do not repeat.
    has_ties = (repeated[:, 1:] | (xp.diff(values, axis=1) <= tie)).any(axis=1, keepdims=True)
    may_show, step = has_ties | (n < MUST_REPEAT * values.shape[1]), xp.zeros_like(half)
    if not surely_none(may_show):
        # Repeats are ignored, and with one shape XLA compiles this call and the next only once.
        spare = (0, 0), (0, lumps.shape[1] - values.shape[1])
        step = regular_step(values if xp is np else xp.pad(values, spare, "edge"))
        step = xp.where(may_show, step, 0)
    # Junk between the grid points hides the step, but junk does not repeat.
    repeat_step = xp.zeros_like(step) if surely_none(with_tails.repeated) else regular_step(lumps)
    repeats = mean_among(repeated, distance <= xp.maximum(half, 1.5 * repeat_step))
    by_repeats = (repeat_step > 0) & (repeats >= AGREEMENT)
    step = xp.where(by_repeats, repeat_step, step)

    candidates = xp.where(repeated | ~by_repeats, distance, xp.inf)
    # Two values often lie equally near the centre; rounding error must not choose between them.
    central = candidates <= candidates.min(axis=1, keepdims=True) + 1e-3 * (half + step)
    uneven = 0 if surely_none(dominant) else _uneven_spacing(lumps - centre, tie)
    uneven = xp.where(dominant, xp.maximum(uneven - step, 0), 0)
    on_grid = dominant & (step + uneven > 0)
    half = xp.where(on_grid | (half <= DOUBLE_ERROR * xp.abs(centre)), uneven, half)
    return Grid(step, _least(values, central), half, xp.minimum(tie, TIE_SHARE * (half + step)))


def _within_modes(values: Table, tie: Table) -> Table:
    """If the values fall into a few clusters no wider than a `tie`, the tie within those."""
    xp = namespace(values)
    gaps = xp.diff(values, axis=1)
    within = (gaps > _rounding_error(values, values[:, 1:])) & (gaps <= tie)
    are_few = (gaps > tie).sum(axis=1, keepdims=True) < MAX_COMPONENTS
    widest = xp.where(within & are_few, gaps, 0).max(axis=1, keepdims=True)
    return xp.where(widest > 0, TIE_SHARE * widest, tie)


def _rounding_error(values: Table, size: Table) -> Table:
    """How far equal values of this `size` may differ among these `values`. Integers are exact."""
    xp = namespace(values)
    error = xp.maximum(
        SINGLE_ERROR * xp.abs(size), OPERAND_ERROR * (values[:, -1:] - values[:, :1])
    )
    are_whole = (values == xp.round(values)).all(axis=1, keepdims=True)
    return xp.where(are_whole, DOUBLE_ERROR * xp.abs(size), error)


def _uneven_spacing(lumps: Table, tie: Table) -> Table:
    """The distance from 0 to the next lump, if a third follows at a like distance; otherwise 0."""
    xp = namespace(lumps)
    others = xp.abs(lumps) > tie
    first = _least(xp.abs(lumps), others)
    neighbour = _least(lumps, xp.abs(lumps) == first)
    apart = xp.minimum(xp.abs(lumps), xp.abs(lumps - neighbour))
    second = _least(apart, apart > tie)
    growth = GAP_GROWTH * (1 + TIE_SHARE)
    alike = xp.isfinite(second) & (second <= growth * first) & (first <= growth * second)
    return xp.where(alike, first, 0)


def _least(values: Table, among: Table) -> Table:
    return namespace(values).where(among, values, np.inf).min(axis=1, keepdims=True)
