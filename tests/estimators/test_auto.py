"""`fit_auto` and the `transform` option, against the laws that the data was drawn from."""

import dataclasses
import pickle
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import lcjax
from lcjax import Status
from tests.truth import distance, draw

pytestmark = pytest.mark.slow

LOGNORMAL = stats.lognorm(1.2)


def choices(result):
    rows = result.summary()
    return list(zip(rows["transform"], rows["components"], rows["atoms"], strict=True))


def with_junk(values, junk):
    return np.hstack([values, np.broadcast_to(junk, (len(values), np.shape(junk)[-1]))])


@pytest.mark.parametrize("n", [100, 1000])
@pytest.mark.parametrize("discrete", [False, True])
def test_log_concave_data_gets_the_plain_fit(n, discrete):
    laws = [stats.norm(), stats.expon(), stats.laplace(), stats.uniform(), stats.gamma(2)]
    if discrete:
        laws = [stats.poisson(4), stats.geom(0.2), stats.bernoulli(0.3), stats.nbinom(3, 0.1)]
    values = np.stack([draw(law, (64, n)) for law in laws])
    auto, plain = (fit(values, discrete=discrete) for fit in (lcjax.fit_auto, lcjax.fit))
    assert choices(auto).count(("identity", 1, 0)) >= 0.95 * 64 * len(laws)
    errors = [
        [distance(r.dist[i], law).mean() for i, law in enumerate(laws)] for r in (auto, plain)
    ]
    assert np.mean(np.divide(*errors)) < 1.05


@pytest.mark.parametrize("estimator", [lcjax.fit_auto, partial(lcjax.fit, transform="auto")])
def test_skew_and_heavy_tails_are_kept(estimator):
    laws = [LOGNORMAL, stats.lognorm(3), stats.lognorm(1.5, 1e4), stats.gamma(0.1)]
    laws += [stats.pareto(1.5), stats.cauchy(), stats.weibull_max(0.5), stats.loguniform(1e-12, 1)]
    results = estimator(np.stack([draw(law, (16, 1000)) for law in laws]))
    for law, result in zip(laws, results, strict=True):
        name = law.dist.name, law.args
        assert distance(result.dist, law).mean() < 0.04, name
        assert result.outlier_share.mean() < 0.005, name
        assert np.isfinite(result.dist.variance).all(), name
        fresh = result.tail_probability(draw(law, (4000, 1), seed=1))
        assert 2e-4 < np.mean(fresh < 1e-3) < 3e-3, name


def test_skewed_data_gets_a_mean_near_the_samples():
    values = draw(LOGNORMAL, (16, 500))
    for result in lcjax.fit_auto(values), lcjax.fit(values, transform="log"):
        assert_allclose(result.dist.mean, values.mean(axis=1), rtol=0.12)


@pytest.mark.parametrize(
    "junk",
    [[1e7], [-999.0] * 150, np.geomspace(1e4, 1e6, 80), [np.inf, -1e30, 1e30]],
    ids=["typo", "sentinel", "scatter", "extremes"],
)
def test_junk_is_set_aside_beside_an_atom_and_a_skewed_body(junk):
    body = draw(LOGNORMAL, (16, 500))
    result = lcjax.fit_auto(with_junk(with_junk(body, np.zeros(500)), junk))
    assert choices(result).count(("log", 1, 1)) >= 15
    assert_allclose(result.outlier_share, len(junk) / (1000 + len(junk)), atol=0.004)
    assert_allclose(np.exp(result.dist.log_prob(0.0)), 0.5, atol=0.003)
    assert_array_equal(result.dist.icdf(0.3), 0)
    assert distance(result.dist.body, LOGNORMAL).mean() < 0.045
    assert np.isfinite(result.dist.variance).all()
    far = np.resize(junk, 150)[:, None]
    assert (result.outlier_probability(far) > 0.99).all()
    assert (result.tail_probability(far) < 1e-4).all()
    assert_array_equal(result.outlier_probability(0.0), 0)
    assert_allclose(result.tail_probability(0.0), 1, atol=0.01)


