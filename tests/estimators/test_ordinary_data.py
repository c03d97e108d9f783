"""Data with no outliers in it keeps its mean and spread, however it was recorded."""

import numpy as np
import pytest
from scipy import stats

import lcjax
from lcjax import Status

pytestmark = pytest.mark.optimised

REPEATS = 16


def assert_follows(datasets, weights=None, *, wrong_share=0.0, **options):
    """Each fit has its sample's own mean and spread, and sets next to nothing aside."""
    weights = weights or [np.ones(len(x)) for x in datasets]
    result = lcjax.fit(datasets, weights=weights, **options)
    means = np.array([np.average(x, weights=w) for x, w in zip(datasets, weights, strict=True)])
    squares = zip(datasets, means, weights, strict=True)
    sds = np.sqrt([np.average((x - mean) ** 2, weights=w) for x, mean, w in squares])
    errors = np.array(
        [
            np.abs(result.dist.mean - means) / sds / 0.1,
            np.abs(np.sqrt(result.dist.variance) / sds - 1) / 0.2,
            result.outlier_share / 0.03,
        ]
    )
    assert np.isfinite(errors).all()
    wrong = np.flatnonzero((errors > 1).any(axis=0))
    assert len(wrong) <= wrong_share * len(datasets), (wrong, errors[:, wrong])


def random_law(rng):
    """Points, and a log-concave mass on them: smooth or kinked, with or without hard edges."""
    x = np.linspace(-1, 1, 4001)
    kinks = rng.uniform(-0.5, 0.5, (rng.integers(4), 1))
    heights = rng.normal(0, 2) * x - rng.choice([0, 3, 30]) * rng.random() * x**2
    heights -= (rng.exponential(5, kinks.shape) * np.abs(x - kinks)).sum(axis=0)
    mass = np.exp(heights - heights.max())
    mass /= mass.sum()
    x -= x @ mass
    return x / np.sqrt(x**2 @ mass), mass


@pytest.mark.parametrize("discrete", [False, True])
def test_random_laws_sizes_roundings_and_weights(discrete):
    rng, datasets, weights = np.random.default_rng(int(discrete)), [], []
    for _ in range(500):
        (points, mass), n = random_law(rng), int(10 ** rng.uniform(2, 4))
        x = rng.choice(points, n, p=mass) + rng.uniform(-0.5, 0.5, n) * (points[1] - points[0])
        step = 10 ** rng.uniform(-2.5, 0)
        if discrete or rng.random() < 0.6:
            x = np.round(x / step + rng.uniform(-50, 50)) * (1 if discrete else step)
        x *= 1 if discrete else 10 ** rng.uniform(-6, 6)
        kind = rng.integers(4)
        x, counts = np.unique(x, return_counts=True) if kind == 0 else (x, np.ones(n))
        factors = rng.gamma(2, size=len(x)) if kind == 1 else 1
        datasets.append(x)
        weights.append(counts * factors * (1 / n if kind == 2 else 1))
    # A test at this level errs now and then, and a far tail's loss moves the mean.
    assert_follows(datasets, weights, wrong_share=0.01, discrete=discrete)


def importance_weights(rng):
    x = rng.normal(0, 3, 5000)
    return x, np.exp(-((x - rng.uniform(-3, 3)) ** 2) * rng.uniform(0.5, 4))


def differences(rng):
    before = rng.normal(rng.uniform(10, 1e4), 0.4, 2000).round(1)
    return (before + rng.normal(0, rng.uniform(0.15, 0.6), 2000)).round(1) - before, None


def partly_float32(rng):
    x = rng.normal(rng.uniform(1, 90), rng.uniform(0.15, 1), 2000).round(1)
    return np.where(rng.random(2000) < 0.5, x, x.astype("f4")), None


def brackets(rng):
    edges = np.r_[0, np.cumsum(np.geomspace(0.4, 4, 9) * rng.uniform(0.8, 1.25, 9))]
    counts = np.histogram(rng.gamma(rng.uniform(2.5, 4), 1, 20_000), edges)[0]
    return (edges[1:] + edges[:-1]) / 2, counts


def logs_of_whole_numbers(rng):
    return np.log(rng.lognormal(rng.uniform(2.2, 4), 0.5, 3000).round()), None


def rounded_twice(rng):
    return (rng.uniform(1.1, 1.9) * (9 * rng.weibull(2, 5000)).round()).round(), None


def two_precisions(rng):
    x = rng.normal(rng.uniform(1, 60), rng.uniform(0.2, 0.5), 4000)
    return np.where(rng.random(4000) < rng.uniform(0.2, 0.98), x.round(1), x.round(2)), None


