import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lcjax.distributions import PiecewiseLinear
from lcjax.steps.projection.error_table import ErrorTable
from lcjax.steps.projection.lattice import Lattice

LATTICE = Lattice(0.1)  # a few blocks of levels, and not a whole number of them
PRICE = 0.3
# On nodes 0, 1, .. 8: pieces that span intervals, several to an interval, padding, a gap, lines
# that reach zero, a needle, and intervals beyond the support.
EDGES = np.array([-0.5, 2, 2.25, 2.25, 2.5, 2.625, 3.5, 3.5625, 4.5, 6.75])
MASSES = np.array([0.2, 0.05, 0, 0.02, 0, 0.13, 0.25, 0.15, 0.2])
TILTS = np.array([1, -0.3, 0, 0, 0, -1, 0.5, 0.1, -0.9])


@jax.jit
def whole_table(g, nodes, spread):
    table = ErrorTable.build(g, LATTICE, nodes, spread, jnp.asarray(PRICE))
    rows = jnp.arange(len(LATTICE.slopes))

    def interval_costs(interval):
        return jax.lax.map(lambda row: table.edge_costs(interval, row), rows)

    return jax.lax.map(interval_costs, table.owned), table.useful_span()


@pytest.mark.parametrize(
    ("discrete", "stretch", "spacing"), [(False, 1, 1), (True, 16, 16), (True, 16, 1)]
)
def test_costs_match_quadrature_or_direct_sums(discrete, stretch, spacing):
    edges, spread = EDGES * stretch, 2.0 * stretch
    nodes = np.arange(9.0) * spacing + (52 if spacing < stretch else 0)
    g = PiecewiseLinear(np.zeros(()), np.ones(()), edges, MASSES, TILTS, discrete)
    costs, (first, stop) = jax.device_get(whole_table(g, nodes, spread))

    points = spacing if discrete else 4096  # cells that end on every edge
    middles = (np.arange(points) + 0.5) / points
    back = 1 - (np.arange(points) / points if discrete else middles)
    levels = np.arange(LATTICE.levels)
    heights = np.exp(LATTICE.floor + LATTICE.level_step * levels) / spread
    for interval, node in enumerate(nodes[:-1]):
        x = node + spacing * middles
        piece = np.minimum(np.searchsorted(edges, x) - 1, len(MASSES) - 1)
        width = np.diff(edges)[piece]
        line = MASSES[piece] / width * (1 + TILTS[piece] * (2 * (x - edges[piece]) / width - 1))
        line[x > edges[-1]] = 0
        for row, slope in list(enumerate(LATTICE.slopes))[interval % 3 :: 3]:
            used = (levels >= slope) & (levels - slope < LATTICE.levels)
            h = np.outer(heights[used], np.exp(-LATTICE.level_step * slope * back))
            truth = spacing * (PRICE * h.mean(axis=1) - np.minimum(h, line).mean(axis=1))
            np.testing.assert_allclose(costs[interval, row, used], truth, rtol=1e-5, atol=2e-6)
            assert first <= interval < stop or truth.min() >= 0, "a useful interval was pruned"
    assert (first, stop) == (0, 7 if spacing == stretch else 8)
