"""Step 1 for pooling: a group as a few values with counts, and a group with values added."""

from typing import NamedTuple

import jax
import numpy as np

from lcjax.results.status import Status
from lcjax.steps.summary.blocks import data_faults, first_fault
from lcjax.steps.summary.rows import SortedRows, sort_rows
from lcjax.steps.summary.tables import Table, count_up_to, namespace, take

# A group with more values than this is described by as many of its quantiles.
POINTS = 32
# A group gets this many pseudo-observations: the table's atom, and quantiles.
PSEUDO_VALUES = 128
# A pseudo-observation within this many rounding errors of one of the group's own is that value.
SAME_ULPS = 8


class Sketch(NamedTuple):
    values: Table  # (POINTS,), in order
    counts: Table  # all 0 if the group cannot be fitted
    bounds: Table  # (2,)


def sketch(values: Table, weights: Table | None, bounds: Table, *, discrete: bool) -> Sketch:
    xp, dtype = namespace(values), jax.dtypes.canonicalize_dtype(float)
    far = float(np.finfo(dtype).max) ** 0.5
    with np.errstate(all="ignore"):
        rows = sort_rows(values, weights, bounds)
        usable = first_fault(data_faults(values, weights, rows, discrete)) == Status.OK
        # Each point stands for one value at least. The rest go mostly to the inner ones.
        places = np.arange(POINTS + 1).astype(values.dtype)
        crowded = (np.sin(np.pi / 2 * places / POINTS) ** 2).astype(values.dtype)
        ranks = xp.minimum(places, rows.total) + xp.maximum(rows.total - POINTS, 0) * crowded
        points = xp.clip(rows.at_rank((ranks[:, 1:] + ranks[:, :-1]) / 2), -far, far)
        fields = xp.where(usable, points, 0), xp.where(usable, xp.diff(ranks, axis=1), 0), bounds
        return Sketch(*(field.astype(dtype) for field in fields))


def augmented(
    values: Table,
    weights: Table | None,
    bounds: Table,
    added: Table,
    added_weights: Table,
    kept: Table,
) -> tuple[Table, Table]:
    """The values within the range `kept`, and those `added`, which have these `added_weights`."""
    xp = namespace(values)
    with np.errstate(all="ignore"):
        rows = sort_rows(values, weights, bounds)
        own = xp.ones_like(values) if rows.weights is None else rows.weights
        is_junk = (rows.values < kept[:, :1]) | (rows.values > kept[:, -1:])
        own = xp.where(is_junk | ~xp.isfinite(rows.values), 0, own)
        added_weights = xp.nan_to_num(added_weights)
        both = xp.concatenate([own, added_weights], axis=1)
        # Kish's effective size, taking a weight of 3 for three copies.
        squares = (
            own.sum(axis=1, keepdims=True)
            + added_weights.sum(axis=1, keepdims=True) ** 2 / PSEUDO_VALUES
        )
        both *= xp.fmax(both.sum(axis=1, keepdims=True) / squares, 1)
        return xp.concatenate([rows.values, _like_own(rows, added)], axis=1), both


def _like_own(rows: SortedRows, added: Table) -> Table:
    """The model works in JAX's precision, where an atom at 0.1 is not the 0.1 of the data."""
    error = SAME_ULPS * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps) * abs(added)
    own = take(
        rows.values,
        count_up_to(rows.values, added - error, "left").clip(0, rows.values.shape[1] - 1),
    )
    return namespace(added).where(abs(own - added) <= error, own, added)
