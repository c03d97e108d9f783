"""The min-plus scan against trying every sequence of states."""

import itertools

import jax
import numpy as np
import pytest

from lcjax.steps.noise.scan import BlockCosts, Gaps, cheapest_states

BLOCKS, TRUST = 5, 0.9
LADDER = np.array([0, 0.2, 1.0])


def problem(seed):
    """Random costs, with one more block that is empty, and a centre that must be inside."""
    rng, index = np.random.default_rng(seed), np.arange(BLOCKS + 1)
    used, centre = index < BLOCKS, rng.integers(BLOCKS)
    counts = rng.integers(1, 9, BLOCKS + 1) * used
    log_density = -rng.exponential(1.5, BLOCKS + 1)
    values = BlockCosts(
        counts=counts,
        spacing=rng.uniform(0.3, 3, BLOCKS + 1),
        log_density=log_density,
        inside=counts * np.expm1(log_density),
        outside=np.where(index == centre, np.inf, -counts),
    )
    curve, length, edge, end = rng.exponential(1, (4, BLOCKS + 1))
    before = index <= centre
    gaps = Gaps(curve, length, edge, np.where(before, end, np.inf), np.where(before, np.inf, end))
    return jax.tree.map(lambda field: field.astype(float), (values, gaps))


def cost_of(inside, levels, values, gaps):
    """The model's cost, written out. Every argument has blocks along its last axis."""
    noise = LADDER[levels] * values.spacing
    curve = np.where(inside, np.exp(values.log_density), 0)
    noise = np.where(levels == len(LADDER) - 1, np.maximum(noise, 1 - curve), noise)
    earned = np.log(np.maximum(curve + TRUST * noise, 1e-300))
    blocks = values.counts * (noise - earned) + np.where(inside, values.inside, values.outside)
    blocks += np.where((levels > 0) & (values.counts == 0), np.inf, 0)

    was_inside = np.c_[inside[:, :1], inside[:, :-1]]
    last = np.c_[0 * levels[:, :1], levels[:, :-1]]
    afresh = ((last > 0) * 1 + (levels > 0)) * gaps.edge
    runs_on = (last == levels) & (was_inside == inside)
    slabs = np.where(runs_on, np.minimum(afresh, LADDER[levels] * gaps.length), afresh)
    ends = np.where(inside == was_inside, inside * gaps.curve, np.where(inside, *gaps[3:]))
    ends[:, 0] = np.where(inside[:, 0], np.minimum(gaps.curve[0], gaps.enter[0]), 0)
    return (blocks + slabs + ends).sum(axis=1)


@pytest.mark.parametrize("batched", [False, True])
def test_the_scan_finds_the_cheapest_states(batched):
    problems = [problem(seed) for seed in range(12)]
    states = np.array(list(itertools.product(range(2 * len(LADDER)), repeat=BLOCKS)))
    states = np.vstack([np.c_[states, np.full(len(states), end)] for end in (0, len(LADDER))])

    @jax.jit
    def scan(values, gaps):
        return cheapest_states(
            values, gaps, jax.numpy.asarray(LADDER[1:]), TRUST + 0 * gaps.edge[0]
        )

    if batched:
        stacked = jax.tree.map(lambda *fields: np.stack(fields), *problems)
        found = list(zip(*jax.vmap(scan)(*stacked), strict=True))
    else:
        found = [scan(*one) for one in problems]
    for (inside, levels, cost), one in zip(found, problems, strict=True):
        costs = cost_of(states < len(LADDER), states % len(LADDER), *one)
        chosen = (states[:, :-1] == np.where(inside, 0, len(LADDER)) + levels).all(axis=1)
        assert [cost, costs[chosen].min()] == pytest.approx([costs.min()] * 2, abs=1e-4)
    assert len({int(level) for _, levels, _ in found for level in levels}) == len(LADDER)
    assert not all(inside.all() for inside, _, _ in found)
