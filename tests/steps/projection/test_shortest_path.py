import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lcjax.steps.projection.shortest_path import OUTSIDE, shortest_path


def solve(tables, slopes):
    """Paths for cost tables of shape (problems, intervals, slopes, levels)."""

    def one(table):
        return shortest_path(lambda costs, row: costs[row], table, slopes, table.shape[-1])

    return np.asarray(jax.jit(jax.vmap(one))(tables))


def every_path(intervals, slopes, levels):
    """Each non-empty concave path, as a list of (interval, row, right level) edges."""

    def extend(edges, node, level, rows):
        for row in range(rows if node < intervals else 0):
            if 0 <= level + slopes[row] < levels:
                longer = [*edges, (node, row, level + slopes[row])]
                yield longer
                yield from extend(longer, node + 1, level + slopes[row], row + 1)

    for node in range(intervals):
        for level in range(levels):
            yield from extend([], node, level, len(slopes))


def cost_of(path, table, slopes):
    nodes = np.flatnonzero(path != OUTSIDE)
    steps = np.diff(path[nodes])
    assert len(nodes) != 1 and np.all(np.diff(nodes) == 1) and np.all(np.diff(steps) <= 0)
    rows = [list(slopes).index(step) for step in steps]
    return table[nodes[:-1], rows, path[nodes[1:]]].sum() if rows else 0.0


@pytest.mark.parametrize(
    ("intervals", "slopes", "levels"),
    [
        (5, [-3, -1, 0, 1, 2], 5),
        (4, [0, 1], 3),
        (3, [0], 1),
        (2, range(-17, 18), 18),  # back-pointers fill more than one word, unevenly
    ],
)
def test_matches_exhaustive_search(intervals, slopes, levels):
    slopes, rng = np.array(slopes), np.random.default_rng(0)
    # Whole costs make ties common. The offsets make some intervals not worth crossing.
    offsets = rng.integers(-5, 20, (200, intervals, 1, 1))
    tables = rng.integers(-9, 10, (200, intervals, len(slopes), levels)) + offsets
    best = np.zeros(len(tables))
    for edges in every_path(intervals, slopes, levels):
        best = np.minimum(best, sum(tables[:, *edge] for edge in edges))

    paths = solve(tables.astype(np.float32), slopes)

    found = [cost_of(path, table, slopes) for path, table in zip(paths, tables, strict=True)]
    np.testing.assert_array_equal(found, best)
    ends = {(path[0] == OUTSIDE, path[-1] == OUTSIDE) for path in paths}
    assert len(ends) == 4, "each end should be free in some problems and at the border in others"


def test_a_span_equals_forbidding_the_other_intervals():
    slopes = np.array([-1, 0, 2])
    table = np.random.default_rng(0).normal(-1, 1, (7, 3, 5)).astype(np.float32)
    path = shortest_path(
        lambda costs, row: costs[row], table, slopes, 5, span=(jnp.int32(2), jnp.int32(5))
    )
    table[:2] = table[5:] = np.inf
    np.testing.assert_array_equal(path, solve(table[None], slopes)[0])


def test_nan_costs_spoil_only_their_own_problem():
    tables = -np.ones((2, 3, 3, 4), np.float32)
    tables[0] = np.nan
    paths = solve(tables, np.array([-1, 0, 1]))
    assert np.all(paths[0] == OUTSIDE) and np.all(paths[1] != OUTSIDE)


@pytest.mark.parametrize("slopes", [[1, 2], [1, 0, -1], [-4, 0]])
def test_rejects_unusable_slopes(slopes):
    with pytest.raises(ValueError, match="slopes must"):
        solve(np.zeros((1, 2, len(slopes), 4), np.float32), np.array(slopes))
