import jax
import numpy as np
import pytest

from lcjax.steps.projection.shortest_path import shortest_path
from lcjax.steps.short_arrays import depths


def solve(tables, rises):
    """Paths for cost tables of shape (problems, 2, intervals, rows, levels)."""

    def one(table, rises):
        return shortest_path(lambda costs, row: costs[row], table, rises, table.shape[-1])

    return jax.device_get(jax.jit(jax.vmap(one, (0, None)))(tables, rises))


def every_path(rises, levels):
    """Each non-empty concave path from left to right: a list of (interval, signed row, level of
    the higher end). Only a first edge may start below level 0, and only a last may end there."""
    _, count, rows = rises.shape

    def extend(edges, interval, level, steepest):
        for row in range(1 - rows, steepest + 1) if interval < count else ():
            rise = rises[0, interval, row] if row >= 0 else -rises[1, count - 1 - interval, -row]
            higher = max(level, level + rise)
            if 0 <= higher < levels:
                longer = [*edges, (interval, row, higher)]
                yield longer
                if level + rise >= 0:
                    yield from extend(longer, interval + 1, level + rise, row)

    for interval in range(count):
        for level in range(-levels, levels):
            yield from extend([], interval, level, rows - 1)


def cost_of(edges, tables):
    return sum(
        tables[..., 0, i, row, level] if row >= 0 else tables[..., 1, -1 - i, -row, level]
        for i, row, level in edges
    )


def edges_of(covers, rows, top, rises):
    count = np.arange(len(rows))
    climbs = np.where(rows >= 0, rises[0, count, rows], -rises[1, -1 - count, -rows])
    levels = top - np.asarray(depths(climbs.astype(float)), int)
    return [(i, rows[i], max(levels[i : i + 2])) for i in np.flatnonzero(covers)]


@pytest.mark.parametrize(
    ("intervals", "rows", "levels", "all_alike"),
    [
        (5, 3, 5, False),
        (4, 3, 4, True),
        (3, 1, 1, False),
        (2, 35, 6, False),  # back-pointers fill more than one word, unevenly
    ],
)
def test_matches_exhaustive_search(intervals, rows, levels, all_alike):
    rng = np.random.default_rng(0)
    rises = rng.integers(0, levels + 1, (2, intervals, rows), np.int32) * (np.arange(rows) > 0)
    rises = np.broadcast_to(rises[0, 0] if all_alike else rises, rises.shape).astype(np.int32)
    # Whole costs make ties common. The offsets make some intervals not worth crossing.
    offsets = rng.integers(-5, 20, (200, intervals, 1, 1))
    left, right = rng.integers(-9, 10, (2, 200, intervals, rows, levels)) + offsets
    right[:, :, 0] = left[:, :, 0]  # a flat edge is its own mirror image
    tables = np.stack([left, right[:, ::-1]], axis=1).astype(np.float32)
    allowed = list(every_path(rises, levels))
    best = np.minimum(np.min([cost_of(edges, tables) for edges in allowed], axis=0), 0)

    paths = solve(tables, rises[0, 0] if all_alike else rises)

    found = [edges_of(*path, rises) for path in zip(*paths, strict=True)]
    assert all(edges in allowed for edges in found if edges)
    np.testing.assert_array_equal(list(map(cost_of, found, tables)), best)
    ends = {(covers[0], covers[-1]) for covers in paths.covers}
    assert len(ends) == 4, "each end should be free in some problems and at the border in others"


def test_nan_costs_spoil_only_their_own_problem():
    tables = -np.ones((2, 2, 3, 2, 4), np.float32)
    tables[0] = np.nan
    covers = solve(tables, np.array([0, 1], np.int32)).covers
    assert not covers[0].any() and covers[1].all()
