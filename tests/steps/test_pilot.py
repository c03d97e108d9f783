import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import lcjax
from lcjax.steps.pilot import line_errors
from lcjax.steps.summary import Blocks
from tests.truth import distance, draw


def brute_force_a2(values, counts, low, high, discrete):
    """Fit the line by its moments, then try every pair of disjoint intervals."""
    mean = (np.average(values, weights=counts) - low) / (high - low)
    tilt = np.clip(6 * mean - 3, -1, 1)

    def gap(x, inclusive):
        u = (x - low) / (high - low)
        below = counts[values <= x if inclusive else values < x].sum()
        return below - counts.sum() * (u + tilt * (u * u - u))

    cuts = np.arange(low, high + 0.1) if discrete else values
    gaps = [gap(x, inclusive) for x in cuts for inclusive in (False, True)]
    ends = itertools.combinations_with_replacement(gaps, 4)
    return max(abs(b - a) + abs(d - c) for a, b, c, d in ends)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_a2_distance_equals_brute_force(seed, discrete):
    rng = np.random.default_rng(seed)
    values = np.cumsum(rng.integers(1, 3, 16) if discrete else rng.exponential(size=16)) - 9.0
    counts, half = rng.integers(1, 9, 16).astype(float), 0.5 * discrete
    bounds = np.array([-np.inf, np.inf])
    blocks = Blocks(values - half, values + half, values, counts, 2 * half, bounds, 0.0)
    starts = np.array([0, 2, 9, 16])
    expected = [
        brute_force_a2(values[a:b], counts[a:b], values[a] - half, values[b - 1] + half, discrete)
        for a, b in itertools.pairwise(starts)
    ]
    np.testing.assert_allclose(jax.jit(line_errors)(blocks, starts)[:3], expected, atol=1e-3)


def test_a_piecewise_linear_density_is_recovered_with_its_gap():
    laws, shares = (stats.triang(0.3), stats.uniform(3, 1)), (0.6, 0.4)
    samples = np.r_[draw(laws[0], 60_000), draw(laws[1], 40_000)]
    estimate = lcjax.fit_piecewise_linear(samples, pieces=4)
    assert distance(estimate, *laws, shares=shares) < 0.012
    assert estimate.prob(2.0) == 0 and (estimate.masses > 0).sum() <= 2 * 4 + 4


@pytest.mark.parametrize("law", [stats.norm(), stats.nbinom(4, 0.02)], ids=["reals", "integers"])
def test_error_falls_at_the_optimal_rate(law):
    for n in (100, 10_000, 300_000):
        estimate = lcjax.fit_piecewise_linear(draw(law, (4, n)), discrete=hasattr(law, "pmf"))
        assert distance(estimate, law).mean() < 1.4 * n**-0.4


def test_bad_input():
    with pytest.raises(ValueError, match="pieces"):
        lcjax.fit_piecewise_linear([1.0, 2.0], pieces=0)
    with pytest.raises(ValueError, match="NO_DATA"):
        lcjax.fit_piecewise_linear([np.nan])
