import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from lcjax import LogConcave, LogConcaveMixture, PiecewiseLinear
from lcjax.distributions.compiled import own_rules
from tests.distributions.reference import SHAPES, build, quick_jit

pytestmark = pytest.mark.slow

LEVELS = np.array([1e-3, 0.23, 0.63, 0.97])[:, None]


@own_rules()
def moved(dist, step):
    """`dist` with every smooth field nudged by `step`; tied knots and infinite rates stay so."""
    if isinstance(dist, LogConcaveMixture):
        weights = dist.weights * jnp.exp(step[-3:])
        return LogConcaveMixture(weights, moved(dist.components, step))
    fields = {}
    if isinstance(dist, PiecewiseLinear):
        name, positions = "edges", dist.edges
        fields["masses"] = dist.masses * jnp.exp(step[:5])
        fields["tilts"] = dist.tilts + (1 - dist.tilts**2) * step[5:10]
    else:
        name, positions = "offsets", dist.offsets
        fields["log_heights"] = dist.log_heights + step[0] * jnp.sin(positions) + step[1]
        fields["left_rate"] = dist.left_rate + step[2]
        fields["right_rate"] = dist.right_rate + step[3]
    if not dist.discrete:
        fields[name] = positions + step[10] * jnp.cos(positions)
        fields |= dict(loc=dist.loc + step[11], scale=dist.scale + step[12])
    return dataclasses.replace(dist, **fields)


def outputs(dist, x, q):
    found = [dist.log_prob(x), dist.cdf(x), dist.log_sf(x), dist.hazard(x)]
    found += [dist.mean, dist.variance]
    if not isinstance(dist, LogConcaveMixture):
        found.append(dist.entropy())
    if not dist.discrete:
        found.append(dist.icdf(q))
    if not dist.discrete and not isinstance(dist, LogConcaveMixture):
        found.append(dist.sample(jax.random.key(0), 4))
    return jnp.vstack(found)


@pytest.mark.parametrize(
    ("family", "discrete"),
    [("concave", False), ("concave", True), ("linear", False), ("mixture", False)],
)
def test_gradients_match_differences_and_stay_finite_outside_the_support(family, discrete):
    dist = build(family, discrete)
    # Inside the bulk, in the tails or outside the support, and at infinity.
    x = np.array([-np.inf, -25.3, -2.2, 0.4, 1.7, 4.2, 6.1, 30.4, np.inf, np.nan])[:, None]
    x = np.round(x) if discrete else x

    def finite_outputs(step):
        found = outputs(
            moved(dist, step), x + step[13] * int(not discrete), LEVELS + step[14] / 100
        )
        # The log density of -1e6 at the far bounds would drown a difference in rounding.
        return jnp.where(jnp.isfinite(found), jnp.arcsinh(jnp.nan_to_num(found, posinf=0)), 0)

    @quick_jit
    def value_and_pullback(step, weights):
        value, pullback = jax.vjp(finite_outputs, step)
        return value, pullback(jnp.broadcast_to(weights[: len(value), :1], value.shape))[0]

    with jax.enable_x64(True):
        zero, h = np.zeros(18), 1e-6
        value = lambda step: np.asarray(value_and_pullback(step, np.zeros((64, 1)))[0])  # noqa: E731
        differences = np.array([(value(h * e) - value(-h * e)).sum(-1) for e in np.eye(18)]) / 2 / h
        rows = np.eye(64)[: differences.shape[1], :, None]
        jacobian = np.array([value_and_pullback(zero, row)[1] for row in rows]).T
    assert np.abs(differences).max() > 1
    assert_allclose(jacobian, differences, rtol=2e-4, atol=2e-5)


def test_check_grads_in_the_raw_fields():
    @jax.jit
    def function(offsets, log_heights, rates, x):
        dist = LogConcave(jnp.zeros(()), jnp.ones(()), offsets, log_heights, *rates)
        return dist.log_prob(x), dist.icdf(jax.nn.sigmoid(x))

    with jax.enable_x64(True):
        flat_top = [-1.0, 0, 1, 3], [-1.0, 0, 0, -2], [2.0, 3], [-4.0, -0.5, 0.3, 2, 5]
        check_grads(function, tuple(map(jnp.array, flat_top)), order=1, modes=["rev"], eps=1e-6)


def test_a_padded_knot_has_the_gradient_of_opening_it():
    dist = build("concave", False)[list(SHAPES).index("padded")]

    @quick_jit
    @jax.value_and_grad
    def opened(gap):
        wider = dataclasses.replace(dist, offsets=dist.offsets + gap * jnp.array([0, 0, 0, 1.0, 0]))
        return wider.log_prob(-1.0) + wider.hazard(-1.0) + wider.mean + wider.icdf(0.9)

    with jax.enable_x64(True):
        assert_allclose(opened(0.0)[1], (opened(1e-7)[0] - opened(0.0)[0]) / 1e-7, rtol=1e-5)


def test_float32_gradients_in_the_raw_fields_are_finite():
    def total(dist, x):
        found = outputs(dist, x, jnp.array([0, 1e-12, 0.5, 1])[:, None])
        return jnp.sum(jnp.where(jnp.isfinite(found), found, 0))

    with jax.enable_x64(False):
        x = jnp.array([-np.inf, -1e4, -3, 0, 2, 7, 1e4, np.inf])[:, None]
        gradient = quick_jit(jax.grad(total, (0, 1)))(build("concave", False), x)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_mixture_draws_carry_the_gradient_in_the_weights():
    parts = LogConcave.from_knots([[0, 2], [1, 3]], [0, 0])

    def mean_draw(share):
        mixture = LogConcaveMixture(jnp.stack([1 - share, share]), parts)
        return mixture.sample(jax.random.key(0), 20_000).mean()

    assert_allclose(quick_jit(jax.grad(mean_draw))(0.4), 1, atol=0.02)  # the mean is 1 + share
