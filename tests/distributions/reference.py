"""Test distributions, and their densities written out naively in float64 NumPy."""

import functools

import jax
import numpy as np

from lcjax import DiscreteLogConcave, LogConcave, LogConcaveMixture, PiecewiseLinear

# Compiling takes far longer than running these small checks, so skip the optimiser.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})

INF = np.inf
# Knots, log heights and tail rates. One length throughout, so that each method compiles once.
SHAPES = {
    "bell": ([-6, -2, 1, 3, 9], [-4, -0.5, 0, -0.4, -5], 1.5, 1.0),
    "uniform": ([0, 0, 3, 7, 7], [0, 0, 0, 0, 0], INF, INF),
    "padded": ([-3, 0, 0, 0, 4], [-2, 0, 0, 0, -1], INF, 0.25),
    "rising": ([0, 2, 5, 6, 6], [-9, -4, -1, -0.5, -0.5], 3.0, INF),
    "laplace": ([2, 2, 2, 2, 2], [0, 0, 0, 0, 0], 0.5, 2.0),
    "nearly_flat": ([-5, -1, 0, 2, 8], [-1e-5, -1e-7, 0, -1e-7, -1e-4], INF, INF),
    "steep": ([-1, 0, 1, 2, 3], [-60, 0, -3, -30, -90], INF, INF),
    "far_bounds": ([-1e6, -1, 0, 2, 1e6], [-1e6, -0.5, 0, -1, -2e6], INF, INF),
}
LINES = {
    "gap": ([-4, -1, 2, 5, 5, 9], [0.2, 0, 0.5, 0, 0.3], [1, 0, -0.3, 0, -1]),
    "wide": ([-30, -30, 0, 1, 41, 41], [0, 0.3, 0.1, 0.6, 0], [0, 1, 0, -0.8, 0]),
    "level": ([0, 1, 3, 6, 8, 30], [0.1, 0.3, 0.2, 0.3, 0.1], [0, 0.01, -0.09, 0.2, 0]),
}
KINDS = [
    (family, discrete) for family in ("concave", "linear", "mixture") for discrete in (False, True)
]


def build(family, discrete):
    """A batch with float64 NumPy leaves, not normalised."""
    table = LINES if family == "linear" else SHAPES
    fields = [np.array(column, float) for column in zip(*table.values(), strict=True)]
    loc = np.arange(len(table)) - 2.0
    scale = np.ones_like(loc) if discrete else 2.0 ** (np.arange(len(table)) % 3 - 1)
    if family == "linear":
        return PiecewiseLinear(loc, scale, *fields, discrete)
    dist = DiscreteLogConcave(loc, *fields) if discrete else LogConcave(loc, scale, *fields)
    if family == "concave":
        return dist
    weights = np.array([[0.3, 0.7, 0.0], [0.5, 0.2, 0.3], [0.1, 0.3, 0.6]])
    return LogConcaveMixture(weights, dist[np.array([[0, 1, 4], [2, 3, 7], [1, 6, 5]])])


@functools.cache
def grid(discrete, cells_per_unit=256):
    """Points and weights that sum or integrate over all the mass; no knot is inside a cell."""
    if discrete:
        return np.arange(-320.0, 321), np.ones(641)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    starts = np.arange(-320 * cells_per_unit, 320 * cells_per_unit) / cells_per_unit
    points = starts[:, None] + (nodes + 1) / 2 / cells_per_unit
    return points.ravel(), np.tile(weights / 2 / cells_per_unit, len(starts))


def density(dist, x):
    """The density of one distribution, normalised by summing over the grid."""
    dist = jax.tree.map(lambda leaf: np.asarray(leaf, float), dist)
    if isinstance(dist, LogConcaveMixture):
        parts = zip(dist.weights, dist.components, strict=True)
        return sum(weight * density(part, x) for weight, part in parts)
    points, weights = grid(dist.discrete)
    return _raw_density(dist, x) / (_raw_density(dist, points) @ weights)


def _raw_density(dist, x):
    z = (x - dist.loc) / (1.0 if dist.discrete else dist.scale)
    if isinstance(dist, PiecewiseLinear):
        total = np.zeros_like(z)
        pieces = zip(dist.edges, dist.edges[1:], dist.masses, dist.tilts, strict=False)
        for start, stop, mass, tilt in pieces:
            if stop > start:
                u = (z + dist.discrete / 2 - start) / (stop - start)
                line = mass / (stop - start) * (1 + tilt * (2 * u - 1))
                total += np.where((z >= start) & (z < stop), line, 0)
        return total
    log = np.interp(z, dist.offsets, dist.log_heights)
    before, after = z < dist.offsets[0], z > dist.offsets[-1]
    log[before] -= dist.left_rate * (dist.offsets[0] - z[before])
    log[after] -= dist.right_rate * (z[after] - dist.offsets[-1])
    return np.exp(log)
