"""Transforms and atoms, against SciPy's change of variables and plain sums."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from lcjax import (
    DiscreteLogConcave,
    LogConcave,
    LogConcaveMixture,
    Transformed,
    WithAtoms,
    tv_distance,
)
from lcjax.distributions.transform import ASINH, IDENTITY, LOG, Transform
from tests.distributions.reference import quick_jit

RATE = 4.0
BASE = stats.laplace(0, 1 / RATE)
# The fields of each transform, with z and dz/dx as functions of x.
MAPS = [
    ((IDENTITY, 3, 8), lambda x: (x - 3) / 8, lambda x: 1 / 8 + 0 * x),
    ((LOG, 0, 20), lambda x: np.log(np.maximum(x, 0) / 20), lambda x: 1 / np.abs(x)),
    ((LOG, 20, 20), lambda x: np.log(np.maximum(x, 0) / 20), lambda x: 1 / np.abs(x)),
    ((ASINH, -2, 9), lambda x: np.arcsinh((x + 2) / 9), lambda x: 1 / np.hypot(x + 2, 9)),
]
LEVELS = np.array([1e-9, 0.01, 0.3, 0.5, 0.8, 1 - 2.0**-16])
X = np.array([-40.0, -3, 0, 1, 3, 14, 20, 33, 400, 1e4])
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


def log_sf(z):
    """That of `BASE`, in closed form: older SciPy takes log(sf), which loses digits near sf = 1."""
    return np.where(z < 0, np.log1p(-np.exp(RATE * z) / 2), -RATE * z - np.log(2))


def laplace_in_z(discrete=False, rate=RATE):
    """A batch with one member for each of `MAPS`. The knots leave both pieces and tails to test."""
    kind, center, scale = np.array([fields for fields, *_ in MAPS], float).T
    pace = np.full(len(MAPS), 1e-3 if discrete else 1.0)
    knots = np.array([-0.5, 0, 0, 1.25]) / pace[:, None]
    family = DiscreteLogConcave if discrete else LogConcave
    heights, rates = -rate * np.abs(knots) * pace[:, None], rate * pace
    base = family.from_knots(knots, heights, left_rate=rates, right_rate=rates)
    return Transformed(base, Transform(*map(jnp.asarray, (kind, center, scale, pace))))


@quick_jit
def evaluate(dist, x):
    found = {name: getattr(dist, name)(x) for name in ("prob", "cdf", "sf", "log_sf", "hazard")}
    found |= {name: getattr(dist, name) for name in ("mean", "variance", "mode")}
    levels = np.append(LEVELS, [0, 1]).reshape((-1,) + (1,) * (x.ndim - 1))
    return found | {
        "entropy": dist.entropy(),
        "icdf": dist.icdf(levels),
        "back": dist.icdf(found["cdf"]),
        "sample": dist.sample(jax.random.key(0), 4000),
    }


def members(dist, x):
    found = jax.device_get(evaluate(dist, x[:, None]))
    return [{name: leaf[..., i] for name, leaf in found.items()} for i in range(len(MAPS))]


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-8), (False, 5e-5)])
def test_the_reals_follow_the_change_of_variables(double, tolerance):
    with jax.enable_x64(double):
        each = members(laplace_in_z(), X)
    for found, ((kind, center, _), to_z, slope) in zip(each, MAPS, strict=True):

        def density(x, to_z=to_z, slope=slope):
            return np.nan_to_num(BASE.pdf(to_z(x)) * slope(x))

        def mean_of(function, density=density):
            cuts = [-np.inf, -200, -2, 0, 3, 20, 200, np.inf]
            parts = itertools.pairwise(cuts)
            return sum(integrate.quad(lambda x: function(x) * density(x), *p)[0] for p in parts)

        close = {"rtol": 10 * tolerance, "atol": 1e-36}
        assert_allclose(found["prob"], density(X), **close)
        assert_allclose(found["cdf"], BASE.cdf(to_z(X)), **close)
        assert_allclose(found["sf"], BASE.sf(to_z(X)), **close)
        assert_allclose(found["log_sf"][:-1], log_sf(to_z(X[:-1])), **close)
        assert_allclose(found["hazard"][:-1], (density(X) / BASE.sf(to_z(X)))[:-1], **close)
        assert_allclose(to_z(found["icdf"][:-2].astype(float)), BASE.ppf(LEVELS), atol=tolerance)
        assert_array_equal(found["icdf"][-2:], [0 if kind == LOG else -np.inf, np.inf])
        mean = mean_of(lambda x: x)
        assert_allclose(found["mean"], mean, rtol=tolerance)
        assert_allclose(found["variance"], mean_of(lambda x, m=mean: (x - m) ** 2), rtol=tolerance)
        entropy = -mean_of(lambda x, density=density: np.log(density(x) + 1e-300))
        assert_allclose(found["entropy"], entropy, rtol=max(tolerance, 1e-6))
        assert_allclose(found["mode"], 20 if kind == LOG else center, atol=tolerance)
        assert stats.kstest(to_z(found["sample"]), BASE.cdf).pvalue > 1e-4


@pytest.mark.parametrize(("double", "tolerance"), [(True, 2e-4), (False, 5e-4)])
def test_an_integer_has_the_mass_between_the_images_of_its_edges(double, tolerance):
    """The tolerance is that of the lattice in z."""
    with jax.enable_x64(double):
        each = members(laplace_in_z(discrete=True), X)
    k = np.arange(-20_000.0, 60_000)
    for found, (_, to_z, _) in zip(each, MAPS, strict=True):
        below, above = BASE.cdf(to_z(k + 0.5)), BASE.sf(to_z(k + 0.5))
        masses = np.where(below < 0.5, np.diff(below, prepend=0), -np.diff(above, prepend=1))
        at, close = np.searchsorted(k, X), {"rtol": tolerance, "atol": 1e-36}
        possible = np.isfinite(to_z(X))
        assert_allclose(found["prob"][possible], masses[at][possible], **close)
        assert_allclose(found["cdf"], below[at], **close)
        assert_allclose(found["hazard"][3:-2], (masses / (masses + above))[at][3:-2], **close)
        assert_array_equal(found["icdf"][:-2], k[np.searchsorted(below, LEVELS)])
        assert_array_equal(found["back"][3:7], X[3:7])
        mean = masses @ k
        assert_allclose(found["mean"], mean, rtol=tolerance)
        assert_allclose(found["variance"], masses @ (k - mean) ** 2, rtol=tolerance)
        assert_allclose(found["entropy"], stats.entropy(masses), rtol=tolerance)
        assert found["mode"] == k[masses.argmax()]


def test_the_identity_leaves_a_distribution_on_the_integers_as_it_is():
    base = DiscreteLogConcave.from_knots([2, 3, 7, 300], [-1, 0, -0.1, -9], left_rate=2.0)
    same = Transformed(base, Transform(*jnp.array([IDENTITY, 0.0, 1, 1])))
    plain, found = (evaluate(dist, np.arange(-30.0, 305)) for dist in (base, same))
    for name in plain.keys() - {"back", "sample"}:
        assert_allclose(found[name], plain[name], rtol=2e-4, atol=1e-6, err_msg=name)


def test_heavy_tails_have_infinite_moments():
    heavy, heavier = laplace_in_z(rate=1.5), laplace_in_z(rate=0.9)
    assert np.isfinite(heavy.mean).all()
    assert_array_equal(np.isinf(heavy.variance), [False, True, True, True])
    assert_array_equal(heavier.mean[1:3], [np.inf, np.inf])


def test_a_narrow_logarithm_loses_no_digits_of_its_variance(x32):
    base = LogConcave.from_knots([-1e-4, 1e-4], [0, 0])
    dist = Transformed(base, Transform(*jnp.array([LOG, 5e3, 5e3, 1])))
    assert_allclose(dist.variance, 1 / 12, rtol=1e-4)


def test_a_shift_and_a_scale_move_every_transform(x64):
    dist = laplace_in_z()
    plain, moved = members(dist, X), members(-7 + 2 * dist, -7 + 2 * X)
    for before, after in zip(plain, moved, strict=True):
        for name in "icdf", "mean", "mode", "sample":
            assert_allclose(after[name], -7 + 2 * before[name], atol=1e-9, err_msg=name)
        for name, factor in ("cdf", 1), ("prob", 0.5), ("hazard", 0.5), ("variance", 4):
            assert_allclose(after[name], factor * before[name], err_msg=name)


def test_an_unused_component_needs_no_mean():
    parts = laplace_in_z(rate=0.9)
    mixture = LogConcaveMixture(jnp.array([1.0, 0, 0, 0]), parts)
    assert_allclose([mixture.mean, mixture.variance], [parts.mean[0], parts.variance[0]], rtol=1e-6)


def test_gradients_match_differences(x64):
    dist = laplace_in_z()

    @quick_jit
    def outputs(step):
        base = dataclasses.replace(
            dist.base,
            loc=dist.base.loc + step[0],
            right_rate=dist.base.right_rate + step[1],
            log_heights=dist.base.log_heights + step[2] * dist.base.offsets**2,
        )
        scale = dist.transform.scale + jnp.where(dist.transform.kind != LOG, step[3], 0)
        moved = Transformed(base, dataclasses.replace(dist.transform, scale=scale))
        x = np.array([-np.inf, -7, 0.5, 17, 90, np.inf])[:, None] + step[4]
        found = [moved.log_prob(x), moved.cdf(x), moved.icdf(LEVELS[1:-1, None] + step[5])]
        found = jnp.vstack([*found, moved.mean, moved.variance, moved.entropy()])
        return jnp.where(jnp.isfinite(found), jnp.arcsinh(jnp.nan_to_num(found, neginf=0)), 0)

    differences = [(outputs(step) - outputs(-step)) / 2e-7 for step in 1e-7 * np.eye(6)]
    jacobian = quick_jit(jax.jacrev(outputs.__wrapped__))(np.zeros(6))
    assert_allclose(np.moveaxis(jacobian, -1, 0), differences, rtol=1e-4, atol=1e-5)


def test_lines_come_within_eps_of_a_wide_lognormal():
    z = np.linspace(-12, 12, 33)
    base = LogConcave.from_knots(z, -(z**2) / 18)
    dist = Transformed(base, Transform(*jnp.array([LOG, 0.0, 1, 1])))
    x = np.exp(np.linspace(-13, 13, 20_001))
    gaps = np.diff(np.asarray(dist.to_piecewise_linear(0.01).cdf(x) - dist.cdf(x), float))
    assert np.abs(gaps).sum() / 2 < 0.01


ATOMS, CHANCES = np.array([-1.0, 4, 50, 4]), np.array([0.2, 0.1, 0.05, 0])


def with_atoms(discrete, share=0.65):
    """Beside the atoms, a uniform law from 0 to 10; on the integers, from 0 to 9."""
    family = DiscreteLogConcave if discrete else LogConcave
    body = LogConcaveMixture(jnp.ones(1), family.from_knots([[0, 10 - discrete]], [0, 0]))
    return WithAtoms(jnp.asarray(ATOMS), jnp.asarray(CHANCES), jnp.asarray(share), body)


@pytest.mark.parametrize("discrete", [False, True])
def test_atoms_add_their_mass(discrete):
    x = np.array([-2.0, -1, 0, 3, 4, 5, 20, 50, 51])
    found = jax.device_get(evaluate(with_atoms(discrete), x))
    body = stats.randint(0, 10) if discrete else stats.uniform(0, 10)
    at = (x[:, None] == ATOMS) @ CHANCES
    cdf = 0.65 * body.cdf(x) + (x[:, None] >= ATOMS) @ CHANCES
    prob = at + 0.65 * body.pmf(x) if discrete else np.where(at > 0, at, 0.65 * body.pdf(x))
    close = {"rtol": 1e-5, "atol": 1e-6}
    assert_allclose(found["prob"], prob, **close)
    assert_allclose([found["cdf"], found["sf"]], [cdf, 1 - cdf], **close)
    assert_allclose(np.exp(found["log_sf"]), 1 - cdf, **close)
    reach = 1 - cdf + (prob if discrete else at)
    assert_allclose(found["hazard"][:-1], (prob / reach)[:-1], **close)
    mean = 0.65 * body.mean() + CHANCES @ ATOMS
    assert_allclose(found["mean"], mean, **close)
    assert_allclose(
        found["variance"], 0.65 * body.moment(2) + CHANCES @ ATOMS**2 - mean**2, **close
    )
    assert found["mode"] == -1
    masses = [0.2, 0.05, 0.165, *[0.065] * 9] if discrete else [0.2, 0.1, 0.05, *[0.065] * 10]
    assert_allclose(found["entropy"], stats.entropy(masses), rtol=1e-4)

    third, fifth = (1, 7) if discrete else (0.1 / 0.065, 0.5 / 0.065)
    assert_allclose(found["icdf"], [-1, -1, third, 4, fifth, 50, -1, 50], **close)
    assert_allclose(found["back"][[1, 3, 4, 5, 7]], x[[1, 3, 4, 5, 7]], **close)
    shares = (found["sample"][:, None] <= x).mean(axis=0)
    assert np.abs(shares - cdf).max() < 2.5 / np.sqrt(4000)


def test_atoms_need_no_body():
    found = evaluate(with_atoms(False, share=0.0), np.array([-2.0, -1, 0, 3, 4, 5, 20, 50, 51]))
    assert_array_equal(found["icdf"], [-1, -1, -1, -1, 4, 50, -1, 50])
    assert set(np.asarray(found["sample"])) == {-1, 4, 50}
    assert_allclose(found["prob"], np.array([0, 4, 0, 0, 2, 0, 0, 1, 0]) / 7, rtol=1e-6)


def test_atoms_count_in_the_distance():
    dist = with_atoms(False)
    assert_allclose(tv_distance(dist, dist.body), 0.35, atol=1e-4)
    assert_allclose(dist.to_piecewise_linear(0.01).cdf([-1.01, -0.99, 60]), [0, 0.2, 1], atol=1e-5)


def test_a_float64_value_is_on_the_atom_that_it_rounds_to(x32):
    dist = dataclasses.replace(with_atoms(False), atoms=jnp.array([-0.1, 4, 50, 4]))
    assert_allclose([dist.prob(-0.1), dist.cdf(-0.1)], 0.2, rtol=1e-6)
