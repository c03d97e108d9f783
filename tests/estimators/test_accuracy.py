"""The default fit against the truth, and against the maximum-likelihood fit of the same data."""

import numpy as np
import pytest
from scipy import stats

import lcjax
from tests.truth import distance, draw

pytestmark = pytest.mark.optimised

DATASETS = 64
CLEAN = {
    "normal": stats.norm(3, 2),
    "laplace": stats.laplace_asymmetric(1.5),
    "exponential": stats.expon(),
    "uniform": stats.uniform(),
    "weibull": stats.weibull_min(1.7),
    "triangular": stats.triang(0.2),
    "poisson": stats.poisson(6),
    "geometric": stats.geom(0.3),
    "discrete laplace": stats.dlaplace(0.3),
}
DIRTY = {
    "far cluster": (stats.norm(), stats.norm(300, 9), 0.4),
    "near cluster": (stats.gumbel_l(), stats.norm(4, 0.3), 0.2),
    "spike": (stats.logistic(), stats.norm(-2, 0.005), 0.15),
    "stuck value": (stats.gamma(3), stats.randint(2, 3), 0.3),
    "zeros": (stats.expon(), stats.randint(0, 1), 0.3),
    "background": (stats.norm(), stats.uniform(-25, 50), 0.3),
    "one-sided background": (stats.expon(), stats.uniform(0, 40), 0.15),
    "shelf at an edge": (stats.expon(), stats.uniform(-4, 4), 0.08),
    "sentinel": (stats.nbinom(5, 0.3), stats.randint(-999, -998), 0.25),
    "inflated zeros": (stats.binom(30, 0.4), stats.randint(0, 1), 0.2),
}


def errors(law, samples, **options):
    result = lcjax.fit(samples, discrete=hasattr(law, "pmf"), **options)
    return distance(result.dist, law).mean(), np.mean(result.outlier_share)


@pytest.mark.parametrize("n", [10, 40, 1000])
def test_clean_data_is_fitted_better_than_by_the_mle(n):
    ratios = []
    for name, law in CLEAN.items():
        samples = draw(law, (DATASETS, n))
        (error, set_aside), (baseline, _) = errors(law, samples), errors(law, samples, method="mle")
        assert error < 1.1 * baseline + 0.001 and set_aside < 0.02, name
        ratios.append(error / baseline)
    assert stats.gmean(ratios) < 0.95


@pytest.mark.parametrize("n", [1000, 10_000])
@pytest.mark.parametrize("name", DIRTY)
def test_dirty_data_is_fitted_as_if_the_noise_were_known(name, n):
    law, noise, share = DIRTY[name]
    clean, junk = draw(law, (32, round(n * (1 - share)))), draw(noise, (32, round(n * share)), 1)
    error, set_aside = errors(law, np.hstack([clean, junk]))
    assert error < errors(law, clean, method="mle")[0] + 0.015
    assert set_aside == pytest.approx(share, abs=0.025)


@pytest.mark.parametrize(
    ("law", "noise", "shares"),
    [
        (stats.expon(), stats.uniform(-5, 5), (0.1, 0.2, 0.3)),
        (stats.norm(), stats.uniform(-6, 12), (0.1, 0.15, 0.2)),
    ],
    ids=["at an edge", "under the tails"],
)
def test_a_shelf_of_any_height_is_not_taken_for_a_tail(law, noise, shares):
    for share in shares:
        junk = draw(noise, (DATASETS, round(1000 * share)), 1)
        clean = draw(law, (DATASETS, 1000 - junk.shape[1]))
        assert errors(law, np.hstack([clean, junk]))[0] < 0.055, share


@pytest.mark.parametrize("law", [stats.norm(), stats.laplace()], ids=["normal", "laplace"])
def test_error_keeps_falling(law):
    assert errors(law, draw(law, (12, 10**6)))[0] < 0.003