def test_a_flat_background_is_noise_and_not_a_component():
    values = with_junk(draw(stats.norm(), (16, 900)), draw(stats.uniform(-20, 40), (16, 100), 1))
    assert distance(lcjax.fit_auto(values).dist, stats.norm()).mean() < 0.03


def test_a_top_code_and_a_far_zero_are_atoms():
    capped = np.minimum(draw(stats.lognorm(1, 0, 2e4), 1000), 61234.5)
    missing = np.append(np.zeros(30), np.round(draw(stats.norm(16, 3), 970), 1))
    dist = lcjax.fit_auto([capped, missing]).dist
    assert_array_equal(dist.atoms[:, 0], [61234.5, 0])
    assert_allclose(dist.atom_weights.sum(axis=1), [np.mean(capped == 61234.5), 0.03], atol=1e-3)
    assert_allclose(dist.weights.sum(axis=1) + dist.atom_weights.sum(axis=1), 1, rtol=1e-6)


def test_constant_and_nearly_constant_data_gets_atoms():
    rows = [[5.0] * 50, [0.0] * 3, [3.25], [5.0] * 99 + [700], [0.3] * 9 + [0.1 + 0.2] * 9]
    rows.append([0.0] * 95 + [1.0] * 5)
    result = lcjax.fit_auto(rows)
    assert_array_equal(result.status, Status.OK)
    assert_allclose(result.dist.mean, [5, 0, 3.25, 5, 0.3, 0.05], rtol=1e-6)
    assert_allclose(result.dist.prob([row[0] for row in rows]), [1, 1, 1, 1, 1, 0.95], rtol=1e-6)
    assert_allclose(result.outlier_share, [0, 0, 0, 0.01, 0, 0], atol=1e-6)
    assert_array_equal(result.summary()["components"], 0)
    assert_array_equal(result.outlier_probability(800.0), 1)


def test_modes_get_components():
    laws = stats.gamma(2), stats.norm(15), stats.expon(30)
    values = np.hstack([draw(law, (16, 400), seed) for seed, law in enumerate(laws)])
    result = lcjax.fit_auto(with_junk(values, [1e4, -1e5]))
    assert_array_equal(result.summary()["components"], 3)
    assert distance(result.dist, *laws, shares=[1 / 3] * 3).mean() < 0.045
    assert_allclose(result.dist.components.mean[:, :3].mean(axis=0), [2, 15, 31], atol=0.1)


def test_the_main_component_is_the_healthy_part_where_noise_overlaps_its_tails():
    parts = (stats.norm(20, 5), 8000), (stats.norm(6, 1.5), 1000), (stats.norm(34, 1.5), 1000)
    values = np.hstack([draw(law, (16, n), seed) for seed, (law, n) in enumerate(parts)])
    dist = lcjax.fit_auto(values).dist
    main = dist.components[np.arange(16), np.argmax(dist.weights, axis=1)]
    assert np.abs(main.icdf(np.array([[0.025], [0.975]])) - np.array([[10.2], [29.8]])).max() < 1


def test_counts_with_zeros_long_tails_and_gaps():
    inflated = np.append(np.zeros(600), draw(stats.poisson(6), 1400))
    rows = [inflated, draw(stats.zipf(2), 2000), draw(stats.nbinom(0.4, 0.02), 2000)]
    rows += [np.repeat([0.0, 100, 250], [700, 600, 700]), np.full(2000, 7.0)]
    result = lcjax.fit_auto(rows, discrete=True)
    k = np.arange(-5.0, 400)[:, None]
    empirical = np.mean(np.array(rows) <= k[..., None], axis=-1)
    assert np.abs(result.dist.cdf(k) - empirical).max() < 0.025
    assert_allclose(np.cumsum(result.dist.prob(k), axis=0), result.dist.cdf(k), atol=2e-3)
    assert result.outlier_share.max() < 0.005
    assert (result.dist.sample(jax.random.key(0), 50) % 1 == 0).all()


