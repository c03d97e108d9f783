"""A Laplace law built from knots must behave in NumPyro as NumPyro's own does."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as npd
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import log_density

from lcjax import LogConcave
from lcjax.numpyro import to_numpyro

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient")]
KEY = jax.random.key(0)


def ours(center):
    knots = jnp.asarray(center, float)[..., None] + jnp.zeros(2)
    return to_numpyro(LogConcave.from_knots(knots, jnp.zeros(2), left_rate=1, right_rate=1))


def theirs(center):
    return npd.Laplace(jnp.asarray(center, float), 1.0)


def dependent_prior(laplace=ours):
    x = numpyro.sample("x", laplace(numpyro.sample("mu", npd.Normal(0, 10))))
    numpyro.sample("y", npd.Normal(x, 0.1), obs=20.0)


def test_nuts_follows_a_prior_that_depends_on_a_latent():
    chain = MCMC(NUTS(dependent_prior), num_warmup=300, num_samples=600, progress_bar=False)
    chain.run(KEY)
    draws = chain.get_samples()
    assert_allclose([draws["x"].mean(), draws["x"].std()], [20, 0.1], atol=0.03)
    assert draws["mu"].mean() == pytest.approx(19.6, abs=0.6)


def test_nuts_follows_a_prior_that_depends_on_a_jitted_argument():
    def model(center):
        numpyro.sample("x", ours(center))

    options = dict(num_warmup=200, num_samples=1000, progress_bar=False, jit_model_args=True)
    chain = MCMC(NUTS(model), **options)
    for center in (0.0, 50.0):
        chain.run(KEY, jnp.asarray(center))
        assert np.median(chain.get_samples()["x"]) == pytest.approx(center, abs=0.3)


def test_an_autoguide_reports_what_it_learnt():
    def model():
        numpyro.sample("x", ours(numpyro.sample("mu", npd.Normal(20, 0.1))))

    guide = autoguide.AutoDiagonalNormal(model)
    svi = SVI(model, guide, numpyro.optim.Adam(lambda step: 0.5 * 0.995**step), Trace_ELBO(8))
    params = svi.run(KEY, 1200, progress_bar=False).params
    assert guide.median(params)["x"] == pytest.approx(20, abs=0.3)
    draws = guide.sample_posterior(KEY, params, sample_shape=(400,))
    assert draws["x"].mean() == pytest.approx(20, abs=0.4)


@pytest.mark.parametrize("steps", [3, 4])
@pytest.mark.parametrize("center", [0.5, [0.5, 1.0, -1.0]])
def test_scan_around_a_plate(steps, center):
    def model(laplace, seen):
        def step(drift, row):
            with numpyro.plate("sites", 3):
                numpyro.sample("y", laplace(drift + jnp.asarray(center)), obs=row)
            return drift + 1.0, None

        scan(step, 0.0, seen)

    seen = jax.random.normal(KEY, (steps, 3))
    found, expected = (log_density(model, (d, seen), {}, {})[0] for d in (ours, theirs))
    assert_allclose(found, expected, rtol=1e-5)


WRAPPERS = {
    "expand": lambda d: d.expand((4, 3)),
    "to_event": lambda d: d.to_event(1),
    "mask": lambda d: d.mask(jnp.array([True, False, True])),
    "exp": lambda d: npd.TransformedDistribution(d, npd.transforms.ExpTransform()),
    "folded": npd.FoldedDistribution,
    "general mixture": lambda d: npd.MixtureGeneral(
        npd.Categorical(jnp.array([0.3, 0.7])),
        [d, npd.Normal(jnp.zeros(3), 1.0)],
        support=npd.constraints.real,
    ),
    "left censored": lambda d: npd.LeftCensoredDistribution(d, jnp.array([1, 0, 1])),
    "right censored": lambda d: npd.RightCensoredDistribution(d, jnp.array([1, 0, 1])),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_wrappers_agree(name):
    x, centers = jnp.array([0.3, 1.5, 2.5]), jnp.array([0.0, 1.0, 4.0])
    found, expected = (WRAPPERS[name](laplace(centers)) for laplace in (ours, theirs))
    assert (found.batch_shape, found.event_shape) == (expected.batch_shape, expected.event_shape)
    assert_allclose(found.log_prob(x), expected.log_prob(x), rtol=1e-4)
    assert found.sample(KEY, (2,)).shape == expected.sample(KEY, (2,)).shape


def test_interval_censoring_agrees():
    bounds, flags = jnp.array([[0.0, 1.0], [2.0, 2.5]]), jnp.array([0, 1])
    found, expected = (
        npd.IntervalCensoredDistribution(laplace(1.0), 0 * flags, flags).log_prob(bounds)
        for laplace in (ours, theirs)
    )
    assert_allclose(found, expected, rtol=1e-4)


def test_a_general_mixture_covers_all_its_components():
    flat = [to_numpyro(LogConcave.from_knots([a, a + 1.0], [0, 0])) for a in (0.0, 5.0)]
    mixture = npd.MixtureGeneral(npd.Categorical(jnp.array([0.5, 0.5])), flat)
    assert (mixture.support.lower_bound, mixture.support.upper_bound) == (0, 6)
    assert flat[0].support.upper_bound == 1
    assert_allclose(mixture.log_prob(jnp.array([0.5, 5.5])), np.log(0.5), rtol=1e-5)
    open_ended = to_numpyro(LogConcave.from_knots([5.0, 6.0], [0, 0], right_rate=1))
    mixture = npd.MixtureGeneral(npd.Categorical(jnp.array([0.5, 0.5])), [flat[0], open_ended])
    assert (mixture.support.lower_bound, mixture.support.upper_bound) == (0, np.inf)


def test_a_same_family_mixture_is_refused_as_for_a_uniform_law():
    for parts in ours(jnp.zeros(2)), npd.Uniform(jnp.zeros(2), 1.0):
        with pytest.raises(AssertionError, match="support that does not depend"):
            npd.MixtureSameFamily(npd.Categorical(jnp.ones(2) / 2), parts)


def test_handlers_agree():
    def model(laplace):
        with numpyro.plate("rows", 3), handlers.scale(scale=2.0):
            x = numpyro.sample("x", laplace(1.0))
            with handlers.mask(mask=jnp.array([True, True, False])):
                numpyro.sample("y", laplace(x), obs=jnp.arange(3.0))

    x = {"x": jnp.array([0.5, -1.0, 3.0])}
    found, expected = (log_density(model, (d,), {}, x)[0] for d in (ours, theirs))
    assert_allclose(found, expected, rtol=1e-5)
    draws = Predictive(model, num_samples=2000)(KEY, ours)["x"]
    assert_allclose([draws.mean(), draws.var()], [1, 2], atol=0.2)
