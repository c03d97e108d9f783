"""A log-concave distribution near a piecewise linear one: Theorem 10 of the paper cited below.

A *window* is a centre and a spread. Equal intervals are laid over it, and their ends are the
*nodes*. Each interval has CELLS cells, over which errors are summed. The `Lattice` says how many
intervals there are, and which log densities (levels) and slopes are allowed. A *path* gives each
node a level, or OUTSIDE past the support, and the shortest concave one is the answer.
"""

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.compiling.efforts import FULL
from lcjax.distributions import DiscreteLogConcave, LogConcave, PiecewiseLinear, tv_distance
from lcjax.distributions.padding import padded
from lcjax.steps.projection.error_table import CELLS, ErrorTable
from lcjax.steps.projection.lattice import Lattice, check_eps
from lcjax.steps.projection.shortest_path import OUTSIDE, never_empty, shortest_path, support_nodes
from lcjax.steps.projection.window import ATTEMPTS, Window, place_window
from lcjax.steps.short_arrays import batch_as_rows

Projection = tuple[LogConcave | DiscreteLogConcave, Array]


def project(g: PiecewiseLinear, *, eps: float) -> Projection:
    """Find a log-concave distribution that is about as near to `g` as any, in total variation.

    This is the algorithm of Diakonikolas, Kane and Stewart, *Efficient Robust Proper Learning of
    Log-concave Distributions*. If the nearest log-concave distribution is OPT away, the result is
    proved to be O(OPT + eps) away. In practice it is nearly always within OPT + eps.

    A batch is projected in groups that fit a memory budget, also under `vmap`.
    No gradient flows through the result.

    Args:
        g: The target or a batch of them, on the reals or the integers. NaN gives NaN.
        eps: The accuracy, static under `jit`. The work grows a little faster than eps^-4.

    Returns:
        The distribution, which has bounded support, and its exact distance from `g`.

    Raises:
        TypeError: If `g` is not a `PiecewiseLinear`.
        ValueError: If `eps` is not between 0 and 1, or so small that the lattice would not fit in
            memory. The message names the smallest `eps` that fits.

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
    return _project_batch(Lattice.within(check_eps(eps)), g)


@padded("lattice", effort=FULL)
def _project_batch(lattice: Lattice, g: PiecewiseLinear) -> Projection:
    batch, dtype = g.batch_shape, jnp.result_type(g.edges, g.masses, float)
    members = jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]).astype(dtype),
        lax.stop_gradient(g),
    )
    # Under `vmap`, this joins the outer batch to the rows, so that the memory budget still holds.
    results = batch_as_rows(partial(_project_rows, lattice=lattice))(members)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)


def _project_rows(g: PiecewiseLinear, *, lattice: Lattice) -> Projection:
    """Try the paper's window, the target's median and IQR, and then others (see `window.py`).

    A target stops once it is within eps, so one that is far from log-concave tries them all.
    """
    (count,) = g.batch_shape
    size = min(lattice.side_by_side(jax.default_backend()), count)
    finite = (jnp.isfinite(leaf).all(range(1, leaf.ndim)) for leaf in jax.tree.leaves(g))
    valid = jnp.stack(list(finite)).all(axis=0)
    standard = dataclasses.replace(g, loc=jnp.zeros_like(g.loc), scale=jnp.ones_like(g.scale))

    def attempt(turn: Array, best: Projection) -> Projection:
        # The unfinished targets are sorted first, and solved `size` at a time.
        wanted = valid & ~(best[1] <= lattice.eps)
        queue = jnp.argsort(~wanted)

        def solve_group(group: Array, best: Projection) -> Projection:
            rows = lax.dynamic_slice_in_dim(queue, group * size, size)
            targets = jax.tree.map(lambda leaf: leaf[rows], standard)
            found = _nearest_in_windows(targets, lattice, turn, wanted[rows])
            better = wanted[rows] & (found[1] < jnp.nan_to_num(best[1][rows], nan=jnp.inf))
            rows = jnp.where(better, rows, count)  # a write out of range is dropped
            return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), best, found)

        return lax.fori_loop(0, -(-wanted.sum() // size), solve_group, best)

    nans = jnp.full_like(g.loc, jnp.nan)
    knots = jnp.full_like(nans, jnp.nan, shape=(count, lattice.intervals + 1))
    if g.discrete:
        best = DiscreteLogConcave(nans, knots, knots, nans, nans), nans
    else:
        best = LogConcave(nans, nans, knots, knots, nans, nans), nans
    dist, distance = lax.fori_loop(0, ATTEMPTS, attempt, best) if count else best
    units = {"loc": g.loc} if g.discrete else {"loc": g.loc, "scale": g.scale}
    # Adding 0 * distance makes them NaN where the distance is.
    return dataclasses.replace(dist, **{k: v + 0 * distance for k, v in units.items()}), distance


def _nearest_in_windows(
    targets: PiecewiseLinear, lattice: Lattice, turn: Array, wanted: Array
) -> Projection:
    """The paper's "Full-Algorithm", for some targets side by side."""

    def lay_out(g: PiecewiseLinear) -> tuple[Array, ErrorTable]:
        window = place_window(g, turn)
        cuts, spread = _place_cuts(lattice, window, g.discrete)
        table = ErrorTable.build(g, lattice, cuts, spread, window.price)
        return jnp.append(cuts[:, 0], cuts[-1, -1]), table

    nodes, tables = jax.vmap(lay_out)(targets)
    # All targets scan the union of their useful intervals, so that one loop serves them under
    # `vmap`. A wider range does not change a target's best path.
    firsts, stops = jax.vmap(ErrorTable.useful_span)(tables)
    span = jnp.where(wanted, firsts, lattice.intervals).min(), jnp.where(wanted, stops, 0).max()

    def solve(g: PiecewiseLinear, nodes: Array, table: ErrorTable) -> Projection:
        costs, masses = table.edge_costs, table.masses
        path = shortest_path(costs, masses, lattice.slopes, lattice.levels, span=span)
        path = never_empty(path, masses.sum(axis=1))  # the mass of each interval
        dist = _to_distribution(path, nodes, lattice, g.discrete)
        return dist, tv_distance(g, dist)

    return jax.vmap(solve)(targets, nodes, tables)


