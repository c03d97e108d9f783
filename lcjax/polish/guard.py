"""Keep a polished fit only if it stays about as near the pilot as the shortest path was."""

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.polish.curve import Curve, integrate, path_curve
from lcjax.polish.rounds import screen_and_refit
from lcjax.polish.shapes import average_shapes
from lcjax.projection.basin import Basin
from lcjax.summary import Blocks

# The polished fit may be this many times as far from the pilot as the path, plus the second figure
# times n^(-2/5), the pilot's own sampling error.
DISTANCE_FACTOR, SAMPLING_ERROR = 1.5, 1.5
# Outliers are the minority, give or take the error in counting them.
LEAST_KEPT = 0.45


def polish(blocks: Blocks, basin: Basin, discrete: bool) -> tuple[Curve, Blocks]:
    """The polished fit and the data it kept; or the path, if polishing strayed or failed."""
    n = blocks.count.sum()
    path = path_curve(basin, n)
    fit, dispersion = screen_and_refit(blocks, path, LEAST_KEPT, discrete)
    curve = average_shapes(fit.data, fit.solution, dispersion, discrete)
    allowed = DISTANCE_FACTOR * _distance(basin, path) + SAMPLING_ERROR * n**-0.4
    near = _distance(basin, curve) <= allowed
    fallback = (path, blocks.between(path.knots[0], path.knots[-1]))
    return jax.tree.map(lambda a, b: jnp.where(near, a, b), (curve, fit.kept), fallback)


def _distance(basin: Basin, curve: Curve) -> Array:
    """The total variation distance over the path's cells, the rest of the line being one more."""
    edges = jnp.clip(basin.cell_edges, curve.knots[0], curve.knots[-1])
    masses = integrate(edges, curve.along(edges)) / integrate(curve.knots, curve.heights).sum()
    differences = masses - basin.cell_masses
    return (jnp.abs(differences).sum() + jnp.abs(differences.sum())) / 2
