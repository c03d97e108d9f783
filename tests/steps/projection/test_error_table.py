"""The table against quadrature, and the path against a plain search of the whole lattice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lcjax.distributions import PiecewiseLinear
from lcjax.steps.projection.error_table import CELLS, ErrorTable
from lcjax.steps.projection.lattice import Lattice
from lcjax.steps.projection.shortest_path import OUTSIDE, shortest_path

LATTICE = Lattice(0.2)
PRICE = 0.3
# Pieces that span intervals, several to an interval, padding, a gap, lines that reach zero, a
# needle, and intervals beyond the support.
EDGES = np.array([-0.5, 2, 2.25, 2.25, 2.5, 2.625, 3.5, 3.5625, 4.5, 6.75])
MASSES = np.array([0.2, 0.05, 0, 0.02, 0, 0.13, 0.25, 0.15, 0.2])
TILTS = np.array([1, -0.3, 0, 0, 0, -1, 0.5, 0.1, -0.9])
# Whether on the integers, the unit of the edges, and the intervals' width and first node.
LAYOUTS = [(False, 1, 0.5, -1), (True, 16, 8, -16), (True, 16, 2, 40)]
INTERVALS = 20


@jax.jit
def table_and_path(g, cuts, spread):
    table = ErrorTable.build(g, LATTICE, cuts, spread, jnp.asarray(PRICE))
    rows = jnp.arange(len(LATTICE.slopes))
    costs = jax.vmap(jax.vmap(table.edge_costs, (None, 0)), (0, None))(table.masses, rows)
    lattice = LATTICE.slopes, LATTICE.levels
    return costs, shortest_path(table.edge_costs, table.masses, *lattice, span=table.useful_span())


def by_quadrature(edges, discrete, nodes, spacing, spread):
    """Each edge's cost from masses in cells, and from the densities themselves."""
    points = spacing if discrete else 512
    middles = (np.arange(points) + 0.5) / points
    back = 1 - (np.arange(points) / points if discrete else middles)
    cell_of = np.searchsorted(np.round(points * np.arange(CELLS + 1) / CELLS), points * middles)
    cells = (cell_of[:, None] == np.arange(1, CELLS + 1)) * spacing / points
    heights = np.exp(LATTICE.floor + LATTICE.level_step * np.arange(LATTICE.levels)) / spread
    h = heights[:, None] * np.exp(-LATTICE.level_step * LATTICE.slopes[:, None, None] * back)
    x = nodes[:, None] + spacing * middles
    piece = np.clip(np.searchsorted(edges, x) - 1, 0, len(MASSES) - 1)
    width = np.diff(edges)[piece]
    g = MASSES[piece] / width * (1 + TILTS[piece] * (2 * (x - edges[piece]) / width - 1))
    g[(x < edges[0]) | (x > edges[-1])] = 0
    paid = PRICE * (h @ cells).sum(axis=-1)
    in_cells = [paid - np.minimum(h @ cells, row @ cells).sum(axis=-1) for row in g]
    exact = [paid - (np.minimum(h, row) @ cells).sum(axis=-1) for row in g]
    return np.array(in_cells), np.array(exact)


def least_cost(costs):
    """Of any concave path, with no pruning and no back-pointers."""
    ending, best = np.zeros(costs.shape[1:]), 0
    for table in costs:
        before, ending = ending, np.zeros_like(ending)
        for row, slope in enumerate(LATTICE.slopes):
            levels = np.arange(max(slope, 0), LATTICE.levels + min(slope, 0))
            start = np.minimum(before[row:, levels - slope].min(axis=0), 0)
            ending[row, levels] = start + table[row, levels]
        best = min(best, ending.min())
    return best


def cost_of(path, costs):
    nodes = np.flatnonzero(path != OUTSIDE)
    rows = np.searchsorted(LATTICE.slopes, np.diff(path[nodes]))
    assert np.all(np.diff(rows) <= 0)
    return costs[nodes[:-1], rows, path[nodes[1:]]].sum()


@pytest.mark.parametrize(("discrete", "stretch", "spacing", "first"), LAYOUTS)
def test_the_path_is_the_exact_optimum_of_its_lattice(discrete, stretch, spacing, first):
    edges, spread = EDGES * stretch, 2.5 * stretch
    nodes, inside = first + spacing * np.arange(INTERVALS), spacing * np.arange(CELLS + 1) / CELLS
    cuts = nodes[:, None] + (np.round(inside) if discrete else inside)
    g = PiecewiseLinear(np.zeros(()), np.ones(()), edges, MASSES, TILTS, discrete)
    costs, path = jax.device_get(table_and_path(g, cuts, spread))

    in_cells, exact = by_quadrature(edges, discrete, nodes, spacing, spread)
    np.testing.assert_allclose(costs, in_cells, rtol=1e-4, atol=2e-6)
    assert cost_of(path, in_cells) == pytest.approx(least_cost(in_cells), abs=1e-6)
    # The cells hide little, even of this target; and nothing if each is one integer.
    hidden = cost_of(path, exact) - least_cost(exact)
    assert hidden < (1e-6 if discrete and spacing <= CELLS else LATTICE.eps / 50)
