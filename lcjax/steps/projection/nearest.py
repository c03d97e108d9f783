"""A log-concave distribution near a piecewise linear one: Theorem 10 of the paper cited below.

Nodes are placed on the target (`nodes.py`). The `Lattice` says which log densities (levels) and
slopes a path may have between them, an `ErrorTable` prices each edge, and the shortest concave path
is the answer. It is sought a few times over, at different prices and units of length.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.compiling.efforts import FULL
from lcjax.distributions import DiscreteLogConcave, LogConcave, PiecewiseLinear, tv_distance
from lcjax.distributions.padding import padded
from lcjax.steps.projection.error_table import ErrorTable, edge_costs, rises_in_levels
from lcjax.steps.projection.lattice import Lattice, check_eps
from lcjax.steps.projection.nodes import Cells, nearest_uniform, place_cells, shortest_half
from lcjax.steps.projection.path_density import to_distribution
from lcjax.steps.projection.shortest_path import shortest_path
from lcjax.steps.short_arrays import batch_as_rows

Projection = tuple[LogConcave | DiscreteLogConcave, Array]

# Each attempt has a price (see `error_table.py`) and a unit: the shortest half, or half the width
# of the nearest uniform law, which still suits a target in which no one part holds half.
_ATTEMPTS = (
    (0.5, "half"),  # L1. This one carries the guarantee.
    # L1 drops a share m that lies beyond a gap sooner than total variation does. For a flat target,
    # a price of (1 - m) / (2 - m) makes them agree, and 0.3 is below that for every m up to 1/2.
    (0.3, "uniform"),
    (0.4, "half"),  # bridges a gap, but not the wider one before an island
    (0.25, "half"),  # beside much junk, a normalised law has mass to spare for wider gaps still
)
# A fit makes only the first so many. The others find nearer laws, but seldom truer ones.
_ATTEMPTS_OF_A_FIT = 2
# The multiples of a law that `_corruption` tries: from half of the data added to half removed.
_MULTIPLES = tuple(np.geomspace(0.5, 2, 33).tolist())


def project(g: PiecewiseLinear, *, eps: float) -> Projection:
    """Find a log-concave distribution that is about as near to `g` as any, in total variation.

    This is the shortest path of Diakonikolas, Kane and Stewart, *Efficient Robust Proper Learning
    of Log-concave Distributions*, on nodes placed by mass. If the nearest log-concave distribution
    is OPT away, the result is within OPT + eps in practice. docs/internals/guarantee.md says what
    is proved.

    A batch is projected in groups that fit a memory budget, also under `vmap`.
    No gradient flows through the result.

    Args:
        g: The target or a batch of them, on the reals or the integers. NaN gives NaN.
        eps: The accuracy, 0.005 or more, and static under `jit`. The work grows as eps^-3.

    Returns:
        The distribution, which has bounded support, and its exact distance from `g`.

    Raises:
        TypeError: If `g` is not a `PiecewiseLinear`.
        ValueError: If `eps` is under 0.005, or not under 1.

    Examples:
        >>> g = PiecewiseLinear.from_histogram([0, 1, 50, 51], [9, 0, 1])
        >>> dist, distance = project(g, eps=0.1)
        >>> round(float(distance), 1)
        0.1
    """
    if not isinstance(g, PiecewiseLinear):
        raise TypeError(
            f"project needs a PiecewiseLinear, not {type(g).__name__}; make one with "
            "fit_piecewise_linear, PiecewiseLinear.from_histogram or dist.to_piecewise_linear"
        )
    return _project_batch(Lattice.within(check_eps(eps)), False, g)


def project_pilot(pilot: PiecewiseLinear, eps: float) -> Projection:
    """`project` for a fit, which seeks the law behind the data rather than the nearest one.

    A law stretched over a large block of junk can be a little nearer to the data than the true one.
    But the data would then have had values removed as well as added, so that counts against it.
    """
    return _project_batch(Lattice.within(eps), True, pilot)


@padded("lattice", "is_fit", effort=FULL)
def _project_batch(lattice: Lattice, is_fit: bool, g: PiecewiseLinear) -> Projection:
    batch, dtype = g.batch_shape, jnp.result_type(g.edges, g.masses, float)
    members = jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]).astype(dtype),
        lax.stop_gradient(g),
    )
    attempts = _ATTEMPTS_OF_A_FIT if is_fit else len(_ATTEMPTS)
    at_once = max(lattice.side_by_side(jax.default_backend()) // attempts, 1)
    one = partial(_project_one, lattice, _ATTEMPTS[:attempts], is_fit)
    # Under `vmap`, this joins the outer batch to the rows, so that the memory budget still holds.
    results = batch_as_rows(partial(_in_groups, one, at_once))(members)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)


def _in_groups(one: Callable[..., Any], at_once: int, g: PiecewiseLinear) -> Projection:
    """`vmap(one)`, on a few targets at a time. A group of NaN, such as padding, is skipped."""
    (count,) = g.batch_shape
    if count <= at_once:
        return jax.vmap(one)(g)
    groups = -(-count // at_once)
    size = -(-count // groups)

    def grouped(leaf: Array) -> Array:
        padding = [(0, size * groups - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(groups, size, *leaf.shape[1:])

    def project_group(g: PiecewiseLinear) -> Projection:
        together = jax.jit(jax.vmap(one))
        shapes = jax.eval_shape(together, g)
        nans = jax.tree.map(lambda x: jnp.full_like(g.loc, jnp.nan, shape=x.shape), shapes)
        return lax.cond(jnp.isnan(g.loc).all(), lambda _: nans, together, g)

    results = lax.map(project_group, jax.tree.map(grouped, g))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], results)


def _project_one(
    lattice: Lattice, attempts: tuple[tuple[float, str], ...], is_fit: bool, g: PiecewiseLinear
) -> Projection:
    """The paper's "Full-Algorithm"."""
    standard = dataclasses.replace(g, loc=jnp.zeros_like(g.loc), scale=jnp.ones_like(g.scale))
    cells = place_cells(standard, lattice)
    half, uniform = shortest_half(standard), nearest_uniform(cells) / 2
    # A piece as narrow as the floats allow has no half.
    units = {"half": jnp.where(half > 0, half, uniform), "uniform": uniform}

    def attempt(price: Array, unit: Array) -> tuple[Projection, Array]:
        table = ErrorTable.build(cells, lattice, unit, g.discrete)
        rises = rises_in_levels(cells.nodes, lattice, unit)
        costs = partial(edge_costs, lattice, price)
        path = shortest_path(costs, table, rises, len(lattice.heights))
        path = path.or_flat_across(jnp.argmax(cells.masses.sum(axis=1)))
        dist = to_distribution(path, cells.nodes, lattice, unit, g.discrete)
        distance = tv_distance(standard, dist)
        return (dist, distance), distance + _corruption(cells, dist) if is_fit else distance

    found, scores = jax.vmap(attempt)(
        jnp.array([price for price, _ in attempts], jnp.float32),
        jnp.stack([units[name] for _, name in attempts]),
    )
    dist, distance = jax.tree.map(lambda leaf: leaf[jnp.nanargmin(scores)], found)
    frame = {"loc": g.loc} if g.discrete else {"loc": g.loc, "scale": g.scale}
    result = dataclasses.replace(dist, **frame), distance
    valid = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(g)]).all()
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), result)


def _corruption(cells: Cells, dist: LogConcave | DiscreteLogConcave) -> Array:
    """The least sum of the share of the target that was added to `dist`, and of `dist` removed.

    If the target and c * dist share a mass s, those are 1 - s and 1 - s / c.
    """
    masses = jnp.diff(dist.cdf(cells.cuts - dist.discrete)).ravel()
    multiples = jnp.array(_MULTIPLES, masses.dtype)
    shared = jnp.minimum(masses[:, None] * multiples, cells.masses.reshape(-1, 1)).sum(axis=0)
    return jnp.min(2 - shared - shared / multiples)
