"""The table against quadrature, and the path against a plain search of the whole lattice."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lcjax.distributions import PiecewiseLinear
from lcjax.steps.projection.error_table import ErrorTable, edge_costs, rises_in_levels
from lcjax.steps.projection.lattice import Lattice
from lcjax.steps.projection.nodes import place_cells, shortest_half
from lcjax.steps.projection.shortest_path import shortest_path
from lcjax.steps.short_arrays import depths

LATTICE = Lattice(0.15)
ROWS = np.arange(1 - len(LATTICE.slopes), len(LATTICE.slopes))
LEVELS = len(LATTICE.heights)
PRICE = 0.3
# Pieces that span intervals, several to an interval, padding, a gap, lines that reach zero and a
# needle.
EDGES = np.array([-0.5, 2, 2.25, 2.25, 2.5, 2.625, 3.5, 3.5625, 4.5, 6.75])
MASSES = np.array([0.2, 0.05, 0, 0.02, 0, 0.13, 0.25, 0.15, 0.2])
TILTS = np.array([1, -0.3, 0, 0, 0, -1, 0.5, 0.1, -0.9])


@jax.jit
def table_and_path(g):
    cells, unit = place_cells(g, LATTICE), shortest_half(g)
    table = ErrorTable.build(cells, LATTICE, unit, g.discrete)
    rises, costs = rises_in_levels(cells.nodes, LATTICE, unit), partial(edge_costs, LATTICE, PRICE)
    by_row = jax.vmap(costs, (None, 0))
    every_cost = jax.vmap(jax.vmap(lambda one: by_row(one, jnp.arange(len(LATTICE.slopes)))))(table)
    return cells.cuts, unit, rises, every_cost, shortest_path(costs, table, rises, LEVELS)


def by_quadrature(edges, discrete, cuts, unit):
    """By (interval, signed row, level of the higher end): each edge's cost from masses in cells,
    and from the densities themselves."""
    slopes = (np.sign(ROWS) * LATTICE.slopes[np.abs(ROWS)] / unit)[:, None]
    in_cells, exact = np.zeros((2, len(cuts), len(ROWS), LEVELS))
    for i, j in np.argwhere(np.diff(cuts) > 0):
        low, high = cuts[i, j : j + 2]
        if discrete:
            x, weights = np.arange(low, high), np.ones(int(high - low))
        else:
            ends = np.unique(np.r_[np.linspace(low, high, 400), edges.clip(low, high)])
            x, weights = (ends[1:] + ends[:-1]) / 2, np.diff(ends)
        middle = x + discrete / 2
        piece = np.searchsorted(edges, middle) - 1
        width = np.diff(edges)[piece]
        g = MASSES[piece] / width * (1 + TILTS[piece] * (2 * (middle - edges[piece]) / width - 1))
        shape = np.exp(slopes * (x - np.where(slopes > 0, cuts[i, -1], cuts[i, 0])))
        h = LATTICE.heights[:, None] / unit * shape[:, None]
        in_cells[i] += PRICE * h @ weights - np.minimum(h @ weights, g @ weights)
        exact[i] += PRICE * h @ weights - np.minimum(h, g) @ weights
    return in_cells, exact


def least_cost(costs, rises):
    """Of any concave path, from left to right as in the paper, with no back-pointers."""
    ending, best = np.zeros(costs.shape[1:]), 0
    for table, sizes in zip(costs, rises, strict=True):
        before, ending = ending, np.zeros_like(ending)
        for index, row in enumerate(ROWS):
            for higher in range(LEVELS):
                lower = higher - sizes[abs(row)]
                left, right = (lower, higher) if row > 0 else (higher, lower)
                total = table[index, higher] + (
                    min(before[index:, left].min(), 0) if left >= 0 else 0
                )
                best = min(best, total)
                if right >= 0:
                    ending[index, right] = total
    return best


def cost_of(path, costs, rises):
    crossed = np.flatnonzero(path.covers)
    assert np.all(np.diff(crossed) == 1) and np.all(np.diff(path.rows[crossed]) <= 0)
    climbs = np.sign(path.rows) * rises[np.arange(len(rises)), np.abs(path.rows)]
    levels = path.top - np.asarray(depths(climbs.astype(float)), int)
    higher = np.maximum(levels[1:], levels[:-1])
    return costs[crossed, path.rows[crossed] - ROWS[0], higher[crossed]].sum()


@pytest.mark.parametrize(("discrete", "stretch"), [(False, 1), (True, 16), (True, 256)])
def test_the_path_is_the_exact_optimum_of_its_lattice(discrete, stretch):
    edges = EDGES * stretch
    g = PiecewiseLinear(np.zeros(()), np.ones(()), edges, MASSES, TILTS, discrete)
    cuts, unit, rises, costs, path = jax.device_get(table_and_path(g))

    in_cells, exact = by_quadrature(edges, discrete, cuts.astype(float), float(unit))
    flat = -ROWS[0]
    np.testing.assert_allclose(costs[0], in_cells[:, flat:], rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(costs[1, ::-1], in_cells[:, flat::-1], rtol=1e-3, atol=1e-5)
    np.testing.assert_array_equal(rises[1, ::-1], rises[0])
    found = cost_of(path, in_cells, rises[0])
    assert found == pytest.approx(least_cost(in_cells, rises[0]), abs=1e-5)
    # The cells hide little, even of this target.
    assert cost_of(path, exact, rises[0]) - least_cost(exact, rises[0]) < LATTICE.eps / 20


def test_a_straight_run_stays_within_a_step_of_its_line():
    nodes = np.sort(np.random.default_rng(0).uniform(0, 0.4, 40)).astype(np.float32)
    climbed = np.cumsum(rises_in_levels(nodes, LATTICE, np.float32(2))[0], axis=0)
    line = np.outer(nodes[1:] - nodes[0], LATTICE.slopes / 2) / LATTICE.level_step
    assert np.abs(climbed - line).max() < 0.501
