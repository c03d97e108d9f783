import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

from lcjax import Status
from lcjax.steps import assembly
from lcjax.steps.finish import finished
from lcjax.steps.polish import shapes
from lcjax.steps.polish.knots import Segments
from lcjax.steps.polish.refit import Refit, refit
from lcjax.steps.polish.shapes import smooth_prior
from lcjax.steps.polish.solver import solve
from lcjax.steps.summary import summarise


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
    fit = solve(data, prior, *data.tent, jnp.asarray(30), 0, False)
    np.testing.assert_allclose(fit.curve.heights - np.log(400), log_density(best.x), atol=5e-3)
    expected = np.interp(values, knots, log_density(best.x)).sum()
    assert fit.likelihood == pytest.approx(expected, abs=0.02)


def test_a_shape_that_stops_short_is_reported(monkeypatch):
    values = np.random.default_rng(0).gamma(3, size=(1, 5000))
    summary = summarise(values, None, np.array([[-np.inf, np.inf]]), discrete=False, size=128)
    summary = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), summary)

    def status(summary, excess):
        rough = refit(summary.blocks, Refit.blank(summary.blocks), True, False)
        # The shapes then start with exp(excess) times the curvature.
        rough = Refit.of(rough.counts, rough.data, rough.curve, rough.bends + excess)
        fit = finished(summary, rough, jnp.ones(()), False)
        result = assembly.to_result(summary, fit, None)
        return result.status, result.dist.loc

    from_start = jax.jit(lambda x, excess: status(x, excess))
    assert from_start(summary, 2.0)[0] == Status.OK
    assert from_start(summary, 12.0)[0] != Status.OK
    monkeypatch.setattr(shapes, "SHAPE_OFFSETS", (-np.inf, -np.inf, 0.0, 0.0))
    monkeypatch.setattr(shapes, "MOST_STEPS", 0)
    code, loc = jax.jit(lambda x: status(x, 9.0))(summary)
    assert code == Status.NOT_CONVERGED and np.isnan(loc)