def test_weights_are_copies_and_bounds_hold():
    values = np.round(draw(stats.lognorm(1.2, 0, 5), 3000))
    distinct, counts = np.unique(values, return_counts=True)
    weighted = lcjax.fit_auto(distinct, weights=counts, support=(0, 5000)).dist
    copies = lcjax.fit_auto(values[::-1], support=(0, 5000)).dist
    assert_allclose(weighted.cdf(distinct), copies.cdf(distinct), atol=1e-4)
    assert_allclose(copies.icdf(np.array([0, 1])), [0, 5000], rtol=1e-5, atol=1e-5)


def test_any_data_keeps_half_and_gets_a_distribution():
    rng = np.random.default_rng(0)

    def part():
        values = rng.choice([rng.normal, rng.lognormal, rng.standard_cauchy, rng.random])(
            size=rng.choice([1, 2, 5, 30, 200])
        )
        values = values * rng.choice([0, 0.01, 1, 30]) + rng.choice([0, 0, 1, -50, 2000])
        return np.round(values, rng.choice([0, 1, 9]))

    rows = [np.concatenate([part() for _ in range(rng.integers(1, 5))]) for _ in range(256)]
    with pytest.warns(lcjax.FitWarning, match="NEEDS_X64"):
        result = lcjax.fit_auto(rows)
    fitted = np.asarray(result.status) == Status.OK
    assert set(np.asarray(result.status)) == {Status.OK, Status.NEEDS_X64} and fitted.mean() > 0.9
    columns = {name: column[fitted] for name, column in result.summary().items()}
    assert all(np.isfinite(c).all() for c in columns.values() if c.dtype.kind == "f")
    assert columns["outlier_share"].max() <= 0.5 + 1e-6
    # Whatever was set aside, the fit is near the data that was kept, where there is enough to tell.
    excess = (columns["misfit"] - columns["outlier_share"])[columns["n"] >= 30]
    assert np.mean(excess > 0.35) < 0.01


def test_a_traced_fit_agrees_and_has_one_type():
    values = np.stack([draw(LOGNORMAL, 300), np.minimum(draw(stats.norm(), 300), 0.5)])
    host, traced = lcjax.fit_auto(values), jax.jit(lcjax.fit_auto)(values)
    assert jax.tree.structure(host) == jax.tree.structure(traced)
    assert choices(host) == choices(traced) == [("log", 1, 0), ("identity", 1, 1)]
    assert_allclose(host.dist.cdf(values.T), traced.dist.cdf(values.T), atol=5e-3)
    again = lcjax.fit_auto(values[:, ::-1])
    jax.tree.map(assert_array_equal, host, again)


def test_the_logarithm_sets_aside_what_it_cannot_take():
    values = with_junk(draw(LOGNORMAL, (16, 980)), [0.0] * 10 + [-3.0] * 5 + [1e-12, 1e9] * 2 + [0])
    result = lcjax.fit(values, transform="log")
    assert distance(result.dist, LOGNORMAL).mean() < 0.03
    assert_allclose(result.outlier_share, 0.02, atol=0.002)
    assert_array_equal(result.outlier_probability(np.array([[0.0], [-3.0]])), 1)
    assert_array_equal(result.dist.log_prob(0.0), -np.inf)
    with pytest.raises(ValueError, match=r"not positive.*OUTSIDE_SUPPORT"):
        lcjax.fit(np.append(-values[0], 1.0), transform="log")
    with pytest.raises(ValueError, match="transform must be"):
        lcjax.fit(values, transform="sqrt")


@pytest.mark.parametrize("discrete", [False, True])
def test_rounded_values_keep_their_bins_under_the_logarithm(discrete):
    law = stats.lognorm(0.7, 0, 4)
    result = lcjax.fit(np.round(draw(law, (16, 5000))), transform="log", discrete=discrete)
    edges = np.arange(1, 30)[:, None] + 0.5
    assert np.abs(result.dist.cdf(edges) - law.cdf(edges)).max(axis=0).mean() < 0.012
    assert result.outlier_share.max() < 0.004


