"""A dataset's centre and scale, from the shortest interval that holds half of it."""

from lcjax.steps.summary.tables import Table, namespace, take

# The shortest half and the rounding grid are read off this many quantiles.
QUANTILES = 64
# The shortest interval that holds this many of them, or 70% of the data, is measured too.
WIDER_QUANTILES = 45
# For clean data, the shortest half is about WIDER_TO_HALF * that interval.
WIDER_TO_HALF = 0.62
# It can raise the scale by this factor at most, since outliers may be part of it.
MOST_WIDENING = 1.6


def shortest_half(quantiles: Table) -> tuple[Table, Table]:
    """For each row of `QUANTILES` quantiles, the median and the length of its shortest half."""
    lengths = quantiles[:, QUANTILES // 2 :] - quantiles[:, : QUANTILES // 2]
    # On a grid many halves are equally short; rounding error must not choose among them.
    shortest = lengths <= 1.001 * lengths.min(axis=1, keepdims=True)
    first = shortest.argmax(axis=1, keepdims=True)
    return take(quantiles, first + QUANTILES // 4), take(lengths, first)


def widened_half(quantiles: Table, half: Table) -> Table:
    """A spike shortens the half, so a larger share of the data counts too, within limits."""
    wider = (quantiles[:, WIDER_QUANTILES:] - quantiles[:, :-WIDER_QUANTILES]).min(1, keepdims=True)
    return namespace(half).clip(WIDER_TO_HALF * wider, half, MOST_WIDENING * half)
