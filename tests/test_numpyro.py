import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import distributions as npd
from numpyro.infer import MCMC, NUTS
from scipy import stats

from lcjax import DiscreteLogConcave, LogConcave
from lcjax.numpyro import to_numpyro
from tests.handmade import rainfall

# NumPyro itself needs the lenient promotion.
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient")]
INF = np.inf
# Bounded on both sides, below only, above only, and not at all.
RATES = dict(left_rate=[INF, INF, 2, 2], right_rate=[INF, 1, INF, 1])


@pytest.mark.parametrize("family", [LogConcave, DiscreteLogConcave])
def test_support_shapes_and_expand(family):
    dist = family.from_knots([10, 13], [0, -1], **RATES)
    wrapped = jax.jit(to_numpyro)(dist)
    assert isinstance(wrapped, npd.Distribution) and wrapped.batch_shape == (4,)
    assert wrapped.is_discrete == dist.discrete != wrapped.has_rsample
    assert_array_equal(wrapped.support.lower_bound, [10, 10, -INF, -INF])
    assert_array_equal(wrapped.support.upper_bound, [13, INF, 13, INF])
    x = np.array([9, 10, 11.5, 13, 14])[:, None]
    assert_array_equal(wrapped.support(x), np.isfinite(dist.log_prob(x)))

    expanded = wrapped.expand((50, 4))
    draws = expanded.sample(jax.random.key(0), (2,))
    assert draws.shape == expanded.log_prob(draws).shape == (2, 50, 4)
    assert jnp.issubdtype(draws.dtype, jnp.integer) == dist.discrete
    assert expanded.support(draws).all() and len(np.unique(draws[0, :, 0])) > 3


def test_the_map_onto_the_support_has_the_right_inverse_and_jacobian():
    support = to_numpyro(LogConcave.from_knots([10, 13], [0, -1], **RATES)).support
    onto = npd.biject_to(support)
    x = jnp.linspace(-3, 3, 7)[:, None] * jnp.ones(4)
    y, slope = jax.jit(lambda x: jax.jvp(onto, (x,), (jnp.ones_like(x),)))(x)
    assert_allclose(onto.inv(y), x, atol=1e-3)
    assert_allclose(onto.log_abs_det_jacobian(x, y), np.log(slope), atol=1e-4)
    assert support(onto(x * 8)).all()
    assert_allclose(onto(x * 8)[0, :2], 10, atol=1e-4)


def test_nuts_finds_known_posteriors_with_priors_and_likelihoods():
    rng = np.random.default_rng(0)
    counts, noisy, waits = rng.poisson(3, 8), rng.laplace(2, 1, 9), rng.geometric(0.3, 20) - 1
    exponential = LogConcave.from_knots([0, 1], [0, -0.5], right_rate=0.5)
    laplace = LogConcave.from_knots([0, 0], [0, 0], left_rate=1, right_rate=1)

    def model():
        rate = numpyro.sample("rate", to_numpyro(exponential))
        shift = numpyro.sample("shift", npd.Normal(0, 3))
        chance = numpyro.sample("chance", npd.Beta(2, 2))
        geometric = DiscreteLogConcave.from_knots([0, 0], [0, 0], right_rate=-jnp.log1p(-chance))
        numpyro.sample("counts", npd.Poisson(rate), obs=counts)
        numpyro.sample("waits", to_numpyro(geometric), obs=waits)
        with numpyro.plate("rows", len(noisy)):
            shifted = npd.TransformedDistribution(
                to_numpyro(laplace), npd.transforms.AffineTransform(shift, 1)
            )
            numpyro.sample("noisy", shifted, obs=noisy)

    chain = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    chain.run(jax.random.key(0))
    shifts = np.linspace(-5, 9, 2001)
    posterior = stats.norm(0, 3).pdf(shifts) * stats.laplace.pdf(noisy[:, None] - shifts).prod(0)
    truths = {
        "rate": stats.gamma(1 + counts.sum(), scale=1 / (0.5 + len(counts))).cdf,
        "chance": stats.beta(2 + len(waits), 2 + waits.sum()).cdf,
        "shift": lambda x: np.interp(x, shifts, np.cumsum(posterior) / posterior.sum()),
    }
    for name, cdf in truths.items():
        assert stats.kstest(np.asarray(chain.get_samples()[name]), cdf).statistic < 0.06, name


def test_a_fit_with_atoms_is_a_likelihood_and_only_its_body_a_latent():
    dist = rainfall(20).dist
    wrapped = to_numpyro(dist)
    expected = [np.log(0.4), np.log(0.6) + stats.loglaplace(2, scale=20).logpdf(7)]
    assert_allclose(wrapped.log_prob(np.array([0.0, 7.0])), expected, rtol=1e-5)
    assert np.mean(wrapped.sample(jax.random.key(0), (4000,)) == 0) == pytest.approx(0.4, abs=0.03)
    with pytest.raises(NotImplementedError, match="has atoms"):
        npd.biject_to(wrapped.support)
    body = to_numpyro(dist.body)
    assert np.isfinite(body.log_prob(npd.biject_to(body.support)(jnp.arange(-3.0, 4)))).all()


def test_only_distributions_convert():
    with pytest.raises(TypeError, match="needs a Distribution"):
        to_numpyro(np.zeros(3))


def test_the_map_reaches_values_far_nearer_to_a_bound_than_the_median_is(x32):
    """The logarithm of this law is a Laplace variable of scale 8, as wide as a gamma(0.1)'s."""
    body = rainfall(1e-3).dist.components[0]
    dist = dataclasses.replace(body, base=dataclasses.replace(body.base, scale=jnp.float32(8)))
    onto, levels = npd.biject_to(to_numpyro(dist).support), np.array([1e-3, 0.05, 0.16, 0.5, 0.84])
    x = onto.inv(dist.icdf(levels))
    assert_allclose(x, stats.laplace.ppf(levels) / stats.laplace.ppf(0.84), atol=1e-3)
    y, slope = jax.jvp(onto, (x,), (jnp.ones_like(x),))
    assert_allclose(dist.cdf(y), levels, rtol=1e-3)
    assert_allclose(onto.log_abs_det_jacobian(x, y), np.log(slope), atol=1e-3)


@pytest.mark.parametrize("scale", [2.0, -2.0])
@pytest.mark.parametrize("rates", [{}, {"left_rate": 2}, {"right_rate": 1}])
def test_an_affine_image_of_a_bounded_fit_has_a_finite_map(rates, scale):
    base = to_numpyro(LogConcave.from_knots([10, 13], [0, -1], **rates))

    @jax.jit  # as in a sampler
    def log_prob(x):
        affine = npd.transforms.AffineTransform(1.0, scale, domain=base.support)
        image = npd.TransformedDistribution(base, affine)
        return image.log_prob(npd.biject_to(image.support)(x))

    assert np.isfinite(log_prob(jnp.arange(-3.0, 4))).all()
