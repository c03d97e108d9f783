"""`fit_intervals` over random laws, sizes, roundings and censoring, beside Turnbull's estimate."""

import numpy as np
import pytest
from scipy import optimize, stats

import lcjax
from lcjax import Status

pytestmark = pytest.mark.slow

INF = np.inf
CONCAVE = [
    stats.expon(),
    stats.weibull_min(2),
    stats.weibull_min(5),
    stats.gamma(3),
    stats.norm(10),
    stats.uniform(1),
    stats.laplace(20),
]
OTHERS = [stats.lognorm(1.2), stats.weibull_min(0.5), stats.lomax(2)]


def stopped(x, stop):
    return np.minimum(x, stop), np.where(x <= stop, x, INF)


def study(law, rng):
    """Rows that show a random share of the law, and some points in the range that they show."""
    share = rng.choice([0.02, 0.1, 0.5, 0.9])
    n = max(rng.choice([50, 500, 5000]), int(20 / share))
    x, (start, stop) = law.rvs(n, random_state=rng), law.ppf([share / 1000, share])
    points = law.ppf(share * np.linspace(0.2, 0.7, 4))
    step = (stop - start) / rng.choice([10, 40])
    match rng.integers(7):
        case 0:  # nearly equal follow-up
            rows = stopped(x, stop + (stop - start) / 365 * rng.integers(-1, 2, n))
        case 1:  # two heaps of censoring times
            rows = stopped(x, np.where(rng.random(n) < 0.7, law.ppf(share / 2), stop))
        case 2:
            rows = stopped(x, rng.uniform(start, stop, n))
        case 3:  # values and their limit on one grid
            rows = stopped(*(np.round(v / step) * step for v in (x, stop)))
            points = (np.round(points / step) + 0.5) * step
        case 4:  # a detection limit
            limit, points = law.isf(share), law.isf(law.cdf(points))
            rows = np.where(x < limit, 0, x), np.maximum(x, limit)
        case 5:  # one inspection for each, at one of a few times
            seen = rng.choice(points, n)
            rows = np.where(x < seen, 0, seen), np.where(x < seen, seen, INF)
        case _:
            edges = np.r_[0, points, stop, INF]
            rows = edges[np.searchsorted(edges, x) - 1], edges[np.searchsorted(edges, x)]
    return *rows, points, np.sqrt(min(share, 0.25) / n)


def without_shape(low, high, points):
    """Turnbull's estimate of the cdf, by EM over the cells between the rows' ends."""
    tops = np.unique([*low, *high, INF])
    (low, high), counts = np.unique([low, high], axis=1, return_counts=True)
    first, last = np.searchsorted(tops, low, "right") - (low == high), np.searchsorted(tops, high)
    masses = np.ones(len(tops))
    for _ in range(500):
        below = np.append(0, np.cumsum(masses))
        shares = counts / (below[last + 1] - below[first])
        starts, stops = (np.bincount(end, shares, len(below)) for end in (first, last + 1))
        masses *= np.cumsum(starts - stops)[:-1] / counts.sum()
    return np.append(0, np.cumsum(masses))[np.searchsorted(tops, points, "right")]


@pytest.mark.parametrize("auto", [False, True])
def test_the_fit_stays_by_the_estimate_that_assumes_no_shape(auto):
    rng, laws = np.random.default_rng(auto), CONCAVE + OTHERS * auto
    low, high, points, errors = zip(*(study(law, rng) for law in laws * 12), strict=True)
    result = lcjax.fit_intervals(list(low), list(high), support=(0, None), auto=auto)
    assert (result.status == Status.OK).all()
    assert np.isfinite([result.misfit, result.departure, result.dist.icdf(0.5)]).all()
    wanted = list(map(without_shape, low, high, points))
    gaps = np.abs(result.dist.cdf(np.transpose(points)).T - np.array(wanted)).max(axis=1) / errors
    # One inspection tells less than a value would, so that estimate has a few such errors itself.
    assert np.median(gaps) < 0.7 and gaps.max() < 4
    assert np.mean((result.departure > 1) | (result.events_aside > 0.05)) < 0.08


def not_log_concave(rng, n=2000):
    """A cured half, a bathtub, and deaths at time 0; and the share of each that is dead by 2."""
    life, coin = rng.exponential(size=n), rng.random(n)
    bathtub = np.minimum(100 * rng.weibull(0.5, n), 10 * rng.weibull(5, n))
    lives = np.array([np.where(coin < 0.5, life, INF), bathtub, np.where(coin < 0.1, 0, 5 * life)])
    shares = -np.expm1([-2, -(0.02**0.5) - 0.2**5, -0.4]) * [0.5, 1, 0.9] + [0, 0, 0.1]
    return *stopped(lives, rng.uniform(1, 15, n)), shares


