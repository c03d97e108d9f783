"""Shifting, scaling, mirroring and reordering the data does the same to every estimator's fit."""

from functools import partial

import numpy as np
import pytest

import lcjax

pytestmark = pytest.mark.slow

LEVELS = np.linspace(0.03, 0.97, 16)[:, None] + 0.0013  # off the steps of small samples
# A factor, a shift, and whether the rows are shuffled.
CHANGES = {"shift": (1, 37, False), "scale": (3.7, 0, False), "mirror": (-1, 0, True)}
# So many fits may tip to another choice. Where a logarithm is on offer, some blocks are cut by
# their distance from 0, so a shift moves those cuts. And a pooled group borrows values of equal
# weight on a grid, so a block's cut or middle can fall exactly between two, and rounding decides.
MAY_TIP = {
    ("transform", "shift"): 1,
    ("pooled", "shift"): 2,
    ("pooled", "scale"): 2,
    ("pooled", "mirror"): 1,
}


def varied(rng):
    """Skewed both ways, heavy-tailed, in two modes, rounded, with zeros and with typos."""
    yield np.repeat([1, 2, 2.5, 4, 10], [2, 11, 2, 3, 2])
    for n, step in (9, 0), (14, 0.5), (30, 0), (60, 0.1), (300, 0):
        laws = [
            rng.gamma(2, size=n) * (rng.random(n) < 0.8),
            -rng.lognormal(size=n),
            rng.standard_t(3, n),
            np.append(rng.normal(size=n) + 5 * (rng.random(n) < 0.35), 80),
        ]
        for law in rng.permutation(4)[:3]:
            yield np.round(laws[law] / step) * step if step else laws[law]


def capped(samples, sign):
    """The greatest fifth is only known to pass a limit, which a mirror puts on the other side."""
    limits = [np.quantile(sign * x, 0.8, method="lower") for x in samples]
    near = [sign * np.minimum(sign * x, limit) for x, limit in zip(samples, limits, strict=True)]
    far = [np.where(x == end, x, sign * np.inf) for x, end in zip(samples, near, strict=True)]
    return lcjax.fit_intervals(*(near, far)[::sign])


ESTIMATORS = {
    "fit": lcjax.fit,
    "discrete": partial(lcjax.fit, discrete=True),
    "mle": partial(lcjax.fit, method="mle"),
    "tv": partial(lcjax.fit, method="tv", eps=0.1),
    "transform": partial(lcjax.fit, transform="auto"),
    "auto": lcjax.fit_auto,
    "pooled": lcjax.fit_pooled,
    "mixture": partial(lcjax.fit_mixture, components=2),
    "pilot": lcjax.fit_piecewise_linear,
    "intervals": capped,
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_fit_follows_its_data(name):
    rng = np.random.default_rng(0)
    samples = [np.round(4 * x) if name == "discrete" else x for x in varied(rng)]
    spread = np.array([np.subtract(*np.quantile(x, [0.9, 0.1])) for x in samples])

    def fitted(factor, shift, shuffle):
        """Quantiles in the first units, the chances of noise, and where no logarithm was chosen."""
        shift /= 100 if name == "pooled" else 1  # a table of one sign could take the logarithm
        moved, sign = [factor * x + shift for x in samples], int(np.sign(factor))
        given = [rng.permutation(x) for x in moved] if shuffle else moved
        result = capped(given, sign) if name == "intervals" else ESTIMATORS[name](given)
        levels = 0.5 + sign * (LEVELS - 0.5)
        quantiles = (np.asarray(getattr(result, "dist", result).icdf(levels)) - shift) / factor
        if name == "pilot":
            return quantiles, 0, True
        ends = np.transpose([factor * np.sort(x)[[0, 1, -2, -1]] + shift for x in samples])
        is_plain = (
            name not in ("auto", "pooled", "transform") or result.summary()["transform"] != "log"
        )
        return quantiles, np.asarray(result.outlier_probability(ends)), is_plain

    quantiles, noise, is_plain = fitted(1, 0, False)
    for change, (factor, *rest) in CHANGES.items():
        if name == "discrete" and change == "scale":
            continue
        theirs, their_noise, they_are_plain = fitted(factor, *rest)
        compared = (is_plain & they_are_plain) | np.full(len(samples), change == "scale")
        assert compared.mean() > 0.6
        gaps = np.abs(theirs - quantiles).mean(axis=0) / spread
        if tipped := MAY_TIP.get((name, change)):
            assert gaps[compared].max() < 0.1, change
            compared &= gaps < np.sort(gaps[compared])[-tipped]
        assert gaps[compared].max() < 0.01, change
        assert np.all((np.abs(their_noise - noise) < 0.05) | ~compared), change


def test_a_mirrored_table_borrows_as_much_where_only_some_groups_are_rounded():
    samples = list(varied(np.random.default_rng(1)))
    mirrored = lcjax.fit_pooled([-x for x in samples])
    np.testing.assert_allclose(mirrored.borrowed, lcjax.fit_pooled(samples).borrowed, rtol=2e-3)
