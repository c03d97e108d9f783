"""The log-concave distribution nearest to a piecewise linear one: the paper's Theorem 10."""

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions import DiscreteLogConcave, LogConcave, PiecewiseLinear, tv_distance
from lcjax.distributions.compiled import compiled
from lcjax.steps.projection.error_table import ErrorTable
from lcjax.steps.projection.lattice import Lattice, check_eps
from lcjax.steps.projection.shortest_path import OUTSIDE, never_empty, shortest_path, support_nodes
from lcjax.steps.projection.window import Window, quartile_window, searched_windows

Projection = tuple[LogConcave | DiscreteLogConcave, Array]


def project(g: PiecewiseLinear, *, eps: float) -> Projection:
    """Find a log-concave distribution that is about as near to `g` as any, in total variation.

    This is the algorithm of Diakonikolas, Kane and Stewart, *Efficient Robust Proper Learning of
    Log-concave Distributions*. If the nearest log-concave distribution is OPT away, the result is
    proved to be O(OPT + eps) away. In practice it is nearly always within OPT + eps.

    A batch is projected one member at a time, also under `vmap`, so memory does not grow with it.
    No gradient flows through the result.

    Args:
        g: The target or a batch of them, on the reals or the integers. NaN gives NaN.
        eps: The accuracy, static under `jit`. The work grows a little faster than eps^-4.

    Returns:
        The distribution, which has bounded support, and its exact distance from `g`.

    Raises:
        ValueError: If `eps` is not between 0 and 1, or so small that the lattice would not fit in
            memory. The message names the smallest `eps` that does.

    Example:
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
    return _project_batch(g, Lattice.within(check_eps(eps)))


@compiled(1)
def _project_batch(g: PiecewiseLinear, lattice: Lattice) -> Projection:
    batch, dtype = g.batch_shape, jnp.result_type(g.edges, g.masses, float)
    members = jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]).astype(dtype),
        lax.stop_gradient(g),
    )
    # Side by side, members would multiply the memory and each run the others' longest loops.
    one_by_one = jax.custom_batching.sequential_vmap(partial(_project_one, lattice=lattice))
    results = lax.map(one_by_one, members)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)


def _project_one(g: PiecewiseLinear, *, lattice: Lattice) -> Projection:
    """Try the paper's window and then, until one comes within eps, the searched ones."""
    valid = jnp.all(jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(g)]))
    standard = dataclasses.replace(g, loc=jnp.zeros_like(g.loc), scale=jnp.ones_like(g.scale))
    windows = jax.tree.map(jnp.append, quartile_window(standard), searched_windows(standard))

    def attempt(wanted: Array, window: Window) -> tuple[Array, Projection]:
        dist = _nearest_in_window(standard, lattice, window, wanted)
        distance = jnp.where(wanted, tv_distance(standard, dist), jnp.nan)
        return wanted & ~(distance <= lattice.eps), (dist, distance)

    _, (dists, distances) = lax.scan(attempt, valid, windows)
    best = jnp.argmin(jnp.nan_to_num(distances, nan=jnp.inf))
    frame = {"loc": g.loc} if g.discrete else {"loc": g.loc, "scale": g.scale}
    result = dataclasses.replace(dists[best], **frame), distances[best]
    return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(result[1]), jnp.nan, leaf), result)


def _nearest_in_window(
    g: PiecewiseLinear, lattice: Lattice, window: Window, wanted: Array
) -> LogConcave | DiscreteLogConcave:
    """The paper's "Full-Algorithm". If the result is not `wanted`, no layer is computed."""
    nodes, spread = _place_nodes(lattice, window, g.discrete)
    table = ErrorTable.build(g, lattice, nodes, spread, window.price)
    first, stop = table.useful_span()
    path = shortest_path(
        table.edge_costs,
        table.owned,
        lattice.slopes,
        lattice.levels,
        span=(first, jnp.where(wanted, stop, first)),
    )
    return _to_distribution(never_empty(path, table.masses), nodes, lattice, g.discrete)


def _place_nodes(lattice: Lattice, window: Window, discrete: bool) -> tuple[Array, Array]:
    """Nodes that are evenly spaced with no rounding error, and a spread that is not zero."""
    half, spacing = lattice.intervals // 2, lattice.spacing * window.spread
    grain = jnp.spacing(2 * (jnp.abs(window.center) + half * spacing))
    grain = jnp.maximum(grain, 1 if discrete else jnp.finfo(grain.dtype).tiny)
    steps = jnp.maximum(jnp.round(spacing / grain), 1) * jnp.arange(-half, half + 1)
    return grain * (jnp.round(window.center / grain) + steps), jnp.maximum(window.spread, grain / 2)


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