def test_a_plain_fit_says_that_it_strays_and_auto_follows_but_for_typos(tmp_path):
    low, high, shares = not_log_concave(np.random.default_rng(0))
    for one in lcjax.fit_intervals(low, high, support=(0, None)):
        assert "auto=True" in repr(one)
    low[:, :10] = high[:, :10] = np.geomspace(1e3, 1e5, 10)
    result = lcjax.fit_intervals(low, high, support=(0, None), auto=True)
    np.testing.assert_allclose(result.dist.cdf(2.0), shares, atol=0.03)
    assert (result.outlier_probability(1e4) > 0.99).all() and "strays" not in repr(result)
    np.testing.assert_allclose(result.summary()["atom_share"], [0, 0, 0.1], atol=0.02)
    np.testing.assert_allclose(result.summary()["extrapolated"][0], 0.5, atol=0.04)
    lcjax.save(tmp_path / "fits", result)
    np.testing.assert_equal(lcjax.load(tmp_path / "fits").summary(), result.summary())


@pytest.mark.parametrize("slower", [30, 100])
def test_auto_follows_a_slow_path_in_doubling_buckets(slower):
    edges, fast = np.r_[0, 2.0 ** np.arange(13), INF], stats.lognorm(0.6, 0, 10)
    slow = stats.lognorm(0.5, 0, 10 * slower)
    counts = np.round(np.diff(97_000 * fast.cdf(edges) + 3000 * slow.cdf(edges)))
    dist = lcjax.fit_intervals([edges[:-1]], [edges[1:]], weights=[counts], auto=True).dist
    np.testing.assert_allclose(dist.icdf(0.99), slow.ppf(2 / 3), rtol=0.1)


def test_the_choice_of_the_logarithm_does_not_depend_on_units():
    low, high = stopped(np.random.default_rng(0).lognormal(size=(32, 1000)), 2.3)
    one, other = (
        lcjax.fit_intervals(unit * low, unit * high, transform="auto").summary()["transform"]
        for unit in (1, 60)
    )
    assert np.sum(one != other) <= 1 and np.mean(one == "log") > 0.8


def test_a_table_of_shares_may_come_in_any_order():
    edges = np.linspace(0, 12, 9)
    columns = edges[:-1], edges[1:], 1e4 * np.diff(stats.gamma(3).cdf(edges))
    low, high, shares = ([column, column[::-1]] for column in columns)
    found = lcjax.fit_intervals(low, high, weights=shares).dist.icdf(0.05)
    np.testing.assert_allclose(found, stats.gamma(3).ppf(0.05), atol=0.15)
    np.testing.assert_allclose(found[0], found[1], rtol=1e-4)


def test_requests_censored_at_a_far_timeout_keep_their_share():
    times = np.random.default_rng(0).lognormal(4, 0.4, 2000)
    rows = [stopped(np.where(np.arange(n) < 0.03 * n, INF, times[:n]), 30_000) for n in (100, 2000)]
    result = lcjax.fit_intervals(*zip(*rows, strict=True), support=(0, None), auto=True)
    np.testing.assert_allclose(result.dist.sf(10_000.0), 0.03, atol=0.003)
    np.testing.assert_allclose(result.outlier_share, 0, atol=1e-3)


def far_non_detects(limits, n=1000):
    """Values near 100 with the top fifth censored, and rows that lie under these `limits`."""
    values = np.random.default_rng(0).normal(100, 3, n - len(limits))
    low, high = stopped(values, 102.5)
    return np.append(low, np.full(len(limits), -INF)), np.append(high, limits)


FAR_LIMITS = [np.full(30, 1e-3), np.full(30, 60.0), np.linspace(1, 10, 30)]


@pytest.mark.parametrize(("sign", "support"), [(1, None), (1, (0, None)), (-1, None)])
def test_auto_keeps_far_censored_rows_on_either_side(sign, support):
    limits = [*FAR_LIMITS, np.full(4, 60.0)]
    low, high = (sign * np.array(list(map(far_non_detects, limits)))).transpose(1, 0, 2)[::sign]
    result = lcjax.fit_intervals(low, high, support=support, auto=True)
    beyond = (result.dist.cdf if sign > 0 else result.dist.sf)(sign * 85.0)
    np.testing.assert_allclose(beyond, [len(one) / 1000 for one in limits], rtol=0.15)
    np.testing.assert_allclose(result.outlier_share, 0, atol=2e-3)
    np.testing.assert_allclose(result.dist.icdf(0.5), sign * 99.9, atol=0.4)


@pytest.mark.parametrize("transform", [None, "auto"])
@pytest.mark.parametrize("support", [None, (0, None)])
def test_one_curve_is_refused_if_it_would_lose_censored_rows(support, transform):
    rng = np.random.default_rng(0)
    lives = np.where(rng.random(1000) < 0.3, INF, rng.exponential(size=1000))
    cured = stopped(lives, rng.uniform(6, 30, 1000))
    # Typos that strike all rows alike are still typos, though half of those rows are censored.
    typos = np.array(stopped(rng.gamma(3, size=1000), rng.gamma(3, size=1000)))
    typos[:, :30] += rng.uniform(100, 500, 30)
    low, high = np.array([*map(far_non_detects, FAR_LIMITS), cured, typos]).transpose(1, 0, 2)
    with pytest.warns(lcjax.FitWarning, match="try auto=True"):
        result = lcjax.fit_intervals(low, high, support=support, transform=transform)
    assert result.status.tolist() == [Status.UNDETERMINED] * 4 + [Status.OK]
    assert result.dist.icdf(0.5)[-1] == pytest.approx(stats.gamma(3).median(), rel=0.07)