def _place_cuts(lattice: Lattice, window: Window, discrete: bool) -> tuple[Array, Array]:
    """The cells' edges, of shape (intervals, CELLS + 1); and the window's spread, kept above 0.

    Each edge is a multiple of `ulp`, the spacing of floats beyond the farthest edge, or on the
    integers at least 1. So all intervals have exactly the same width: `stride` such units.
    """
    half, width = lattice.intervals // 2, lattice.spacing * window.spread
    ulp = jnp.spacing(2 * (jnp.abs(window.center) + half * width))
    ulp = jnp.maximum(ulp, 1 if discrete else jnp.finfo(ulp.dtype).tiny)
    stride = jnp.maximum(jnp.round(width / ulp), 1)
    starts = jnp.round(window.center / ulp) + stride * jnp.arange(-half, half)
    steps = starts[:, None] + jnp.round(stride * jnp.arange(CELLS + 1) / CELLS)
    return ulp * steps, jnp.maximum(window.spread, ulp / 2)


def _to_distribution(
    path: Array, nodes: Array, lattice: Lattice, discrete: bool
) -> LogConcave | DiscreteLogConcave:
    """Normalise a path. A node with no bend repeats the knot before it, so shapes stay fixed."""
    index = support_nodes(path != OUTSIDE)
    last = index[-1]
    straight = jnp.pad(jnp.diff(path[index], 2) == 0, 1) & (index > index[0]) & (index < last)
    index = lax.cummax(jnp.where(straight, 0, index))
    offsets, levels = nodes[index], path[index].astype(nodes.dtype)
    zero = jnp.zeros_like(nodes[0])
    no_tails = (zero + jnp.inf, zero + jnp.inf)
    if not discrete:
        dist = LogConcave(zero, zero + 1, offsets, lattice.level_step * levels, *no_tails)
        return dist.normalized()
    # Intervals are half-open, so the support ends one integer before the path's last node.
    last_slope = (path[last] - path[last - 1]) / (nodes[1] - nodes[0])
    offsets, levels = offsets - (index == last), levels - (index == last) * last_slope
    return DiscreteLogConcave(zero, offsets, lattice.level_step * levels, *no_tails).normalized()