def test_a_mixture_shares_its_transform():
    laws = stats.lognorm(0.8), stats.lognorm(0.8, 0, 500)
    values = np.hstack([draw(law, (8, 600), seed) for seed, law in enumerate(laws)])
    result = lcjax.fit_mixture(with_junk(values, [0.0]), components=2, transform="log")
    assert distance(result.dist, *laws, shares=(0.5, 0.5)).mean() < 0.045
    assert_allclose(
        result.dist.components.mean.mean(axis=0), [law.mean() for law in laws], rtol=0.05
    )
    assert_allclose(result.dist.responsibilities(2000.0), [[0, 1]] * 8, atol=1e-3)


def test_groups_and_the_bootstrap_reach_fit_auto():
    values = np.append(np.zeros(200), draw(LOGNORMAL, 800))
    _, result = lcjax.fit_groups(values, np.arange(1000) % 2, auto=True)
    assert_allclose(result.summary()["atom_share"], 0.2, atol=0.002)
    with pytest.raises(ValueError, match="takes no components"):
        lcjax.fit_groups(values, np.arange(1000) % 2, auto=True, components=2)
    interval = lcjax.bootstrap(
        jax.random.key(0), values, lambda dist: dist.cdf(0.0), replicates=64, auto=True
    )
    assert_allclose(
        [interval.low, interval.high],
        stats.binom(1000, 0.2).interval(0.95) / np.float64(1000),
        atol=0.015,
    )


def test_the_repr_points_to_fit_auto():
    values = np.hstack([draw(stats.norm(), (3, 700)), draw(stats.norm(30), (3, 300))])
    values[0] = draw(stats.norm(), 1000)
    result = lcjax.fit(values)
    assert "over 5% of 2 datasets" in repr(result) and "fit_auto" in repr(result[1])
    assert "fit_auto" not in repr(result[0]) + repr(lcjax.fit_auto(values))


@pytest.mark.parametrize("estimator", [lcjax.fit_auto, lambda x: lcjax.fit(x, transform="log")])
def test_new_fits_save_and_pickle(estimator, tmp_path):
    with pytest.warns(lcjax.FitWarning):
        result = estimator([np.append(np.zeros(50), draw(LOGNORMAL, 300)), [np.nan]])
    lcjax.save(tmp_path / "fits.npz", result)
    for copy in lcjax.load(tmp_path / "fits.npz"), pickle.loads(pickle.dumps(result)):
        jax.tree.map(assert_array_equal, copy, result)
    assert result.summary()["transform"].tolist() == ["log", ""]
    assert np.isnan(result.summary()["sd"][1])
    bare = dataclasses.replace(result, screening=None)
    assert_allclose(bare.tail_probability(3.0)[0], result.tail_probability(3.0)[0], rtol=0.05)


def test_an_integer_on_a_bound_has_mass_and_the_next_has_none():
    values = np.minimum(np.ceil(np.random.default_rng(0).lognormal(4, 1.5, (6, 1000))), 5000)
    samples = np.concatenate([values, 5000 - values])
    result = lcjax.fit_auto(samples, discrete=True, support=(0, 5000))
    assert (result.summary()["transform"] != "identity").all()
    kept = np.asarray(result.outlier_probability(samples.T)) < 0.5
    assert (samples.T[kept] == 5000).any() and (samples.T[kept] == 0).any()
    assert np.isfinite(np.asarray(result.dist.log_prob(samples.T))[kept]).all()
    assert not np.any(result.dist.prob(np.array([[-1], [5001]])) > 1e-8)


