import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from lcjax.steps.curve import Curve
from lcjax.steps.mixture.expected import expected_counts
from lcjax.steps.polish.knots import Segments
from lcjax.steps.polish.refit import Refit

N = 1000.0


@pytest.mark.parametrize("step", [0.0, 1.0])
def test_a_laplace_curve_expects_what_its_law_does(step):
    law = stats.dlaplace(0.5) if step else stats.laplace(0, 2)
    end = 30.0 if step else 16.0  # past its ends, a curve on the integers counts as continuous
    knots = np.array([-end, -9, -9, -1, 0, 2, 3, end])
    heights = np.log(N) + (law.logpmf if step else law.logpdf)(knots)
    curve = Curve(*map(jnp.asarray, (knots, heights, np.where(knots[:-1] < 0, 0.5, -0.5))))
    edges = np.array([-19.5, -8.5, -0.5, 0.5, 2.5, 11.5, 20.5])
    counts, zeros = jnp.full(len(edges) + 1, N / (len(edges) + 1)), 0 * curve.slopes
    fit = Refit.of(counts, Segments(curve.knots, zeros, zeros, jnp.asarray(step)), curve, zeros)
    truth = N * np.diff(law.cdf(edges), prepend=0, append=1)
    np.testing.assert_allclose(
        expected_counts(fit, jnp.asarray(edges)), truth, rtol=1e-3, atol=0.02
    )