def heaped(rng):
    x = rng.normal(45, rng.uniform(10, 15), 4000)
    return np.where(rng.random(4000) < rng.uniform(0.1, 0.5), 5 * (x / 5).round(), x.round()), None


@pytest.mark.parametrize(
    "kind",
    [
        importance_weights,
        differences,
        partly_float32,
        brackets,
        logs_of_whole_numbers,
        rounded_twice,
        two_precisions,
        heaped,
    ],
)
def test_ways_of_recording(kind):
    drawn = [kind(np.random.default_rng(seed)) for seed in range(REPEATS)]
    assert_follows([x for x, _ in drawn], [np.ones(len(x)) if w is None else w for x, w in drawn])


def test_probabilities_as_weights():
    k, laws = np.arange(400), [stats.poisson(100), stats.binom(300, 0.9), stats.nbinom(9, 0.2)]
    assert_follows([k] * len(laws), [law.pmf(k) for law in laws], discrete=True)


@pytest.mark.parametrize(
    ("law", "n"),
    [
        (stats.bernoulli(0.08), 500),
        (stats.bernoulli(0.97), 20_000),
        (stats.poisson(0.03), 50_000),
        (stats.poisson(0.25), 100),
        (stats.geom(0.9), 3000),
    ],
)
def test_rare_counts_are_kept(law, n):
    x, k = law.rvs((64, n), random_state=np.random.default_rng(0)), np.arange(-3, 20)[:, None]
    raw, fitted = (x == k[..., None]).mean(axis=2), lcjax.fit(x, discrete=True).dist.prob(k)
    ours, theirs = (np.abs(p - law.pmf(k)).sum(axis=0).mean() / 2 for p in (fitted, raw))
    assert ours < 1.25 * theirs + 1e-4


def test_the_gap_from_a_dominant_value_is_no_rounding_step():
    datasets = [
        np.r_[np.full(n, value), np.full(strays, value + distance)]
        for n, strays in [(9, 1), (40, 1), (500, 30)]
        for value, distance in [(20, 1980), (0, 3.7), (5.5, -1004.5)]
    ]
    with pytest.warns(lcjax.FitWarning):
        assert (lcjax.fit(datasets).status == Status.POINT_MASS).all()


def test_a_heavy_weight_under_a_half_is_a_fit():
    x = np.random.default_rng(0).normal(size=(REPEATS, 100))
    result = lcjax.fit(x, weights=np.tile(np.r_[0.45, np.full(99, 0.55 / 99)], (REPEATS, 1)))
    assert (result.status == Status.OK).all() and (result.outlier_share <= 0.5).all()
    assert np.abs(result.dist.icdf(0.5)).max() < np.abs(x[:, 0]).max() + 0.5


def shapeless(rng):
    """A few clumps of any width, anywhere, some of them rounded or infinite."""
    shares, n = rng.dirichlet(np.ones(rng.integers(2, 7))), int(10 ** rng.uniform(0.8, 3.5))
    clumps = [
        rng.normal(0, 10 ** rng.uniform(0, 3))
        + 10 ** rng.uniform(-3, 2) * rng.standard_t(rng.choice([0.5, 2, 30]), count)
        for count in rng.multinomial(n, shares)
    ]
    x = np.concatenate([c.round() if rng.random() < 0.3 else c for c in clumps])
    return np.where(rng.random(n) < rng.choice([0, 0.3]), np.inf, x)


@pytest.mark.filterwarnings("ignore::lcjax.FitWarning")
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("support", [None, (-20, None)])
def test_outliers_are_the_minority(discrete, support):
    rng = np.random.default_rng(0)
    datasets = [shapeless(rng).round(0 if discrete else 12) for _ in range(1000)]
    result = lcjax.fit(datasets, discrete=discrete, support=support)
    fitted = result[np.asarray(result.status) == Status.OK]
    assert fitted.batch_shape[0] > 500 and (fitted.outlier_share <= 0.5).all()
    assert np.isfinite([fitted.dist.mean, fitted.dist.variance, fitted.misfit]).all()


@pytest.mark.parametrize("size", [3, 4, 5, 7])
def test_a_few_values_that_lie_close_by_chance_make_no_outlier_of_the_next(size):
    values = np.random.default_rng(0).normal(size=(1024, size))
    assert np.mean(lcjax.fit(values).outlier_share > 0) < 0.02
    values[:, 0] = 1e5
    result = lcjax.fit(values[:256])
    assert np.max(result.kept_range) < 10
    assert np.mean(np.abs(result.outlier_share - 1 / size) > 1e-6) < 0.02
