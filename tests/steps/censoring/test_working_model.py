"""The guide beside SciPy's optimiser, on a likelihood that is summed over a fine grid."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize

from lcjax.steps.censoring.working_model import fit_working_model
from lcjax.steps.curve import Curve
from lcjax.steps.polish.knots import Segments
from lcjax.steps.polish.refit import Refit
from lcjax.steps.polish.shapes import smooth_prior
from lcjax.steps.sizes import LARGE
from lcjax.steps.summary.clusters import Clusters, Span

pytestmark = pytest.mark.slow

GRID = np.linspace(-4, 4, 4001)


def mixed_rows(truncated):
    rng = np.random.default_rng(0)
    x = rng.logistic(0, 0.5, 400).clip(-3.5, 3.5)
    start, stop = x - rng.exponential(3, 400), x + rng.exponential(3, 400)
    low, high = x - rng.choice([0, 0.7, 9], 400), x + rng.choice([0.3, 9], 400)
    high = np.where(low == x, x, high)
    window = Span(start, stop) if truncated else None
    return Clusters(np.ones(400), Span(*np.clip([low, high], *(window or (-9, 9)))), window)


def by_quadrature(knots, heights, rows):
    below = integrate.cumulative_trapezoid(np.exp(np.interp(GRID, knots, heights)), GRID, initial=0)

    def log_mass(low, high):
        return np.log(np.interp(high, GRID, below) - np.interp(low, GRID, below) + 1e-300)

    low, high = rows.interval
    earned = np.where(low == high, np.interp(low, knots, heights), log_mass(low, high))
    return earned - log_mass(*(rows.window or (-4, 4)))


@pytest.mark.parametrize("truncated", [False, True])
def test_it_reaches_the_optimum_of_the_penalised_likelihood(truncated, x64):
    rows, knots = mixed_rows(truncated), np.linspace(-4, 4, LARGE.knots)
    counts = 400 * np.diff(1 / (1 + np.exp(-knots)))
    data = Segments(*map(jax.numpy.asarray, (knots, counts, counts / 8, 0.0)))
    (bends, slopes), prior = data.tent, smooth_prior(data, 1.0)
    near = Refit.of(counts, data, Curve(knots, np.r_[0, np.cumsum(slopes / 4)], slopes), bends)
    working = jax.jit(fit_working_model)(rows, near, prior, np.array([-4.0, 4.0]), 25)

    offset, carry, precision = map(np.asarray, prior)

    def heights(parameters):
        slopes = parameters[0] - np.cumsum(np.r_[0, np.exp(parameters[2:]) / 4])
        return np.r_[0, np.cumsum(slopes / 4)]

    def loss(parameters):
        bends = parameters[1:]
        surprise = bends - offset - carry * np.r_[0, bends[:-1]]
        return precision @ surprise**2 / 2 - by_quadrature(knots, heights(parameters), rows).sum()

    best = optimize.minimize(loss, np.r_[4, np.zeros(LARGE.knots - 1)], method="BFGS").x
    found = by_quadrature(knots, working.heights, rows)
    assert found.sum() == pytest.approx(by_quadrature(knots, heights(best), rows).sum(), abs=0.05)
    np.testing.assert_allclose(np.ptp((heights(best) - working.heights)[8:-8]), 0, atol=0.03)