def test_among_a_few_values_only_what_is_gross_is_set_aside():
    real = [
        [119, 195, 201, 210, 215, 224, 399, 423, 425],
        [26.55, 26.79, 27.03, 40.39, 46.83],
        [2, 5, 6, 9, 117, 141, 500],
        [31, 32, 34, 75, 76, 77, 505, 508, 511, 515, 517, 518, 520],
        [0] * 9 + [269.3, 271.9, 792],
        *draw(LOGNORMAL, (11, 6)),
    ]
    assert_allclose(lcjax.fit_auto(real).outlier_share, 0, atol=0.01)
    typos = [[*values, 1e4 * max(values)] for values in real]
    assert_allclose(lcjax.fit_auto(typos).outlier_share, [1 / len(x) for x in typos], atol=0.01)


@pytest.mark.parametrize(
    ("laws", "limit"),
    [
        ((stats.expon(), stats.expon(10)), 0.023),
        ((stats.norm(), stats.norm(3)), 0.035),
        ((stats.norm(), stats.norm(0, 5)), 0.053),
    ],
    ids=["hard edge", "shallow valley", "broad base"],
)
def test_each_kind_of_second_component_is_found(laws, limit):
    values = np.hstack([draw(laws[0], (16, 1200)), draw(laws[1], (16, 800), 1)])
    result = lcjax.fit_auto(values)
    assert distance(result.dist, *laws, shares=(0.6, 0.4)).mean() < limit
    assert result.outlier_share.mean() < 0.002


def test_flat_noise_around_two_modes_is_set_aside():
    laws = stats.norm(), stats.norm(8)
    modes = np.hstack([draw(laws[0], (16, 570)), draw(laws[1], (16, 380), 1)])
    result = lcjax.fit_auto(with_junk(modes, draw(stats.uniform(-60, 150), (16, 50), 2)))
    assert distance(result.dist, *laws, shares=(0.6, 0.4)).mean() < 0.05
    assert np.mean(result.outlier_share) == pytest.approx(0.05, abs=0.01)


def test_a_broad_mode_is_not_flat_noise():
    laws = stats.norm(), stats.gamma(2, 10, 30)
    values = np.hstack([draw(laws[0], (16, 700)), draw(laws[1], (16, 300), 1)])
    assert lcjax.fit_auto(values).outlier_share.max() < 0.01


def test_a_power_law_gets_the_logarithm():
    result = lcjax.fit_auto(draw(stats.pareto(2), (16, 2000)))
    assert choices(result).count(("log", 1, 0)) >= 15


def test_noise_with_heavy_tails_does_not_blur_a_hard_edge():
    laws = stats.gamma(2), stats.cauchy(2, 10)
    values = np.hstack([draw(laws[0], (16, 900)), draw(laws[1], (16, 100), 1)])
    # Keeping all the noise, and fitting it exactly, would give 0.076.
    assert distance(lcjax.fit_auto(values).dist, laws[0]).mean() < 0.095


def test_heaps_get_atoms_however_many_values_share_a_block():
    values = np.round(draw(stats.lognorm(0.6, 0, 40), (16, 3000)))
    values[:, :450] = np.repeat([25, 50, 100], 150)
    dist = lcjax.fit_auto(values).dist
    assert (dist.prob(np.array([[25.0], [50], [100]])) > 0.04).all()


def test_a_far_mode_is_kept_among_scattered_junk():
    parts = (stats.logistic(), 1649), (stats.uniform(400, 2), 291), (stats.uniform(-900, 1800), 60)
    values = np.hstack([draw(law, (16, n), seed) for seed, (law, n) in enumerate(parts)])
    result = lcjax.fit_auto(values)
    assert_allclose(result.dist.sf(200.0), 0.15, atol=0.015)
    assert_allclose(result.outlier_share, 0.03, atol=0.015)


def test_a_small_cluster_takes_no_tail_to_pass_for_a_mode():
    values = np.hstack([draw(stats.norm(), (32, 95_000)), draw(stats.norm(10, 0.5), (32, 5000), 1)])
    assert_allclose(lcjax.fit_auto(values).outlier_share, 0.05, atol=0.001)


def test_the_end_of_a_long_exponential_tail_calls_for_no_transform():
    result = lcjax.fit_auto(draw(stats.geom(0.2), (64, 10_000)), discrete=True)
    assert choices(result) == [("identity", 1, 0)] * 64
