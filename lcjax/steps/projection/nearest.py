"""The log-concave distribution nearest to a piecewise linear one: the paper's Theorem 10."""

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
        ValueError: If `eps` is not between 0 and 1, or so small that the lattice would not fit in
            memory. The message names the smallest `eps` that does.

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
    results = batch_as_rows(partial(_project_rows, lattice=lattice))(members)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)


def _project_rows(g: PiecewiseLinear, *, lattice: Lattice) -> Projection:
    """Try the paper's window, and then others for the targets that are not yet within eps."""
    (count,) = g.batch_shape
    size = min(lattice.side_by_side(jax.default_backend()), count)
    finite = (jnp.isfinite(leaf).all(range(1, leaf.ndim)) for leaf in jax.tree.leaves(g))
    valid = jnp.stack(list(finite)).all(axis=0)
    standard = dataclasses.replace(g, loc=jnp.zeros_like(g.loc), scale=jnp.ones_like(g.scale))

    def attempt(turn: Array, best: Projection) -> Projection:
        wanted = valid & ~(best[1] <= lattice.eps)
        queue = jnp.argsort(~wanted)

        def serve(group: Array, best: Projection) -> Projection:
            rows = lax.dynamic_slice_in_dim(queue, group * size, size)
            targets = jax.tree.map(lambda leaf: leaf[rows], standard)
            found = _nearest_in_windows(targets, lattice, turn, wanted[rows])
            better = wanted[rows] & (found[1] < jnp.nan_to_num(best[1][rows], nan=jnp.inf))
            rows = jnp.where(better, rows, count)
            return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), best, found)

        return lax.fori_loop(0, -(-wanted.sum() // size), serve, best)

    none = jnp.full_like(g.loc, jnp.nan)
    knots = jnp.full_like(none, jnp.nan, shape=(count, lattice.intervals + 1))
    if g.discrete:
        best = DiscreteLogConcave(none, knots, knots, none, none), none
    else:
        best = LogConcave(none, none, knots, knots, none, none), none
    dist, distance = lax.fori_loop(0, ATTEMPTS, attempt, best) if count else best
    frame = {"loc": g.loc} if g.discrete else {"loc": g.loc, "scale": g.scale}
    return dataclasses.replace(dist, **{k: v + 0 * distance for k, v in frame.items()}), distance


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
    # One span for all, so that they share a loop. Needless intervals change no path.
    firsts, stops = jax.vmap(ErrorTable.useful_span)(tables)
    span = jnp.where(wanted, firsts, lattice.intervals).min(), jnp.where(wanted, stops, 0).max()

    def solve(g: PiecewiseLinear, nodes: Array, table: ErrorTable) -> Projection:
        costs, masses = table.edge_costs, table.masses
        path = shortest_path(costs, masses, lattice.slopes, lattice.levels, span=span)
        dist = _to_distribution(never_empty(path, masses.sum(axis=1)), nodes, lattice, g.discrete)
        return dist, tv_distance(g, dist)

    return jax.vmap(solve)(targets, nodes, tables)


def _place_cuts(lattice: Lattice, window: Window, discrete: bool) -> tuple[Array, Array]:
    """The cells' edges by interval, with no rounding error, and a spread that is not zero."""
    half, spacing = lattice.intervals // 2, lattice.spacing * window.spread
    grain = jnp.spacing(2 * (jnp.abs(window.center) + half * spacing))
    grain = jnp.maximum(grain, 1 if discrete else jnp.finfo(grain.dtype).tiny)
    stride = jnp.maximum(jnp.round(spacing / grain), 1)
    starts = jnp.round(window.center / grain) + stride * jnp.arange(-half, half)
    steps = starts[:, None] + jnp.round(stride * jnp.arange(CELLS + 1) / CELLS)
    return grain * steps, jnp.maximum(window.spread, grain / 2)


def _to_distribution(
    path: Array, nodes: Array, lattice: Lattice, discrete: bool
) -> LogConcave | DiscreteLogConcave:
    """Normalise a path. Only its ends and bends become knots; the other nodes become padding."""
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
    final_step = (path[last] - path[last - 1]) / (nodes[1] - nodes[0])
    offsets, levels = offsets - (index == last), levels - (index == last) * final_step
    return DiscreteLogConcave(zero, offsets, lattice.level_step * levels, *no_tails).normalized()