@pytest.mark.parametrize("n", [200, 2000])
@pytest.mark.parametrize("law", [stats.lognorm(1.4), stats.pareto(1.5), stats.t(2.5)])
def test_a_heavy_tail_is_trimmed_about_as_well_as_by_a_fence(law, n):
    samples = draw(law, (DATASETS, n))
    low, high = np.quantile(samples, [0.25, 0.75], axis=1, keepdims=True)
    outside = np.maximum(low - samples, samples - high) > 3 * (high - low)
    fenced = errors(law, np.where(outside, np.nan, samples), method="mle")[0]
    assert errors(law, samples)[0] < 1.1 * fenced + 0.001


@pytest.mark.parametrize("n", [200, 1000])
@pytest.mark.parametrize("name", ["normal", "weibull", "uniform", "poisson"])
def test_one_typo_at_any_distance_leaves_the_shape_alone(name, n):
    law = CLEAN[name]
    samples = draw(law, (32, n))
    limit = errors(law, samples, method="mle")[0] + 0.005
    for sds in (7, 10, 14, 20, 40):
        samples[:, 0] = np.round(law.mean() + sds * law.std())
        assert errors(law, samples)[0] < limit, sds


@pytest.mark.parametrize(
    ("junk", "count"), [(stats.uniform(-8, 4), 2), (stats.norm(0.5, 0.003), 5000)]
)
def test_junk_elsewhere_does_not_cost_a_large_sample_its_tail(junk, count):
    samples = draw(stats.expon(), (DATASETS, 50_000))
    samples[:, :count] = draw(junk, (DATASETS, count), 1)
    assert np.quantile(distance(lcjax.fit(samples).dist, stats.expon()), 0.97) < 0.01


@pytest.mark.parametrize("noise", [stats.uniform(0, 16), stats.uniform(-9, 18)])
def test_a_typo_does_not_hide_flat_noise(noise):
    samples = np.hstack([draw(stats.norm(), (DATASETS, 800)), draw(noise, (DATASETS, 200), 1)])
    with_typo = np.hstack([samples, np.full((DATASETS, 1), 1e4)])
    assert errors(stats.norm(), with_typo)[0] < errors(stats.norm(), samples)[0] + 0.003


@pytest.mark.parametrize(("step", "limit"), [(0.05, 0.03), (0.4603, 0.03), (1.15078, 0.045)])
def test_a_rounded_value_stands_for_its_bin(step, limit):
    samples = np.round(draw(stats.norm(), (32, 1000)) / step + 0.3) * step - 0.3 * step
    error, set_aside = errors(stats.norm(), samples)
    assert error < limit and set_aside < 0.002


@pytest.mark.parametrize("sd", [1, 1e6])
def test_integers_of_any_width(sd):
    samples = np.round(draw(stats.norm(scale=sd), (8, 2000)))
    dist = lcjax.fit(samples, discrete=True).dist
    points = np.round(sd * np.array([-2, -1, 0, 1, 2]))[:, None]
    assert np.abs(dist.cdf(points) - stats.norm.cdf((points + 0.5) / sd)).max() < 0.03
    assert dist.knots.shape[-1] < 40


def test_real_columns_keep_their_values_and_shrug_off_junk():
    from sklearn.datasets import load_breast_cancer

    columns = load_breast_cancer().data[np.random.default_rng(0).permutation(569), :10].T
    train, held_out = columns[:, :300], np.sort(columns[:, 300:]).T
    junk = np.random.default_rng(1).uniform(-30, 30, (10, 15)) * train.std(axis=1, keepdims=True)

    def kolmogorov(samples, method):
        levels = np.asarray(lcjax.fit(samples, method=method).dist.cdf(held_out))
        return np.abs(levels.T - (np.arange(269) + 0.5) / 269).max(axis=1)

    ours = kolmogorov(train, "robust")
    assert (ours < 1.2 * kolmogorov(train, "mle") + 0.01).all()
    assert np.abs(kolmogorov(np.hstack([train, junk]), "robust") - ours).mean() < 0.01


def test_misfit_reveals_two_modes():
    normal = draw(stats.norm(), (2, 2000))
    normal[1, :800] += 7
    misfit = lcjax.fit(normal).misfit
    assert misfit[0] < 0.08 and misfit[1] == pytest.approx(0.4, abs=0.05)
