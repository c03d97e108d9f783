import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

from lcjax.steps.polish.knots import Segments
from lcjax.steps.polish.solver import solve
from lcjax.steps.polish.shapes import smooth_prior


def test_the_sweeps_reach_the_optimum_that_scipy_finds():
    values = np.random.default_rng(0).gamma(3, size=400)
    knots = np.quantile(values, np.linspace(0, 1, 9))
    segment = np.clip(np.searchsorted(knots, values) - 1, 0, 7)
    fields = knots, np.bincount(segment), np.bincount(segment, values - knots[segment]), 0
    data = Segments(*(jnp.asarray(field, float) for field in fields))
    prior = smooth_prior(data, 2.0)
    offset, carry, precision = jax.tree.map(lambda x: np.asarray(x, float), prior)

    def log_density(parameters):
        kinks = np.r_[0, (knots[2:] - knots[:-2]) / 2] * np.exp(parameters[1:])
        rises = (parameters[0] - np.cumsum(kinks)) * np.diff(knots)
        heights = np.r_[0, np.cumsum(rises)]
        return heights - np.log(np.diff(knots) * np.exp(heights[:-1]) @ special.exprel(rises))

    def loss(parameters):
        surprise = parameters[1:] - offset - carry * np.r_[0, parameters[1:-1]]
        return precision @ surprise**2 / 2 - np.interp(values, knots, log_density(parameters)).sum()

    best = optimize.minimize(loss, np.full(9, -1.0))
    fit = solve(data, prior, data.tent_bends, data.tent, steps=30, discrete=False)
    np.testing.assert_allclose(fit.curve.heights - np.log(400), log_density(best.x), atol=5e-3)
    expected = np.interp(values, knots, log_density(best.x)).sum()
    assert fit.likelihood == pytest.approx(expected, abs=0.02)