@pytest.mark.parametrize("auto", [False, True])
def test_a_summary_gives_the_figures_that_the_rows_tell_and_no_others(auto):
    law, rng = stats.gamma(4), np.random.default_rng(0)
    x, edges = law.rvs(2000, random_state=rng), np.arange(0, 30, 3.0)
    bins = np.searchsorted(edges, x)
    cases = [
        (stopped(x, law.isf(0.02)), ""),
        (stopped(x, law.isf(0.1)), "q95"),
        (stopped(x, law.isf(0.7)), "mean sd median q95"),
        ((np.where(x < 2, 0, x), np.maximum(x, 2)), "q05"),
        ((np.where(x < 6, 0, x), np.maximum(x, 6)), "mean sd q05 median"),
        ((edges[bins - 1], edges[bins]), ""),  # the first bin is one like the others
    ]
    low, high = np.array([rows for rows, _ in cases]).transpose(1, 0, 2)
    result = lcjax.fit_intervals(low, high, support=(0, None), auto=auto)
    summary, truth = result.summary(), {"mean": 4, "sd": 2, "median": law.median()}
    for name, value in (truth | {"q05": law.ppf(0.05), "q95": law.ppf(0.95)}).items():
        wanted = [np.nan if name in untold.split() else value for _, untold in cases]
        np.testing.assert_allclose(summary[name], wanted, atol=0.3, err_msg=name)
    assert np.isfinite(result.dist.mean).all()
    np.testing.assert_equal(result[2].summary()["mean"], [np.nan])


def test_a_plateau_has_no_mean_though_few_are_cured():
    lives = np.append(np.random.default_rng(0).exponential(size=970), np.full(30, INF))
    summary = lcjax.fit_intervals(*stopped(lives[None], 30), support=(0, None), auto=True).summary()
    assert np.isnan(summary["mean"]) and summary["median"] == pytest.approx(0.72, abs=0.07)


@pytest.mark.parametrize("row", [(1e3, INF), (1e7, INF), (1e15, INF), (-INF, -1e7)])
def test_a_censored_row_that_is_set_aside_gets_a_note(row):
    low, high = stopped(np.random.default_rng(0).gamma(3, size=100), 6)
    result = lcjax.fit_intervals(np.append(low, row[0]), np.append(high, row[1]), auto=True)
    assert "censored rows were set aside" in repr(result)
    np.testing.assert_allclose([result.outlier_share, result.events_aside], [1 / 101, 0], atol=1e-3)


def test_a_good_fit_through_narrow_windows_has_a_small_misfit():
    rng = np.random.default_rng(0)
    values, starts = rng.normal(size=30_000), rng.uniform(-4, 3.5, 30_000)
    seen = (values > starts) & (values < starts + 0.5)
    result = lcjax.fit_intervals(
        values[seen], values[seen], truncation=(starts[seen], starts[seen] + 0.5)
    )
    x, windows = values[seen], np.stack([starts[seen], starts[seen] + 0.5])

    def loss(mean):
        law = stats.norm(mean)
        return np.sum(np.log(np.diff(law.cdf(windows), axis=0)) - law.logpdf(x))

    # Such windows fix the mean only to about 0.16, so the truth here is the likeliest normal law.
    best, points = stats.norm(optimize.minimize_scalar(loss, (-1, 1)).x), np.array([-1.0, 0, 1])
    np.testing.assert_allclose(result.dist.cdf(points), best.cdf(points), atol=0.05)
    assert result.misfit < 0.08


def test_an_early_death_among_few_at_risk_is_no_departure():
    rng = np.random.default_rng(0)
    entries = stats.expon.ppf(rng.uniform(0, 0.8, (128, 60)))
    lives, stops = (entries + rng.exponential(mean, entries.shape) for mean in (1, 4))
    result = lcjax.fit_intervals(*stopped(lives, stops), truncation=(entries, None))
    assert np.mean(result.departure > 1) < 0.12


def test_a_histogram_of_a_huge_sample_is_no_departure():
    edges = np.linspace(0, 14, 30)
    counts = np.round(1e8 * np.diff(stats.gamma(3).cdf(edges)))
    assert lcjax.fit_intervals(edges[:-1], edges[1:], weights=counts).departure < 1


def test_a_short_histogram_of_shares_need_not_add_up_to_one():
    law, edges = stats.gamma(3), np.linspace(0, 12, 9)
    shares, levels = np.diff(law.cdf(edges)), np.array([0.5, 0.99])
    short, whole = (
        lcjax.fit_intervals(edges[:-1], edges[1:], weights=total * shares / shares.sum()).dist
        for total in (0.9, 1)
    )
    np.testing.assert_allclose(short.icdf(levels), whole.icdf(levels), rtol=1e-2)
    assert short.icdf(0.5) == pytest.approx(law.median(), rel=0.1)
