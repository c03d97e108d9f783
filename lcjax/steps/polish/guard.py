"""Keep a polished fit only if it stays about as near the pilot as the shortest path was."""

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.steps.polish.curve import Curve, integrate, path_curve
from lcjax.steps.polish.rounds import screen_and_refit
from lcjax.steps.polish.shapes import average_shapes
from lcjax.steps.projection.basin import Basin
from lcjax.steps.summary import Blocks

# The polished fit may be this many times as far from the pilot as the path, plus the second figure
# times n^(-2/5), the pilot's own sampling error.
DISTANCE_FACTOR, SAMPLING_ERROR = 1.5, 1.5
# Outliers are the minority, give or take the error in counting them.
LEAST_KEPT = 0.45
# A cell may straddle integers, so a mass function is averaged over this many points in it.
POINTS_PER_CELL = 8


def polish(blocks: Blocks, basin: Basin, discrete: bool) -> tuple[Curve, Blocks]:
    """The polished fit and the data it kept; or the path, if polishing strayed or failed."""
    n = blocks.counts.sum()
    path = path_curve(basin, n)
    fit, dispersion = screen_and_refit(blocks, basin, LEAST_KEPT, discrete)
    curve = average_shapes(fit.data, fit.solution, dispersion, discrete)
    path_total = integrate(path.knots, path.heights).sum()
    path_distance = _distance(basin, path, path_total, path.knots[jnp.array([0, -1])], None)
    step = blocks.step if discrete else None
    distance = _distance(basin, curve, fit.data.counts.sum(), fit.kept.ends, step)
    near = distance <= DISTANCE_FACTOR * path_distance + SAMPLING_ERROR * n**-0.4
    fallback = (path, blocks.between(path.knots[0], path.knots[-1]))
    return jax.tree.map(lambda a, b: jnp.where(near, a, b), (curve, fit.kept), fallback)


def _distance(basin: Basin, curve: Curve, total: Array, ends: Array, step: Array | None) -> Array:
    """The total variation distance over the path's cells, the rest of the line being one more.

    With a `step`, the curve is a mass function on its multiples.
    """
    edges = jnp.clip(basin.cell_edges, *ends)
    points = 1 if step is None else POINTS_PER_CELL
    x = edges[:-1] + jnp.diff(edges) * (jnp.arange(points)[:, None] + 0.5) / points
    x = x if step is None else jnp.round(x / step) * step
    masses = jnp.diff(edges) * jnp.exp(curve.along(x.ravel())).reshape(x.shape).mean(axis=0) / total
    differences = masses - basin.cell_masses
    return (jnp.abs(differences).sum() + jnp.abs(differences.sum())) / 2
